"""The Gaussian family. Weights are precisions."""

from dataclasses import dataclass

import numpy as np

from gam_core import Array, Observations, namespace
from gam_core.arrays import Number, special
from gam_core.links import LinkLike
from gam_core.protocols.family import Dispersion
from gam_families.base.classical import ClassicalFamily, power_half_deviance, power_variance, scale_per_row
from gam_families.base.stirling import HALF_LOG_2PI


@dataclass(frozen=True)
class Gaussian(ClassicalFamily):
    link: LinkLike = "identity"

    name = "gaussian"
    stan_density = "normal_lpdf(y[i] | mu[i], sqrt(scale / w[i]))"
    canonical = ("identity", 1.0)

    def likelihood_scale(self, deviance: float, n: int) -> float:
        return deviance / n

    @property
    def has_scale(self) -> bool:
        return True

    @property
    def dispersion_parameter(self) -> Dispersion:
        """The standard deviation."""
        return Dispersion(None, power=2.0)

    @property
    def quadratic(self) -> bool:
        return not self.fisher_differs

    def variance_function(self, mu: Array, eta: Array) -> tuple[Number, Number, Number]:
        return power_variance(mu, 0)

    def half_deviance(self, y: Array, mu: Array, eta: Array) -> Array:
        return power_half_deviance(y, mu, 0)

    def normalizer(self, obs: Observations, theta: Array, log_scale: Number) -> Array:
        return (namespace(obs.weights).log(obs.weights) - log_scale) / 2 - HALF_LOG_2PI

    def typical_mean(self, obs: Observations) -> float:
        mean = super().typical_mean(obs)
        positive = self.links[0].name in ("log", "sqrt") and mean <= 0 and (obs.y > 0).any()
        return float(obs.y[obs.y > 0].mean()) if positive else mean

    def cdf(self, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float) -> tuple[Array, Array]:
        return (special(eta).ndtr((obs.y - self.mean(eta, theta)) / np.sqrt(scale_per_row(obs, scale))),) * 2

    def draw(
        self, rng: np.random.Generator, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float
    ) -> np.ndarray:
        return rng.normal(self.mean(eta, theta), np.sqrt(scale_per_row(obs, scale)))
