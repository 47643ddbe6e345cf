"""B-splines with integrated squared derivative penalties (Wood 2017, Statistics and Computing 27)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.interpolate import BSpline as Splines

from gam_core import Covariate, DensePenalty, Penalty, Piecewise, Smooth, SmoothSpec
from gam_core.covariates import numeric
from gam_core.protocols.smooth import MAX_K
from gam_smooths.piecewise import given_knots


def evaluate(knots: np.ndarray, degree: int, x: np.ndarray) -> np.ndarray:
    """The B-splines at x, continued as straight lines beyond the range in which they sum to one."""
    size = len(knots) - degree - 1
    inside = np.clip(x, knots[degree], knots[size])
    basis = Splines.design_matrix(inside, knots, degree, extrapolate=True).toarray()
    beyond = np.flatnonzero(inside != x)
    if len(beyond) and degree:
        basis[beyond] += (x - inside)[beyond, None] * Splines(knots, np.eye(size), degree)(inside[beyond], 1)
    return basis


def pieces_of(knots: np.ndarray, degree: int) -> Piecewise:
    """Only the knots between which `evaluate` does not go straight on."""
    return Piecewise(knots[degree : len(knots) - degree], degree)


def place_knots(spec: SmoothSpec, x: np.ndarray, k: int, degree: int) -> np.ndarray:
    """All k + degree + 1 knots: the user's, or even ones over two limits or the data, widened by 0.1%."""
    knots = given_knots(spec)
    if knots is None or len(knots) == 2:
        low, high = (x.min(), x.max()) if knots is None else knots
        check_cover(spec, x, low, high)
        low, high = low - (high - low) / 1000, high + (high - low) / 1000
        return low + (high - low) / (k - degree) * np.arange(-degree, k + 1)
    if len(knots) != k + degree + 1:
        spec.refuse(
            f"with k={k} it needs {k + degree + 1} knots, or the two ends of its range; not {len(knots)}."
        )
    check_cover(spec, x, knots[degree], knots[k])
    return knots


def check_cover(spec: SmoothSpec, x: np.ndarray, low: float, high: float) -> None:
    if not low <= x.min() or not x.max() <= high or low == high:
        spec.refuse(
            f"its knots cover {low:g} to {high:g}, but the data run from {x.min():g} to {x.max():g}. "
            "Widen them."
        )


def size_for(spec: SmoothSpec, x: np.ndarray, default: int, least: int) -> int:
    """k, held to the number of distinct values. Knots that the user gives may outnumber them."""
    distinct = len(np.unique(x[:20_000])) if spec.variables[0] not in spec.knots else MAX_K
    wanted = spec.k if isinstance(spec.k, int) else default
    return spec.size(default, len(np.unique(x)) if distinct < wanted else distinct, least)


def orders(spec: SmoothSpec, default: tuple[int, ...]) -> tuple[int, ...]:
    """`m` as a tuple of small whole numbers."""
    given = default if spec.m is None else spec.m if isinstance(spec.m, tuple) else (spec.m,)
    if not all(isinstance(value, int) and -1 <= value <= 10 for value in given):
        spec.refuse(f"m must hold whole numbers up to 10, not {spec.m!r}.")
    return given


@dataclass(frozen=True, eq=False)
class BSpline(Smooth):
    """`bs="bs"`, with `m=c(degree, derivative, ...)` and a penalty for each derivative."""

    knots: np.ndarray
    degree: int
    derivatives: tuple[int, ...]

    @classmethod
    def setup(cls, spec: SmoothSpec, covariates: Sequence[Covariate]) -> Self:
        spec.expect(1, m=True)
        degree, *derivatives = orders(spec, (3, 2))
        derivatives = derivatives or [max(degree - 1, 0)]
        if not 0 <= min(derivatives) <= max(derivatives) <= degree or len(set(derivatives)) < len(
            derivatives
        ):
            spec.refuse(
                "m must be c(degree, derivative, ...), with different derivatives from 0 up to the degree."
            )
        x, given = numeric(covariates[0]), given_knots(spec)
        k = size_for(spec, x, 10, degree + 1)
        if given is None or len(given) != 4 or k + degree + 1 == 4:
            return cls(place_knots(spec, x, k, degree), degree, tuple(derivatives))
        # Four knots give an inner range for the even knots, and an outer one that the penalty covers too.
        check_cover(spec, x, given[0], given[3])
        if k - degree < 3:
            spec.refuse(f"with four knots, k must be at least {degree + 3}.")
        step = (given[3] - given[0]) / (k - degree)
        outer = step * np.arange(degree + 1)
        knots = np.concatenate(
            [given[0] - outer[::-1], np.linspace(given[1], given[2], k - degree - 1), given[3] + outer]
        )
        return cls(knots, degree, tuple(derivatives))

    def basis(self, covariates: Sequence[Covariate]) -> np.ndarray:
        return evaluate(self.knots, self.degree, numeric(covariates[0]))

    def pieces(self) -> Sequence[Piecewise]:
        return [pieces_of(self.knots, self.degree)]

    def penalties(self) -> Sequence[Penalty]:
        """Gauss-Legendre quadrature between knots is exact for these polynomials."""
        size = len(self.knots) - self.degree - 1
        knots = (self.knots - self.knots[0]) / np.ptp(self.knots)
        inner = knots[self.degree : size + 1]
        nodes, weights = np.polynomial.legendre.leggauss(self.degree + 1)
        half = np.diff(inner)[:, None] / 2
        points, roots = (
            (inner[:-1, None] + half * (1 + nodes)).ravel(),
            np.sqrt(half * weights).reshape(-1, 1),
        )
        halves = [
            roots * Splines(knots, np.eye(size), self.degree)(points, order) for order in self.derivatives
        ]
        return [
            DensePenalty(half.T @ half * np.ptp(self.knots) ** (1.0 - 2 * order), size - order)
            for half, order in zip(halves, self.derivatives)
        ]
