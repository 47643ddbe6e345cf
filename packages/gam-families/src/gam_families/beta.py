"""Beta regression: proportions with mean mu and variance `mu (1 - mu) / (1 + theta)`."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from gam_core import Array, Covariate, Observations, namespace, warn
from gam_core.arrays import special
from gam_core.links import LinkLike
from gam_families.maximize import row_maxima
from gam_families.single import ExtendedFamily
from gam_families.stirling import HALF_LOG_2PI, remainder
from gam_families.support import number, require


def _log_density(y: Array, mu: Array, rest: Array, precision: Array) -> Array:
    """`rest` is `1 - mu`."""
    xp = namespace(y, mu, precision)
    misfit = mu * xp.log(mu / y) + rest * xp.log(rest / (1 - y))
    remainders = remainder(precision) - remainder(mu * precision) - remainder(rest * precision)
    return (
        xp.log(precision * mu * rest) / 2
        - precision * misfit
        - xp.log(y * (1 - y))
        - HALF_LOG_2PI
        + remainders
    )


@dataclass(frozen=True)
class Beta(ExtendedFamily):
    """`betar()`. A response within `eps` of 0 or 1 is moved to that distance."""

    link: LinkLike = "logit"
    eps: float = 100 * float(np.finfo(float).eps)

    name = "betar"
    stan_density = "w[i] * beta_proportion_lpdf(y[i] | mu[i], theta)"
    valid_links = ("logit", "probit", "cloglog", "cauchit")

    def __post_init__(self) -> None:
        number(self.eps, "eps", self.name, 1e-16, 0.5)
        super().__post_init__()

    def observations(
        self, responses: list[Covariate], weights: np.ndarray, offset: np.ndarray
    ) -> Observations:
        obs = super().observations(responses, weights, offset)
        require((obs.y >= 0) & (obs.y <= 1), obs.y, self.name, "values from 0 to 1")
        y = np.clip(obs.y, self.eps, 1 - self.eps)
        if (y != obs.y).any():
            warn(
                f"betar has no density at 0 or 1, so such responses were moved by eps={self.eps:.2g}. "
                "The fit depends on eps."
            )
        return obs._replace(y=y)

    def guess_theta(self, obs: Observations) -> np.ndarray:
        mean = self.typical_mean(obs)
        spread = np.average((obs.y - mean) ** 2, weights=obs.weights)
        return np.log([np.clip(mean * (1 - mean) / max(spread, 1e-300) - 1, 0.5, 1e12)])

    @property
    def fisher_differs(self) -> bool:
        return True

    def expected_information(self, obs: Observations, eta: Array, theta: Array) -> Array:
        precision, trigamma = namespace(eta).exp(self.working(theta)[0]), partial(special(eta).polygamma, 1)
        mu, slope = self.links[0].inverse_derivatives(eta[0], 1)
        trigammas = trigamma(precision * mu) + trigamma(precision * self.links[0].complement(eta[0]))
        return (obs.weights * (precision * slope) ** 2 * trigammas)[None, None]

    def rough_mean(self, obs: Observations, mean: Array) -> Array:
        return 0.9 * obs.y + 0.1 * mean

    def loss(self, obs: Observations, eta: Array, theta: Array) -> Array:
        precision = namespace(eta).exp(self.working(theta)[0])
        return -obs.weights * _log_density(
            obs.y, self.links[0].inverse(eta[0]), self.links[0].complement(eta[0]), precision
        )

    def deviance(self, obs: Observations, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        precision, functions = self.natural_theta(theta)[0], special(eta)
        logit = functions.logit(obs.y)
        best = row_maxima(
            lambda x: _log_density(obs.y, functions.expit(x), functions.expit(-x), precision),
            0 * logit,
            logit,
        )
        return 2 * (obs.weights * best + self.loss(obs, eta, theta))

    def variance(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return (
            self.links[0].inverse(eta[0])
            * self.links[0].complement(eta[0])
            / (1 + self.natural_theta(theta)[0])
        )

    def cdf(self, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float) -> tuple[Array, Array]:
        return (special(eta).betainc(*self._shapes(eta, theta), obs.y),) * 2

    def draw(
        self, rng: np.random.Generator, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float
    ) -> np.ndarray:
        return np.clip(rng.beta(*self._shapes(eta, theta)), self.eps, 1 - self.eps)

    def _shapes(self, eta: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        precision = self.natural_theta(theta)[0]
        return precision * self.links[0].inverse(eta[0]), precision * self.links[0].complement(eta[0])
