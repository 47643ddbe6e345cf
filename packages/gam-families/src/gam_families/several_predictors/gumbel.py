"""`gumbls`: Gumbel's distribution of maxima, whose location and log scale each have a formula."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gam_core import Array, Link, Observations, Start, namespace
from gam_families.base.several import SeveralFamily, Softplus, moments
from gam_families.base.support import number

SPREAD = np.pi / np.sqrt(6)


@dataclass(frozen=True)
class GumbelLocationScale(SeveralFamily):
    """A prediction has the location and the log scale, which the `log` link keeps above `b`."""

    link: Sequence[str] | None = None
    b: float = -7.0

    name = "gumbls"
    outputs = ("Location", "Log scale")
    choices = (("identity",), ("log", "identity"))

    def own_link(self, k: int, name: str) -> Link | None:
        return Softplus(number(self.b, "b", self.name)) if name == "log" else None

    def log_likelihood(self, y: Array, eta: Array, theta: Array) -> Array:
        z = self._standardized(y, eta)
        return -self.parameters(eta)[1] - z - namespace(z).exp(-z)

    def start(self, obs: Observations) -> Start:
        mean, spread = moments(obs.y, obs.weights)
        scale = spread / SPREAD or np.nan
        return self.start_at(mean - np.euler_gamma * scale, max(np.log(scale), self.b + 1))

    def initial_eta(self, obs: Observations, start: Start) -> Array | None:
        return self.initial_from(
            obs.y - np.euler_gamma * namespace(obs.y).exp(self.links[1].inverse(start.eta[1])), start
        )

    def deviance(self, obs: Observations, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        z = self._standardized(obs.y, eta)
        return 2 * obs.weights * (z + np.expm1(-z))

    def residuals(self, obs: Observations, eta: np.ndarray, theta: np.ndarray, kind: str) -> np.ndarray:
        found = super().residuals(obs, eta, theta, kind)
        return np.copysign(found, obs.y - eta[0]) if kind == "deviance" else found

    def mean(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return eta[0] + np.euler_gamma * np.exp(self.parameters(eta)[1])

    def variance(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return (SPREAD * np.exp(self.parameters(eta)[1])) ** 2

    def cdf(self, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float) -> tuple[Array, Array]:
        return (np.exp(-np.exp(-self._standardized(obs.y, eta))),) * 2

    def draw(
        self, rng: np.random.Generator, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float
    ) -> np.ndarray:
        return rng.gumbel(eta[0], np.exp(self.parameters(eta)[1]))

    def _standardized(self, y: Array, eta: Array) -> Array:
        return (y - eta[0]) * namespace(eta).exp(-self.parameters(eta)[1])
