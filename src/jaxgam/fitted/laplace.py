"""lme4's criterion on a problem's rows. A fit, its refit by ML and its uncertainty all begin here."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from gam_core import InputError
from gam_core.engine.driver import Progress
from gam_core.engine.estimate import Estimate, Settings
from gam_core.engine.fit import numerics
from gam_core.engine.mixed.conclusion import conclude, uncertainty
from gam_core.engine.mixed.correlated import CorrelatedCriterion
from gam_core.engine.mixed.criterion import MixedCriterion
from gam_core.engine.mixed.quadrature import QuadratureCriterion
from gam_core.engine.mixed.search import laplace_search
from gam_core.engine.summed import sparing
from gam_core.errors import FitError, note
from gam_core.problem import Design, Problem
from gam_core.router import Route
from gam_core.spool import spooling
from jaxgam.design.random_term import runs, with_factors
from jaxgam.fitted.extras import Conditional
from jaxgam.fitted.trouble import report_singular


@contextmanager
def criterion_on(
    chosen: Route, problem: Problem, settings: Settings, points: int = 1
) -> Iterator[MixedCriterion]:
    terms = runs(problem.design)
    if points > 1 and [size for _, size in terms] != [1]:
        raise InputError(
            f"nAGQ={points} needs a single random effect for each group, such as (1 | g). Use nAGQ=1."
        )
    with numerics(problem), spooling(), chosen.path(problem) as path:
        yield (
            QuadratureCriterion(problem, path, settings, terms, points)
            if points > 1
            else MixedCriterion(problem, sparing(problem, path), settings, terms)
        )
        for message in path.notes():
            note(message)


def laplace_fit(
    chosen: Route,
    problem: Problem,
    settings: Settings,
    points: int,
    progress: Progress | None = None,
    use_hessian: bool = False,
) -> tuple[Design, Estimate, Conditional]:
    """`points` is lme4's `nAGQ`. The design comes back with the covariance factors in its random terms."""
    linear, fixed_covariance = problem.family.quadratic, None
    with criterion_on(chosen, problem, settings, 1 if linear else points) as criterion:
        aliased = criterion.context.solver.aliased
        found = laplace_search(criterion, bool(points) and not linear, progress)
        estimate, point = conclude(found, aliased)
        if use_hessian and not linear:
            own, outer = criterion.in_factors.stop + np.arange(len(criterion.outer)), criterion.outer
            V = uncertainty(CorrelatedCriterion.without_correlation(criterion), found)
            fixed_covariance = np.zeros((problem.design.terms[0].n_coef,) * 2)
            fixed_covariance[np.ix_(outer, outer)] = V[np.ix_(own, own)]
            if (
                not np.isfinite(fixed_covariance).all()
                or np.linalg.eigvalsh(V[np.ix_(own, own)]).min(initial=1) <= 0
            ):
                raise FitError("The Hessian gives the fixed effects no covariance. Use use_hessian=False.")
    report_singular(problem.design, found)
    random = Conditional(found.x, bool(points), 1 if linear else max(points, 1), fixed_covariance)
    return with_factors(problem.design, point.triangles), estimate, random
