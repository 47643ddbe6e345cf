"""lme4's criterion on a problem's rows. A fit, its refit by ML and its uncertainty all begin here."""

from collections.abc import Iterator
from contextlib import contextmanager

from gam_core.engine.driver import Progress
from gam_core.engine.estimate import Estimate, Settings
from gam_core.engine.fit import numerics
from gam_core.engine.mixed.conclusion import conclude
from gam_core.engine.mixed.criterion import MixedCriterion
from gam_core.engine.mixed.search import laplace_search
from gam_core.errors import note
from gam_core.problem import Design, Problem
from gam_core.router import Route
from jaxgam.design.random_term import runs, with_factors
from jaxgam.fitted.extras import Conditional
from jaxgam.fitted.trouble import report_singular


@contextmanager
def criterion_on(chosen: Route, problem: Problem, settings: Settings) -> Iterator[MixedCriterion]:
    with numerics(problem), chosen.path(problem) as path:
        yield MixedCriterion(problem, path, settings, runs(problem.design))
        for message in path.notes():
            note(message)


def laplace_fit(
    chosen: Route, problem: Problem, settings: Settings, joint: bool, progress: Progress | None = None
) -> tuple[Design, Estimate, Conditional]:
    """The design comes back with the covariance factors in its random terms."""
    with criterion_on(chosen, problem, settings) as criterion:
        aliased = criterion.context.solver.aliased
        found = laplace_search(criterion, joint and not problem.family.quadratic, progress)
        estimate, point = conclude(found, aliased)
    report_singular(problem.design, found)
    return with_factors(problem.design, point.triangles), estimate, Conditional(found.x, joint)
