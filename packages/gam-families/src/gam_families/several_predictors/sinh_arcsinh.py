"""`shash`: the sinh-arcsinh distribution (Jones and Pewsey 2009, Biometrika 96).

The formulas are for the location, the log scale, the skewness, and the log of the tail parameter delta.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gam_core import Array, Link, Observations, Start, namespace
from gam_core.arrays import special
from gam_families.base.several import FlooredLog, SeveralFamily, above_floor, moments
from gam_families.base.stirling import HALF_LOG_2PI
from gam_families.base.support import number


@dataclass(frozen=True)
class SinhArcsinh(SeveralFamily):
    """Each row's log-likelihood has the ridge `-phiPen log(delta)^2`, which keeps delta finite."""

    link: Sequence[str] | None = None
    b: float = 0.01
    phiPen: float = 0.001

    name = "shash"
    outputs = ("Location", "Log scale", "Skewness", "Log kurtosis")
    choices = (("identity",), ("logeb",), ("identity",), ("identity",))

    def own_link(self, k: int, name: str) -> Link | None:
        number(self.phiPen, "phiPen", self.name, -1e-300)
        return FlooredLog(number(self.b, "b", self.name, -1e-300)) if name == "logeb" else None

    def log_likelihood(self, y: Array, eta: Array, theta: Array) -> Array:
        xp, (z, angle) = namespace(eta), self._standardize(y, eta)
        log_slope = xp.logaddexp(angle, -angle) - np.log(2) - xp.log1p(z * z) / 2 - self.parameters(eta)[1]
        return log_slope - xp.sinh(angle) ** 2 / 2 - HALF_LOG_2PI - self.phiPen * eta[3] ** 2

    def start(self, obs: Observations) -> Start:
        mean, spread = moments(obs.y, obs.weights)
        return self.start_at(mean, np.log(above_floor(spread, self.b, self.name) or np.nan), 0.0, 0.0)

    def initial_eta(self, obs: Observations, start: Start) -> Array | None:
        return self.initial_from(obs.y, start)

    def deviance(self, obs: Observations, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return -2 * obs.weights * (self.log_likelihood(obs.y, eta, theta) + self.phiPen * eta[3] ** 2)

    def residuals(self, obs: Observations, eta: np.ndarray, theta: np.ndarray, kind: str) -> np.ndarray:
        """With no saturated model to measure from, the deviance residual is the exact normal score."""
        if kind == "deviance":
            return np.sqrt(obs.weights) * np.sinh(self._standardize(obs.y, eta)[1])
        return super().residuals(obs, eta, theta, kind)

    def mean(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        mu, width, skew, delta = self._shape(eta)
        return mu + width * np.sinh(skew / delta) * _cosh_moment(1 / delta)

    def variance(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        mu, width, skew, delta = self._shape(eta)
        return (
            width**2 * (np.cosh(2 * skew / delta) * _cosh_moment(2 / delta) - 1) / 2
            - (self.mean(eta, theta) - mu) ** 2
        )

    def cdf(self, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float) -> tuple[Array, Array]:
        return (special(eta).ndtr(np.sinh(self._standardize(obs.y, eta)[1])),) * 2

    def draw(
        self, rng: np.random.Generator, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float
    ) -> np.ndarray:
        mu, width, skew, delta = self._shape(eta)
        return mu + width * np.sinh((np.arcsinh(rng.standard_normal(len(mu))) + skew) / delta)

    def _shape(self, eta: Array) -> tuple[Array, Array, Array, Array]:
        xp, (mu, log_scale, skew, log_delta) = namespace(eta), self.parameters(eta)
        return mu, xp.exp(log_scale + log_delta), skew, xp.exp(log_delta)

    def _standardize(self, y: Array, eta: Array) -> tuple[Array, Array]:
        mu, width, skew, delta = self._shape(eta)
        z = (y - mu) / width
        return z, delta * namespace(eta).arcsinh(z) - skew


def _cosh_moment(q: np.ndarray) -> np.ndarray:
    """The mean of `cosh(q asinh(Z))` for a standard normal Z."""
    bessel = special(q).kv
    return np.exp(0.25) / np.sqrt(8 * np.pi) * (bessel((q + 1) / 2, 0.25) + bessel((q - 1) / 2, 0.25))
