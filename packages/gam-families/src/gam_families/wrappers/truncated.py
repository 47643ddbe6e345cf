"""A count that cannot be zero. With f for the base family, `P(y) = f(y) / (1 - f(0))`."""

from dataclasses import dataclass

import numpy as np

from gam_core import Array, Covariate, Family, InputError, Observations, Start, namespace
from gam_core.arrays import Number, is_numpy
from gam_core.lazy import cached_property
from gam_core.links import LinkLike
from gam_core.protocols.family.traits import Dispersion
from gam_families.base.support import require
from gam_families.counts.linear_negative_binomial import LinearNegativeBinomial
from gam_families.counts.negative_binomial import QuadraticNegativeBinomial
from gam_families.counts.poisson import Poisson
from gam_families.wrappers.wrapper import Wrapper, at_zero, blank_rows

REJECTION_ROUNDS = 12
MAX_TERMS = 1 << 22
"""Of the probabilities that a draw by inversion holds at once."""
RARELY_POSITIVE = 1e-4


class Truncation(Wrapper):
    """The linear predictor is that of the base. `mean` and predictions are those of the positive counts."""

    @property
    def has_mass_at_zero(self) -> bool:
        return False

    @property
    def dispersion_parameter(self) -> Dispersion | None:
        return self.base.dispersion_parameter

    def describe(self, theta: np.ndarray) -> str:
        return f"truncated {self.base.describe(theta)}"

    def observations(
        self, responses: list[Covariate], weights: np.ndarray, offset: np.ndarray
    ) -> Observations:
        obs = self.base.observations(responses, weights, offset)
        whole = (obs.y >= 1) & (obs.y == np.round(obs.y))
        require(
            whole, obs.y, self.name, "whole numbers from 1", "For a hurdle model of zeros, give a ziformula."
        )
        return obs

    def start(self, obs: Observations) -> Start:
        """That of the counts less 1, which has about the right mean if it is small, and if it is large."""
        return self.base.start(obs._replace(y=obs.y - 1))

    def initial_eta(self, obs: Observations, start: Start) -> Array | None:
        return self.base.initial_eta(obs._replace(y=obs.y - 0.5), start)

    def loss(self, obs: Observations, eta: Array, theta: Array) -> Array:
        xp, log_zero = namespace(eta), self._log_zero(at_zero(self.once_each(obs)[0]), eta, theta)
        return self.base.loss(obs, eta, theta) + obs.weights * xp.log(-xp.expm1(log_zero))

    def _log_zero(self, zero: Observations, eta: Array, theta: Array) -> Array:
        return self.base.normalizer(zero, theta, 0.0) - self.base.loss(zero, eta, theta)

    def normalizer(self, obs: Observations, theta: Array, log_scale: Number) -> Array:
        return self.base.normalizer(obs, theta, log_scale)

    def normalizer_derivatives(
        self, obs: Observations, theta: Array, log_scale: Number
    ) -> tuple[float, Array, Array]:
        return self.base.normalizer_derivatives(obs, theta, log_scale)

    def _positive(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """`1 - f(0)`. Numbers go through `log_density`, which gives a family written in JAX all its
        digits."""
        zero = blank_rows(eta)
        log_zero = (
            self.base.log_density(zero, eta, theta, 1.0)
            if is_numpy(eta)
            else self._log_zero(zero, eta, theta)
        )
        return np.maximum(-np.expm1(log_zero), 1e-300)

    def mean(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return np.maximum(self.base.mean(eta, theta) / self._positive(eta, theta), 1.0)

    def variance(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        mean, whole = self.mean(eta, theta), self.base.mean(eta, theta)
        return mean * np.maximum(self.base.variance(eta, theta) / whole + whole - mean, 1e-16)

    def cdf(self, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float) -> tuple[Array, Array]:
        positive = self._positive(eta, theta)
        lower, upper = (np.clip(1 - (1 - p) / positive, 0, 1) for p in self.base.cdf(obs, eta, theta, scale))
        return np.where(obs.y > 1, lower, 0.0), np.where(obs.y > 0, upper, 0.0)

    def draw(
        self, rng: np.random.Generator, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float
    ) -> np.ndarray:
        """The base draws until it gets no zero. Where that is rare, the probabilities are added up
        instead."""
        y, positive = np.zeros(eta.shape[1]), self._positive(eta, theta)
        for _ in range(REJECTION_ROUNDS):
            rows = np.flatnonzero((y == 0) & (positive > 0.1))
            y[rows] = self.base.draw(
                rng, blank_rows(eta[:, rows]), eta[:, rows], theta_at(theta, rows), scale
            )
        rows, first = np.flatnonzero(y == 0), 1
        left = rng.random(len(rows)) * positive[rows]
        while len(rows):
            counts = np.arange(first, first + min(first, max(MAX_TERMS // len(rows), 1)), dtype=float)
            each = rows.repeat(len(counts))
            some = blank_rows(eta[:, each])._replace(y=np.tile(counts, len(rows)))
            chances = np.exp(self.base.log_density(some, eta[:, each], theta_at(theta, each), 1.0))
            totals = chances.reshape(len(rows), -1).cumsum(axis=1)
            y[rows] = first + (totals[:, :-1] < left[:, None]).sum(axis=1)
            further = (totals[:, -1] < left) & (totals[:, -1] > 1e-14 * positive[rows])
            rows, left, first = rows[further], (left - totals[:, -1])[further], first + len(counts)
        return y

    def limit_reached(self, obs: Observations, eta: np.ndarray, theta: np.ndarray) -> str | None:
        if self._positive(eta, theta).mean() < RARELY_POSITIVE and (obs.y > 1).any():
            return (
                "The positive counts vary more than a truncated negative binomial can, so its mean and its "
                "size run to zero together, and the intercept means nothing. Predictions and the other "
                "effects stand. The fit is that of the logarithmic series distribution."
            )
        return self.base.limit_reached(obs, eta, theta)

    def at_boundary(self, obs: Observations, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return self.mean(eta, theta) - 1 < 1e-7


def theta_at(theta: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """It may have a column for each row."""
    return theta[:, rows] if np.ndim(theta) > 1 else theta


@dataclass(frozen=True)
class Truncated(Truncation):
    """`truncated(family)`, for any family of counts."""

    base: Family

    name = "truncated"

    def __post_init__(self) -> None:
        self.check_base("Truncation")
        if (
            not (self.base.discrete and self.base.has_mass_at_zero)
            or self.base.has_trials
            or self.base.has_scale
        ):
            raise InputError(
                f"truncated is for counts from zero with no limit, not for the {self.base.name} family."
            )


@dataclass(frozen=True)
class TruncatedPoisson(Truncation):
    link: LinkLike = "log"

    name = "truncated_poisson"
    wraps = theta_is_orthogonal = False
    untruncated = Poisson

    def __post_init__(self) -> None:
        object.__setattr__(self, "link", self.untruncated(link=self.link).link)

    @cached_property
    def base(self) -> Family:  # type: ignore[override]
        return self.untruncated(link=self.link)


@dataclass(frozen=True)
class TruncatedQuadratic(TruncatedPoisson):
    name = "truncated_nbinom2"
    untruncated = QuadraticNegativeBinomial  # type: ignore[assignment]


@dataclass(frozen=True)
class TruncatedLinear(TruncatedPoisson):
    name = "truncated_nbinom1"
    untruncated = LinearNegativeBinomial  # type: ignore[assignment]
