"""`twlss`: a Tweedie whose mean, power and scale each have a formula."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gam_core import Array, Family, Link, Observations, Start
from gam_core.lazy import cached_property
from gam_families.base.several import LogMeanFamily, moments
from gam_families.base.support import number, require
from gam_families.continuous.tweedie import Tweedie
from gam_families.wrappers.dispersed import Parameters, Varying


@dataclass(frozen=True)
class TweedieLocationScale(LogMeanFamily, Varying):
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

    @cached_property
    def base(self) -> Family:  # type: ignore[override]
        return Tweedie(a=self.a, b=self.b)

    def of_base(self, eta: Array, theta: Array) -> Parameters:
        return Parameters(eta[1:2], eta[2])

    def check_response(self, y: np.ndarray) -> None:
        require(y >= 0, y, self.name, "values from 0")

    def start(self, obs: Observations) -> Start:
        mean, spread = moments(obs.y, obs.weights)
        with np.errstate(all="ignore"):
            return self.start_at(
                mean, 0.0, np.log(spread**2 / np.float64(mean) ** ((self.a + self.b) / 2) / 2)
            )
