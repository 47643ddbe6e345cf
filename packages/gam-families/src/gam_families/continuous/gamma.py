"""The gamma family."""

from dataclasses import dataclass

import numpy as np

from gam_core import Array, Observations, namespace
from gam_core.arrays import Number, special
from gam_core.links import LinkLike
from gam_core.protocols.family import Dispersion
from gam_families.base.classical import ClassicalFamily, power_half_deviance, power_variance, scale_per_row
from gam_families.base.stirling import gamma_saturated, remainder_slopes
from gam_families.base.support import require


class PositiveFamily(ClassicalFamily):
    """A positive response with a scale. Weights are precisions in the fit; R's AIC counts them as repeats."""

    valid_links = ("inverse", "log", "identity", "sqrt", "1/mu^2")

    @property
    def has_scale(self) -> bool:
        return True

    def check_response(self, y: np.ndarray) -> None:
        require(y > 0, y, self.name, "positive values", "For exact zeros, give a ziformula, or use tw.")

    def log_density(self, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float) -> np.ndarray:
        return obs.weights * super().log_density(
            obs._replace(weights=np.sign(obs.weights)), eta, theta, scale
        )


@dataclass(frozen=True)
class Gamma(PositiveFamily):
    link: LinkLike = "inverse"

    name = "Gamma"
    stan_density = "gamma_lpdf(y[i] | w[i] / scale, w[i] / (scale * mu[i]))"
    canonical = ("inverse", -1.0)

    @property
    def dispersion_parameter(self) -> Dispersion:
        """glmmTMB models the shape, and predicts the coefficient of variation."""
        return Dispersion(None, power=-1.0, reported=-0.5)

    def variance_function(self, mu: Array, eta: Array) -> tuple[Number, Number, Number]:
        return power_variance(mu, 2)

    def half_deviance(self, y: Array, mu: Array, eta: Array) -> Array:
        return power_half_deviance(y, mu, 2)

    def normalizer(self, obs: Observations, theta: Array, log_scale: Number) -> Array:
        return gamma_saturated(obs.y, _shape(obs, log_scale))

    def scale_slopes(self, obs: Observations, log_scale: Number) -> tuple[Array, Array]:
        first, second = remainder_slopes(_shape(obs, log_scale))
        return first - 0.5, -second

    def cdf(self, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float) -> tuple[Array, Array]:
        shape = 1 / scale_per_row(obs, scale)
        return (special(eta).gammainc(shape, shape * obs.y / self.mean(eta, theta)),) * 2

    def draw(
        self, rng: np.random.Generator, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float
    ) -> np.ndarray:
        spread = scale_per_row(obs, scale)
        return rng.gamma(1 / spread, spread * self.mean(eta, theta))


def _shape(obs: Observations, log_scale: Number) -> Array:
    weights = obs.weights
    if isinstance(weights, np.ndarray) and (weights == weights[0]).all():
        weights = weights[:1]
    return weights * namespace(weights, log_scale).exp(-log_scale)
