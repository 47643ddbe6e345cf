"""Cubic regression splines (Wood 2017, section 5.3.1). The coefficients are the values at the knots."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from gam_core import Covariate, DensePenalty, Penalty, Piecewise, Smooth, SmoothSpec
from gam_core.covariates import numeric
from gam_smooths.piecewise import NaturalSplines, distinct_values, given_knots, quantile_knots


def continuity(knots: np.ndarray, cyclic: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The map from values to second derivatives that makes slopes continuous, and the penalty.

    With `B c = D f`, the integral of the squared second derivative is `f'D'B^-1 D f`.
    """
    h = np.diff(knots) / (knots[-1] - knots[0])
    unit = np.eye(len(h) if cyclic else len(knots))
    left, right = unit[: len(h)], np.roll(unit, -1, axis=0) if cyclic else unit[1:]
    both, step, size = left + right, right - left, len(unit)
    B, D = (both.T * (h / 4)) @ both + (step.T * (h / 12)) @ step, (step.T / -h) @ step
    free = slice(None) if cyclic else slice(1, -1)
    curvatures = np.zeros((size, size))
    curvatures[free] = np.linalg.solve(B[free, free], D[free])
    penalty = D.T @ curvatures
    return curvatures, (penalty + penalty.T) / (2 * (knots[-1] - knots[0]) ** 3)


def check_knots(spec: SmoothSpec, knots: np.ndarray, least: int) -> None:
    if len(knots) < least or not np.diff(knots).all():
        spec.refuse(f"it needs at least {least} knots, all different.")
    if spec.k not in (None, len(knots)):
        spec.refuse(f"{len(knots)} knots were given, but k={spec.k}. Make them agree.")


@dataclass(frozen=True, eq=False)
class Cubic(Smooth):
    """`bs="cr"`."""

    splines: NaturalSplines
    penalty: np.ndarray

    interpolates = True

    @classmethod
    def setup(cls, spec: SmoothSpec, covariates: Sequence[Covariate]) -> Self:
        spec.expect(1, m=spec.m == 2)  # the order that its penalty has
        knots = given_knots(spec)
        if knots is None:
            distinct = distinct_values(numeric(covariates[0]))
            knots = quantile_knots(distinct, spec.size(10, len(distinct), 3))
        check_knots(spec, knots, 3)
        curvatures, penalty = continuity(knots)
        return cls(NaturalSplines(knots, np.eye(len(knots)), curvatures), penalty)

    def basis(self, covariates: Sequence[Covariate]) -> np.ndarray:
        return self.splines(numeric(covariates[0]))

    def pieces(self) -> Sequence[Piecewise]:
        return [Piecewise(self.splines.knots, 3)]

    def penalties(self) -> Sequence[Penalty]:
        return [DensePenalty(self.penalty, len(self.penalty) - 2)]


@dataclass(frozen=True, eq=False)
class ShrinkageCubic(Cubic):
    """`bs="cs"`: the straight line is penalized too, and the constant a tenth as much."""

    def penalties(self) -> Sequence[Penalty]:
        values = np.linalg.eigvalsh(self.penalty)
        # Any basis of the null space is an eigenbasis, so choose one that rounding cannot change.
        knots = self.splines.knots
        null = np.linalg.qr(np.column_stack([np.ones(len(knots)), knots - knots.mean()]))[0]
        raised = (null * (values[2] * np.array([0.01, 0.1]))) @ null.T
        return [DensePenalty(self.penalty + raised, len(values))]
