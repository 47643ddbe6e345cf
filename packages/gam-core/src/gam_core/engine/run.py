"""A fit from a route to an estimate, with QR to fall back on when Cholesky keeps failing."""

from contextlib import suppress

from gam_core.engine.driver import Progress
from gam_core.engine.estimate import Estimate, Settings, State
from gam_core.engine.fit import NoFactorization, fit
from gam_core.engine.pilot import pilot_state
from gam_core.errors import FitError, note
from gam_core.machine import available_memory
from gam_core.paths.rooted import RootedPath
from gam_core.problem import Problem
from gam_core.protocols.path import Cost, ExecutionPath

BY_QR = "The model is too ill-conditioned for Cholesky's method, so the fit used QR on the exact rows."
MAX_QR_SECONDS = 30.0


def run(
    problem: Problem,
    path: type[ExecutionPath],
    settings: Settings,
    start: State | None = None,
    progress: Progress | None = None,
) -> Estimate:
    """`fit`, with the rows held by `path` for as long as it takes. The path's notes are recorded."""
    try:
        with path(problem) as held:
            estimate = fit(problem, held, settings, start or pilot_state(problem, settings), progress)
            notes = held.notes()
    except NoFactorization:
        if not _affordable(problem):
            raise
        estimate, notes = _by_qr(problem, settings, start, progress), (BY_QR,)
    halted = not estimate.converged and estimate.n_iter < settings.max_iter and estimate.root is None
    if halted and _affordable(problem):  # rounding error, and not the limit, ended the search
        with suppress(FitError):
            again = _by_qr(problem, settings, estimate.state, progress)
            estimate, notes = (again, (BY_QR,)) if again.converged else (estimate, notes)
    for message in notes:
        note(message)
    return estimate


def _affordable(problem: Problem) -> bool:
    cost = RootedPath.estimate(problem)
    return isinstance(cost, Cost) and cost.seconds < MAX_QR_SECONDS and cost.memory < available_memory()


def _by_qr(problem: Problem, settings: Settings, start: State | None, progress: Progress | None) -> Estimate:
    with RootedPath(problem) as rooted:
        return fit(problem, rooted, settings, start, progress)
