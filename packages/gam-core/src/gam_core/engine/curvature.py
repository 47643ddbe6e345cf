"""The Hessian of the criterion at the optimum, which measures the uncertainty of the smoothing parameters."""

import numpy as np

from gam_core.engine.context import Context
from gam_core.engine.estimate import Curvature, Estimate, Settings
from gam_core.engine.fit import numerics
from gam_core.engine.outer import WorkingModels
from gam_core.engine.passes import Passes
from gam_core.engine.positive.logs import on_logs
from gam_core.errors import InputError
from gam_core.problem import Problem
from gam_core.protocols.path import Totalling

STEP = 1e-3
MAX_DIFFERENCES = 40
HELD = 1e7


def measure_curvature(problem: Problem, path: Totalling, settings: Settings, estimate: Estimate) -> Curvature:
    """Exact at fixed weights; what the weights add comes from differences of the exact gradient.

    Over a step this short the forecast of b is right to second order, so each difference is two passes.
    """
    penalties = problem.design.penalties
    passes = Passes(problem, path, scoring=settings.criterion.scoring)
    sweep = passes.sweep(passes.estimated(estimate.coefficients), estimate.theta)
    solver = path.solver(penalties, sweep.gram, estimate.aliased)
    context = Context(passes, penalties, solver, settings, estimate.totals.n, 0.0)
    if not context.method.marginal:
        raise InputError(
            f"{settings.method} gives no uncertainty for smoothing parameters. Fit with REML or ML."
        )
    if problem.design.positive is not None:
        context, logs = on_logs(context, sweep)
        passes, sweep = context.passes, context.passes.sweep(logs.working(sweep.b, 40.0), sweep.theta)
    x = context.pack(estimate.sp, estimate.theta, estimate.scale)
    models = WorkingModels(context)
    with numerics(problem):
        point = models.about(sweep, x).exact_at(x)
        hessian, moves = point.hessian.copy(), context.theta.stop
        weights_move = point.working.drift is not None
        if weights_move and moves <= MAX_DIFFERENCES:
            for j in range(moves):
                shifted = x.copy()
                shifted[j] += STEP
                forecast = point.working.at(shifted)
                sweep = passes.sweep(forecast.b, shifted[context.theta])
                truth = models.about(sweep, shifted).exact_at(shifted)
                hessian[:moves, j] += (truth.gradient - forecast.gradient)[:moves] / STEP
        exact = not weights_move or moves <= MAX_DIFFERENCES
        if penalties.least is not None:  # a parameter at its bound does not vary
            held = np.flatnonzero((estimate.sp <= penalties.least * (1 + 1e-9))[context.free])
            hessian[held] = hessian[:, held] = 0
            hessian[held, held] = HELD
        return Curvature((hessian + hessian.T) / 2, point.slopes @ context.gather[:-1], exact)


def with_held(curvature: Curvature, position: int, count: int) -> Curvature:
    """With `count` more parameters at this position in x, which were held fixed."""
    at = [position] * count
    hessian = np.insert(np.insert(curvature.hessian, at, 0, axis=0), at, 0, axis=1)
    hessian[range(position, position + count), range(position, position + count)] = HELD
    return Curvature(hessian, np.insert(curvature.slopes, at, 0, axis=1), curvature.exact)
