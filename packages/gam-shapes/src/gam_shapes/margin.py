"""One covariate's B-splines, summed so that positive coefficients give a shape.

A spline rises if its coefficients do, and is convex if their slopes rise (de Boor 2001, chapter XI).
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gam_core import Smooth, SmoothSpec, registry, saveable
from gam_core.arrays import to_dense
from gam_shapes.patterns import Shape


@saveable
@dataclass(frozen=True, eq=False)
class Margin:
    """Its columns are `splines @ sums`. Those are straight lines beyond `low` and `high`, unless cyclic.

    With a slope or a bend, the first column is the constant. With a bend, the second is a straight line.
    """

    shape: Shape
    splines: Smooth
    sums: np.ndarray
    low: float
    high: float

    @classmethod
    def setup(cls, spec: SmoothSpec, shape: Shape, x: np.ndarray) -> Self:
        order = 2 if spec.m is None else spec.m
        if isinstance(order, bool) or not isinstance(order, int) or not 0 <= order <= 9:
            spec.refuse(f"m must be a whole number from 0 to 9 for each covariate, not {order!r}.")
        kind, degree, (name,) = registry.get("smooth", "ps"), order + 1, spec.variables
        spec = replace(spec, m=(order, 3 if shape.bend else 2))
        k, knots = (
            kind.setup(spec, [x]).basis([x[:1]]).shape[1],
            np.sort(spec.knots.get(name, [x.min(), x.max()])),
        )
        if len(knots) == 2:  # unlike mgcv's, the range is not widened
            beyond = np.ptp(knots) / (k - degree) * np.arange(1, degree + 1)
            knots = np.concatenate(
                [knots[0] - beyond[::-1], np.linspace(knots[0], knots[1], k - degree + 1), knots[1] + beyond]
            )
        splines = kind.setup(replace(spec, k=k, knots={name: knots}), [x])
        gaps = knots[degree + 1 : -1] - knots[1:k]
        return cls(shape, splines, _sums(shape, gaps / gaps.mean()), float(knots[degree]), float(knots[k]))

    @classmethod
    def cyclic(cls, spec: SmoothSpec, x: np.ndarray) -> Self:
        """Cubic B-splines, which unlike the cardinal basis are never negative. Column j peaks at knot j."""
        (name,), distinct = spec.variables, np.unique(x)
        knots = np.sort(spec.knots.get(name, distinct[[0, -1]]))
        k = spec.size(10, len(distinct) - 1, 4) if len(knots) == 2 else len(knots) - 1
        if len(knots) == 2:
            knots = np.quantile(
                np.union1d(distinct, knots) if name in spec.knots else distinct, np.linspace(0, 1, k + 1)
            )
        splines = registry.get("smooth", "cp").setup(replace(spec, k=k, m=None, knots={name: knots}), [x])
        return cls(Shape(), splines, np.roll(np.eye(k), 1, axis=0), -np.inf, np.inf)

    @property
    def size(self) -> int:
        return self.sums.shape[1]

    @property
    def positive(self) -> np.ndarray:
        """Which coefficients make the shape."""
        free = 0 if self.shape.positive else 1 if self.shape.slope else 2 if self.shape.bend else self.size
        return np.arange(self.size) >= free

    @property
    def differences(self) -> np.ndarray:
        """The root of its penalty: first differences of the logarithms, or second ones if it is free."""
        first = 2 if self.shape.bend else abs(self.shape.slope)
        return np.diff(np.eye(self.size)[first:], 2 if self.shape.free else 1, axis=0)

    def columns(self, x: np.ndarray) -> np.ndarray:
        return (
            to_dense(self.splines.basis([np.clip(x, self.low, self.high) if self.shape.positive else x]))
            @ self.sums
        )

    def factors(self, x: np.ndarray) -> np.ndarray:
        """The columns, held level wherever a straight line would change their signs."""
        return self.columns(np.clip(x, self.low, np.inf if self.shape.slope else self.high))


def _sums(shape: Shape, gaps: np.ndarray) -> np.ndarray:
    """`gaps` are the distances between the B-splines' centres, over which coefficients have their slopes."""
    size = len(gaps)
    if not (shape.slope or shape.bend):
        return np.eye(size + 1)[:, int(shape.positive) :]  # as in R's scam, `po` lacks the first
    steps = np.eye(size)
    if shape.bend:  # slopes add up from the end at which they are nearest to zero
        steps = gaps[:, None] * np.tri(size)[:: -1 if shape.slope == -shape.bend else 1]
    rises = np.cumsum((shape.slope or shape.bend) * steps, axis=0)
    return np.column_stack([np.ones(size + 1), np.vstack([np.zeros(size), rises])])
