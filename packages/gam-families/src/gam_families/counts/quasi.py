"""Quasi-likelihoods: a variance function and a scale, but no distribution.

REML and ML use the extended quasi-likelihood of Nelder and Pregibon (1987, Biometrika 74).
"""

from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from gam_core import Array, InputError, Observations, namespace
from gam_core.arrays import Number
from gam_core.errors import suggest
from gam_core.links import LinkLike
from gam_families.base.classical import ClassicalFamily, power_half_deviance, power_variance
from gam_families.base.support import require
from gam_families.counts.binomial import Binomial
from gam_families.counts.poisson import Poisson

POWERS = {"constant": 0, "mu": 1, "mu^2": 2, "mu^3": 3}
PROPORTION = "mu(1-mu)"


class QuasiLikelihood(ClassicalFamily):
    """What takes the place of a distribution."""

    @property
    def has_likelihood(self) -> bool:
        return False

    @property
    def has_scale(self) -> bool:
        return True

    def normalizer(self, obs: Observations, theta: Array, log_scale: Number) -> Array:
        return (namespace(obs.weights).log(obs.weights) - log_scale) / 2

    def log_density(self, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float) -> np.ndarray:
        return np.full(len(obs.weights), np.nan)

    def cdf(self, *arguments: object, **named: object) -> NoReturn:
        raise InputError(
            f"The {self.name} family has no distribution to draw from or to take quantiles of. Try nb, "
            "tw or betar."
        )

    draw = cdf


@dataclass(frozen=True)
class QuasiPoisson(QuasiLikelihood, Poisson):
    name = "quasipoisson"


@dataclass(frozen=True)
class QuasiBinomial(QuasiLikelihood, Binomial):
    name = "quasibinomial"


@dataclass(frozen=True, init=False)
class Quasi(QuasiLikelihood):
    """`quasi(link, variance)`, with the variance `constant`, `mu`, `mu^2`, `mu^3` or `mu(1-mu)`."""

    link: LinkLike
    law: str

    name = "quasi"

    def __init__(self, link: LinkLike = "identity", variance: str = "constant") -> None:
        law = str(variance).replace(" ", "")
        if law not in (*POWERS, PROPORTION):
            raise InputError(
                f"The quasi family has no variance {variance!r}. {suggest(law, (*POWERS, PROPORTION))}"
            )
        object.__setattr__(self, "link", link)
        object.__setattr__(self, "law", law)
        self.__post_init__()

    def describe(self, theta: np.ndarray) -> str:
        return f"quasi(variance={self.law})"

    def check_response(self, y: np.ndarray) -> None:
        if self.law == PROPORTION:
            require((y >= 0) & (y <= 1), y, self.name, "values from 0 to 1 for this variance")
        elif self.law != "constant":
            require(
                y > 0 if self.law == "mu^3" else y >= 0, y, self.name, "positive values for this variance"
            )

    def rough_mean(self, obs: Observations, mean: Array) -> Array:
        return obs.y if self.law == "constant" else 0.9 * obs.y + 0.1 * mean

    def variance_function(self, mu: Array, eta: Array) -> tuple[Number, Number, Number]:
        return (
            (mu * (1 - mu), 1 - 2 * mu, -2.0)
            if self.law == PROPORTION
            else power_variance(mu, POWERS[self.law])
        )

    def half_deviance(self, y: Array, mu: Array, eta: Array) -> Array:
        if self.law == PROPORTION:
            return power_half_deviance(y, mu, 1) + power_half_deviance(1 - y, 1 - mu, 1)
        return power_half_deviance(y, mu, POWERS[self.law])
