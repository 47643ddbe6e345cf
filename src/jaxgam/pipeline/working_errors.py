"""Optimize, for `rho` with a family other than the Gaussian.

The AR(1) errors are those of the standardized working residuals, so this solves a generalized estimating
equation (Liang and Zeger 1986, Biometrika 73) by a sequence of Gaussian fits.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gam_core.engine import thresholds
from gam_core.engine.driver import Driver, Outcome
from gam_core.engine.estimate import Estimate, Settings
from gam_core.engine.newton import newton_step
from gam_core.engine.run import run
from gam_core.errors import note
from gam_core.problem import Problem, RowBlock
from jaxgam.design.autoregression import linearized, whiten
from jaxgam.design.linear import block_rows, linear_predictor
from jaxgam.fitted.fit import Fit
from jaxgam.pipeline.optimize import Task


@dataclass(frozen=True)
class ByWorkingErrors:
    rho: float

    def __call__(self, task: Task) -> Fit:
        note("rho is the correlation of the working residuals, so the model has no likelihood.")
        problem, rough = task.problem, replace(task.settings, tolerance=thresholds.ROUGH_GRADIENT)
        first = run(problem, task.routing.route(problem).path, rough, task.start)
        chosen = task.routing.route(whiten(linearized(problem, first.coefficients, first.theta), self.rho))
        driver = Driver(task.settings, task.progress)
        settings = replace(task.settings, scale=task.settings.known_scale(problem.family))

        def fits(last: Estimate) -> Iterator[Outcome[Estimate]]:
            """Each, with the root mean square of its change to the predictor, in residual deviations."""
            while True:
                working = whiten(linearized(problem, last.coefficients, last.theta), self.rho)
                found = run(working, chosen.path, settings, last.state._replace(theta=np.zeros(0)))
                step = found.coefficients - last.coefficients
                change = np.sqrt(abs(step @ (found.gram @ step)) / (found.scale * found.totals.n))
                theta, at_boundary = _extra_parameters(
                    problem, task.settings, replace(found, theta=last.theta)
                )
                change = max(change, np.abs(theta - last.theta).max(initial=0))
                driver.report(change)
                last = replace(found, theta=theta, totals=replace(found.totals, at_boundary=at_boundary))
                yield Outcome(last, max(change, found.gradient))

        with np.errstate(all="ignore"):
            outcome = driver.follow(fits(first), min(task.settings.max_iter, thresholds.PQL_ITERATIONS))
        assert outcome is not None
        last, remaining = outcome
        last = replace(
            last, converged=driver.converged(remaining), gradient=float(remaining), n_iter=driver.count
        )
        return task.record(task.design, last, chosen)


def _extra_parameters(problem: Problem, settings: Settings, estimate: Estimate) -> tuple[np.ndarray, int]:
    """A Newton step on the likelihood of theta at these means; and the rows at the edge of their range."""
    family, theta, scale = (
        problem.family,
        estimate.theta,
        settings.known_scale(problem.family) or estimate.scale,
    )

    def visit(block: RowBlock) -> tuple[Any, ...]:
        obs = block.obs
        eta = linear_predictor(problem.design, block.frame, block.n, estimate.coefficients) + obs.offset
        edge = family.at_boundary(obs, eta, theta)[obs.weights > 0].sum()
        if not len(theta):
            return (edge,)
        rows = family.derivatives(obs, eta, theta)
        _, gradient, hessian = family.normalizer_derivatives(obs, theta, np.log(scale))
        return (
            edge,
            np.asarray(rows.theta_gradient) / scale - gradient[:-1],
            np.asarray(rows.theta_hessian) / scale - hessian[:-1, :-1],
        )

    edge, *derivatives = problem.rows.fold(block_rows(problem.design), visit)
    if derivatives and np.abs(derivatives[0]).max() > settings.tolerance:
        theta = theta + np.clip(newton_step(*derivatives), -1, 1)
    return theta, int(edge)
