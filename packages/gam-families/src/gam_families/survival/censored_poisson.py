"""`cpois`: counts that may be known only to be above a lower limit, up to an upper one, or both."""

from dataclasses import dataclass

import numpy as np

from gam_core import Array, Covariate, Observations, namespace, warn
from gam_core.arrays import special
from gam_core.links import LinkLike
from gam_families.base.classical import if_positive
from gam_families.base.stirling import log_gamma
from gam_families.counts.poisson import CountFamily, Poisson
from gam_families.survival.censoring import CensoredFamily, Limits, log_difference

UNDERFLOW = 1e-90
"""A smaller tail is its first term over one minus the ratio of the next, whose cubes stay finite."""


def _log_mass(count: Array, mu: Array) -> Array:
    return count * namespace(mu).log(mu) - mu - log_gamma(count + 1)


def _log_tail(count: Array, mu: Array, above: Array) -> Array:
    """The log chance of `count` or more if `above`, and otherwise of less. `count` is from 1."""
    xp, functions = namespace(mu), special(mu)
    tail = xp.where(above, functions.gammainc(count, mu), functions.gammaincc(count, mu))
    far = tail < UNDERFLOW
    ratio = xp.where(far, xp.where(above, mu / (count + 1), (count - 1) / mu), 0.0)
    series = _log_mass(xp.where(above, count, count - 1), mu) - xp.log1p(-ratio)
    return xp.where(far, series, xp.log(xp.where(far, 1.0, tail)))


def _counts(limits: Limits) -> tuple[Array, Array]:
    """The least and the greatest that the limits allow. The latter means nothing without `has_upper`."""
    xp = namespace(limits.lower)
    least = xp.where(limits.exact, limits.lower, xp.maximum(xp.floor(limits.lower) + 1, 0.0))
    return xp.where(limits.has_lower, least, 0.0), xp.where(
        limits.exact, limits.upper, xp.floor(limits.upper)
    )


@dataclass(frozen=True)
class CensoredPoisson(CensoredFamily, CountFamily):
    link: LinkLike = "log"

    name = "cpois"
    valid_links = ("log", "identity", "sqrt")

    def observations(
        self, responses: list[Covariate], weights: np.ndarray, offset: np.ndarray
    ) -> Observations:
        obs = super().observations(responses, weights, offset)
        limits = Limits.of(obs)
        (least, most), exact = _counts(limits), limits.exact
        self.check_response(obs.y[exact])
        self._refuse(limits.has_upper & (most < least), *limits[:2], "limits that hold no count")
        if (~exact & ((limits.lower % 1 == 0) | (limits.upper % 1 == 0))).any():
            warn(
                "cpois got limits that are whole numbers. A count is taken to be above its lower limit, and "
                "up to its upper one. For 3 or more, write 2.5."
            )
        return obs._replace(y=np.maximum(obs.y, 0))

    def loss(self, obs: Observations, eta: Array, theta: Array) -> Array:
        return self._loss(obs, self.links[0].inverse(eta[0]))

    def _loss(self, obs: Observations, mu: Array) -> Array:
        xp, limits = namespace(mu), Limits.of(obs)
        least, most = _counts(limits)
        above, one = (mu < least) | ~limits.has_upper, limits.has_upper & (least == most)
        at_least, at_most = (
            _log_tail(xp.maximum(least, 1.0), mu, above),
            _log_tail(xp.maximum(most, 0.0) + 1, mu, above),
        )
        larger = xp.where(above, xp.where(least > 0, at_least, 0.0), at_most)
        both = limits.has_upper & (least > 0) & ~one
        chance = log_difference(larger, xp.where(above, at_most, at_least), both)
        return obs.weights * if_positive(mu, -xp.where(one, _log_mass(least, mu), chance))

    def deviance(self, obs: Observations, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        limits = Limits.of(obs)
        least, most = _counts(limits)
        inner = limits.has_upper & (least > 0)
        low, high = np.where(inner, least, 1.0), np.where(inner, most, 1.0)
        best = np.exp((log_gamma(high + 1) - log_gamma(low)) / (high - low + 1))
        return 2 * (self.loss(obs, eta, theta) - inner * self._loss(obs, best))

    def variance(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return self.mean(eta, theta)

    def cdf(self, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float) -> tuple[Array, Array]:
        limits = Limits.of(obs)
        lower, upper = (Poisson(self.link).cdf(obs._replace(y=y), eta, theta, 1.0) for y in _counts(limits))
        return lower[0], np.where(limits.has_upper, upper[1], 1.0)

    def draw(
        self, rng: np.random.Generator, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float
    ) -> np.ndarray:
        """Without censoring."""
        return rng.poisson(self.mean(eta, theta)).astype(float)
