"""Profile intervals of a mixed model, by maximum likelihood as in lme4.

Each end is the extreme of its quantity over all parameters whose criterion is within half the chi-square
quantile of the minimum (Neale and Miller 1997, Behavior Genetics 27). A linear model's criterion has
profiled out the scale and the fixed effects, so one more coordinate u frees whichever is wanted.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache, partial

import numpy as np

from gam_core import InputError, warn
from gam_core.engine.driver import attempt
from gam_core.engine.mixed.conclusion import on_boundary, uncertainty
from gam_core.engine.mixed.correlated import CorrelatedCriterion
from gam_core.engine.mixed.criterion import MixedCriterion, MixedPoint
from gam_core.engine.mixed.search import Found
from gam_core.protocols.solver import NotPositiveDefinite
from jaxgam.checks import tail_area
from jaxgam.design.random_term import grouped
from jaxgam.fitted.fit import Fit
from jaxgam.fitted.laplace import criterion_on
from jaxgam.inference.conventions import Lme4
from jaxgam.inference.simulation import square_root

STEP = 1e-4
OFF_ZERO = 0.02

Quantity = Callable[[np.ndarray, float], float]
"""A function of x and u."""


class _Region:
    """Its coordinates are about standard errors from the estimate."""

    def __init__(self, criterion: MixedCriterion, x: np.ndarray, level: float) -> None:
        from scipy.special import ndtri

        found = Found(x, criterion.at(x), 0.0, 0.0, 0)
        self.criterion, self.linear = criterion, bool(np.isfinite(found.point.df))
        V, zero = (
            uncertainty(CorrelatedCriterion.without_correlation(criterion), found)[:-1, :-1],
            on_boundary(found),
        )
        sizes = np.sqrt(np.maximum(V.diagonal(), 1e-300))
        sizes[criterion.in_factors] /= np.maximum(sizes[criterion.in_factors], 1.0)
        shrink = sizes / np.sqrt(np.maximum(V.diagonal(), 1e-300))
        self._axes = square_root(V * np.outer(shrink, shrink) + np.diag(0.25 * zero))
        self._centre, self._z = x + OFF_ZERO * zero, float(-ndtri(tail_area(level)))
        self._limit = found.point.value + self._z**2 / 2
        self._point = lru_cache(4)(lambda key: attempt(criterion.at, np.frombuffer(key)))

    def point(self, x: np.ndarray) -> MixedPoint:
        point = self._point(x.tobytes())
        if point is None:
            raise NotPositiveDefinite
        return point

    def ends(self, quantity: Quantity, cost: Callable[[float], tuple[float, float]]) -> list[float]:
        """`cost` is what u adds to the criterion, and the slope of that."""
        from scipy.optimize import minimize

        def at(w: np.ndarray) -> float:
            return quantity(self._centre + self._axes @ w[:-1], w[-1])

        def slope(w: np.ndarray) -> np.ndarray:
            return np.array([at(w + step) - at(w - step) for step in STEP * np.eye(len(w))]) / (2 * STEP)

        def room(w: np.ndarray) -> float:
            point = self._point((self._centre + self._axes @ w[:-1]).tobytes())
            return -1e6 if point is None else self._limit - point.value - cost(w[-1])[0]

        def room_slope(w: np.ndarray) -> np.ndarray:
            return -np.append(
                self.point(self._centre + self._axes @ w[:-1]).gradient @ self._axes, cost(w[-1])[1]
            )

        def end(sign: int) -> float:
            start = sign * direction * self._z
            while room(start) < -1:
                start = start / 2
            unit = sign * max(size, abs(at(start) - at(0 * start)) / self._z)
            best = minimize(
                lambda w: (at(0 * start) - at(w)) / unit if room(w) > -1e6 else 0.0,
                start,
                jac=lambda w: -slope(w) / unit,
                method="SLSQP",
                constraints={"type": "ineq", "fun": room, "jac": room_slope},
                options={"ftol": 1e-8, "maxiter": 200},
            )
            inside = room(best.x)
            return at(best.x) if abs(inside) < 1e-3 or (best.success and inside > 0) else np.nan

        direction, ends = slope(np.zeros(len(self._centre) + 1)), []
        size = float(np.linalg.norm(direction))
        direction /= size
        for sign in (-1, 1):
            try:
                ends.append(end(sign))
            except (NotPositiveDefinite, np.linalg.LinAlgError):
                ends.append(np.nan)
        if np.isnan(ends).any():
            warn("A profile could not be followed to its end, which is NaN. Try interval='bootstrap'.")
        return ends


@contextmanager
def _region(fit: Fit, level: float) -> Iterator[_Region]:
    assert fit.conditional is not None
    if not fit.family.quadratic and (fit.family.has_scale or not fit.conditional.joint):
        raise InputError(
            "A mixed model with nAGQ=0, or with a scale and no normal errors, has no likelihood to profile."
        )
    model = Lme4(fit, fit.conditional).by_maximum_likelihood()
    problem = model.problem("ML")
    with criterion_on(fit.route(problem), problem, model.fit.settings, model.random.points) as criterion:
        if not fit.family.quadratic:
            criterion.hold_fixed_effects()
        yield _Region(criterion, model.random.x, level)


def fixed_effects(fit: Fit, level: float) -> np.ndarray:
    n, (term, own) = fit.estimate.totals.n, fit.parametric[0]

    def effect(row: np.ndarray, x: np.ndarray, u: float) -> float:
        if not region.linear:
            return float(row[region.criterion.outer] @ x[region.criterion.in_factors.stop :])
        point, whole = region.point(x), np.pad(row, (0, fit.design.n_coef - own.stop))
        return float(whole @ point.c + u * np.sqrt(point.scale * whole @ point.factor.solve(whole)))

    def cost(u: float) -> tuple[float, float]:
        return n / 2 * np.log1p(u * u / n), u / (1 + u * u / n)

    with _region(fit, level) as region:
        return np.array([region.ends(partial(effect, row), cost) for row in term.to_user])


def standard_deviations(fit: Fit, level: float) -> np.ndarray:
    """In the order of `variance_components`."""
    half = fit.estimate.totals.n / 2

    def variance(t: int | None, row: np.ndarray, x: np.ndarray, u: float) -> float:
        criterion = region.criterion
        share = (
            1.0
            if t is None
            else np.square(row @ criterion.factors.triangles(x[criterion.in_factors])[t]).sum()
        )
        return float(share * (region.point(x).scale * np.exp(u / half**0.5) if region.linear else 1.0))

    def cost(u: float) -> tuple[float, float]:
        shift = np.expm1(-u / half**0.5)
        return half * shift + u * half**0.5, -shift * half**0.5

    rows: list[tuple[int | None, np.ndarray]] = [
        (t, row) for t, (term, _) in enumerate(grouped(fit.design)) for row in term.effects.to_user
    ]
    with _region(fit, level) as region:
        rows += [(None, np.zeros(0))] * region.linear
        ends = np.sqrt([region.ends(partial(variance, *pair), cost) for pair in rows])
    ends[ends[:, 0] < 1e-3 * ends[:, 1], 0] = 0.0
    return ends
