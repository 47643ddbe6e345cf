"""Cyclic cubic regression splines (Wood 2017, section 5.3.2)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from gam_core import Covariate, DensePenalty, Penalty, Piecewise, Smooth, SmoothSpec
from gam_core.covariates import numeric
from gam_smooths.cubic import check_knots, continuity
from gam_smooths.piecewise import NaturalSplines, distinct_values, given_knots, quantile_knots


def wrap(x: np.ndarray, low: float, high: float) -> np.ndarray:
    """`x` moved by whole periods into [low, high]."""
    return np.where((x < low) | (x > high), low + np.mod(x - low, high - low), x)


@dataclass(frozen=True, eq=False)
class CyclicCubic(Smooth):
    """`bs="cc"`. The last knot is the first again, so k knots give k - 1 columns."""

    splines: NaturalSplines
    penalty: np.ndarray

    interpolates = True

    @classmethod
    def setup(cls, spec: SmoothSpec, covariates: Sequence[Covariate]) -> Self:
        spec.expect(1, m=spec.m == 2)  # the order that its penalty has
        knots, x = given_knots(spec), numeric(covariates[0])
        if knots is None or len(knots) == 2:
            if knots is not None and (x.min() < knots[0] or x.max() > knots[1]):
                spec.refuse(
                    f"the data run from {x.min():g} to {x.max():g}, beyond the period that the knots give."
                )
            distinct = distinct_values(x if knots is None else np.append(x, knots))
            knots = quantile_knots(distinct, spec.size(10, len(distinct), 4))
        check_knots(spec, knots, 4)
        return cls.on_knots(knots)

    @classmethod
    def on_knots(cls, knots: np.ndarray) -> Self:
        curvatures, penalty = continuity(knots, cyclic=True)
        around = np.arange(len(knots)) % len(penalty)
        return cls(NaturalSplines(knots, np.eye(len(penalty))[around], curvatures[around]), penalty)

    def basis(self, covariates: Sequence[Covariate]) -> np.ndarray:
        return self.splines(wrap(numeric(covariates[0]), self.splines.knots[0], self.splines.knots[-1]))

    def pieces(self) -> Sequence[Piecewise]:
        return [Piecewise(self.splines.knots, 3, cyclic=True)]

    def penalties(self) -> Sequence[Penalty]:
        return [DensePenalty(self.penalty, len(self.penalty) - 1)]
