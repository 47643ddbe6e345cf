"""`gaulss`: a Gaussian whose mean and standard deviation each have a formula."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gam_core import Array, Derivatives, Family, Link, Observations, Start, namespace
from gam_core.lazy import cached_property
from gam_families.base.closed_form import ClosedForm, Pair
from gam_families.base.several import FlooredPrecision, SeveralFamily, above_floor, moments
from gam_families.base.stirling import HALF_LOG_2PI
from gam_families.base.support import number
from gam_families.continuous.gaussian import Gaussian
from gam_families.wrappers.dispersed import Parameters, Varying


@dataclass(frozen=True)
class GaussianLocationScale(ClosedForm, SeveralFamily, Varying):
    """As in mgcv, the second column of a prediction is one over the standard deviation."""

    link: Sequence[str] | None = None
    b: float = 0.01

    name = "gaulss"
    usual_link = "identity"
    link_gives_mean = True
    outputs = ("Mean", "1 / standard deviation")
    choices = (("identity", "log", "inverse", "sqrt"), ("logb",))

    def own_link(self, k: int, name: str) -> Link | None:
        return FlooredPrecision(number(self.b, "b", self.name, -1e-300)) if k else None

    @cached_property
    def base(self) -> Family:  # type: ignore[override]
        return Gaussian(self.links[0])

    def of_base(self, eta: Array, theta: Array) -> Parameters:
        return Parameters(theta, -2 * namespace(eta).log(self.links[1].inverse(eta[1])))

    def second_order(self, obs: Observations, eta: np.ndarray, theta: np.ndarray) -> Derivatives:
        pair, link = self._pair(obs.y, eta)
        return pair.derivatives(obs.weights, link)

    def third_order(
        self, obs: Observations, eta: np.ndarray, theta: np.ndarray, leverage: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        pair, link = self._pair(obs.y, eta)
        return pair.curvature_gradient((0.0, -2 * pair.aa, -2 * pair.a_s, -2 * pair.ss), link, leverage)

    def _pair(self, y: np.ndarray, eta: np.ndarray) -> tuple[Pair, Sequence[np.ndarray]]:
        """s is the log standard deviation."""
        excess, r = np.exp(eta[1]), y - eta[0]
        inverse = 1 / (self.b + excess)
        k, pull = excess * inverse, r * inverse**2
        z, k2 = r * pull, k * self.b * inverse
        loss = z / 2 - np.log(inverse) + HALF_LOG_2PI
        return Pair(loss, -pull, 1 - z, inverse**2, 2 * pull, 2 * z), (k, k2, k2 * (1 - 2 * k))

    def start(self, obs: Observations) -> Start:
        mean, spread = moments(obs.y, obs.weights)
        return self.start_at(mean, 1 / (above_floor(spread, self.b, self.name) or np.nan))

    def initial_eta(self, obs: Observations, start: Start) -> Array | None:
        return self.initial_from(obs.y, start) if self.links[0].name == "identity" else None

    def null_eta(self, obs: Observations, eta: np.ndarray, start: Start) -> np.ndarray:
        return np.vstack([np.full(eta.shape[1], start.eta[0]), eta[1:]])
