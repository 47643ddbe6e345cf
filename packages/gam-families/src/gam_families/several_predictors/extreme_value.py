"""`gevlss`: the generalized extreme value distribution, with formulas for location, log scale and shape."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gam_core import Array, Link, Observations, Start, namespace
from gam_core.arrays import special
from gam_families.base.several import BoundedLogit, SeveralFamily, moments

GUMBEL_SD = np.pi / np.sqrt(6)


def _to_gumbel(z: Array, shape: Array) -> Array:
    """`log(1 + shape z) / shape`, by a series near a shape of zero. It is NaN outside the support."""
    xp, u = namespace(z, shape), shape * z
    near = xp.abs(u) < 0.03
    small, far, series = xp.where(near, u, 0.0), xp.where(near, 1.0, u), 0.0
    for j in range(13, 0, -1):
        series = 1 / j - small * series
    return z * xp.where(near, series, xp.log1p(far) / far)


@dataclass(frozen=True)
class ExtremeValue(SeveralFamily):
    """The `logit` link keeps the shape between -1 and 1/2."""

    link: Sequence[str] | None = None

    name = "gevlss"
    outputs = ("Location", "Log scale", "Shape")
    choices = (("identity", "log"), ("identity",), ("logit", "identity"))

    def own_link(self, k: int, name: str) -> Link | None:
        return BoundedLogit(-1.0, 0.5) if name == "logit" else None

    def log_likelihood(self, y: Array, eta: Array, theta: Array) -> Array:
        gumbel = self._gumbel(y, eta)
        return -eta[1] - (1 + self.parameters(eta)[2]) * gumbel - namespace(eta).exp(-gumbel)

    def start(self, obs: Observations) -> Start:
        """A Gumbel distribution, whose support has no edge."""
        mean, spread = moments(obs.y, obs.weights)
        scale = max(spread / GUMBEL_SD, (mean - obs.y.min()) / 5)
        location = mean - np.euler_gamma * spread / GUMBEL_SD
        return self.start_at(
            location if self.links[0].name == "identity" else mean, np.log(scale or np.nan), 0.0
        )

    def initial_eta(self, obs: Observations, start: Start) -> Array | None:
        shift = np.euler_gamma * namespace(obs.y).exp(start.eta[1]) / 2
        return self.initial_from(obs.y - shift, start) if self.links[0].name == "identity" else None

    def deviance(self, obs: Observations, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        rise = np.maximum(1 + self.parameters(eta)[2], 1e-300)
        return 2 * obs.weights * (rise * (np.log(rise) - 1) - eta[1] - self.log_likelihood(obs.y, eta, theta))

    def mean(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        mu, log_scale, shape = self.parameters(eta)
        return mu + np.exp(log_scale) * _moment(shape, 1)

    def variance(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return np.exp(2 * eta[1]) * _moment(self.parameters(eta)[2], 2)

    def cdf(self, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            gumbel = self._gumbel(obs.y, eta)
        return (np.where(np.isnan(gumbel), self.parameters(eta)[2] < 0, np.exp(-np.exp(-gumbel))),) * 2

    def draw(
        self, rng: np.random.Generator, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float
    ) -> np.ndarray:
        (mu, log_scale, shape), gumbel = self.parameters(eta), rng.gumbel(size=eta.shape[1])
        return mu + np.exp(log_scale) * gumbel * special(eta).exprel(shape * gumbel)

    def _gumbel(self, y: Array, eta: Array) -> Array:
        mu, log_scale, shape = self.parameters(eta)
        return _to_gumbel((y - mu) * namespace(eta).exp(-log_scale), shape)


def _moment(shape: np.ndarray, order: int) -> np.ndarray:
    """The mean or the variance at location 0 and scale 1."""
    near, gamma = np.abs(shape) < 1e-5, special(shape).gamma
    safe = np.where(near, 0.1, shape)
    if order == 1:
        value = np.where(near, np.euler_gamma, (gamma(1 - safe) - 1) / safe)
    else:
        value = np.where(near, GUMBEL_SD**2, (gamma(1 - 2 * safe) - gamma(1 - safe) ** 2) / safe**2)
    return np.where(order * shape < 1, value, np.inf)
