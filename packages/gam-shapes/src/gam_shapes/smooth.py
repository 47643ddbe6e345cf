"""Shape-constrained P-splines of one covariate or two (Pya and Wood 2015, Statistics and Computing 25)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import ClassVar, Self

import numpy as np

from gam_core import Covariate, DensePenalty, Penalty, Piecewise, Smooth, SmoothSpec
from gam_core.arrays import row_kronecker
from gam_core.covariates import numeric
from gam_shapes.margin import Margin
from gam_shapes.patterns import PATTERNS, Shape, read_words

TENSOR_K = 7


@dataclass(frozen=True, eq=False)
class ShapeConstrained(Smooth):
    """Every name in `PATTERNS`. If it has `means`, it lacks its constant and subtracts those.

    A surface has the product of its margins' columns, with the second's changing fastest.
    """

    parts: tuple[Margin, ...]
    means: np.ndarray | None = None

    centred = False
    nests = False
    second_basis_in_xt = True
    unit_free: ClassVar[bool] = False
    """Whether a free covariate's coefficients and logarithms have a penalty each. In scam they share."""

    @classmethod
    def setup(cls, spec: SmoothSpec, covariates: Sequence[Covariate]) -> Self:
        name = next((name for name in PATTERNS if name.lower() == spec.bs.lower()), None)
        if name is None:
            spec.refuse(f"there is no shape called {spec.bs!r}.")
        return cls.of(spec, PATTERNS[name], covariates, centred=not name.endswith("By"))

    @classmethod
    def of(
        cls, spec: SmoothSpec, shapes: Sequence[Shape], covariates: Sequence[Covariate], centred: bool
    ) -> Self:
        if len(covariates) != len(shapes):
            spec.refuse(f"bs={spec.bs!r} takes {len(shapes)} covariate(s).")
        cyclic = _is_cyclic(spec, shapes)
        whole = cls(
            tuple(
                Margin.cyclic(own, numeric(x))
                if cyclic and shape.free
                else Margin.setup(own, shape, numeric(x))
                for own, shape, x in zip(_for_each(spec), shapes, covariates)
            )
        )
        if not centred or shapes[0].positive:
            return whole
        sums = spec.total(partial(_column_sums, whole), covariates)
        return replace(whole, means=whole._without_constant(sums[None, :-1])[0] / sums[-1])

    @property
    def isotropic(self) -> bool:
        return len(self.parts) == 1

    def basis(self, covariates: Sequence[Covariate]) -> np.ndarray:
        points = [numeric(x) for x in covariates]
        X = self.parts[0].columns(points[0]) if len(points) == 1 else self._surface(*points)
        return X if self.means is None else self._without_constant(X) - self.means

    def _without_constant(self, X: np.ndarray) -> np.ndarray:
        """The first column goes. Beside a free covariate, the free columns become their differences."""
        free = np.flatnonzero(~self._positive & any(part.shape.free for part in self.parts))
        rest = X[:, 1:].copy()
        for before, column in pairwise(free):
            rest[:, column - 1] -= X[:, before]
        return rest

    def _surface(self, x: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Beyond the knots, a column that multiplies a slope must keep its sign."""
        first, second = self.parts
        left, right = first.columns(x), second.columns(z)
        X = row_kronecker(
            left if second.shape.free else first.factors(x), right if first.shape.free else second.factors(z)
        )
        X = X.reshape(len(x), first.size, second.size)
        if not first.shape.free:
            X[:, 0] = right
        if not second.shape.free:
            X[:, :, 0] = left
        if first.shape.slope < 0 and second.shape.slope < 0:
            X[:, 1:, 1:] *= -1
        return X.reshape(len(x), -1)

    def positive(self) -> np.ndarray:
        return self._positive[self.means is not None :]

    @property
    def _positive(self) -> np.ndarray:
        masks = [part.positive & (not part.shape.free) for part in self.parts]
        return masks[0] if len(masks) == 1 else np.logical_or.outer(*masks).ravel()

    def constraint(self) -> np.ndarray | None:
        """It has centred itself. The identity tells the framework so, for its warnings and its bands."""
        return None if self.means is None else np.eye(len(self.means))

    def pieces(self) -> Sequence[Piecewise]:
        return [own for part in self.parts for own in part.splines.pieces() or ()]

    def penalties(self) -> Sequence[Penalty]:
        roots = [self.parts[0].differences] if len(self.parts) == 1 else [*self._along(0), *self._along(1)]
        kept = [root if self.means is None else self._without_constant(root) for root in roots if len(root)]
        return [DensePenalty(root.T @ root, len(root)) for root in kept]

    def _along(self, axis: int) -> list[np.ndarray]:
        """The roots of a surface's penalties in one direction."""
        own, other = self.parts[axis], self.parts[1 - axis]
        logs = np.diff(np.eye(own.size), axis=0) if own.shape.free else own.differences
        pairs = zip([own.differences] + [logs] * (other.size - 1), np.eye(other.size)[:, None])
        first, *rest = (np.kron(unit, rows) if axis else np.kron(rows, unit) for rows, unit in pairs)
        return [first, np.vstack(rest)] if self.unit_free and own.shape.free else [np.vstack([first, *rest])]


@dataclass(frozen=True, eq=False)
class ShapeInWords(ShapeConstrained):
    """`s(x, shape=)`. With a numeric `by` it keeps its constant, as R's `By` forms do."""

    chosen_by = ("shape",)
    unit_free = True

    @classmethod
    def setup(cls, spec: SmoothSpec, covariates: Sequence[Covariate]) -> Self:
        return cls.of(spec, read_words(spec), covariates, centred=not spec.multiplied)


def _column_sums(smooth: ShapeConstrained, covariates: Sequence[Covariate], counts: np.ndarray) -> np.ndarray:
    return np.append(counts @ smooth.basis(covariates), counts.sum())


def _is_cyclic(spec: SmoothSpec, shapes: Sequence[Shape]) -> bool:
    given = (
        list(spec.xt.values())
        if isinstance(spec.xt, Mapping)
        else np.ravel(np.array(spec.xt, object)).tolist()
    )
    if spec.xt is not None and (given not in (["cc"], ["ps"]) or Shape() not in shapes):
        spec.refuse(
            "xt, or a second name in bs, is for a surface with one free covariate, whose basis it makes "
            "'ps' or 'cc'."
        )
    return given == ["cc"]


def _for_each(spec: SmoothSpec) -> list[SmoothSpec]:
    count = len(spec.variables)
    k, m = (value if isinstance(value, tuple) else (value,) * count for value in (spec.k, spec.m))
    if len(k) != count or len(m) != count:
        spec.refuse("k and m must each be one number, or one for each covariate.")
    default = spec.default_k or (TENSOR_K if count == 2 else None)
    return [
        replace(spec, variables=(name,), k=size, m=order, xt=None, default_k=default)
        for name, size, order in zip(spec.variables, k, m)
    ]
