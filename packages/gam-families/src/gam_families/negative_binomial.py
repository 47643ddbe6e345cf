"""The negative binomial, with variance `mu + mu^2/theta`.

It stays accurate as theta nears the Poisson limit.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gam_core import Array, Observations, namespace
from gam_core.arrays import Number, special
from gam_core.links import LinkLike
from gam_families.classical import ClassicalFamily, if_positive
from gam_families.poisson import CountFamily
from gam_families.single import ExtendedFamily
from gam_families.stirling import log_ratio_term, poisson_saturated, remainder
from gam_families.support import number

STAN_DENSITY = (
    "w[i] * (lgamma(y[i] + theta) - lgamma(theta) - theta * log1p(mu[i] / theta)"
    " + (y[i] > 0 ? y[i] * ({log_mu} - log(mu[i] + theta)) : 0))"
)


def _half_deviance(y: Array, mu: Array, size: Array) -> Array:
    xp = namespace(y, mu, size)
    change = (y - mu) / (mu + size)
    near = change > -0.5
    log_ratio = xp.where(near, xp.log1p(xp.where(near, change, 0.0)), xp.log((y + size) / (mu + size)))
    return if_positive(mu, log_ratio_term(y, mu) - (y + size) * log_ratio)


class _Distribution(CountFamily):
    def dispersion(self, theta: Array) -> Array:
        """theta on its natural scale."""
        raise NotImplementedError

    def describe(self, theta: np.ndarray) -> str:
        return f"Negative Binomial({self.dispersion(theta):.4g})"

    def normalizer(self, obs: Observations, theta: Array, log_scale: Number) -> Array:
        y, size = obs.y, self.dispersion(theta)
        spread = remainder(y + size) - remainder(size) - namespace(y, size).log1p(y / size) / 2
        return obs.weights * (poisson_saturated(y) + spread)

    def cdf(self, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float) -> tuple[Array, Array]:
        mu, size, upper = self.mean(eta, theta), self.dispersion(theta), special(eta).betaincc
        return np.where(obs.y > 0, upper(obs.y, size, mu / (mu + size)), 0.0), upper(
            obs.y + 1, size, mu / (mu + size)
        )

    def draw(
        self, rng: np.random.Generator, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float
    ) -> np.ndarray:
        size = self.dispersion(theta)
        return rng.poisson(rng.gamma(size, self.mean(eta, theta) / size)).astype(float)


@dataclass(frozen=True)
class NegativeBinomial(_Distribution, ExtendedFamily):
    """`nb()`: theta is estimated."""

    link: LinkLike = "log"

    name = "nb"
    stan_density = STAN_DENSITY

    @property
    def fisher_differs(self) -> bool:
        return True

    def dispersion(self, theta: Array) -> Array:
        return namespace(working := self.working(theta)).exp(working[0])

    def guess_theta(self, obs: Observations) -> np.ndarray:
        mean = self.typical_mean(obs)
        excess = np.average((obs.y - mean) ** 2, weights=obs.weights) - mean
        return np.log([np.clip(2 * mean**2 / max(excess, 1e-9), 0.1, 10.0)])

    def loss(self, obs: Observations, eta: Array, theta: Array) -> Array:
        return obs.weights * _half_deviance(obs.y, self.links[0].inverse(eta[0]), self.dispersion(theta))

    def variance(self, eta: Array, theta: Array) -> Array:
        mu = self.links[0].inverse(eta[0])
        return mu + mu * mu / self.dispersion(theta)

    def expected_information(self, obs: Observations, eta: Array, theta: Array) -> Array:
        slope = self.links[0].inverse_derivatives(eta[0], 1)[1]
        return (obs.weights * slope**2 / (self.variance(eta, theta) + 1e-300))[None, None]


@dataclass(frozen=True)
class FixedNegativeBinomial(_Distribution, ClassicalFamily):
    """`negbin(theta)`: theta is known, so this is an ordinary exponential family."""

    theta: Any = None
    link: LinkLike = "log"

    name = "negbin"
    stan_density = STAN_DENSITY

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(
            self, "theta", number(self.theta, "theta (or use nb() to estimate it)", self.name, 0)
        )

    def dispersion(self, theta: Array) -> Array:
        return self.theta

    def natural_theta(self, theta: np.ndarray) -> np.ndarray:
        return np.array([self.theta])

    def variance_function(self, mu: Array, eta: Array) -> tuple[Number, Number, Number]:
        return mu + mu * mu / self.theta, 1 + 2 * mu / self.theta, 2 / self.theta

    def half_deviance(self, y: Array, mu: Array, eta: Array) -> Array:
        return _half_deviance(y, mu, self.theta)
