"""A start for a fit to very many rows, from a fit to some of them. It saves about a third of the passes."""

from dataclasses import replace

import numpy as np

from gam_core.engine.estimate import Settings, State
from gam_core.engine.fit import fit
from gam_core.errors import FitError
from gam_core.paths.dense import DensePath
from gam_core.problem import MemoryRows, Problem

MIN_ROWS = 500_000
PILOT_ROWS = 30_000
MAX_COEFFICIENTS = 300


def pilot_state(problem: Problem, settings: Settings) -> State | None:
    """None where a pilot would not pay, or where its rows do not determine the coefficients."""
    family, rows = problem.family, problem.rows
    if (
        rows.n_rows < MIN_ROWS
        or problem.design.n_coef > MAX_COEFFICIENTS
        or family.quadratic
        or not family.independent_rows
    ):
        return None
    sample = rows.sample()
    some = sample.take(np.sort(np.random.default_rng(0).integers(0, sample.n, PILOT_ROWS)))
    small = Problem(problem.design, family, MemoryRows(*some), settings.method)
    if not some.obs.weights.any():
        return None
    try:
        with DensePath(small) as path:
            estimate = fit(small, path, replace(settings, tolerance=0.02, max_iter=15, nodes=0))
    except FitError:
        return None
    if not estimate.converged or estimate.aliased or estimate.totals.at_boundary:
        return None
    return estimate.state._replace(
        sp=0 * estimate.sp, factors=()
    )  # a term that is flat in the pilot may not be in all rows
