"""The driver: start, choose an optimizer, iterate, and report."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext

import numpy as np

from gam_core.arrays import to_plain
from gam_core.blas import single_threaded_blas
from gam_core.engine.context import Context
from gam_core.engine.estimate import Estimate, Settings, State
from gam_core.engine.fellner_schall import FellnerSchall
from gam_core.engine.inner import fit_coefficients
from gam_core.engine.newton import Box, Newton
from gam_core.engine.outer import Outcome, Search
from gam_core.engine.passes import Sweep
from gam_core.engine.start import begin
from gam_core.errors import FitError
from gam_core.problem import Problem
from gam_core.protocols.path import ExecutionPath, NotPositiveDefinite

MANY_PARAMETERS = 200
LOG_SP_RANGE = 40.0
THETA_RANGE = 30.0


@contextmanager
def numerics(problem: Problem) -> Iterator[None]:
    """Trial steps may overflow, and threads only slow down small factorizations."""
    with np.errstate(all="ignore"), single_threaded_blas() if problem.design.n_coef < 800 else nullcontext():
        yield


def fit(
    problem: Problem,
    path: ExecutionPath,
    settings: Settings,
    start: State | None = None,
    progress: Callable[[int, float], None] | None = None,
) -> Estimate:
    """Estimate the coefficients, the smoothing parameters, theta and the scale."""
    with numerics(problem):
        try:
            return _fit(problem, path, settings, start, progress)
        except NotPositiveDefinite:
            raise _no_fit() from None


def _fit(
    problem: Problem,
    path: ExecutionPath,
    settings: Settings,
    start: State | None,
    progress: Callable[[int, float], None] | None,
) -> Estimate:
    context, sweep, sp = begin(problem, path, settings, start)
    box = _bounds(context, context.pack(sp, sweep.theta, 1.0))
    if start is not None:
        sp = np.where(np.isnan(context.penalties.fixed) & (start.sp > 0), start.sp, sp)
    if not context.family.classical:
        sweep = fit_coefficients(context, sweep, sp[context.penalties.parameters], 1 + context.n / 1000)[0]
    scale = context.unit(
        sweep.misfit + context.penalties.quadratics(sweep.b, sp[context.penalties.parameters]).sum() / 2
    )
    x = np.clip(context.pack(sp, sweep.theta, scale), box.lower, box.upper)
    strategy, reason = _strategy(context)
    search = Search(context, box, FellnerSchall() if strategy == "efs" else Newton(), progress)
    if not context.marginal:
        x = _leave_residual_df(search, sweep, x)

    outcome = search.quadratic(sweep, x) if context.family.quadratic else search.fast(sweep, x)
    stalled = outcome is None or outcome.remaining > settings.tolerance
    if (
        outcome
        and not stalled
        and not context.family.quadratic
        and strategy == "newton"
        and settings.method != "fREML"
    ):
        outcome = search.second_look(outcome, x)
    if stalled and not context.family.quadratic and (outcome is None or settings.method != "fREML"):
        outcome = _fall_back(search, outcome, sweep, x)
        reason += "; the fast iteration stalled, so it continued on the exact criterion"
    if outcome is None:
        raise _no_fit()
    return _conclude(search, outcome, strategy, reason)


def _bounds(context: Context, x: np.ndarray) -> Box:
    radius = np.full(len(x), np.inf)
    radius[: context.n_free], radius[context.theta] = LOG_SP_RANGE, THETA_RANGE
    return Box(x - radius, x + radius)


def _strategy(context: Context) -> tuple[str, str]:
    asked, count = context.settings.optimizer, context.n_free
    if not count:
        return "fixed", "there is no smoothing parameter to estimate"
    if asked != "auto":
        return asked, "asked for"
    if count >= MANY_PARAMETERS and context.marginal:
        return "efs", f"{count} smoothing parameters make Newton's Hessian costly; override with optimizer="
    return "newton", f"{count} smoothing parameter{'s' * (count > 1)}; override with optimizer="


def _leave_residual_df(search: Search, sweep: Sweep, x: np.ndarray) -> np.ndarray:
    """GCV exists only where `gamma * EDF < n`, which a model with more coefficients than rows may miss."""
    if search.context.settings.gamma * search.context.penalties.n_coef < search.context.n:
        return x
    working = search.working(sweep, x)
    for _ in range(int(LOG_SP_RANGE)):
        if np.isfinite(working.at(x).value):
            return x
        x = x + 1
    raise FitError("GCV is undefined, because gamma times the degrees of freedom exceeds the rows. Use REML.")


def _fall_back(search: Search, outcome: Outcome | None, sweep: Sweep, x: np.ndarray) -> Outcome | None:
    """Safeguarded descent from where the fast iteration was best, or else from ever smoother starts."""
    point = None if outcome is None else search.converged_point(outcome.point.working.sweep, outcome.point.x)
    for extra in (0.0, 3.0, 8.0):
        if point is None:
            smoother = x.copy()
            smoother[: search.context.n_free] += extra
            point = search.converged_point(sweep, smoother)
    return outcome if point is None else search.safe(point)


def _conclude(search: Search, outcome: Outcome, strategy: str, reason: str) -> Estimate:
    context, (point, remaining) = search.context, outcome
    sweep, theta = point.working.sweep, point.x[context.theta]
    converged = bool(remaining <= context.settings.tolerance)
    b = point.b if context.family.quadratic or abs(point.decrement) < 1e-6 else sweep.b
    totals = context.passes.totals(b, theta, context.known_scale is None)
    scale = float(np.exp(context.log_scale(point.x)))
    if not context.marginal and context.known_scale is None:
        scale = float(np.sqrt(point.score * totals.deviance / totals.n))  # D / (n - gamma tau)
    return Estimate(
        coefficients=b,
        sp=context.sp(point.x),
        theta=theta,
        scale=scale,
        score=point.score,
        gram=to_plain(context.passes.expected_gram(sweep)),
        aliased=context.solver.aliased,
        totals=totals,
        converged=converged,
        n_iter=max(search.count, 1),
        gradient=float(remaining),
        strategy=strategy,
        strategy_reason=reason,
    )


def _no_fit() -> FitError:
    return FitError(
        "The penalized likelihood has no regular maximum: its Hessian is not positive definite. The data may "
        "not determine some coefficient, or the best fit may lie on the edge of the family's range. "
        "Try fewer or smaller terms, or another link."
    )
