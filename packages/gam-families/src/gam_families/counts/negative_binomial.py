"""The negative binomial, with variance `mu + mu^2/theta`.

It stays accurate as theta nears the Poisson limit.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gam_core import Array, Derivatives, Observations, namespace
from gam_core.arrays import Number, is_numpy, special
from gam_core.links import LinkLike
from gam_core.protocols.family import Dispersion
from gam_families.base.classical import ClassicalFamily, if_positive
from gam_families.base.closed_form import ClosedForm, one_predictor
from gam_families.base.single import ExtendedFamily
from gam_families.base.stirling import (
    HALF_LOG_2PI,
    expand_remainder,
    log_ratio_term,
    poisson_saturated,
    remainder,
)
from gam_families.base.support import number
from gam_families.counts.poisson import CountFamily

STAN_DENSITY = (
    "w[i] * (lgamma(y[i] + theta) - lgamma(theta) - theta * log1p(mu[i] / theta)"
    " + (y[i] > 0 ? y[i] * ({log_mu} - log(mu[i] + theta)) : 0))"
)


NO_EXCESS = 1e-5
"""A variance within this share of the Poisson's. Telling it from that would take about 1e10 rows."""
POISSON_LIMIT = (
    "The counts vary no more than Poisson counts do, so theta has no finite estimate, and its size "
    "means nothing. The fit is that of the poisson family."
)


def counts_cdf(y: np.ndarray, mu: np.ndarray, size: Number) -> tuple[np.ndarray, np.ndarray]:
    upper, share = special(mu).betaincc, mu / (mu + size)
    return np.where(y > 0, upper(y, size, share), 0.0), upper(y + 1, size, share)


def draw_counts(rng: np.random.Generator, mu: np.ndarray, size: Number) -> np.ndarray:
    return rng.poisson(rng.gamma(size, mu / size)).astype(float)


def _log_ratio(y: Array, mu: Array, size: Array) -> Array:
    """`log((y + size) / (mu + size))`."""
    xp = namespace(y, mu, size)
    change = (y - mu) / (mu + size)
    near = change > -0.5
    return xp.where(near, xp.log1p(xp.where(near, change, 0.0)), xp.log((y + size) / (mu + size)))


def _half_deviance(y: Array, mu: Array, size: Array) -> Array:
    return if_positive(mu, log_ratio_term(y, mu) - (y + size) * _log_ratio(y, mu, size))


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
        return counts_cdf(obs.y, self.mean(eta, theta), self.dispersion(theta))

    def draw(
        self, rng: np.random.Generator, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float
    ) -> np.ndarray:
        return draw_counts(rng, self.mean(eta, theta), self.dispersion(theta))


@dataclass(frozen=True)
class NegativeBinomial(ClosedForm, _Distribution, ExtendedFamily):
    """`nb()`: theta is estimated."""

    link: LinkLike = "log"

    name = "nb"
    usual_link = "log"
    stan_density = STAN_DENSITY

    @property
    def fisher_differs(self) -> bool:
        return True

    @property
    def fisher_in_glmer(self) -> bool:
        return True

    def dispersion(self, theta: Array) -> Array:
        return namespace(working := self.working(theta)).exp(working[0])

    def limit_reached(self, obs: Observations, eta: np.ndarray, theta: np.ndarray) -> str | None:
        if not len(theta) or self.mean(eta, theta).mean() > NO_EXCESS * self.dispersion(theta):
            return None
        return POISSON_LIMIT

    @property
    def dispersion_parameter(self) -> Dispersion | None:
        return Dispersion(0, limit="poisson") if self.n_theta else None

    def guess_theta(self, obs: Observations) -> np.ndarray:
        mean = self.typical_mean(obs)
        excess = np.average((obs.y - mean) ** 2, weights=obs.weights) - mean
        return np.log([np.clip(2 * mean**2 / max(excess, 1e-9), 0.1, 10.0)])

    def loss(self, obs: Observations, eta: Array, theta: Array) -> Array:
        return obs.weights * _half_deviance(obs.y, self.links[0].inverse(eta[0]), self.dispersion(theta))

    def second_order(self, obs: Observations, eta: np.ndarray, theta: np.ndarray) -> Derivatives:
        y, w, mu, size = obs.y, obs.weights, np.exp(eta[0]), self.dispersion(theta)
        inverse, log_ratio = 1 / (mu + size), _log_ratio(y, mu, size)
        change, share, both = (y - mu) * inverse, mu * inverse, y + size
        gradient, in_theta = -size * change, size * w.dot(change - log_ratio)
        in_eta = log_ratio_term(y, mu) - both * log_ratio, gradient, size * share * both * inverse
        return one_predictor(w, in_eta, [gradient * share], in_theta, in_theta - w.dot(gradient**2 / both))

    def third_order(
        self, obs: Observations, eta: np.ndarray, theta: np.ndarray, leverage: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        mu, size = np.exp(eta[0]), self.dispersion(theta)
        inverse, both = 1 / (mu + size), obs.y + size
        scaled, tilt = size * leverage[0] * (mu * inverse) * both * inverse, (size - mu) * inverse
        return scaled * tilt, scaled.dot(size / both - tilt)

    def normalizer_derivatives(
        self, obs: Observations, theta: Array, log_scale: Number
    ) -> tuple[float, Array, Array]:
        """Rows of one count share their term, so it is computed once for each count."""
        if not (self.n_theta and is_numpy(obs.y, theta)):
            return super().normalizer_derivatives(obs, theta, log_scale)
        y, w, size = obs.y, obs.weights, self.dispersion(theta)
        if y.max(initial=0) < len(y) and ((counts := y.astype(np.intp)) == y).all():
            w = np.bincount(counts, w)
            y = np.arange(len(w), dtype=float)
        y, w = y[y > 0], w[y > 0]
        found, share = expand_remainder(np.concatenate([y + size, y, [size]]), 2), size / (y + size)
        both, alone, own = found[:, : len(y)], found[0, len(y) : -1], found[:, -1]
        value = both[0] - own[0] - alone - (np.log(y) + np.log1p(y / size)) / 2 - HALF_LOG_2PI
        first, half = share * both[1] - own[1], y / (2 * (y + size))
        second = first + share * (share * both[2] - half) - own[2]
        return w.dot(value), np.array([w.dot(first + half), 0]), np.array([[w.dot(second), 0], [0, 0]])

    def variance(self, eta: Array, theta: Array) -> Array:
        mu = self.links[0].inverse(eta[0])
        return mu + mu * mu / self.dispersion(theta)

    def expected_information(self, obs: Observations, eta: Array, theta: Array) -> Array:
        slope = self.links[0].inverse_derivatives(eta[0], 1)[1]
        return (obs.weights * slope**2 / (self.variance(eta, theta) + 1e-300))[None, None]


@dataclass(frozen=True)
class QuadraticNegativeBinomial(NegativeBinomial):
    """`nbinom2()`: the same, with glmmTMB's determinant in `glmer`, where `nb` has that of `glmer.nb`."""

    name = "nbinom2"
    stan_density = STAN_DENSITY

    @property
    def fisher_in_glmer(self) -> bool:
        return False

    def describe(self, theta: np.ndarray) -> str:
        return f"nbinom2({self.dispersion(theta):.4g})"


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
