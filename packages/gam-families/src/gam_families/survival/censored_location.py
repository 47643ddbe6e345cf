"""`cnorm` and `clog`: censored normal and logistic responses, for Tobit and accelerated failure time models.

A row of weight w has the scale `theta / sqrt(w)`.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from gam_core import Array, InputError, Observations, namespace
from gam_core.arrays import special
from gam_core.links import LinkLike
from gam_families.base.several import moments
from gam_families.base.single import ExtendedFamily
from gam_families.base.stirling import HALF_LOG_2PI
from gam_families.survival.censoring import CensoredFamily, Limits, log_difference

NARROW = 1e-4
"""The chance of a shorter interval, in units of the scale, is its length times the density."""


@dataclass(frozen=True)
class _Symmetric(CensoredFamily, ExtendedFamily):
    link: LinkLike = "identity"

    valid_links = ("identity", "log", "sqrt")
    unit_variance: ClassVar[float]

    @abstractmethod
    def log_pdf(self, z: Array) -> Array: ...

    @abstractmethod
    def log_cdf(self, z: Array) -> Array: ...

    @abstractmethod
    def standard(self, rng: np.random.Generator, n: int) -> np.ndarray: ...

    def guess_theta(self, obs: Observations) -> np.ndarray:
        spread = moments(obs.y, obs.weights)[1] * np.sqrt(obs.weights.mean() / self.unit_variance)
        if not spread > 0:
            raise InputError(
                f"The response is constant, so the {self.name} family cannot estimate its spread."
            )
        return np.log([spread])

    def rough_mean(self, obs: Observations, mean: Array) -> Array:
        return obs.y if self.links[0].name == "identity" else (obs.y + mean) / 2

    def loss(self, obs: Observations, eta: Array, theta: Array) -> Array:
        return self._loss(obs, self.links[0].inverse(eta[0]), theta)

    def _precision(self, obs: Observations, theta: Array) -> Array:
        xp = namespace(obs.weights, theta)
        return xp.sqrt(xp.where(obs.weights > 0, obs.weights, 1.0)) * xp.exp(-self.working(theta)[0])

    def _loss(self, obs: Observations, mu: Array, theta: Array) -> Array:
        xp, limits, precision = namespace(mu, theta), Limits.of(obs), self._precision(obs, theta)
        a, b = (limits.lower - mu) * precision, (limits.upper - mu) * precision
        length = limits.upper - limits.lower
        wide = limits.closed & (length * precision > NARROW)
        flipped = xp.where(limits.closed, a + b > 0, limits.has_lower)  # the lower tail keeps its digits
        near, far = xp.where(flipped, -a, b), xp.where(flipped, -b, a)
        chance = log_difference(self.log_cdf(near), self.log_cdf(far), wide)
        density = self.log_pdf((obs.y - mu) * precision) + xp.log(
            precision * xp.where(length > 0, length, 1.0)
        )
        return xp.where(obs.weights > 0, -xp.where(limits.closed & ~wide, density, chance), 0.0)

    def deviance(self, obs: Observations, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return 2 * (self.loss(obs, eta, theta) - Limits.of(obs).closed * self._loss(obs, obs.y, theta))

    def variance(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return np.full(eta.shape[1], self.unit_variance * self.natural_theta(theta)[0] ** 2)

    def cdf(self, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float) -> tuple[Array, Array]:
        limits, mu, precision = Limits.of(obs), self.mean(eta, theta), self._precision(obs, theta)
        lower, upper = (np.exp(self.log_cdf((limit - mu) * precision)) for limit in limits[:2])
        return lower * limits.has_lower, np.where(limits.has_upper, upper, 1.0)

    def draw(
        self, rng: np.random.Generator, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float
    ) -> np.ndarray:
        """Without censoring."""
        return self.mean(eta, theta) + self.standard(rng, eta.shape[1]) / self._precision(obs, theta)


@dataclass(frozen=True)
class CensoredNormal(_Symmetric):
    """`cnorm()`: `theta` is the standard deviation."""

    name = "cnorm"
    unit_variance = 1.0

    def log_pdf(self, z: Array) -> Array:
        return -z * z / 2 - HALF_LOG_2PI

    def log_cdf(self, z: Array) -> Array:
        return special(z).log_ndtr(z)

    def standard(self, rng: np.random.Generator, n: int) -> np.ndarray:
        return rng.standard_normal(n)


@dataclass(frozen=True)
class CensoredLogistic(_Symmetric):
    """`clog()`: `theta` is the scale."""

    name = "clog"
    unit_variance = np.pi**2 / 3

    def log_pdf(self, z: Array) -> Array:
        return self.log_cdf(z) + self.log_cdf(-z)

    def log_cdf(self, z: Array) -> Array:
        return -namespace(z).logaddexp(0.0, -z)

    def standard(self, rng: np.random.Generator, n: int) -> np.ndarray:
        return rng.logistic(size=n)
