"""A family whose scale, or one of whose extra parameters, differs from row to row."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from gam_core import Array, Family, InputError, Link, Observations, Start, namespace
from gam_core.arrays import Number
from gam_core.links import Log
from gam_core.protocols.family import Part
from gam_core.protocols.family.traits import Dispersion
from gam_families.wrappers.wrapper import Wrapper, wall

FLAT = 1e-5
"""A dispersion is at its limit where doubling it changes the variance by less than this share."""


class Parameters(NamedTuple):
    """Those of the base. `theta` has a column for each row, if any of it varies."""

    theta: Array
    log_scale: Number = 0.0


class Varying(Wrapper):
    """The first predictor is that of the base. A subclass turns the others into its `Parameters`."""

    @abstractmethod
    def of_base(self, eta: Array, theta: Array) -> Parameters: ...

    @property
    def link_gives_mean(self) -> bool:  # type: ignore[override]
        return self.base.link_gives_mean

    @property
    def has_mass_at_zero(self) -> bool:
        return self.base.has_mass_at_zero

    def loss(self, obs: Observations, eta: Array, theta: Array) -> Array:
        (each, counts), (own, log_scale) = self.once_each(obs), self.of_base(eta, theta)
        misfit = self.base.loss(each, eta[:1], own) * namespace(eta).exp(-log_scale)
        return counts * (misfit - self.base.normalizer(each, own, log_scale))

    def deviance(self, obs: Observations, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        if not self.base.defines("deviance"):
            return self.deviance_by_search(obs, eta, theta)
        own, log_scale = self.of_base(eta, theta)
        return self.base.deviance(obs, eta[:1], own) * np.exp(-log_scale)

    def mean(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return self.base.mean(eta[:1], self.of_base(eta, theta).theta)

    def variance(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        own, log_scale = self.of_base(eta, theta)
        return self.base.variance(eta[:1], own) * np.exp(log_scale)

    def row_variance(self, obs: Observations, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        own, log_scale = self.of_base(eta, theta)
        return self.base.row_variance(obs, eta[:1], own) * np.exp(log_scale)

    def cdf(self, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float) -> tuple[Array, Array]:
        own, log_scale = self.of_base(eta, theta)
        return self.base.cdf(self.once_each(obs)[0], eta[:1], own, cast(float, np.exp(log_scale)))

    def draw(
        self, rng: np.random.Generator, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float
    ) -> np.ndarray:
        own, log_scale = self.of_base(eta, theta)
        return self.base.draw(rng, self.once_each(obs)[0], eta[:1], own, cast(float, np.exp(log_scale)))

    def at_boundary(self, obs: Observations, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return self.base.at_boundary(obs, eta[:1], self.of_base(eta, theta).theta)

    def part(self, name: str) -> Part:
        if name == "conditional" and self.base.link_gives_mean and not self.base.defines("mean"):
            return Part.through(self.links[0], 0)
        return super().part(name)

    def first_log_scale(self, obs: Observations, start: Start) -> float:
        """That of the base at its own start."""
        each, counts = self.once_each(obs)
        deviances = self.base.deviance(each, start.eta[:, None] + 0 * obs.offset[:1], start.theta)
        scale = np.average(deviances, weights=counts)
        if not scale > 0:
            raise InputError("The response is constant, so it has no dispersion to estimate.")
        return float(np.log(scale))


@dataclass(frozen=True)
class Dispersed(Varying):
    """`dispformula`: the second formula is for the log of the base's dispersion, as glmmTMB defines that."""

    base: Family

    name = "dispersed"
    formula_prefixes = ("disp",)

    def __post_init__(self) -> None:
        self.check_base("dispformula")
        if self.base.dispersion_parameter is None:
            raise InputError(
                f"The {self.base.name} family has no dispersion to estimate, so it takes no dispformula. "
                "For counts use nbinom2, and for successes betabinomial."
            )

    @property
    def _dispersion(self) -> Dispersion:
        assert self.base.dispersion_parameter is not None
        return self.base.dispersion_parameter

    @property
    def links(self) -> tuple[Link, ...]:
        return (*self.base.links, Log())

    @property
    def n_theta(self) -> int:
        return self.base.n_theta - (self._dispersion.position is not None)

    @property
    def has_r_squared(self) -> bool:
        return True

    def of_base(self, eta: Array, theta: Array) -> Parameters:
        index, working = self._dispersion.position, self._dispersion.power * eta[1]
        if index is None:
            return Parameters(theta, working)
        others = [theta[j] + 0 * working for j in range(self.n_theta)]
        return Parameters(namespace(eta).stack([*others[:index], working, *others[index:]]))

    def loss(self, obs: Observations, eta: Array, theta: Array) -> Array:
        loss = super().loss(obs, eta, theta)
        return loss + self.once_each(obs)[1] * wall(eta[1]) if self._dispersion.limit else loss

    def natural_theta(self, theta: np.ndarray) -> np.ndarray:
        if (index := self._dispersion.position) is None:
            return self.base.natural_theta(theta)
        return np.delete(self.base.natural_theta(np.insert(theta, index, 0.0)), index)

    def describe(self, theta: np.ndarray) -> str:
        others = ", ".join(f"{value:.4g}" for value in self.natural_theta(theta))
        return f"{self.base.name}{f'({others})' if others else ''} with varying dispersion"

    def start(self, obs: Observations) -> Start:
        start, (index, power, *_) = self.base.start(obs), self._dispersion
        if index is None:
            return Start(np.append(start.eta, self.first_log_scale(obs, start) / power), start.theta)
        return Start(np.append(start.eta, start.theta[index] / power), np.delete(start.theta, index))

    def initial_eta(self, obs: Observations, start: Start) -> Array | None:
        first = self.base.initial_eta(obs, Start(start.eta[:1], self._theta_at(start.eta, start.theta)))
        return None if first is None else namespace(first).stack([first[0], start.eta[1] + 0 * first[0]])

    def _theta_at(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """That of the base, at the predictors of one row."""
        own = self.of_base(eta[:, None], theta).theta
        return own[:, 0] if own.ndim > 1 else own

    def predict(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return self.mean(eta, theta)

    def predict_jacobian(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return self.differenced_jacobian(eta, theta)

    def part(self, name: str) -> Part:
        if name != "disp":
            return super().part(name)
        power = self._dispersion.reported
        return Part((1,), lambda eta, _: np.exp(power * eta[0]), Log() if power == 1 else None)

    def limit_reached(self, obs: Observations, eta: np.ndarray, theta: np.ndarray) -> str | None:
        if not self._dispersion.limit:
            return self.base.limit_reached(obs, eta[:1], self._theta_at(eta.mean(axis=1), theta))
        here, there = (self.row_variance(obs, eta + [[0.0], [move]], theta) for move in (0, np.log(2)))
        informative = (obs.weights > 0) & (obs.own > 1 if self.has_trials else True)
        flat = (np.abs(there / here - 1) < FLAT)[informative]
        if flat.all():
            return (
                "The dispersion has run to its limit, so its coefficients mean nothing. The fit is that of "
                "the "
                f"{self._dispersion.limit} family, with no dispformula."
            )
        if flat.mean() > 0.01 and np.abs(eta[1][informative][flat]).mean() > 8:
            return (
                f"For {flat.mean():.0%} of the rows the dispersion has run to its limit, where the family is "
                f"{self._dispersion.limit}. Some disp. coefficients may have no finite estimate, and then "
                "their "
                "tests mislead. Predictions stand. Try a dispformula with fewer terms."
            )
        return None


@dataclass(frozen=True)
class WithScale(Varying):
    """The log of the base's scale as its last theta. A mixture's loss is not divided by a scale."""

    base: Family

    name = "with_scale"

    @property
    def n_theta(self) -> int:
        return self.base.n_theta + 1

    def of_base(self, eta: Array, theta: Array) -> Parameters:
        return Parameters(theta[:-1], theta[-1])

    def natural_theta(self, theta: np.ndarray) -> np.ndarray:
        """The last is the dispersion, as glmmTMB's `sigma` gives it."""
        rule = self.base.dispersion_parameter or Dispersion(None)
        return np.append(self.base.natural_theta(theta[:-1]), np.exp(theta[-1] * rule.reported / rule.power))

    def describe(self, theta: np.ndarray) -> str:
        return f"{self.base.describe(theta[:-1])} with dispersion {self.natural_theta(theta)[-1]:.4g}"

    def start(self, obs: Observations) -> Start:
        start = self.base.start(obs)
        return Start(start.eta, np.append(start.theta, self.first_log_scale(obs, start)))

    def initial_eta(self, obs: Observations, start: Start) -> Array | None:
        return self.base.initial_eta(obs, Start(start.eta, start.theta[:-1]))

    def part(self, name: str) -> Part:
        if name != "disp":
            return super().part(name)
        return Part((0,), lambda eta, theta: self.natural_theta(theta)[-1] + 0 * eta[0], None, linked=False)
