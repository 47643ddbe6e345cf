"""The covariance parameters in x, and the relative covariance factor T that they give.

The coefficients are `b = T u`, and the spherical u have an identity penalty (Bates, Maechler, Bolker and
Walker 2015, J. Stat. Softw. 67; equations 10 and 11, where T is called Lambda). T repeats one small factor L
for each level of a random term, and is the identity on all other coefficients.
"""

from collections.abc import Sequence

import numpy as np

from gam_core.engine import thresholds
from gam_core.engine.penalty import TotalPenalty
from gam_core.problem import Design
from gam_core.protocols.covariance import SCALE, SHAPE, Covariance

SHAPE_STEP = 1e-2

Values = tuple[np.ndarray, ...]
"""The parameters of each random term's `Covariance`."""


def _start(covariance: Covariance, sd: float) -> np.ndarray:
    """A parameter in which `L L'` has no slope, such as a loading that is squared, would stay on that saddle
    for ever. So it is moved, and no two by the same amount, which could be a saddle too."""
    values, roles = np.asarray(covariance.start(sd), dtype=float), np.array(covariance.roles)
    if (roles == SCALE).all() or covariance.size > thresholds.MAX_SADDLE_CHECK:
        return values
    units, L = np.where(roles == SHAPE, 1.0, sd), covariance.factor(values)
    halves = covariance.slopes(values) @ L.T
    slopes = units * np.abs(halves + halves.swapaxes(1, 2)).max(axis=(1, 2))
    stuck = slopes < thresholds.SADDLE_SLOPE * sd**2
    return values + stuck * units * (0.5 + np.cos(np.arange(len(values)) ** 2) / 4)


class CovarianceFactors:
    """A scale or a loading stands in x as `asinh(value / unit)`, where `unit` is the standard error of one
    level's effect. That is linear near zero, so that zero can be reached, and logarithmic far out.

    `information` is the diagonal of `X'WX`.
    """

    def __init__(self, design: Design, information: np.ndarray, n_rows: int) -> None:
        self.terms, self._design = design.random, design
        counts = [len(covariance.roles) for _, covariance in self.terms]
        self.places = [slice(end - count, end) for count, end in zip(counts, np.cumsum(counts).tolist())]
        roles = np.array([role for _, covariance in self.terms for role in covariance.roles])
        self.size, self.is_scale, self.is_shape = len(roles), roles == SCALE, roles == SHAPE
        units = [(np.abs(information[own]).mean() or 1.0) ** -0.5 for own, _ in self.terms]
        self._units = np.repeat(units, counts)
        # The effects start as large as the residuals, but at no more than three of their standard errors.
        rows = [n_rows * covariance.size / (own.stop - own.start) for own, covariance in self.terms]
        self.start = self.pack(
            [_start(c, unit * min(n**0.5, 3.0)) for (_, c), unit, n in zip(self.terms, units, rows)]
        )
        self.upper = np.where(self.is_shape, thresholds.SHAPE_RANGE, thresholds.FACTOR_RANGE)
        self.lower = np.where(self.is_scale, thresholds.FACTOR_FLOOR, -self.upper)

    def values(self, x: np.ndarray) -> Values:
        whole = np.where(self.is_shape, x, self._units * np.sinh(x))
        return tuple(whole[own] for own in self.places)

    def pack(self, values: Sequence[np.ndarray]) -> np.ndarray:
        whole = np.concatenate(values)
        return np.where(self.is_shape, whole, np.arcsinh(whole / self._units))

    def applied(self, penalty: TotalPenalty, x: np.ndarray) -> TotalPenalty:
        values = self.values(x)
        return penalty._replace(T=self._design.factor(values), chains=self._design.links(values))

    def slopes(self, x: np.ndarray) -> list[np.ndarray]:
        """For each term, the derivative of its L in each of its own part of x."""
        jacobian = np.where(self.is_shape, 1.0, self._units * np.cosh(x))[:, None, None]
        return [
            c.slopes(v) * jacobian[own] for (_, c), v, own in zip(self.terms, self.values(x), self.places)
        ]

    def second_slopes(self, x: np.ndarray, in_factor: Sequence[np.ndarray]) -> np.ndarray:
        """The Hessian in x of the sum of each L times its own `in_factor`, as far as the shapes cause it."""
        hessian = np.zeros((self.size, self.size))
        jacobian = np.where(self.is_shape, 1.0, self._units * np.cosh(x))
        for (_, covariance), values, own, weights in zip(self.terms, self.values(x), self.places, in_factor):
            for j in np.flatnonzero(self.is_shape[own]):
                step = SHAPE_STEP * np.eye(len(values))[j]
                change = covariance.slopes(values + step) - covariance.slopes(values - step)
                column = (change * weights).sum(axis=(1, 2)) * jacobian[own] / (2 * SHAPE_STEP)
                hessian[own, own.start + j] = hessian[own.start + j, own] = column
        return hessian

    def bends(self, x: np.ndarray) -> np.ndarray:
        """The second derivative of each value, over its first."""
        return np.where(self.is_shape, 0.0, np.tanh(x))

    def by_level(self, values: np.ndarray) -> list[np.ndarray]:
        """Each term's part of a vector of coefficients, with a row for each level."""
        return [values[own].reshape(-1, covariance.size) for own, covariance in self.terms]

    def on_boundary(self, x: np.ndarray) -> np.ndarray:
        """Which parameters are zero, but for the floor that keeps T invertible during the search."""
        small = (np.abs(x) < 30 * thresholds.FACTOR_FLOOR) & ~self.is_shape
        return np.concatenate([c.vanishing(small[own]) for (_, c), own in zip(self.terms, self.places)])

    def mirrored(self, x: np.ndarray) -> np.ndarray:
        zero = self.is_scale & (x <= thresholds.FACTOR_FLOOR)
        return self.pack(
            [c.mirrored(v, zero[own]) for (_, c), v, own in zip(self.terms, self.values(x), self.places)]
        )
