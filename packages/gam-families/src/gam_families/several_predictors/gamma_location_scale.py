"""`gammals`: a gamma whose log mean and log scale each have a formula. The variance is `scale * mean^2`."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gam_core import Array, Derivatives, Link, Observations, Start
from gam_core.links import Log
from gam_families.base.classical import power_half_deviance
from gam_families.base.closed_form import ClosedForm, Pair
from gam_families.base.several import LogMeanFamily, Softplus
from gam_families.base.stirling import HALF_LOG_2PI, expand_remainder
from gam_families.base.support import number, require
from gam_families.continuous.gamma import Gamma
from gam_families.wrappers.dispersed import Parameters, Varying


def gamma_moments(y: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """The mean, and a rough scale."""
    mean = float(np.average(y, weights=weights))
    return mean, float(2 * np.average(power_half_deviance(y, np.array(mean), 2), weights=weights))


@dataclass(frozen=True)
class GammaLocationScale(ClosedForm, LogMeanFamily, Varying):
    """A prediction has the mean and the log scale, which the `log` link keeps above `b`."""

    link: Sequence[str] | None = None
    b: float = -7.0

    name = "gammals"
    base = Gamma("log")
    usual_link = "log"
    link_gives_mean = True
    outputs = ("Mean", "Log scale")
    choices = (("identity",), ("log", "identity"))

    def own_link(self, k: int, name: str) -> Link | None:
        """mgcv calls the first link `identity`, because its parameter is the log mean."""
        return Log() if not k else Softplus(number(self.b, "b", self.name)) if name == "log" else None

    def check_response(self, y: np.ndarray) -> None:
        require(y > 0, y, self.name, "positive values", "For exact zeros, use zaga.")

    def of_base(self, eta: Array, theta: Array) -> Parameters:
        return Parameters(theta, self.links[1].inverse(eta[1]))

    def second_order(self, obs: Observations, eta: np.ndarray, theta: np.ndarray) -> Derivatives:
        pair, _, link = self._pair(obs.y, eta, 2)
        return pair.derivatives(obs.weights, link)

    def third_order(
        self, obs: Observations, eta: np.ndarray, theta: np.ndarray, leverage: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        pair, remainders, link = self._pair(obs.y, eta, 3)
        sss = -(pair.ss + 2 * remainders[2] + remainders[3])
        return pair.curvature_gradient((-pair.aa, -pair.aa, pair.a, sss), link, leverage)

    def _pair(
        self, y: np.ndarray, eta: np.ndarray, order: int
    ) -> tuple[Pair, np.ndarray, Sequence[np.ndarray]]:
        """s is the log scale. It also gives Stirling's remainder at the shape."""
        log_scale, *link = self.links[1].inverse_derivatives(eta[1], order)
        shape, mu = np.exp(-log_scale), np.exp(eta[0])
        R, misfit, a = (
            expand_remainder(shape, order),
            shape * power_half_deviance(y, mu, 2),
            shape * (mu - y) / mu,
        )
        loss = misfit + log_scale / 2 + HALF_LOG_2PI + R[0] + np.log(y)
        return Pair(loss, a, 0.5 - R[1] - misfit, shape * y / mu, -a, R[1] + R[2] + misfit), R, link

    def start(self, obs: Observations) -> Start:
        mean, scale = gamma_moments(obs.y, obs.weights)
        return self.start_at(mean, max(np.log(scale), self.b + 1) if scale > 0 else np.nan)
