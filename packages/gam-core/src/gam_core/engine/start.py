"""The first coefficients and smoothing parameters."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from gam_core.engine import kernels, thresholds
from gam_core.engine.context import Context
from gam_core.engine.covariance_factors import CovarianceFactors
from gam_core.engine.estimate import Settings, State
from gam_core.engine.passes import Expansion, Passes
from gam_core.engine.penalty import TotalPenalty
from gam_core.engine.pirls import factorize_damped
from gam_core.engine.positive.logs import on_logs, refuse_repeats
from gam_core.engine.positive.solve import Objective
from gam_core.errors import FitError, InputError
from gam_core.penalties import PenaltySet
from gam_core.problem import Design, Problem
from gam_core.protocols.path import NotPositiveDefinite, Totalling

ATTEMPTS = 10


def balanced_sp(penalties: PenaltySet, information: np.ndarray) -> np.ndarray:
    """Smoothing parameters at which data and penalty weigh about equally on the diagonal of H."""
    if not np.isnan(penalties.fixed).any():
        return penalties.fixed.copy()
    information = np.abs(information)
    logs, counts = np.zeros(len(penalties.fixed)), np.zeros(len(penalties.fixed))
    diagonals = [(penalty.diagonal(), columns) for penalty, columns in penalties.members]
    for j, (diagonal, columns) in zip(penalties.parameters, diagonals):
        acted_on = diagonal > 1e-12 * diagonal.max()
        size = information[columns][acted_on].sum() or 1e-8 * information.max() or 1.0
        logs[j] += np.log(size / diagonal[acted_on].sum())
        counts[j] += 1
    sp, total = np.exp(logs / np.maximum(counts, 1)), np.zeros(penalties.n_coef)
    for j, (diagonal, columns) in zip(penalties.parameters, diagonals):
        total[columns] += sp[j] * diagonal
    both = (total > 0) & (information > 0)
    if both.any():
        factors = 10.0 ** np.arange(-4, 5)
        data_share = (1 / (1 + np.outer(factors, total[both] / information[both]))).mean(axis=1)
        sp *= factors[max(int((data_share >= 0.4).sum()) - 1, 0)]
    return np.where(np.isnan(penalties.fixed), sp, penalties.fixed)


def begin(
    problem: Problem,
    path: Totalling,
    settings: Settings,
    earlier: State | None,
    factors: CovarianceFactors | None = None,
) -> tuple[Context, Expansion, np.ndarray]:
    """The context of a fit, a valid first expansion, and balanced smoothing parameters.

    `factors` keeps the units of an earlier context's covariance parameters.
    """
    family, design, penalties = problem.family, problem.design, _estimated_penalties(problem.design, settings)
    start = family.start(problem.rows.sample().obs)
    theta = np.asarray(start.theta, dtype=float)
    passes = Passes(problem, path, scoring=settings.criterion.scoring)
    gram, guess, constant, n = passes.total(kernels.begin, np.asarray(start.eta, dtype=float), theta)
    if not np.isfinite(gram.diagonal().sum() + guess.sum()):
        raise FitError(
            "The model matrix or the starting values are not finite. Look for extreme values in the "
            "covariates, offsets and response, and for rows outside the boundary of a smooth."
        )
    solver = path.solver(penalties, gram)
    sp = balanced_sp(penalties, gram.diagonal())
    first = (
        CovarianceFactors(design, gram.diagonal(), int(n))
        if design.random and settings.criterion.marginal
        else None
    )
    penalty = TotalPenalty(penalties, solver, sp[penalties.parameters])
    penalty = first.applied(penalty, first.start) if first else penalty
    factor = factorize_damped(penalty, gram)[0]
    b, safe = factor.solve_roughly(np.column_stack([guess, constant])).T.copy()
    passes.constant_gram = gram if family.quadratic else None
    floor = 1e-29 * float(b @ guess) + 1e-200 if family.classical else 0.0
    context = Context(passes, penalties, solver, settings, int(n), floor, solver.aliased)

    if context.known_scale is None and context.n <= context.null_dimension:
        raise FitError(
            f"The model has {context.null_dimension} unpenalized coefficients for {context.n} rows, "
            "so nothing is left to estimate the scale. Remove terms, or give scale=."
        )
    if earlier is not None:
        # Solving and multiplying back drops any part along aliased directions.
        b = passes.estimated(earlier.coefficients)
        b = factor.solve(gram @ b + penalty.gradient(b)) if solver.aliased else b
        theta = earlier.theta
    expansion = _first_valid(passes, b, safe, theta)
    if first is not None:
        profiles = (
            family.quadratic and family.classical and context.estimates_scale and not context.method.pearson
        )
        context = replace(
            context, factors=factors or factors_of(design, expansion, context.n), profiles=profiles
        )
    if problem.design.positive is not None:
        refuse_repeats(problem.design, gram, solver.aliased)
        return _begin_on_logs(context, expansion, safe, earlier is not None)
    return context, expansion, sp if family.classical else balanced_sp(penalties, expansion.gram.diagonal())


def off_plateau(problem: Problem, earlier: State) -> State:
    """An earlier fit as a start for other rows.

    Its theta may have run towards a limit, as that of `nb` does for Poisson counts. The criterion is too flat
    there to show that these rows want another, so theta is drawn back towards the family's own start.
    """
    _check(earlier, problem)
    if not problem.family.n_theta:
        return earlier
    own = np.asarray(problem.family.start(problem.rows.sample().obs).theta, dtype=float)
    reach = thresholds.WARM_THETA_RANGE
    return earlier._replace(theta=np.clip(earlier.theta, own - reach, own + reach))


def factors_of(design: Design, expansion: Expansion, n_rows: int) -> CovarianceFactors | None:
    return CovarianceFactors(design, expansion.gram.diagonal(), n_rows) if design.random else None


def _estimated_penalties(design: Design, settings: Settings) -> PenaltySet:
    """Only a marginal likelihood estimates a covariance. Under another criterion, independent effects with
    one variance are a ridge with a smoothing parameter of its own."""
    if settings.criterion.marginal or not design.random:
        return design.penalties
    for term in design.terms:
        if term.covariance is not None and len(term.covariance.roles) > 1:
            raise InputError(
                f"{settings.method} cannot estimate the covariance of {term.label}. Use method='REML', or "
                "make the effects independent with ||."
            )
    fixed = design.penalties.fixed.copy()
    fixed[design.random_parameters] = np.nan
    return replace(design.penalties, fixed=fixed)


def starting_sp(context: Context, balanced: np.ndarray, earlier: State | None) -> np.ndarray:
    """Those that the user or an earlier fit gave, and otherwise the `balanced` ones."""
    penalties, sp, given = context.penalties, balanced, None if earlier is None else earlier.sp.copy()
    if earlier is not None and given is not None and context.factors is None:
        own = context.passes.design.random_parameters
        given[own] = [values[0] ** -2 if values[0] else 0.0 for values in earlier.factors] or 0.0
    for values in (penalties.first, given):
        sp = sp if values is None else np.where(np.isnan(penalties.fixed) & (values > 0), values, sp)
    return sp if penalties.least is None else np.maximum(sp, penalties.least)


def _begin_on_logs(
    context: Context, linear: Expansion, safe: np.ndarray, warm: bool
) -> tuple[Context, Expansion, np.ndarray]:
    """From a fit that ignores the signs; or from an earlier one that has them, if `warm`."""
    (context, logs), penalties = on_logs(context, linear), context.penalties
    sizes = np.where(logs.positive, np.exp(2 * logs.centre), 1.0)
    sp, u = (
        balanced_sp(penalties, sizes * linear.gram.diagonal()),
        logs.working(linear.b, 40.0 if warm else 1.0),
    )
    sp[context.free[context.on_logs]] *= np.exp(thresholds.POSITIVE_START)
    if not warm:
        objective = Objective(
            context, logs, linear, linear.gradient, context.penalty(context.pack(sp, linear.theta, 1.0))
        )
        with suppress(NotPositiveDefinite):
            u = objective.minimum(objective.at(u))[0].u
    return context, _first_valid(context.passes, u, logs.working(safe, 8.0), linear.theta), sp


def _first_valid(passes: Passes, b: np.ndarray, safe: np.ndarray, theta: np.ndarray) -> Expansion:
    for attempt in range(ATTEMPTS):
        expansion = passes.expansion(b, theta)
        if expansion.valid:
            return expansion
        b = (b + safe) / 2 if attempt < ATTEMPTS - 2 else safe
    raise FitError(
        f"No starting values give the {passes.family.name} family a valid mean at every row. "
        "A response may be outside the family's range. If not, try a link that cannot leave that range, such "
        "as log, or add an intercept."
    )


def _check(state: State, problem: Problem) -> None:
    needed = problem.design.n_coef, len(problem.design.penalties.fixed), problem.family.n_theta
    for name, values, size in zip(
        ("coefficients", "smoothing parameters", "extra parameters"), state[:3], needed
    ):
        if np.shape(values) != (size,):
            raise InputError(
                f"start has {np.size(values)} {name}, and this model has {size}. Use the same terms."
            )
        if not np.isfinite(values).all():
            raise InputError(f"start has {name} that are not finite.")
