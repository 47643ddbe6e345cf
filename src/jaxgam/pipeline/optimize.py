"""Optimize: each function hands a problem to the engine, and returns the record of the result."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gam_core.engine.driver import Progress
from gam_core.engine.estimate import Estimate, Settings, State
from gam_core.engine.run import run
from gam_core.problem import Design, Problem
from gam_core.router import Route
from jaxgam.fitted.fit import Fit
from jaxgam.fitted.laplace import laplace_fit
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
    return as_glm(by_smoothness(task))


def as_glm(fit: Fit) -> Fit:
    """R's dispersion is Pearson's, without Fletcher's correction, and its likelihood has another."""
    totals, scale = replace(fit.estimate.totals, skew=0.0), fit.estimate.scale
    if not fit.scale_known and not fit.family.quadratic:
        scale = totals.deviance / fit.rows.fold(1 << 16, lambda block: block.obs.weights.sum())
    return replace(fit, estimate=replace(fit.estimate, totals=totals, scale=scale), linear=True)


def by_laplace(task: Task, points: int, use_hessian: bool) -> Fit:
    chosen = task.routing.route(task.problem)
    design, estimate, random = laplace_fit(
        chosen, task.problem, task.settings, points, task.progress, use_hessian
    )
    return replace(task.record(design, estimate, chosen), conditional=random)
