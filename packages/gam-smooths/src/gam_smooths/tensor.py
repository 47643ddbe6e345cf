"""Tensor product smooths (Wood 2006, Biometrics 62): a penalty for each margin, whatever its units."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, ClassVar, Self

import numpy as np

from gam_core import (
    Basis,
    Compact,
    Covariate,
    DensePenalty,
    Factor,
    KroneckerPenalty,
    Penalty,
    Piecewise,
    Smooth,
    SmoothSpec,
    registry,
    saveable,
)
from gam_core.arrays import null_space_of, to_dense
from gam_core.errors import UnusedArgument, note
from gam_core.protocols.smooth import MAX_K, row_product


@saveable
@dataclass(frozen=True, eq=False)
class Rebased(Smooth):
    """Another smooth in new coefficients: its basis times `transform`, with the penalty to match."""

    inner: Smooth
    transform: np.ndarray | None
    penalty: Penalty

    @classmethod
    def setup(cls, spec: SmoothSpec, covariates: Sequence[Covariate]) -> Self:
        inner = registry.get("smooth", spec.bs)
        if not inner.takes_factors and any(isinstance(x, Factor) for x in covariates):
            spec.refuse(
                f"{', '.join(spec.variables)} is a factor, which bs={spec.bs!r} cannot smooth. "
                "Use bs='re' or by=."
            )
        smooth = inner.setup(spec, covariates)
        if smooth.positive() is not None:
            spec.refuse(
                f"bs={spec.bs!r} has a constrained shape, which a product with another basis would lose."
            )
        if len(smooth.penalties()) != 1 or smooth.constraint() is not None or smooth.known() is not None:
            spec.refuse(
                f"bs={spec.bs!r} has several penalties or known values, so it cannot be part of "
                "another smooth."
            )
        return cls(smooth, None, smooth.penalties()[0])

    @property
    def accepts_new_levels(self) -> bool:  # type: ignore[override]
        return self.inner.accepts_new_levels

    @property
    def centred(self) -> bool:  # type: ignore[override]
        return self.inner.centred

    @property
    def exchangeable(self) -> bool:
        return self.inner.exchangeable

    @property
    def checks_levels(self) -> bool:  # type: ignore[override]
        return self.inner.checks_levels

    @property
    def levels_known(self) -> tuple[str, ...]:
        return self.inner.levels_known

    def then(self, transform: np.ndarray, penalty: Penalty | None = None) -> "Rebased":
        """A further change of coefficients."""
        if penalty is None:
            penalty = DensePenalty(
                transform.T @ self.penalty.product(transform), min(self.penalty.rank, transform.shape[1])
            )
        return Rebased(
            self.inner, transform if self.transform is None else self.transform @ transform, penalty
        )

    def basis(self, covariates: Sequence[Covariate]) -> Basis:
        basis = self.inner.basis(covariates)
        if self.transform is None:
            return basis
        return (self.transform.T @ (basis.toarray() if isinstance(basis, Compact) else basis).T).T

    def pieces(self) -> Sequence[Piecewise] | None:
        return self.inner.pieces()

    def penalties(self) -> Sequence[Penalty]:
        return [self.penalty]

    def moments(self, spec: SmoothSpec, covariates: Sequence[Covariate]) -> tuple[np.ndarray, np.ndarray]:
        """The mean of the basis's rows over the data, and of their outer products."""

        def sums(columns: Sequence[Covariate], counts: np.ndarray) -> np.ndarray:
            X = np.column_stack([np.ones(len(counts)), to_dense(self.basis(columns))])
            return (X.T * counts) @ X

        total = spec.total(sums, covariates)
        return total[0, 1:] / total[0, 0], total[1:, 1:] / total[0, 0]


def per_margin(spec: SmoothSpec, name: str, value: Any, count: int) -> list[Any]:
    """One value for each margin. NA means the default."""
    values = list(value) if isinstance(value, tuple | list) else [value]
    if len(values) not in (1, count):
        spec.refuse(f"{name} needs one value, or one for each of the {count} margins.")
    return [
        None if isinstance(item, float) and math.isnan(item) else item
        for item in values * (count // len(values))
    ]


def margin_specs(spec: SmoothSpec, options: Collection[str]) -> list[tuple[SmoothSpec, tuple[int, ...]]]:
    """The specification of each margin, and the positions of its covariates."""
    for name in spec.options.keys() - {"d", *options}:
        spec.refuse(f"it takes no argument {name}.")
    given = spec.options.get("d", (1,) * len(spec.variables))
    sizes = given if isinstance(given, tuple) else (given,)
    if not all(isinstance(d, int) and d > 0 for d in sizes) or sum(sizes) != len(spec.variables):
        spec.refuse(f"d must give the number of covariates of each margin, and sum to {len(spec.variables)}.")
    settings = [per_margin(spec, name, getattr(spec, name), len(sizes)) for name in ("bs", "k", "m", "xt")]
    if math.prod(k if isinstance(k, int) else 5**d for d, k in zip(sizes, settings[1])) > 5 * MAX_K:
        spec.refuse(f"it would have more than {5 * MAX_K:,} coefficients. Lower k, or use fewer margins.")
    margins, first = [], 0
    for d, bs, k, m, xt in zip(sizes, *settings):
        bs = (
            "tp" if d > 1 and bs in (None, "cr", "ps", "cp") else "ts" if d > 1 and bs == "cs" else bs or "cr"
        )
        if d == 1 and registry.get("smooth", bs).display == "levels":
            spec.refuse(
                f"bs={bs!r} joins a covariate and a factor in one basis, so it is no margin of one variable. "
                f"For a curve at each level, write s({', '.join(spec.variables)}, bs={bs!r})."
            )
        own = replace(
            spec,
            variables=spec.variables[first : first + d],
            bs=bs,
            k=k,
            m=m,
            xt=xt,
            options={},
            default_k=5**d,
        )
        margins.append((own, tuple(range(first, first + d))))
        first += d
    return margins


def set_up_margins(
    spec: SmoothSpec, options: Collection[str], covariates: Sequence[Covariate]
) -> list[tuple[Rebased, SmoothSpec, tuple[int, ...]]]:
    """Each margin, with its specification and the positions of its covariates.

    As in mgcv, a margin ignores an `m` or an `xt` that it has no use for. Some margin must use each `xt`.
    """
    margins, refusals = [], list[UnusedArgument]()
    for own, positions in margin_specs(spec, options):
        part = None
        while part is None:
            try:
                part = Rebased.setup(own, [covariates[j] for j in positions])
            except UnusedArgument as error:
                own, refusals = _without(own, error), [*refusals, error]
        margins.append((part, own, positions))
    given = {key for own, _ in margin_specs(spec, options) for key in _entries(own.xt)}
    if given - {key for _, own, _ in margins for key in _entries(own.xt)}:
        raise max(
            (error for error in refusals if error.argument == "xt"), key=lambda error: len(error.usable)
        )
    if any(error.argument == "m" for error in refusals) and all(own.m is None for _, own, _ in margins):
        note(f"{spec.label}: m was ignored, as none of its margins takes one.")
    return margins


def _entries(xt: object) -> Collection[str]:
    return () if xt is None else xt.keys() if isinstance(xt, Mapping) else ("",)


def _without(spec: SmoothSpec, error: UnusedArgument) -> SmoothSpec:
    if getattr(spec, error.argument) is None:
        raise error
    if error.argument == "m":
        return replace(spec, m=None)
    return replace(spec, xt={key: spec.xt[key] for key in _entries(spec.xt) if key in error.usable} or None)


@dataclass(frozen=True, eq=False)
class Product(Smooth):
    """A row-wise Kronecker product of `parts`, where part j reads the covariates at `positions[j]`."""

    parts: tuple[Any, ...]
    positions: tuple[tuple[int, ...], ...]

    takes_factors = True
    accepts_new_levels = True

    @property
    def isotropic(self) -> bool:
        return False

    @property
    def exchangeable(self) -> bool:
        return all(part.exchangeable for part in self.parts)

    def outlines(self) -> Mapping[str, np.ndarray]:
        return (
            self.parts[0].inner.outlines()
            if len(self.positions[0]) == 2 and hasattr(self.parts[0], "inner")
            else {}
        )

    @property
    def centred(self) -> bool:  # type: ignore[override]
        """As in mgcv, not if one margin needs no centring, as a random effect does not."""
        return all(part.centred for part in self.parts)

    def basis(self, covariates: Sequence[Covariate]) -> Basis:
        return reduce(row_product, (part.basis([covariates[j] for j in own]) for part, own in self.margins()))

    def margins(self) -> Sequence[tuple[Smooth, tuple[int, ...]]]:
        return list(zip(self.parts, self.positions))


@dataclass(frozen=True, eq=False)
class Tensor(Product):
    """`te()`. A margin with `fx=TRUE` has no penalty."""

    penalized: tuple[bool, ...]

    centres_margins: ClassVar[bool] = False

    @classmethod
    def setup(cls, spec: SmoothSpec, covariates: Sequence[Covariate]) -> Self:
        margins = set_up_margins(
            spec, ("np", "fx", "mc") if cls.centres_margins else ("np", "fx"), covariates
        )
        centred = per_margin(spec, "mc", spec.options.get("mc", cls.centres_margins), len(margins))
        fixed = per_margin(spec, "fx", spec.options.get("fx", False), len(margins))
        parts = []
        for (part, own, positions), centre in zip(margins, centred):
            columns = [covariates[j] for j in positions]
            if centre and part.inner.centred:
                part = part.then(null_space_of(part.moments(own, columns)[0]))
            if (
                spec.options.get("np", True)
                and len(columns) == 1
                and not part.inner.interpolates
                and not isinstance(columns[0], Factor)
            ):
                part = _by_values(own, part, columns[0])
            diagonal = part.penalty.as_diagonal()
            largest = np.linalg.eigvalsh(part.penalty.toarray())[-1] if diagonal is None else diagonal.max()
            parts.append(replace(part, penalty=part.penalty.scaled(1 / largest)))
        return cls(tuple(parts), tuple(positions for *_, positions in margins), tuple(not fx for fx in fixed))

    def penalties(self) -> Sequence[Penalty]:
        cores = [part.penalties()[0] for part in self.parts]
        sizes = [core.size for core in cores]
        return [
            KroneckerPenalty(math.prod(sizes[:j]), core, math.prod(sizes[j + 1 :]))
            for j, core in enumerate(cores)
            if self.penalized[j]
        ]


@dataclass(frozen=True, eq=False)
class TensorInteraction(Tensor):
    """`ti()`: each margin is centred, so the term leaves out the main effects."""

    nests: bool = False  # type: ignore[misc]
    """Only a margin that keeps its constant can repeat what smaller terms span."""

    centred = False
    centres_margins = True

    @classmethod
    def setup(cls, spec: SmoothSpec, covariates: Sequence[Covariate]) -> Self:
        smooth = super().setup(spec, covariates)
        whole = [part.penalties()[0].size == part.inner.penalties()[0].size for part in smooth.parts]
        return replace(smooth, nests=any(whole))


def _by_values(spec: SmoothSpec, part: Rebased, x: np.ndarray) -> Rebased:
    """The margin with its values at evenly spaced points as coefficients, if they determine it."""
    values = to_dense(part.basis([np.linspace(x.min(), x.max(), part.penalty.size)]))
    if np.linalg.cond(values) > np.finfo(float).eps ** -0.66:
        note(f"{spec.label}: the margin of {spec.variables[0]} keeps its own coefficients, as with np=FALSE.")
        return part
    return part.then(np.linalg.inv(values))
