"""One fit on one path: find starting values, minimize the criterion, and make the `Estimate`."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace

import numpy as np

from gam_core.blas import single_threaded_blas
from gam_core.engine import thresholds
from gam_core.engine.context import Context
from gam_core.engine.criteria.marginal import MarginalPoint
from gam_core.engine.criteria.working import WorkingPoint
from gam_core.engine.driver import Box, Driver, Progress, Stepper
from gam_core.engine.estimate import Estimate, Settings, State
from gam_core.engine.fellner_schall import FellnerSchall
from gam_core.engine.newton import Newton
from gam_core.engine.other_minima import search_across_zero, search_other_minima, search_rougher
from gam_core.engine.outer import Reached, Search, WorkingModels
from gam_core.engine.outer_fixed_effects import with_fixed_effects_in_x
from gam_core.engine.passes import Expansion
from gam_core.engine.penalty import Spherical
from gam_core.engine.pirls import pirls
from gam_core.engine.start import begin, off_plateau, starting_sp
from gam_core.engine.thresholds import LOG_SP_RANGE, THETA_RANGE
from gam_core.errors import FitError, note, warn
from gam_core.problem import Design, Problem
from gam_core.protocols.path import Factorization, NotPositiveDefinite, Totalling
from gam_core.solvers.qr import FactoredGram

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
    settings, start = driver.settings, start and off_plateau(problem, start)
    context, expansion, sp = begin(problem, path, settings, start)
    box = bounds(context, context.pack(sp, expansion.theta, 1.0))
    sp, values = starting_sp(context, sp, start), start.factors if start else ()
    penalty = context.penalty(context.pack(sp, expansion.theta, 1.0, values))
    if not context.family.classical:
        expansion = pirls(context, expansion, penalty, 1 + context.n / 1000)[0]
    scale = context.rough_scale(expansion.criterion_loss + penalty.value(expansion.b))
    x = np.clip(context.pack(sp, expansion.theta, scale, values), box.lower, box.upper)
    strategy, reason = _strategy(context)
    search = Search(WorkingModels(context), driver, box, _stepper(context, strategy), x)
    if not context.method.marginal:
        x = _leave_residual_df(search, expansion, x)
    driver.settings = (
        replace(settings, tolerance=thresholds.GRADIENT_BEFORE_FIXED_EFFECTS) if settings.nodes else settings
    )
    outcome, stalled = (
        _minimize_with_restarts(search, expansion, x)
        if context.on_logs.any()
        else _minimize(search, expansion, x)
    )
    if stalled:
        reason += "; the performance iteration stalled, so it continued on the exact criterion"
    if outcome is None:
        raise NotPositiveDefinite
    near = outcome.point.working.expansion
    outcome = search_across_zero(context, outcome, lambda x: _minimize(search, near, x)[0])
    if search.can_search_further and context.n_free and driver.converged(outcome.remaining):
        outcome = search_other_minima(search, outcome)
    if context.on_logs.any() and driver.converged(outcome.remaining):
        outcome = search_rougher(search, outcome)
    driver.settings = settings
    outcome = _with_coefficients_in_x(search, outcome.point) if settings.nodes else outcome
    return conclude(outcome, driver, strategy, reason)


def _with_coefficients_in_x(rough: Search, point: WorkingPoint) -> Reached:
    """The second stage of `glmer`, from a rough fit in which PIRLS found the fixed effects too."""
    expansion = pirls(
        rough.context, point.working.expansion, point.penalty, thresholds.PIRLS_BEFORE_FIXED_EFFECTS
    )[0]
    context, expansion, x = with_fixed_effects_in_x(rough.context, expansion, point.x)
    at, count = rough.context.theta.stop, context.passes.n_outer_fixed
    box = Box(*(np.insert(side, at, np.full(count, end)) for side, end in zip(rough.box, (-np.inf, np.inf))))
    search = Search(WorkingModels(context), rough.driver, box, _stepper(context, "newton"), x)
    expansion = (
        context.passes.expansion(expansion.b, x[context.theta])
        if (x[context.theta] != expansion.theta).any()
        else expansion
    )
    if (outcome := search.nested_iteration(None, expansion, x)) is None:
        raise NotPositiveDefinite
    near = outcome.point.working.expansion
    return search_across_zero(context, outcome, lambda x: search.nested_iteration(None, near, x))


def _minimize(search: Search, expansion: Expansion, x: np.ndarray) -> tuple[Reached | None, bool]:
    """The minimum, and whether the performance iteration stalled so that the nested one had to find it."""
    quadratic, scoring = search.context.family.quadratic, search.context.method.scoring
    outcome = search.quadratic(expansion, x) if quadratic else search.performance_iteration(expansion, x)
    if outcome is None or not (quadratic or scoring or search.driver.converged(outcome.remaining)):
        return search.nested_iteration(outcome, expansion, x), True
    return outcome, False


def _minimize_with_restarts(
    search: Search, expansion: Expansion, x: np.ndarray
) -> tuple[Reached | None, bool]:
    """With positive coefficients the criterion can have a cusp, where the fit jumps as x moves.

    A search that is caught on one starts again from other smoothing parameters.
    """
    driver, settings, ends = search.driver, search.driver.settings, []
    moved = np.append(search.context.on_logs, np.zeros(len(x) - search.context.n_free))
    for shift in (0.0, *thresholds.POSITIVE_RESTARTS):
        driver.settings = replace(
            settings, max_iter=min(settings.max_iter, driver.count + thresholds.POSITIVE_ITERATIONS)
        )
        with suppress(NotPositiveDefinite):
            ends.append(_minimize(search, expansion, np.clip(x + shift * moved, *search.box)))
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
    longest = np.inf if context.passes.design.positive is None else thresholds.MAX_POSITIVE_STEP
    return Newton(longest, context.scales, context.shapes)


def _leave_residual_df(search: Search, expansion: Expansion, x: np.ndarray) -> np.ndarray:
    """GCV exists only where `gamma * EDF < n`, which a model with more coefficients than rows may miss."""
    if search.context.settings.gamma * search.context.penalties.n_coef < search.context.n:
        return x
    working = search.models.about(expansion, x)
    for _ in range(int(LOG_SP_RANGE)):
        if np.isfinite(working.at(x).value):
            return x
        x = x + 1
    raise FitError("GCV is undefined, because gamma times the degrees of freedom exceeds the rows. Use REML.")


def conclude(outcome: Reached, driver: Driver, strategy: str, reason: str) -> Estimate:
    point, remaining = outcome
    context, expansion = point.context, point.working.expansion
    safe = context.family.quadratic or abs(point.decrement) < thresholds.SAFE_DECREMENT
    b = point.b if safe else expansion.b
    estimate = estimate_at(context, expansion, b, point.x, point.factor, driver, remaining)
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
    expansion: Expansion,
    b: np.ndarray,
    x: np.ndarray,
    factor: Factorization,
    driver: Driver,
    remaining: float,
) -> Estimate:
    """The estimate without its scale, its score and its strategy, which the caller knows."""
    gram, known = context.passes.expected_gram(expansion), context.passes.design.known
    totals = context.passes.totals(b, x[context.theta], context.known_scale is None)
    b, theta = context.passes.whole(b, x[context.theta])
    return Estimate(
        coefficients=b if known is None else np.where(known == 0, b, known),
        sp=context.sp(x),
        theta=theta,
        scale=np.nan,
        score=np.nan,
        gram=gram.toarray() if isinstance(gram, FactoredGram) else gram,
        aliased=context.aliased,
        totals=totals,
        converged=driver.converged(remaining),
        n_iter=max(driver.count, 1),
        gradient=float(remaining),
        strategy="",
        strategy_reason="",
        amplification=factor.amplification(expansion.gram.diagonal()),
        root=(gram.positive, gram.negative) if isinstance(gram, FactoredGram) else None,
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
        values.append(covariance.start(context.sp(x)[j] ** -0.5 * (edf > thresholds.VANISHED_EDF)))
    return tuple(values)


def _warn_of_confounding(design: Design, parameters: list[np.ndarray], factor: Spherical) -> None:
    """Warn of each term that has a variance but no degrees of freedom: the criterion is flat in that."""
    terms = (term for term in design.terms if term.covariance is not None)
    for term, own, explained in zip(terms, parameters, factor.explained):
        if np.abs(own).max() > 0.01 and explained.trace() < 1e-7:
            warn(
                f"The fixed effects explain all that {term.label} could, so its variance is arbitrary, and "
                "so are the standard errors of those effects. Remove one or the other."
            )
