"""The Hessian of the criterion at the optimum, which measures the uncertainty of its parameters."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import cast

import numpy as np

from gam_core.engine.context import Context
from gam_core.engine.criteria.marginal import MarginalModel, MarginalPoint
from gam_core.engine.driver import Point
from gam_core.engine.estimate import Estimate, OuterHessian, Settings
from gam_core.engine.fit import numerics
from gam_core.engine.outer import WorkingModels
from gam_core.engine.outer_fixed_effects import OuterFixedPasses, with_fixed_effects_in_x
from gam_core.engine.passes import Passes
from gam_core.engine.penalty import Spherical
from gam_core.engine.pirls import factorize_damped
from gam_core.engine.positive.logs import on_logs
from gam_core.engine.start import factors_of
from gam_core.engine.thresholds import AT_LIMIT
from gam_core.errors import InputError
from gam_core.problem import Problem
from gam_core.protocols.path import Totalling

STEP = 1e-3
QUADRATIC_STEP = 1e-4
"""A quadratic loss has no inner iteration, so its gradient bears a shorter step."""
MAX_DIFFERENCES = 40
HELD = 1e7


def point_at(
    problem: Problem, path: Totalling, settings: Settings, estimate: Estimate
) -> tuple[WorkingModels, MarginalPoint]:
    """The criterion at a finished estimate, with the scale left where x has it."""
    if not settings.criterion.marginal:
        raise InputError(
            f"{settings.method} gives no uncertainty for smoothing parameters. Fit with REML or ML."
        )
    penalties, n = problem.design.penalties, estimate.totals.n
    passes = Passes(problem, path, scoring=settings.criterion.scoring)
    expansion = passes.expansion(passes.estimated(estimate.coefficients), estimate.theta)
    passes.constant_gram = expansion.gram if problem.family.quadratic else None
    solver, factors = (
        path.solver(penalties, expansion.gram, estimate.aliased),
        factors_of(problem.design, expansion, n),
    )
    context = Context(passes, penalties, solver, settings, n, 0.0, estimate.aliased, factors, profiles=False)
    if problem.design.positive is not None:
        context, logs = on_logs(context, expansion)
        expansion = context.passes.expansion(logs.working(expansion.b, 40.0), expansion.theta)
    x = context.pack(estimate.sp, estimate.theta, estimate.scale, estimate.factors)
    if settings.nodes:
        context, expansion, x = with_fixed_effects_in_x(context, expansion, x)
    models = WorkingModels(context)
    point = models.about(expansion, x).exact_at(x)
    assert isinstance(point, MarginalPoint)
    return models, point


def measure_outer_hessian(
    problem: Problem,
    path: Totalling,
    settings: Settings,
    estimate: Estimate,
    columns: np.ndarray | None = None,
    of_fixed_effects: bool = False,
) -> OuterHessian:
    """The Hessian of the criterion in x, at a finished estimate.

    At fixed weights it is exact in the smoothing parameters. The rest is by differences of the gradient.
    Over a step this short the forecast of b is right to second order, so each difference is two passes, and
    none for a quadratic loss. `columns` are the coefficients whose covariance's slopes are wanted.
    `of_fixed_effects` asks for the covariance of those that are part of x.
    """
    with numerics(problem):
        return outer_hessian_at(point_at(problem, path, settings, estimate)[1], columns, of_fixed_effects)


def outer_hessian_at(
    point: MarginalPoint, columns: np.ndarray | None, of_fixed_effects: bool = False
) -> OuterHessian:
    with numerics(point.context.passes.problem):
        context, hessian, models = point.context, point.hessian.copy(), WorkingModels(point.context)

        def truth(x: np.ndarray) -> Point:
            if context.factors is not None and context.family.quadratic:
                return type(point)(cast(MarginalModel, point.working), x)  # which does not profile the scale
            if point.working.is_exact:
                return point.working.at(x)
            return models.about(
                context.passes.expansion(point.working.at(x).b, x[context.theta]), x
            ).exact_at(x)

        places, moves = np.arange(len(point.x)), context.theta.stop - context.passes.n_outer_fixed
        exact = point.working.is_exact or moves <= MAX_DIFFERENCES
        if context.factors is None and not point.working.is_exact and exact:
            for j, x in enumerate(point.x + STEP * np.eye(len(places))[:moves]):
                hessian[:moves, j] += (truth(x).gradient - point.working.at(x).gradient)[:moves] / STEP
        elif context.factors is not None:
            chosen = np.isin(places, places[context.covariance])
            if not point.working.is_exact:
                chosen |= (
                    (places < moves) & exact
                    | (places >= context.theta.stop)
                    | (places >= moves) & of_fixed_effects
                )
            step = QUADRATIC_STEP if context.family.quadratic else STEP
            hessian = differenced(truth, point, np.flatnonzero(chosen & ~at_bound(point)), step)
        return outer_hessian_of(point, hessian, exact, columns)


def differenced(
    at: Callable[[np.ndarray], Point], point: Point, chosen: Iterable[int], step: float
) -> np.ndarray:
    """The point's Hessian, with the chosen rows and columns from differences of the gradient."""
    hessian, axes, chosen = point.hessian.copy(), np.eye(len(point.x)), list(chosen)
    columns = [_gradient_change(at(point.x + step * axes[j]), point, j) / step for j in chosen]
    hessian[chosen] = np.reshape(columns, (len(chosen), len(axes)))
    hessian[:, chosen] = hessian[chosen].T.copy()
    return hessian


def _gradient_change(there: Point, here: Point, moved: int) -> np.ndarray:
    """Among theta and the held coefficients, the Hessian lacks only the change of the weights. That is small,
    so its differences keep more digits than those of the whole."""
    change = there.gradient - here.gradient
    if type(here) is MarginalPoint and type(there) is MarginalPoint and not here.working.is_exact:
        own = here.context.theta
        if own.start <= moved < own.stop:
            known = here.hessian @ (there.x - here.x)
            change[own] = (known + there.weights_gradient - here.weights_gradient)[own]
    return change


def at_bound(point: MarginalPoint) -> np.ndarray:
    """Which of x do not vary, as they are at a bound."""
    context, held = point.context, np.zeros(len(point.x), dtype=bool)
    if (least := context.penalties.least) is not None:
        held[: context.n_free] = (context.sp(point.x) <= least * (1 + 1e-9))[context.free]
    if context.factors is not None:
        held[context.covariance] = context.factors.on_boundary(point.x[context.covariance])
    return held


def outer_hessian_of(
    point: MarginalPoint, hessian: np.ndarray, exact: bool, columns: np.ndarray | None
) -> OuterHessian:
    """`hessian` may go on, beyond the point's own x, to further parameters."""
    context, size, own = point.context, len(hessian), len(point.x)
    held = np.flatnonzero(at_bound(point))
    hessian = (hessian + hessian.T) / 2
    hessian[held] = hessian[:, held] = 0
    hessian[held, held] = HELD
    changes = []
    for places, change in zip(context.factors.places, point.in_covariance.changes) if context.factors else ():
        changes.append(np.zeros((size, *change.shape[1:])))
        changes[-1][context.covariance][places] = change
    covariances = None if columns is None else _padded(_covariance_slopes(point, columns), size)
    slopes = _padded((point.slopes @ context.gather[:-1]).T, size).T
    found = OuterHessian(hessian, slopes, exact, tuple(changes), covariances)
    varies = ~np.isin(np.arange(size), held)
    found = found.in_coordinates(np.diag(varies * 1.0), hessian) if context.factors else found
    if context.estimates_scale and size > own:
        found = found.in_coordinates(np.eye(size)[:, np.r_[: own - 1, own:size, own - 1]])
    return _without_fixed_effects(found, context) if context.passes.n_outer_fixed else found


def _padded(values: np.ndarray, size: int) -> np.ndarray:
    return np.concatenate([values, np.zeros((size - len(values), *values.shape[1:]))])


def _covariance_slopes(point: MarginalPoint, columns: np.ndarray) -> np.ndarray:
    """The derivative in x of the covariance `phi C` of some coefficients, at fixed weights.

    It is `-C dS C` for a penalty, and `R' dSigma R` with `R = -G C` for a random term.
    """
    context, gram, factor = point.context, point.working.expansion.gram, point.factor
    if context.passes.n_outer_fixed:
        solver = context.passes.path.solver(context.penalties, gram, context.aliased)
        factor = factorize_damped(point.penalty._replace(solver=solver), gram)[0]
    units = np.zeros((context.penalties.n_coef, len(columns)))
    units[columns, np.arange(len(columns))] = 1
    C, slopes = factor.solve(units), np.zeros((len(point.x), len(columns), len(columns)))
    for (penalty, own), weight, places in zip(context.penalties.members, point.weights, context.gather):
        if places.any():
            slopes[places.argmax()] -= weight * C[own].T @ penalty.product(C[own])
    if context.factors is not None:
        assert isinstance(factor, Spherical)
        R = gram @ C
        for term, ((own, _), places) in enumerate(zip(context.factors.terms, context.factors.places)):
            slopes[context.covariance][places] = point.in_covariance.between(term, R[own])
    if context.estimates_scale:
        slopes[-1] = C[columns]
    jacobian = context.passes.design.coefficient_jacobian(np.exp(np.minimum(point.b, 700)))[columns]
    return point.scale * slopes * np.outer(jacobian, jacobian)


def _without_fixed_effects(found: OuterHessian, context: Context) -> OuterHessian:
    """The Hessian in the other parameters, as the fixed effects in x follow them.

    A fixed effect with no finite estimate gets a huge variance. A parameter that has run to a limit gets
    none.
    """
    passes, H = context.passes, found.hessian
    assert isinstance(passes, OuterFixedPasses)
    held = np.arange(context.theta.stop - passes.n_outer_fixed, context.theta.stop)
    others = np.setdiff1d(np.arange(len(H)), held)
    values, vectors = np.linalg.eigh(H[np.ix_(held, held)])
    inverse = vectors / np.maximum(np.abs(values), 1e-9 * values.max()) @ vectors.T
    follow, slopes = np.eye(len(H))[:, others], found.slopes.copy()
    follow[held], slopes[:, held] = -inverse @ H[np.ix_(held, others)], slopes[:, held] + passes.directions
    reduced, basis = replace(found, slopes=slopes).in_coordinates(follow), context.penalties.null_space[1]
    given, along = basis.T @ passes.directions, basis.T @ reduced.slopes
    values, vectors = np.linalg.eigh(reduced.hessian)
    moves = along @ vectors * (values > AT_LIMIT) / np.sqrt(np.maximum(values, AT_LIMIT))
    return replace(reduced, unpenalized=given @ inverse @ given.T + moves @ moves.T)


def with_constant_parameters(outer_hessian: OuterHessian, position: int, count: int) -> OuterHessian:
    """With `count` more parameters at this position in x, which were held fixed."""
    moves = np.insert(np.eye(len(outer_hessian.hessian)), [position] * count, 0, axis=1)
    return outer_hessian.in_coordinates(
        moves, moves.T @ outer_hessian.hessian @ moves + np.diag(HELD * ~moves.any(axis=0))
    )
