"""The inverse Gaussian family."""

from dataclasses import dataclass

import numpy as np

from gam_core import Array, Observations, namespace
from gam_core.arrays import Number, special
from gam_core.links import LinkLike
from gam_families.base.classical import power_half_deviance, power_variance, scale_per_row
from gam_families.base.stirling import HALF_LOG_2PI
from gam_families.continuous.gamma import PositiveFamily


@dataclass(frozen=True)
class InverseGaussian(PositiveFamily):
    link: LinkLike = "1/mu^2"

    name = "inverse.gaussian"
    stan_density = "-0.5 * (log(scale) + w[i] * square(y[i] / mu[i] - 1) / (scale * y[i]))"
    canonical = ("1/mu^2", -0.5)

    def variance_function(self, mu: Array, eta: Array) -> tuple[Number, Number, Number]:
        return power_variance(mu, 3)

    def half_deviance(self, y: Array, mu: Array, eta: Array) -> Array:
        return power_half_deviance(y, mu, 3)

    def normalizer(self, obs: Observations, theta: Array, log_scale: Number) -> Array:
        return (namespace(obs.y).log(obs.weights / obs.y**3) - log_scale) / 2 - HALF_LOG_2PI

    def cdf(self, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float) -> tuple[Array, Array]:
        mu, shape, functions = self.mean(eta, theta), 1 / scale_per_row(obs, scale), special(eta)
        root = np.sqrt(shape / obs.y)
        far = np.exp(2 * shape / mu + functions.log_ndtr(-root * (obs.y / mu + 1)))
        return (functions.ndtr(root * (obs.y / mu - 1)) + far,) * 2

    def draw(
        self, rng: np.random.Generator, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float
    ) -> np.ndarray:
        return rng.wald(self.mean(eta, theta), 1 / scale_per_row(obs, scale))
