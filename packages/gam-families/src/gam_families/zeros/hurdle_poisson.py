"""`ziplss`: a hurdle Poisson, with formulas for the log rate and the complementary log-log of presence."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gam_core import Array, Observations, Start, namespace
from gam_core.protocols.family import Part
from gam_families.base.several import SeveralFamily
from gam_families.base.support import require_counts
from gam_families.counts.poisson import VANISHING
from gam_families.wrappers.truncated import TruncatedPoisson
from gam_families.wrappers.zero_inflated import ExtraZeros
from gam_families.zeros import hurdle


@dataclass(frozen=True)
class HurdlePoisson(SeveralFamily, ExtraZeros):
    """A prediction on the response scale is the expected count."""

    link: Sequence[str] | None = None

    name = "ziplss"
    base = TruncatedPoisson()
    choices = (("identity",), ("identity",))

    def check_response(self, y: np.ndarray) -> None:
        require_counts(y, self.name)

    def log_chances(self, x: Array) -> tuple[Array, Array]:
        return -namespace(x).exp(namespace(x).minimum(x, 700.0)), hurdle.log_positive(x)

    def part(self, name: str) -> Part:
        return Part((1,), lambda eta, _: np.exp(-np.exp(eta[0]))) if name == "zprob" else super().part(name)

    def start(self, obs: Observations) -> Start:
        return self.start_at(*hurdle.starting_values(obs.y, obs.weights))

    def initial_eta(self, obs: Observations, start: Start) -> Array | None:
        xp = namespace(obs.y)
        return self.initial_from(xp.log((obs.y + xp.exp(start.eta[0])) / 2), start)

    def null_eta(self, obs: Observations, eta: np.ndarray, start: Start) -> np.ndarray:
        return start.eta[:, None] + 0 * eta

    def predict(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return self.mean(eta, theta)

    def predict_jacobian(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return np.array([hurdle.mean_slopes(*eta)])

    def at_boundary(self, obs: Observations, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return eta[1] < np.log(VANISHING)
