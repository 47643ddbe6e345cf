"""Profile intervals of a model with terms such as `(x | g)`, by maximum likelihood as in lme4.

Each end is the extreme of its quantity over all parameters whose criterion is within half the chi-square
quantile of the minimum (Neale and Miller 1997, Behavior Genetics 27). The fixed effects and the scale are
among those parameters.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from gam_core import InputError, warn
from gam_core.engine.criteria.marginal import MarginalPoint
from gam_core.engine.driver import Criterion, Point, attempt
from gam_core.engine.fit import numerics
from gam_core.engine.outer import TrueCriterion
from gam_core.engine.outer_hessian import at_bound, point_at
from gam_core.engine.sufficient_statistics import with_sufficient_statistics
from gam_core.protocols.solver import NotPositiveDefinite
from gam_core.spool import spooling
from jaxgam.checks import tail_area
from jaxgam.fitted.fit import Fit
from jaxgam.fitted.refitting import fitted_again
from jaxgam.inference.terms.variance_components import components

STEP = 1e-4
OFF_ZERO = 0.02

Quantity = Callable[[np.ndarray], float]
"""A function of x."""


class _Region:
    """Its coordinates w are about standard errors from the estimate."""

    def __init__(self, criterion: Criterion[Point], best: MarginalPoint, level: float) -> None:
        from scipy.special import ndtri

        self.best, zero, context = best, at_bound(best), best.context
        hessian = np.where(zero[:, None] | zero, 0, best.hessian) + np.diag(4.0 * zero)
        # Where the criterion is flat in a variance, a long step would leave its quadratic model far behind.
        variances = np.r_[: context.n_free, context.covariance]
        hessian[variances, variances] = np.maximum(hessian[variances, variances], 1.0)
        sizes = np.sqrt(np.abs(hessian.diagonal())) + 1e-150
        values, vectors = np.linalg.eigh(hessian / np.outer(sizes, sizes))
        self._axes = vectors / np.sqrt(np.maximum(np.abs(values), 1e-8)) / sizes[:, None]
        self._centre, self._z = best.x + OFF_ZERO * zero, float(-ndtri(tail_area(level)))
        self._limit = best.value + self._z**2 / 2
        self._point = lru_cache(4)(lambda key: attempt(criterion.at, np.frombuffer(key)))

    def ends(self, quantity: Quantity) -> list[float]:
        from scipy.optimize import minimize

        def at(w: np.ndarray) -> float:
            return quantity(self._centre + self._axes @ w)

        def slope(w: np.ndarray) -> np.ndarray:
            return np.array([at(w + step) - at(w - step) for step in STEP * np.eye(len(w))]) / (2 * STEP)

        def room(w: np.ndarray) -> float:
            point = self._point((self._centre + self._axes @ w).tobytes())
            return -1e6 if point is None else self._limit - point.value

        def room_slope(w: np.ndarray) -> np.ndarray:
            if (point := self._point((self._centre + self._axes @ w).tobytes())) is None:
                raise NotPositiveDefinite
            return -point.gradient @ self._axes

        def end(sign: int) -> float:
            start = sign * direction * self._z
            while room(start) < -1 and np.abs(start).max() > STEP:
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

        direction, ends = slope(np.zeros(len(self._centre))), []
        if not (size := float(np.linalg.norm(direction))):
            return [np.nan, np.nan]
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
    family, penalties = fit.family, fit.design.penalties
    if not family.has_likelihood or family.quantile is not None or (fit.whitened and not family.quadratic):
        raise InputError(f"This {family.name} model has no likelihood to profile. Use Wald intervals.")
    if fit.design.positive is not None or any(
        b.start == own.start for b in penalties.blocks for t, own in fit.parametric if t.n_coef
    ):
        raise InputError(
            "Beside random effects, a constrained smooth or a penalized parametric term is not profiled."
        )
    settings = replace(fit.settings, method="ML", optimizer="auto", nodes=max(fit.settings.nodes, 1))
    fit = fitted_again(fit, replace(settings, nodes=0) if family.quadratic else settings)
    problem = fit.problem()
    with numerics(problem), spooling(), fit.route(problem).path(problem) as path:
        models, best = point_at(problem, with_sufficient_statistics(problem, path), settings, fit.plain)
        yield _Region(best.working if family.quadratic else TrueCriterion(models, best), best, level)


def fixed_effects(fit: Fit, rows: np.ndarray, level: float) -> np.ndarray:
    """Each row is a function of the unpenalized coefficients."""

    def effect(row: np.ndarray, x: np.ndarray) -> float:
        context = region.best.context
        return float(row @ context.passes.whole(region.best.b, x[context.theta])[0])

    with _region(fit, level) as region:
        return np.array([region.ends(partial(effect, row)) for row in rows])


def standard_deviations(fit: Fit, level: float) -> np.ndarray:
    """In the order of `variance_components`."""

    def variance(j: int, x: np.ndarray) -> float:
        context = region.best.context
        assert context.factors is not None
        design = fit.design.with_covariances(context.factors.values(x[context.covariance]))
        estimate = replace(fit.estimate, sp=context.sp(x), scale=float(np.exp(context.log_scale(x))))
        return components(replace(fit, design=design, estimate=estimate))[j].std_dev ** 2

    with _region(fit, level) as region:
        ends = np.sqrt([region.ends(partial(variance, j)) for j in range(len(components(fit)))])
    ends[ends[:, 0] < 1e-3 * ends[:, 1], 0] = 0.0
    return ends
