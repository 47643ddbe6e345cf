"""The uncertainty of a family's extra parameters, where its predictions depend on them, as on cut points.

`Vp_` is given those parameters. So the joint posterior is that, plus a move of them and of the coefficients
together.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gam_core import Family, warn
from jaxgam.fitted.fit import Fit
from jaxgam.inference.uncertainty.covariance import n_estimated

NUDGE = 1e-3
"""The share of a move by which a prediction is differenced."""
DISTINCT_DRAWS = 1000
"""A family takes one theta at a time, so draws share so many."""


class Moves(NamedTuple):
    """Each column is an independent move of one standard deviation, in `theta` and in the coefficients."""

    fit: Fit
    theta: np.ndarray
    b: np.ndarray

    def counted(self, unconditional: bool) -> np.ndarray:
        """The moves of b that the covariance in use already has, and so must not count twice."""
        return self.b * (self.fit.counts_theta or (unconditional and n_estimated(self.fit) > 0))

    def nudged(self, size: float) -> Iterator[Fit]:
        estimate = self.fit.estimate
        for theta, b in zip(size * self.theta.T, size * self.b.T):
            moved = replace(estimate, theta=estimate.theta + theta, coefficients=estimate.coefficients + b)
            yield replace(self.fit, estimate=moved)

    def draws(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """n standard normal columns, which repeat. Each row has its exact quantiles, in a random order."""
        from scipy.special import ndtri

        scores = ndtri((np.arange(DISTINCT_DRAWS) + 0.5) / DISTINCT_DRAWS)
        return rng.permuted(np.tile(scores, (self.b.shape[1], 1)), axis=1)[:, np.arange(n) % DISTINCT_DRAWS]

    def apply(self, function: Callable[..., np.ndarray], etas: np.ndarray, draws: np.ndarray) -> np.ndarray:
        """`function(eta, theta)` of (K, rows, n) predictors, each draw with its theta. Draws come last."""
        thetas, result = self.fit.estimate.theta + (self.theta @ draws).T, None
        for j, theta in enumerate(thetas[:DISTINCT_DRAWS]):
            own = etas[:, :, j::DISTINCT_DRAWS]
            values = function(own.reshape(len(own), -1), theta)
            values = np.moveaxis(values.reshape(*own.shape[1:], *values.shape[1:]), 1, -1)
            result = np.empty((*values.shape[:-1], len(thetas))) if result is None else result
            result[..., j::DISTINCT_DRAWS] = values
        assert result is not None
        return result


def extra_moves(fit: Fit, family: Family | None = None) -> Moves | None:
    """None if no prediction depends on an estimated theta. `family` may be one part of the fit's."""
    family, theta = family or fit.family, fit.estimate.theta
    if not family.n_theta or not family.independent_rows:
        return None
    with np.errstate(all="ignore"):
        here, there = (family.predict(np.ones((family.n_predictors, 1)), theta + h) for h in (0, 0.1))
    if np.allclose(here, there, rtol=1e-12, atol=0, equal_nan=True):
        return None
    if not fit.settings.criterion.marginal:
        warn(f"Under {fit.settings.method}, the {family.name} family's extra parameters are taken as known.")
        return None
    return Moves(fit, *fit.theta_moves())
