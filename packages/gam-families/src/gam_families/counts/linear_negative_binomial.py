"""`nbinom1`: the negative binomial with variance `mu (1 + theta)` (Hardin and Hilbe 2007). Its size is `mu /
theta`."""

from dataclasses import dataclass

import numpy as np

from gam_core import Array, Family, Observations, namespace
from gam_core.arrays import Number
from gam_core.links import LinkLike
from gam_core.protocols.family.traits import Dispersion
from gam_families.base.classical import if_positive
from gam_families.base.single import ExtendedFamily
from gam_families.base.stirling import log_ratio_term, log_rising, poisson_saturated
from gam_families.counts.negative_binomial import NO_EXCESS, POISSON_LIMIT, counts_cdf, draw_counts
from gam_families.counts.poisson import CountFamily


@dataclass(frozen=True)
class LinearNegativeBinomial(CountFamily, ExtendedFamily):
    link: LinkLike = "log"

    name = "nbinom1"
    theta_is_orthogonal = False
    deviance = Family.deviance  # a row's highest likelihood is not at mu = y

    @property
    def dispersion_parameter(self) -> Dispersion | None:
        return Dispersion(0, limit="poisson") if self.n_theta else None

    def _excess(self, theta: Array) -> Array:
        return namespace(working := self.working(theta)).exp(working[0])

    def guess_theta(self, obs: Observations) -> np.ndarray:
        mean = self.typical_mean(obs)
        return np.log([max((np.average((obs.y - mean) ** 2, weights=obs.weights) / mean - 1) / 2, 0.1)])

    def loss(self, obs: Observations, eta: Array, theta: Array) -> Array:
        y, mu, excess = obs.y, self.links[0].inverse(eta[0]), self._excess(theta)
        size = mu / excess
        own = log_ratio_term(y, mu) - y + (size + y) * namespace(excess).log1p(excess) - log_rising(size, y)
        return obs.weights * if_positive(mu, own)

    def normalizer(self, obs: Observations, theta: Array, log_scale: Number) -> Array:
        return obs.weights * poisson_saturated(obs.y)

    def variance(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return self.mean(eta, theta) * (1 + self._excess(theta))

    def cdf(self, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float) -> tuple[Array, Array]:
        mu = self.mean(eta, theta)
        return counts_cdf(obs.y, mu, mu / self._excess(theta))

    def draw(
        self, rng: np.random.Generator, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float
    ) -> np.ndarray:
        mu = self.mean(eta, theta)
        return draw_counts(rng, mu, mu / self._excess(theta))

    def limit_reached(self, obs: Observations, eta: np.ndarray, theta: np.ndarray) -> str | None:
        return POISSON_LIMIT if len(theta) and self._excess(theta) < NO_EXCESS else None
