"""Penalized quasi-likelihood (Breslow and Clayton 1993, JASA 88): a sequence of linear mixed models.

Each has the working response `z = eta + (y - mu) g'(mu)` and the working weights of the last linear predictor
eta, and is fitted by the criterion of `correlated.criterion`.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from gam_core.engine import thresholds
from gam_core.engine.correlated.criterion import CorrelatedCriterion, CorrelatedPoint, search, search_among
from gam_core.engine.correlated.whitening import Whitening
from gam_core.engine.driver import Driver, Outcome
from gam_core.engine.step_halving import halve_step
from gam_core.protocols.family import Family, Observations

NO_THETA = np.zeros(0)
Follow = Callable[[np.ndarray], None] | None


def pql(
    whitening: Whitening,
    family: Family,
    obs: Observations,
    starts: Sequence[Sequence[float]],
    driver: Driver,
    follow: Follow = None,
) -> Outcome[CorrelatedPoint]:
    """`starts` are candidates for the correlation. For a Gaussian family the first linear model is exact,
    unless its errors `follow` the fitted values."""
    last = driver.follow(
        _linear_models(whitening, family, obs, starts, driver, follow), thresholds.PQL_ITERATIONS
    )
    assert last is not None
    return last.point._replace(remaining=max(last.remaining, last.point.remaining))


def _linear_models(
    whitening: Whitening,
    family: Family,
    obs: Observations,
    starts: Sequence[Sequence[float]],
    driver: Driver,
    follow: Follow,
) -> Iterator[Outcome[Outcome[CorrelatedPoint]]]:
    """Each fit, with the root mean square of its change to the linear predictor, in residual deviations."""
    start, criterion = family.start(obs), CorrelatedCriterion(whitening, len(starts[0]))
    guess = obs.y[None] if family.quadratic else family.initial_eta(obs, start)
    eta = start.eta[:, None] + 0.0 * obs.offset if guess is None else guess
    found: Outcome[CorrelatedPoint] | None = None
    while True:
        w = family.expected_information(obs, eta, NO_THETA)[0, 0]
        z = eta[0] - family.derivatives(obs, eta, NO_THETA).gradient[0] / np.where(w > 0, w, 1.0)
        whitening.target(z - obs.offset[0], w)
        found = (
            search_among(criterion, starts, driver)
            if found is None
            else search(criterion, found.point.x, driver)
        )
        point = found.point.inner
        step = whitening.linear_predictor(point.b) + obs.offset - eta
        change = 0.0 if family.quadratic and not follow else np.sqrt(w @ step[0] ** 2 / point.scale / len(w))
        yield Outcome(found, change)
        eta = _within_range(family, obs, eta, step)
        if follow:
            follow(eta[0])


def _within_range(family: Family, obs: Observations, eta: np.ndarray, step: np.ndarray) -> np.ndarray:
    """The linear predictor after as much of the step as leaves every mean valid."""

    def accept(step: np.ndarray, _: int) -> np.ndarray | None:
        return eta + step if np.isfinite(family.total_loss(obs, eta + step, NO_THETA)) else None

    moved = halve_step(step, accept)
    return eta if moved is None else moved
