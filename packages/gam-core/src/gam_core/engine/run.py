"""A fit from a route to an estimate, with QR to fall back on when Cholesky keeps failing."""

from contextlib import suppress

from gam_core.engine.driver import Progress
from gam_core.engine.estimate import Estimate, Settings, State
from gam_core.engine.fit import NoFactorization, fit
from gam_core.engine.pilot import pilot_state
from gam_core.engine.sufficient_statistics import with_sufficient_statistics
from gam_core.engine.thresholds import AMPLIFICATION_FOR_QR
from gam_core.errors import FitError, note
from gam_core.machine import fits_in_memory
from gam_core.paths.qr import QRPath
from gam_core.problem import Problem
from gam_core.protocols.path import Cost, ExecutionPath

BY_QR = "The model is ill-conditioned, so QR on the exact rows took the place of the {} path's Cholesky."
MAX_QR_SECONDS = 30.0


def run(
    problem: Problem,
    path: type[ExecutionPath],
    settings: Settings,
    start: State | None = None,
    progress: Progress | None = None,
) -> Estimate:
    """`fit`, with the rows held by `path` for as long as it takes. The path's notes are recorded."""
    by_qr = (BY_QR.format(path.name),)
    try:
        with path(problem) as held:
            first = start or pilot_state(problem, settings)
            estimate = fit(problem, with_sufficient_statistics(problem, held), settings, first, progress)
            notes = held.notes()
    except NoFactorization:
        if not _affordable(problem):
            raise
        estimate, notes = _by_qr(problem, settings, start, progress), by_qr
    imprecise = estimate.amplification > AMPLIFICATION_FOR_QR
    halted = not estimate.converged and estimate.n_iter < settings.max_iter  # by rounding error
    if (imprecise or halted) and estimate.root is None and _affordable(problem):
        with suppress(FitError):
            again = _by_qr(problem, settings, start if imprecise else estimate.state, progress)
            estimate, notes = (again, by_qr) if again.converged else (estimate, notes)
    for message in notes:
        note(message)
    return estimate


def _affordable(problem: Problem) -> bool:
    cost = QRPath.estimate(problem)
    return isinstance(cost, Cost) and cost.seconds < MAX_QR_SECONDS and fits_in_memory(cost.memory)


def _by_qr(problem: Problem, settings: Settings, start: State | None, progress: Progress | None) -> Estimate:
    with QRPath(problem) as exact:
        return fit(problem, exact, settings, start, progress)
