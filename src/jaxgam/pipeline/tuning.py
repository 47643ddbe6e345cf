"""Optimize, for families that set themselves up from a pilot fit. Several may share the one pilot."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from gam_core.engine.estimate import Estimate, State
from gam_core.engine.run import run
from gam_core.engine.tuning import SelfTuning, relabelled
from gam_core.errors import note
from gam_core.problem import Problem
from gam_core.router import Route
from jaxgam.fitted.fit import Fit, Training
from jaxgam.pipeline.optimize import Task


@dataclass(frozen=True, eq=False)
class ByTuning:
    """The task's problem has the pilot's family."""

    families: Sequence[SelfTuning]

    def __call__(self, task: Task) -> Fit:
        return next(self.each(task))

    def each(self, task: Task) -> Iterator[Fit]:
        routes: list[Route] = []

        def trial(problem: Problem, start: State | None, thorough: bool) -> Estimate:
            routes[:] = routes or [task.routing.route(problem)]
            return run(
                problem, routes[0].path, replace(task.settings, thorough=thorough), start, task.progress
            )

        settings = replace(task.settings, scale=None)
        pilot = run(task.problem, task.routing.route(task.problem).path, settings, None, task.progress)
        for family in self.families:
            if not pilot.converged:
                note(f"The {task.problem.family.name} fit from which the family was set up did not converge.")
            problem, estimate, relabel = family.tune(task.problem, pilot, trial)
            fit = task.record(problem.design, estimate, routes[0])
            variables = replace(fit.variables, offsets=fit.variables.offsets[: problem.family.n_predictors])
            training = Training(relabelled(fit.rows, relabel), relabel=relabel)
            yield replace(fit, family=problem.family, variables=variables, training=training)
