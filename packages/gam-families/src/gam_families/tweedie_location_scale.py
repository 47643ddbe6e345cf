"""`twlss`: a Tweedie whose mean, power and scale each have a formula."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gam_core import Array, Link, Observations, Start, namespace
from gam_core.arrays import expit
from gam_families.several import LogMeanFamily, moments
from gam_families.support import number, require
from gam_families.tweedie import Compound, tweedie_half_deviance
from gam_families.tweedie_series import saturated


@dataclass(frozen=True)
class TweedieLocationScale(LogMeanFamily):
    """As in mgcv, a prediction has the mean, the logit of the power between `a` and `b`, and the log
    scale."""

    link: Sequence[str] | None = None
    a: float = 1.01
    b: float = 1.99

    name = "twlss"
    link_gives_mean = True
    outputs = ("Mean", "Logit of the power", "Log scale")
    choices = (("log",), ("identity",), ("identity",))

    def own_link(self, k: int, name: str) -> Link | None:
        number(self.b, "b", self.name, number(self.a, "a", self.name, 1, 2), 2)
        return None

    def power(self, eta: Array) -> Array:
        return self.a + (self.b - self.a) * expit(eta[1])

    def check_response(self, y: np.ndarray) -> None:
        require(y >= 0, y, self.name, "values from 0")

    def log_likelihood(self, y: Array, eta: Array, theta: Array) -> Array:
        return saturated(y, self.power(eta), eta[2]) - self._misfit(y, eta)

    def start(self, obs: Observations) -> Start:
        mean, spread = moments(obs.y, obs.weights)
        with np.errstate(all="ignore"):
            return self.start_at(
                mean, 0.0, np.log(spread**2 / np.float64(mean) ** ((self.a + self.b) / 2) / 2)
            )

    def deviance(self, obs: Observations, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return 2 * obs.weights * self._misfit(obs.y, eta)

    def variance(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return np.exp(eta[2] + self.power(eta) * eta[0])

    def cdf(self, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float) -> tuple[Array, Array]:
        return Compound.of(np.exp(eta[0]), self.power(eta), np.exp(eta[2])).cdf(obs.y)

    def draw(
        self, rng: np.random.Generator, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float
    ) -> np.ndarray:
        return Compound.of(np.exp(eta[0]), self.power(eta), np.exp(eta[2])).draw(rng)

    def _misfit(self, y: Array, eta: Array) -> Array:
        xp = namespace(eta)
        return tweedie_half_deviance(y, xp.exp(eta[0]), self.power(eta)) * xp.exp(-eta[2])
