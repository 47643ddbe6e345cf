"""One fit on one path: start, choose a rule for steps, search, and report."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace

import numpy as np

from gam_core.blas import single_threaded_blas
from gam_core.engine import limits
from gam_core.engine.context import Context
from gam_core.engine.criteria.marginal import MarginalPoint
from gam_core.engine.criteria.working import WorkingPoint
from gam_core.engine.driver import Box, Driver, Progress, Stepper
from gam_core.engine.estimate import Estimate, Settings, State
from gam_core.engine.fellner_schall import FellnerSchall
from gam_core.engine.held import holding
from gam_core.engine.inner import fit_coefficients
from gam_core.engine.limits import LOG_SP_RANGE, THETA_RANGE
from gam_core.engine.newton import Newton
from gam_core.engine.other_minima import look_across_zero, look_further, look_rougher
from gam_core.engine.outer import Reached, Search, WorkingModels
from gam_core.engine.passes import Sweep
from gam_core.engine.penalty import Spherical
from gam_core.engine.start import begin, starting_sp
from gam_core.errors import FitError, note, warn
from gam_core.problem import Design, Problem
from gam_core.protocols.path import Factorization, NotPositiveDefinite, Totalling
from gam_core.solvers.qr import Rooted

MANY_PARAMETERS = 200


class NoFactorization(FitError):
    """H could not be factorized anywhere along the search."""

    def __init__(self, message: str = "") -> None:
        super().__init__(
            message
            or "The penalized likelihood has no regular maximum: its Hessian is not positive definite. The "
            "data may not determine some coefficient, or the best fit may lie on the edge of the family's "
            "range. Try fewer or smaller terms, or another link."
        )


@contextmanager
def numerics(problem: Problem) -> Iterator[None]:
    """Trial steps may overflow. BLAS's threads only slow down small factorizations, and sparse products."""
    design = problem.design
    alone = design.n_coef < 800 or design.mostly_zero
    with np.errstate(all="ignore"), single_threaded_blas() if alone else nullcontext():
        yield


def fit(
    problem: Problem,
    path: Totalling,
    settings: Settings,
    start: State | None = None,
    progress: Progress | None = None,
) -> Estimate:
    """Estimate the coefficients, the smoothing parameters, theta and the scale."""
    with numerics(problem):
        try:
            return _fit(problem, path, Driver(settings, progress), start)
        except NotPositiveDefinite:
            raise NoFactorization from None


def _fit(problem: Problem, path: Totalling, driver: Driver, start: State | None) -> Estimate:
    settings = driver.settings
    context, sweep, sp = begin(problem, path, settings, start)
    box = bounds(context, context.pack(sp, sweep.theta, 1.0))
    sp, values = starting_sp(context, sp, start), start.factors if start else ()
    penalty = context.penalty(context.pack(sp, sweep.theta, 1.0, values))
    if not context.family.classical:
        sweep = fit_coefficients(context, sweep, penalty, 1 + context.n / 1000)[0]
    scale = context.unit(sweep.misfit + penalty.value(sweep.b))
    x = np.clip(context.pack(sp, sweep.theta, scale, values), box.lower, box.upper)
    strategy, reason = _strategy(context)
    search = Search(WorkingModels(context), driver, box, _stepper(context, strategy), x)
    if not context.method.marginal:
        x = _leave_residual_df(search, sweep, x)
    driver.settings = replace(settings, tolerance=limits.ROUGH_HELD_GRADIENT) if settings.nodes else settings
    outcome, stalled = (
        _around_folds(search, sweep, x) if context.on_logs.any() else _minimize(search, sweep, x)
    )
    if stalled:
        reason += "; the fast iteration stalled, so it continued on the exact criterion"
    if outcome is None:
        raise NotPositiveDefinite
    near = outcome.point.working.sweep
    outcome = look_across_zero(context, outcome, lambda x: _minimize(search, near, x)[0])
    if search.can_look and context.n_free and driver.converged(outcome.remaining):
        outcome = look_further(search, outcome)
    if context.on_logs.any() and driver.converged(outcome.remaining):
        outcome = look_rougher(search, outcome)
    driver.settings = settings
    outcome = _with_coefficients_in_x(search, outcome.point) if settings.nodes else outcome
    return conclude(outcome, driver, strategy, reason)


def _with_coefficients_in_x(rough: Search, point: WorkingPoint) -> Reached:
    """From a rough fit in which the unpenalized coefficients were at the joint mode."""
    sweep = fit_coefficients(rough.context, point.working.sweep, point.penalty, limits.BEFORE_HOLDING)[0]
    context, sweep, x = holding(rough.context, sweep, point.x)
    at, count = rough.context.theta.stop, context.passes.n_held
    box = Box(*(np.insert(side, at, np.full(count, end)) for side, end in zip(rough.box, (-np.inf, np.inf))))
    search = Search(WorkingModels(context), rough.driver, box, _stepper(context, "newton"), x)
    sweep = (
        context.passes.sweep(sweep.b, x[context.theta]) if (x[context.theta] != sweep.theta).any() else sweep
    )
    if (outcome := search.safe(None, sweep, x)) is None:
        raise NotPositiveDefinite
    near = outcome.point.working.sweep
    return look_across_zero(context, outcome, lambda x: search.safe(None, near, x))


def _minimize(search: Search, sweep: Sweep, x: np.ndarray) -> tuple[Reached | None, bool]:
    """Also says whether the fast iteration stalled."""
    quadratic, scoring = search.context.family.quadratic, search.context.method.scoring
    outcome = search.quadratic(sweep, x) if quadratic else search.fast(sweep, x)
    if outcome is None or not (quadratic or scoring or search.driver.converged(outcome.remaining)):
        return search.safe(outcome, sweep, x), True
    return outcome, False


def _around_folds(search: Search, sweep: Sweep, x: np.ndarray) -> tuple[Reached | None, bool]:
    """On logarithms the fit may split in two as x moves, which gives the criterion a cusp to be caught on."""
    driver, settings, ends = search.driver, search.driver.settings, []
    moved = np.append(search.context.on_logs, np.zeros(len(x) - search.context.n_free))
    for shift in (0.0, *limits.POSITIVE_RESTARTS):
        driver.settings = replace(
            settings, max_iter=min(settings.max_iter, driver.count + limits.POSITIVE_ITERATIONS)
        )
        with suppress(NotPositiveDefinite):
            ends.append(_minimize(search, sweep, np.clip(x + shift * moved, *search.box)))
        driver.settings = settings
        if ends and ends[-1][0] is not None and driver.converged(ends[-1][0].remaining):
            return ends[-1]
    return min(ends, key=lambda end: np.inf if end[0] is None else end[0].point.value, default=(None, False))


def bounds(context: Context, x: np.ndarray) -> Box:
    radius = np.full(len(x), np.inf)
    radius[: context.n_free], radius[context.theta] = LOG_SP_RANGE, THETA_RANGE
    box, least = Box(x - radius, x + radius), context.penalties.least
    if context.factors is not None:
        box.lower[context.covariance], box.upper[context.covariance] = (
            context.factors.lower,
            context.factors.upper,
        )
    if least is not None:
        for side in box:
            side[: context.n_free] = np.maximum(side[: context.n_free], np.log(least[context.free]))
    return box


def _strategy(context: Context) -> tuple[str, str]:
    asked, count = context.settings.optimizer, context.n_free
    if not count and context.factors is not None:
        return "newton", "covariance parameters take Newton steps on the average information"
    if not count:
        return "fixed", "there is no smoothing parameter to estimate"
    if asked != "auto":
        return asked, "asked for"
    if count >= MANY_PARAMETERS and context.method.marginal and context.passes.design.positive is None:
        return "efs", f"{count} smoothing parameters make Newton's Hessian costly; override with optimizer="
    return "newton", f"{count} smoothing parameter{'s' * (count > 1)}; override with optimizer="


def _stepper(context: Context, strategy: str) -> Stepper:
    if strategy == "efs":
        return FellnerSchall()
    longest = np.inf if context.passes.design.positive is None else limits.MAX_POSITIVE_STEP
    return Newton(longest, context.scales, context.shapes)


def _leave_residual_df(search: Search, sweep: Sweep, x: np.ndarray) -> np.ndarray:
    """GCV exists only where `gamma * EDF < n`, which a model with more coefficients than rows may miss."""
    if search.context.settings.gamma * search.context.penalties.n_coef < search.context.n:
        return x
    working = search.models.about(sweep, x)
    for _ in range(int(LOG_SP_RANGE)):
        if np.isfinite(working.at(x).value):
            return x
        x = x + 1
    raise FitError("GCV is undefined, because gamma times the degrees of freedom exceeds the rows. Use REML.")


def conclude(outcome: Reached, driver: Driver, strategy: str, reason: str) -> Estimate:
    point, remaining = outcome
    context, sweep = point.context, point.working.sweep
    b = point.b if context.family.quadratic or abs(point.decrement) < 1e-6 else sweep.b
    estimate = estimate_at(context, sweep, b, point.x, point.factor, driver, remaining)
    scale = context.known_scale or point.scale
    estimate = replace(estimate, scale=scale, score=point.score, strategy=strategy, strategy_reason=reason)
    if sampled := point.factor.sampling():
        note(
            f"The log determinant and the traces are estimates from {sampled.probes} fixed probes. Their "
            f"Monte Carlo standard errors are {sampled.log_det / 2:.2g} in the log-likelihood and "
            f"{sampled.trace:.2g} in the degrees of freedom. That of the standard error of a group's effect, "
            f"or of a prediction with it, is typically {50 * sampled.variance:.2g}%, unless a warning says "
            "more. execution_path='sparse' gives the exact fit."
        )
    if context.factors is not None and context.family.quadratic and type(point) is MarginalPoint:
        estimate = replace(estimate, ending=point)
    return point.completed(estimate)


def estimate_at(
    context: Context,
    sweep: Sweep,
    b: np.ndarray,
    x: np.ndarray,
    factor: Factorization,
    driver: Driver,
    remaining: float,
) -> Estimate:
    """All but what is the criterion's own: the scale, the score and the strategy."""
    gram, known = context.passes.expected_gram(sweep), context.passes.design.known
    totals = context.passes.totals(b, x[context.theta], context.known_scale is None)
    b, theta = context.passes.whole(b, x[context.theta])
    return Estimate(
        coefficients=b if known is None else np.where(known == 0, b, known),
        sp=context.sp(x),
        theta=theta,
        scale=np.nan,
        score=np.nan,
        gram=gram.toarray() if isinstance(gram, Rooted) else gram,
        aliased=context.aliased,
        totals=totals,
        converged=driver.converged(remaining),
        n_iter=max(driver.count, 1),
        gradient=float(remaining),
        strategy="",
        strategy_reason="",
        amplification=factor.amplification(sweep.gram.diagonal()),
        root=(gram.positive, gram.negative) if isinstance(gram, Rooted) else None,
        factors=_covariance_values(context, x, factor),
    )


def _covariance_values(context: Context, x: np.ndarray, factor: Factorization) -> tuple[np.ndarray, ...]:
    """A variance that the search left at its floor is exactly zero."""
    design, own = context.passes.design, x[context.covariance]
    if context.factors is not None:
        if isinstance(factor, Spherical) and context.method.restricted and not context.fisher_determinant:
            _warn_of_confounding(design, [own[places] for places in context.factors.places], factor)
        return context.factors.values(np.where(context.factors.on_boundary(own), 0.0, own))
    values = []
    for (columns, covariance), j in zip(design.random, design.random_parameters):
        edf = columns.stop - columns.start - factor.traces()[context.penalties.parameters == j].sum()
        values.append(covariance.start(context.sp(x)[j] ** -0.5 * (edf > limits.VANISHED_EDF)))
    return tuple(values)


def _warn_of_confounding(design: Design, parameters: list[np.ndarray], factor: Spherical) -> None:
    """Of each term that has a variance and no degrees of freedom. The criterion is flat in that variance."""
    terms = (term for term in design.terms if term.covariance is not None)
    for term, own, explained in zip(terms, parameters, factor.explained):
        if np.abs(own).max() > 0.01 and explained.trace() < 1e-7:
            warn(
                f"The fixed effects explain all that {term.label} could, so its variance is arbitrary, and "
                "so are the standard errors of those effects. Remove one or the other."
            )
