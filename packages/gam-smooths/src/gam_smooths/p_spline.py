"""P-splines (Eilers and Marx 1996, Statistical Science 11): B-splines with a difference penalty."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from gam_core import Covariate, DensePenalty, Penalty, Piecewise, Smooth, SmoothSpec
from gam_core.covariates import numeric
from gam_smooths.b_spline import check_cover, evaluate, orders, pieces_of, place_knots, size_for
from gam_smooths.cyclic_cubic import wrap
from gam_smooths.piecewise import given_knots


def _degree_and_differences(spec: SmoothSpec) -> tuple[int, int]:
    """mgcv's `m=c(2, 2)` is a cubic basis with second differences. One number stands for both."""
    spec.expect(1, m=True)
    given = orders(spec, (2, 2))
    if len(given) > 2 or given[-1] < 0:
        spec.refuse("m must be c(order of the basis, order of the differences), and the second not negative.")
    return given[0] + 1, given[-1]


@dataclass(frozen=True, eq=False)
class PSpline(Smooth):
    """`bs="ps"`."""

    knots: np.ndarray
    degree: int
    differences: int

    @classmethod
    def setup(cls, spec: SmoothSpec, covariates: Sequence[Covariate]) -> Self:
        degree, differences = _degree_and_differences(spec)
        k = size_for(spec, numeric(covariates[0]), 10, max(degree, differences) + 1)
        return cls(place_knots(spec, numeric(covariates[0]), k, degree), degree, differences)

    def basis(self, covariates: Sequence[Covariate]) -> np.ndarray:
        return evaluate(self.knots, self.degree, numeric(covariates[0]))

    def pieces(self) -> Sequence[Piecewise]:
        return [pieces_of(self.knots, self.degree)]

    def penalties(self) -> Sequence[Penalty]:
        steps = np.diff(np.eye(len(self.knots) - self.degree - 1), self.differences, axis=0)
        return [DensePenalty(steps.T @ steps, len(steps))]


@dataclass(frozen=True, eq=False)
class CyclicPSpline(Smooth):
    """`bs="cp"`. `knots` has k + 1 values over one period."""

    knots: np.ndarray
    degree: int
    differences: int

    @classmethod
    def setup(cls, spec: SmoothSpec, covariates: Sequence[Covariate]) -> Self:
        degree, differences = _degree_and_differences(spec)
        x, knots = numeric(covariates[0]), given_knots(spec)
        k = size_for(spec, x, 10, max(degree, differences) + 1)
        if knots is None or len(knots) == 2:
            low, high = (x.min(), x.max()) if knots is None else knots
            knots = np.linspace(low, high, k + 1)
        if len(knots) != k + 1:
            spec.refuse(
                f"with k={k} it needs {k + 1} knots, or the two ends of its period; not {len(knots)}."
            )
        check_cover(spec, x, knots[0], knots[-1])
        return cls(knots, degree, differences)

    def basis(self, covariates: Sequence[Covariate]) -> np.ndarray:
        knots, degree, k = self.knots, self.degree, len(self.knots) - 1
        period = knots[-1] - knots[0]
        extended = np.concatenate([knots[k - degree : k] - period, knots, knots[1 : degree + 1] + period])
        basis = evaluate(extended, degree, wrap(numeric(covariates[0]), knots[0], knots[-1]))
        basis[:, :degree] += basis[:, k:]
        return basis[:, :k]

    def pieces(self) -> Sequence[Piecewise]:
        return [Piecewise(self.knots, self.degree, cyclic=True)]

    def penalties(self) -> Sequence[Penalty]:
        identity = np.eye(len(self.knots) - 1)
        steps = np.linalg.matrix_power(np.roll(identity, 1, axis=1) - identity, self.differences)
        return [DensePenalty(steps.T @ steps, len(steps) - bool(self.differences))]
