"""Families with a fixed variance function, in closed form so that they never wait for JAX.

With `g = mu'/V` as a function of eta, the loss of a row of weight w has the derivatives

    -w (y - mu) g,      w (mu' g - (y - mu) g'),      w (mu'' g + 2 mu' g' - (y - mu) g'')

and Fisher's weight is `w mu' g`. For the canonical link g is a constant.
"""

from abc import abstractmethod
from typing import ClassVar

import numpy as np

from gam_core import Array, Derivatives, Observations, namespace
from gam_core.arrays import Number
from gam_families.base.single import SingleFamily
from gam_families.base.stirling import log_ratio_term


class ClassicalFamily(SingleFamily):
    """A subclass gives the variance function, the unit deviance and the saturated log-likelihood."""

    canonical: ClassVar[tuple[str, float]] = ("", 0.0)
    """The canonical link, and its g."""

    @abstractmethod
    def variance_function(self, mu: Array, eta: Array) -> tuple[Number, Number, Number]:
        """V and its first two derivatives in mu."""

    @abstractmethod
    def half_deviance(self, y: Array, mu: Array, eta: Array) -> Array:
        """At weight 1. It is NaN where mu is out of range."""

    @property
    def classical(self) -> bool:
        return True

    @property
    def fisher_differs(self) -> bool:
        return self.links[0].name != self.canonical[0]

    def raw_residual(self, y: Array, mu: Array, eta: Array) -> Array:
        return y - mu

    def loss(self, obs: Observations, eta: Array, theta: Array) -> Array:
        return self._loss(obs, self.links[0].inverse(eta[0]), eta[0])

    def total_loss(self, obs: Observations, eta: Array, theta: Array) -> float:
        return self.loss(obs, eta, theta).sum()

    def derivatives(self, obs: Observations, eta: Array, theta: Array) -> Derivatives:
        (mu, slope, *_), g = self._chain(eta[0], 1)
        raw = self.raw_residual(obs.y, mu, eta[0])
        hessian = slope * g[0] - raw * g[1] if self.fisher_differs else slope * g[0]
        loss = self._loss(obs, mu, eta[0]).sum()
        return Derivatives(loss, (obs.weights * raw * -g[0])[None], (obs.weights * hessian)[None, None])

    def expected_information(self, obs: Observations, eta: Array, theta: Array) -> Array:
        (_, slope, *_), g = self._chain(eta[0], 1)
        return (obs.weights * slope * g[0])[None, None]

    def curvature_gradient(
        self, obs: Observations, eta: Array, theta: Array, leverage: Array, expected: bool = False
    ) -> tuple[Array, Array]:
        (mu, slope, bend, *_), g = self._chain(eta[0], 2)
        third = bend * g[0]
        if self.fisher_differs:
            third = third + slope * g[1]
            if not expected:
                third = third + slope * g[1] - self.raw_residual(obs.y, mu, eta[0]) * g[2]
        return leverage[0] * (obs.weights * third), np.zeros(0)

    def normalizer_derivatives(
        self, obs: Observations, theta: Array, log_scale: Number
    ) -> tuple[float, Array, Array]:
        xp, used = namespace(obs.weights, log_scale), obs.weights > 0
        obs = obs._replace(weights=xp.where(used, obs.weights, 1.0))
        value, slope, bend = (
            xp.where(used, part, 0.0).sum()
            for part in (self.normalizer(obs, theta, log_scale), *self.scale_slopes(obs, log_scale))
        )
        return value, xp.reshape(slope, (1,)), xp.reshape(bend, (1, 1))

    def scale_slopes(self, obs: Observations, log_scale: Number) -> tuple[Number, Number]:
        """The first two derivatives of each row's `normalizer` in the log scale."""
        return -0.5 * self.has_scale, 0.0

    def log_density(self, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float) -> np.ndarray:
        with np.errstate(all="ignore"):
            density = self.normalizer(obs, theta, np.log(scale)) - self.loss(obs, eta, theta) / scale
        return np.where(obs.weights > 0, density, 0.0)

    def variance(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return self.variance_function(self.links[0].inverse(eta[0]), eta[0])[0] + 0 * eta[0]

    def variance_slope(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return self.variance_function(self.links[0].inverse(eta[0]), eta[0])[1] + 0 * eta[0]

    def _loss(self, obs: Observations, mu: Array, eta: Array) -> Array:
        return namespace(mu).where(obs.weights > 0, obs.weights * self.half_deviance(obs.y, mu, eta), 0.0)

    def _chain(self, eta: Array, order: int) -> tuple[tuple[Array, ...], tuple[Number, ...]]:
        """The derivatives of mu, and those of g up to `order`."""
        if not self.fisher_differs:
            return self.links[0].inverse_derivatives(eta, order), (self.canonical[1],)
        mu = self.links[0].inverse_derivatives(eta, order + 1)
        V, V1, V2 = self.variance_function(mu[0], eta)
        V = namespace(eta).maximum(V, 1e-300)
        g, bend = mu[1] / V, mu[2] / V
        if order == 1:
            return mu, (g, bend - g * V1 * g)
        return mu, (
            g,
            bend - g * V1 * g,
            mu[3] / V - g * (3 * bend * V1 + g * mu[1] * V2 - 2 * (g * V1) ** 2),
        )


def if_positive(mu: Array, value: Array) -> Array:
    xp = namespace(mu, value)
    return xp.where(mu >= 0, value, xp.nan)


def power_variance(mu: Array, power: float) -> tuple[Number, Number, Number]:
    if power == 0:
        return 1.0, 0.0, 0.0
    if power == 1:
        return mu, 1.0, 0.0
    lowest = mu ** (power - 2)
    return lowest * mu * mu, power * lowest * mu, power * (power - 1) * lowest


def power_half_deviance(y: Array, mu: Array, power: float) -> Array:
    """For the variance `mu^power`, with a power of 0, 1, 2 or 3."""
    if power == 0:
        return (y - mu) ** 2 / 2
    if power == 1:
        return if_positive(mu, log_ratio_term(y, mu) - (y - mu))
    relative = (y - mu) / mu
    xp = namespace(y, mu)
    return if_positive(
        mu, relative - xp.log(xp.where(y > 0, y / mu, 1 / mu)) if power == 2 else relative**2 / (2 * y)
    )


def scale_per_row(obs: Observations, scale: float) -> np.ndarray:
    """The dispersion of each row. A row of weight zero is given weight 1."""
    return scale / np.where(obs.weights > 0, obs.weights, 1.0)
