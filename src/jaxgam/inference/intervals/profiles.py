"""Profile intervals: the values that a likelihood ratio test does not reject."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np

from gam_core import InputError, warn
from gam_core.engine.context import Context
from gam_core.engine.fit import numerics
from gam_core.engine.passes import Expansion, Passes
from gam_core.engine.penalty import TotalPenalty
from gam_core.engine.pirls import factorize_damped, step_towards
from gam_core.protocols.solver import NotPositiveDefinite
from jaxgam.checks import tail_area
from jaxgam.inference.intervals import mixed_profiles
from jaxgam.inference.intervals.quantities import Quantities

MAX_STEPS = 100
FARTHEST = 1e4
"""In standard errors. A profile that is still low there has no end."""


def coefficients(found: Quantities, level: float) -> np.ndarray:
    """Both ends for each. Smoothing parameters, the scale and the family's own stay at their estimates."""
    from scipy.special import ndtri, stdtrit

    fit, tail = found.fit, tail_area(level)
    rows = np.zeros((len(found.values), fit.design.n_coef))
    rows[:, found.used] = found.jacobian
    if fit.design.random:
        return mixed_profiles.fixed_effects(fit, rows, level)
    if fit.averaged is not None or (fit.whitened and not fit.family.quadratic):
        raise InputError(
            "gamm, and correlated working errors, give no likelihood to profile. Use Wald intervals."
        )
    if fit.design.positive is not None:
        raise InputError(
            "A smooth with a constrained shape is not profiled. Use Wald or bootstrap intervals."
        )
    limit = -stdtrit(fit.residual_df, tail) if fit.family.quadratic and not fit.scale_known else -ndtri(tail)
    problem = fit.problem()
    with numerics(problem), fit.route(problem).path(problem) as path:
        passes = Passes(problem, path)
        best = passes.expansion(passes.estimated(fit.estimate.coefficients), fit.estimate.theta)
        solver = path.solver(fit.design.penalties, best.gram, fit.estimate.aliased)
        settings = replace(fit.settings, scale=fit.scale)
        context = Context(passes, fit.design.penalties, solver, settings, fit.estimate.totals.n, 0.0)
        ends = np.empty((len(rows), 2))
        for j, row in enumerate(rows):
            error = np.sqrt(fit.scale * row @ fit.posterior.solve(row))
            for side, sign in enumerate((-1, 1)):
                profile = _Profile(
                    context, TotalPenalty(context.penalties, solver, fit.weights), best, row, fit.scale
                )
                distance = _crossing(partial(profile.root, sign * error), limit) if error > 0 else np.nan
                ends[j, side] = found.values[j] + sign * error * distance
    if not np.isfinite(ends).all():
        warn(
            "Some profiles do not reach the level, so those intervals have no end. That is a sign of "
            "separation."
        )
    return ends


class _Profile:
    """Newton's method on the penalized loss, with `row @ b` held. Each fit starts from the last."""

    def __init__(
        self, context: Context, penalty: TotalPenalty, best: Expansion, row: np.ndarray, scale: float
    ) -> None:
        self._context, self._penalty, self._row, self._scale = context, penalty, row, scale
        self._best = self._last = best

    def root(self, unit: float, distance: float) -> float:
        """Of the likelihood ratio statistic. It is infinite where the family has no valid fit."""
        context, penalty, row, expansion = self._context, self._penalty, self._row, self._last
        target = row @ self._best.b + unit * distance
        for _ in range(MAX_STEPS):
            try:
                factor = factorize_damped(penalty, expansion.gram, 1e-12)[0]
            except NotPositiveDefinite:
                break
            score = expansion.gradient + penalty.gradient(expansion.b)
            downhill, along = -factor.solve(score), factor.solve(row)
            gap = target - row @ expansion.b
            step, on_target = (
                downhill + along * (gap - row @ downhill) / (row @ along),
                abs(gap) < 1e-9 * abs(unit),
            )
            moved = None
            if not on_target or -step @ score > 1e-11 * self._scale:
                moved = step_towards(
                    context,
                    expansion.b,
                    expansion.loss if on_target else np.inf,
                    expansion.b + step,
                    penalty,
                    expansion.theta,
                )[0]
            if moved is None and not on_target:
                break
            if moved is None:
                self._last = expansion
                return float(
                    np.sqrt(max(2 * (self._value(expansion) - self._value(self._best)) / self._scale, 0))
                )
            expansion = moved
        return np.inf

    def _value(self, expansion: Expansion) -> float:
        return expansion.loss + self._penalty.value(expansion.b)


def _crossing(root: Callable[[float], float], limit: float) -> float:
    from scipy.optimize import brentq

    low, high, root = 0.0, 1.1 * limit, cache(root)
    while root(high) < limit:
        low, high = high, 2 * high
        if high > FARTHEST:
            return np.inf
    return float(
        brentq(lambda t: min(root(t), 10 * limit) - limit if t else -limit, low, high, xtol=1e-12, rtol=1e-7)
    )
