"""Optimize: each function hands a problem to the engine, and returns the record of the result."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gam_core.engine.driver import Progress
from gam_core.engine.estimate import Estimate, Settings, State
from gam_core.engine.run import run
from gam_core.errors import FitError, warn
from gam_core.problem import Design, Problem
from gam_core.router import Route
from jaxgam.fitted.fit import Fit
from jaxgam.fitted.refitting import in_layout
from jaxgam.pipeline.routing import Routing


class Task(NamedTuple):
    """`design` is the model's own, which that of `problem` may wrap. `record` fills in what was read.

    `kept` marks the problem's rows among those of a table in memory.
    """

    design: Design
    problem: Problem
    settings: Settings
    routing: Routing
    start: State | None
    progress: Progress | None
    record: Callable[[Design, Estimate, Route], Fit]
    kept: np.ndarray | None = None


Optimize = Callable[[Task], Fit]


def by_smoothness(task: Task) -> Fit:
    chosen = task.routing.route(task.problem)
    return task.record(
        task.design, run(task.problem, chosen.path, task.settings, task.start, task.progress), chosen
    )


def by_likelihood(task: Task) -> Fit:
    return in_layout(by_smoothness(task), "glm")


def by_laplace(task: Task, use_hessian: bool) -> Fit:
    fit = in_layout(by_smoothness(task), "lme4")
    wanted = use_hessian or not fit.family.theta_is_orthogonal
    if not (wanted and task.settings.nodes):
        return fit
    V = fit.outer_hessian(of_fixed_effects=True).unpenalized
    assert V is not None
    own = np.flatnonzero(V.diagonal())
    if np.isfinite(V).all() and np.linalg.eigvalsh(V[np.ix_(own, own)]).min(initial=1) > 0:
        return replace(fit, hessian_covariance=V)
    if use_hessian:
        raise FitError("The Hessian gives the fixed effects no covariance. Use use_hessian=False.")
    warn("The Hessian gives the fixed effects no covariance, so their errors take the variances as known.")
    return fit
