"""`zaga`: exact zeros, and otherwise a gamma (Rigby et al. 2019, the ZAGA of GAMLSS)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gam_core import Array, InputError, Observations, Start, namespace
from gam_core.arrays import special
from gam_families.classical import power_half_deviance
from gam_families.gamma_location_scale import gamma_log_density, gamma_moments
from gam_families.poisson import VANISHING
from gam_families.several import SeveralFamily
from gam_families.support import require


@dataclass(frozen=True)
class ZeroAdjustedGamma(SeveralFamily):
    """The formulas are for the mean of positive values, their coefficient of variation, and P(y = 0)."""

    link: Sequence[str] | None = None

    name = "zaga"
    outputs = ("Mean of positive values", "Coefficient of variation", "Probability of zero")
    choices = (("log", "identity", "inverse"), ("log",), ("logit", "probit", "cloglog", "cauchit"))

    def check_response(self, y: np.ndarray) -> None:
        require(y >= 0, y, self.name, "values from 0")

    def log_likelihood(self, y: Array, eta: Array, theta: Array) -> Array:
        xp, (mu, spread, zero) = namespace(eta), self.parameters(eta)
        amount = gamma_log_density(xp.where(y > 0, y, 1.0), xp.where(y > 0, mu, 1.0), spread**-2)
        return xp.where(y > 0, amount, 0.0) + xp.log(xp.where(y > 0, self.links[2].complement(eta[2]), zero))

    def start(self, obs: Observations) -> Start:
        positive = obs.weights * (obs.y > 0)
        if not 0 < positive.sum() < obs.weights.sum():
            raise InputError(
                "The zaga family needs both zeros and positive values. Without zeros, use gammals."
            )
        mean, scale = gamma_moments(np.where(obs.y > 0, obs.y, 1.0), positive)
        return self.start_at(mean, np.sqrt(scale), 1 - positive.sum() / obs.weights.sum())

    def null_eta(self, obs: Observations, eta: np.ndarray, start: Start) -> np.ndarray:
        return np.vstack([0 * eta[0] + start.eta[0], eta[1], 0 * eta[2] + start.eta[2]])

    def deviance(self, obs: Observations, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        mu, spread, zero = self.parameters(eta)
        amount = power_half_deviance(np.where(obs.y > 0, obs.y, mu), mu, 2) / spread**2
        return 2 * obs.weights * (amount - np.log(np.where(obs.y > 0, 1 - zero, zero)))

    def mean(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        mu, _, zero = self.parameters(eta)
        return (1 - zero) * mu

    def variance(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        mu, spread, zero = self.parameters(eta)
        return (1 - zero) * mu**2 * (spread**2 + zero)

    def at_boundary(self, obs: Observations, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return self.links[2].inverse(eta[2]) * self.links[2].complement(eta[2]) < VANISHING

    def cdf(self, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float) -> tuple[Array, Array]:
        mu, spread, zero = self.parameters(eta)
        total = zero + (1 - zero) * special(eta).gammainc(spread**-2, obs.y / (mu * spread**2))
        return np.where(obs.y > 0, total, 0.0), total

    def draw(
        self, rng: np.random.Generator, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float
    ) -> np.ndarray:
        mu, spread, zero = self.parameters(eta)
        return rng.gamma(spread**-2, mu * spread**2) * (rng.random(len(mu)) >= zero)
