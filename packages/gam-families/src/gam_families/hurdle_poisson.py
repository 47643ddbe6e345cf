"""`ziplss`: a hurdle Poisson, with formulas for the log rate and the complementary log-log of presence."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gam_core import Array, Observations, Start, namespace
from gam_families import hurdle
from gam_families.maximize import row_maxima
from gam_families.poisson import VANISHING
from gam_families.several import SeveralFamily
from gam_families.support import require_counts


@dataclass(frozen=True)
class HurdlePoisson(SeveralFamily):
    """A prediction on the response scale is the expected count."""

    link: Sequence[str] | None = None

    name = "ziplss"
    discrete = True
    choices = (("identity",), ("identity",))

    def check_response(self, y: np.ndarray) -> None:
        require_counts(y, self.name)

    def log_likelihood(self, y: Array, eta: Array, theta: Array) -> Array:
        return hurdle.log_density(y, *eta)

    def start(self, obs: Observations) -> Start:
        return self.start_at(*hurdle.starting_values(obs.y, obs.weights))

    def initial_eta(self, obs: Observations, start: Start) -> Array | None:
        xp = namespace(obs.y)
        return self.initial_from(xp.log((obs.y + xp.exp(start.eta[0])) / 2), start)

    def null_eta(self, obs: Observations, eta: np.ndarray, start: Start) -> np.ndarray:
        return start.eta[:, None] + 0 * eta

    def deviance(self, obs: Observations, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        y, rows = np.unique(obs.y, return_inverse=True)
        best = row_maxima(lambda x: hurdle.truncated_log_density(y, x), np.full(len(y), -1.0), np.log(y + 1))
        return 2 * obs.weights * (np.where(y > 1, best, 0.0)[rows] - self.log_likelihood(obs.y, eta, theta))

    def mean(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return hurdle.mean(*eta)

    predict = mean

    def predict_jacobian(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return np.array([hurdle.mean_slopes(*eta)])

    def variance(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return hurdle.variance(*eta)

    def at_boundary(self, obs: Observations, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return eta[1] < np.log(VANISHING)

    def cdf(self, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float) -> tuple[Array, Array]:
        return hurdle.cdf(obs.y, *eta)

    def draw(
        self, rng: np.random.Generator, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float
    ) -> np.ndarray:
        return hurdle.draw(rng, *eta)
