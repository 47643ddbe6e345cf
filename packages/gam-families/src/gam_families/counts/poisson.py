"""The Poisson family."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from gam_core import Array, Observations, warn
from gam_core.arrays import Number, special
from gam_core.links import LinkLike
from gam_families.base.classical import ClassicalFamily, power_half_deviance, power_variance
from gam_families.base.single import SingleFamily
from gam_families.base.stirling import poisson_saturated
from gam_families.base.support import require

VANISHING = 1e-9


class CountFamily(SingleFamily):
    """What the Poisson and negative binomial families share."""

    discrete = True
    valid_links: ClassVar[tuple[str, ...]] = ("log", "identity", "sqrt", "inverse")

    def check_response(self, y: np.ndarray) -> None:
        require(y >= 0, y, self.name, "counts from 0")
        if not self.has_scale and (y != np.round(y)).any():
            warn(
                f"The {self.name} family got counts that are not whole. For rates, "
                "use an offset or quasipoisson."
            )

    def typical_mean(self, obs: Observations) -> float:
        return super().typical_mean(obs) or 0.1

    def rough_mean(self, obs: Observations, mean: Array) -> Array:
        return obs.y + mean / (1 + 2 * mean)

    def at_boundary(self, obs: Observations, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return self.mean(eta, theta) < VANISHING * min(obs.y[obs.y > 0].min(initial=1.0), 1.0)


@dataclass(frozen=True)
class Poisson(CountFamily, ClassicalFamily):
    link: LinkLike = "log"

    name = "poisson"
    stan_density = "w[i] * ((y[i] > 0 ? y[i] * {log_mu} : 0) - mu[i])"
    canonical = ("log", 1.0)

    def variance_function(self, mu: Array, eta: Array) -> tuple[Number, Number, Number]:
        return power_variance(mu, 1)

    def half_deviance(self, y: Array, mu: Array, eta: Array) -> Array:
        return power_half_deviance(y, mu, 1)

    def normalizer(self, obs: Observations, theta: Array, log_scale: Number) -> Array:
        y = obs.y
        if isinstance(y, np.ndarray) and y.max() < len(y) and ((counts := y.astype(int)) == y).all():
            return obs.weights * poisson_saturated(np.arange(y.max() + 1))[counts]
        return obs.weights * poisson_saturated(y)

    def cdf(self, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float) -> tuple[Array, Array]:
        mu, upper = self.mean(eta, theta), special(eta).gammaincc
        return np.where(obs.y > 0, upper(obs.y, mu), 0.0), upper(obs.y + 1, mu)

    def draw(
        self, rng: np.random.Generator, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float
    ) -> np.ndarray:
        return rng.poisson(self.mean(eta, theta)).astype(float)
