"""`zaga`: exact zeros, and otherwise a gamma (Rigby et al. 2019, the ZAGA of GAMLSS)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gam_core import Family, InputError, Observations, Start
from gam_core.lazy import cached_property
from gam_core.protocols.family import Dispersion
from gam_families.base.several import SeveralFamily
from gam_families.base.support import require
from gam_families.continuous.gamma import Gamma
from gam_families.counts.poisson import VANISHING
from gam_families.several_predictors.gamma_location_scale import gamma_moments
from gam_families.wrappers.dispersed import Dispersed
from gam_families.wrappers.zero_inflated import ExtraZeros


@dataclass(frozen=True)
class _ByVariation(Gamma):
    @property
    def dispersion_parameter(self) -> Dispersion:
        """The coefficient of variation, whose square is the scale."""
        return Dispersion(None, power=2.0)


@dataclass(frozen=True)
class ZeroAdjustedGamma(SeveralFamily, ExtraZeros):
    """The formulas are for the mean of positive values, their coefficient of variation, and P(y = 0)."""

    link: Sequence[str] | None = None

    name = "zaga"
    zero_row = 2
    outputs = ("Mean of positive values", "Coefficient of variation", "Probability of zero")
    choices = (("log", "identity", "inverse"), ("log",), ("logit", "probit", "cloglog", "cauchit"))

    def check_response(self, y: np.ndarray) -> None:
        require(y >= 0, y, self.name, "values from 0")

    @cached_property
    def base(self) -> Family:  # type: ignore[override]
        return Dispersed(_ByVariation(self.links[0]))

    def start(self, obs: Observations) -> Start:
        positive = obs.weights * (obs.y > 0)
        if not 0 < positive.sum() < obs.weights.sum():
            raise InputError(
                "The zaga family needs both zeros and positive values. Without zeros, use gammals."
            )
        mean, scale = gamma_moments(np.where(obs.y > 0, obs.y, 1.0), positive)
        return self.start_at(mean, np.sqrt(scale), 1 - positive.sum() / obs.weights.sum())

    def null_eta(self, obs: Observations, eta: np.ndarray, start: Start) -> np.ndarray:
        return np.vstack([0 * eta[0] + start.eta[0], eta[1], 0 * eta[2] + start.eta[2]])

    def at_boundary(self, obs: Observations, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return self.links[2].inverse(eta[2]) * self.links[2].complement(eta[2]) < VANISHING
