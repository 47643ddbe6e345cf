"""Adaptive smooths (Wood 2011, section 5.1): P-splines whose penalty is weighted by a second, small basis."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, Self

import numpy as np

from gam_core import Covariate, DensePenalty, Penalty, Smooth, SmoothSpec, registry
from gam_core.arrays import row_kronecker, to_dense

CYCLIC = ("cp", "cc")


@dataclass(frozen=True, eq=False)
class Adaptive(Smooth):
    """`bs="ad"`, in one or two dimensions. `m` is the size of the weighting basis along each.

    Penalty j is `steps' diag(weights[:, j]) steps`, so the penalties overlap.
    """

    parts: tuple[Smooth, ...]
    steps: np.ndarray
    weights: np.ndarray

    @classmethod
    def setup(cls, spec: SmoothSpec, covariates: Sequence[Covariate]) -> Self:
        spec.expect(m=True, xt=("bs",))
        d, bs = len(covariates), (spec.xt or {}).get("bs", "ps")
        if d > 2 or bs not in (("ps", "cr", *CYCLIC) if d == 1 else ("ps",)):
            spec.refuse("bs='ad' takes one covariate (on a ps, cp, cr or cc basis) or two (on ps).")
        sizes, counts = (
            _per_margin(spec, spec.k, d),
            _per_margin(spec, (5, 3)[d - 1] if spec.m is None else spec.m, d),
        )
        parts = tuple(
            registry.get("smooth", bs).setup(
                replace(spec, variables=(name,), bs=bs, k=k, m=None, xt=None, default_k=(40, 15)[d - 1]), [x]
            )
            for name, x, k in zip(spec.variables, covariates, sizes)
        )
        widths = [part.penalties()[0].size for part in parts]
        if any(not isinstance(m, int) or not 1 <= m <= k - 2 for m, k in zip(counts, widths)):
            spec.refuse("m must be a whole number from 1 up to k - 2. Lower m, or raise k.")
        return cls(
            parts, *(_line(widths[0], counts[0], bs in CYCLIC) if d == 1 else _surface(widths, counts))
        )

    def basis(self, covariates: Sequence[Covariate]) -> np.ndarray:
        return reduce(row_kronecker, (to_dense(part.basis([x])) for part, x in zip(self.parts, covariates)))

    def penalties(self) -> Sequence[Penalty]:
        return [DensePenalty((self.steps.T * column) @ self.steps) for column in self.weights.T]

    @property
    def label_as(self) -> str | None:
        return "te" if len(self.parts) == 2 else None  # as mgcv labels it

    @property
    def isotropic(self) -> bool:
        return False

    def margins(self) -> Sequence[tuple[Smooth, tuple[int, ...]]]:
        return [(part, (j,)) for j, part in enumerate(self.parts)]


def _per_margin(spec: SmoothSpec, value: Any, d: int) -> tuple[Any, ...]:
    values = value if isinstance(value, tuple) else (value,) * d
    if len(values) != d:
        spec.refuse("k and m take one number, or one for each covariate.")
    return values


def _weighting(x: np.ndarray, count: int, degree: int, bs: str = "ps") -> np.ndarray:
    spec = SmoothSpec("the penalty's basis", ("x",), bs, count, (degree - 1, 1) if bs == "ps" else None)
    return to_dense(registry.get("smooth", bs).setup(spec, [x]).basis([x]))


def _line(k: int, count: int, cyclic: bool) -> tuple[np.ndarray, np.ndarray]:
    if cyclic:
        first = np.roll(np.eye(k), 1, axis=1) - np.eye(k)
        x = np.arange(1.0, k + 2)
        return np.roll(first @ first, 1, axis=0), np.ones((k, 1)) if count < 4 else _weighting(
            x, count, 3, "cp"
        )[:k]
    steps, x = np.diff(np.eye(k), 2, axis=0), np.arange(1, k - 1) / k
    return steps, np.column_stack([np.ones(k - 2), x][:count]) if count < 3 else _weighting(
        x, count, min(count - 1, 3)
    )


def _surface(widths: Sequence[int], counts: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """Second differences down, across and diagonally, each weighted at its centre in the grid."""
    whole = [np.eye(k) for k in widths]
    second = [np.diff(unit, 2, axis=0) for unit in whole]
    central = [(unit[2:] - unit[:-2]) / 2 for unit in whole]
    steps = [np.kron(second[0], whole[1]), np.kron(whole[0], second[1]), np.sqrt(2) * np.kron(*central)]
    down, across = (
        np.ones((k, 1)) if m == 1 else _weighting(np.arange(1.0, k + 1), m, min(m - 1, 2))
        for k, m in zip(widths, counts)
    )
    weights = [np.kron(down[1:-1], across), np.kron(down, across[1:-1]), np.kron(down[1:-1], across[1:-1])]
    return np.vstack(steps), np.vstack(weights)
