"""Tweedie families, with variance `scale * mu^p` for 1 < p < 2: a Poisson sum of gamma amounts."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gam_core import Array, Derivatives, Family, Observations, namespace
from gam_core.arrays import Number, is_numpy, special
from gam_core.links import LinkLike
from gam_families.base.classical import ClassicalFamily, if_positive, power_variance, scale_per_row
from gam_families.base.closed_form import ClosedForm, one_predictor
from gam_families.base.single import ExtendedFamily, SingleFamily
from gam_families.base.support import number, require
from gam_families.continuous import tweedie_series


def tweedie_half_deviance(y: Array, mu: Array, p: Array) -> Array:
    xp = namespace(y, mu, p)
    log_ratio = xp.log(xp.where(y > 0, y, mu) / mu)
    above = y / mu * xp.expm1((1 - p) * log_ratio) / (1 - p) - xp.expm1((2 - p) * log_ratio) / (2 - p)
    return if_positive(mu, xp.exp((2 - p) * xp.log(mu)) * xp.where(y > 0, above, 1 / (2 - p)))


def _terms(y: np.ndarray, log_mu: np.ndarray, p: Number) -> tuple[np.ndarray, np.ndarray]:
    """`y mu^(1-p)` and `mu^(2-p)`."""
    return y * np.exp((1 - p) * log_mu), np.exp((2 - p) * log_mu)


def _growth(log_ratio: np.ndarray, c: Number, positive: np.ndarray) -> tuple[np.ndarray, ...]:
    """`((y/mu)^c - 1)/c`, and its first two derivatives in c."""
    gain = np.expm1(c * log_ratio) - ~positive
    slope = log_ratio * (1 + gain)
    first = (slope - gain / c) / c
    return gain / c, first, (log_ratio * slope - 2 * first) / c


class Compound(NamedTuple):
    """The Poisson rate, and the shape and scale of each gamma amount."""

    rate: np.ndarray
    shape: Number
    size: np.ndarray

    @classmethod
    def of(cls, mu: np.ndarray, p: Number, scale: np.ndarray) -> "Compound":
        return cls(mu ** (2 - p) / (scale * (2 - p)), (2 - p) / (p - 1), scale * (p - 1) * mu ** (p - 1))

    def cdf(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (rate, shape, size), functions, sd = self, special(y), np.sqrt(self.rate)
        stride = np.maximum(np.floor(sd / np.sqrt(1 + shape) / 2), 1)
        first, total = np.maximum(np.floor(rate - 9 * sd), 1), np.exp(-rate)
        for step in range(int(((18 * sd + 20) / stride).max())):
            j = first + step * stride
            chance = np.exp(j * np.log(rate) - rate - functions.gammaln(j + 1))
            total = total + stride * chance * functions.gammainc(j * shape, y / size)
        return np.where(y > 0, total, 0.0), total

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        return rng.gamma(rng.poisson(self.rate) * self.shape, self.size)


class _Distribution(SingleFamily):
    valid_links = ("log", "identity", "sqrt", "inverse")

    def power(self, theta: Array) -> Array:
        raise NotImplementedError

    @property
    def has_scale(self) -> bool:
        return True

    @property
    def has_mass_at_zero(self) -> bool:
        return True

    def describe(self, theta: np.ndarray) -> str:
        return f"Tweedie(p={self.power(theta):.4g})"

    def natural_theta(self, theta: np.ndarray) -> np.ndarray:
        return np.array([self.power(theta)])

    def check_response(self, y: np.ndarray) -> None:
        require(y >= 0, y, self.name, "values from 0")

    def rough_mean(self, obs: Observations, mean: Array) -> Array:
        return 0.8 * obs.y + 0.2 * mean

    def normalizer(self, obs: Observations, theta: Array, log_scale: Number) -> Array:
        return obs.weights * tweedie_series.saturated(obs.y, self.power(theta), log_scale)

    def power_slopes(self, theta: Array) -> tuple[float, float]:
        """The first two derivatives of the power in theta."""
        return 0.0, 0.0

    def normalizer_derivatives(
        self, obs: Observations, theta: Array, log_scale: Number
    ) -> tuple[float, Array, Array]:
        if not is_numpy(obs.y, theta, log_scale):
            return Family.normalizer_derivatives(self, obs, theta, log_scale)
        value, gradient, hessian = tweedie_series.saturated_derivatives(
            obs.y, obs.weights, float(self.power(theta)), float(log_scale)
        )
        (slope, bend), first = self.power_slopes(theta), 1 - self.n_theta
        hessian = hessian * np.outer([slope, 1], [slope, 1]) + np.diag([bend * gradient[0], 0])
        return value, (gradient * [slope, 1])[first:], hessian[first:, first:]

    log_density = ClassicalFamily.log_density

    def cdf(self, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float) -> tuple[Array, Array]:
        return Compound.of(self.mean(eta, theta), self.power(theta), scale_per_row(obs, scale)).cdf(obs.y)

    def draw(
        self, rng: np.random.Generator, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float
    ) -> np.ndarray:
        return Compound.of(self.mean(eta, theta), self.power(theta), scale_per_row(obs, scale)).draw(rng)


@dataclass(frozen=True)
class Tweedie(ClosedForm, _Distribution, ExtendedFamily):
    """`tw()`: p is estimated between `a` and `b`."""

    link: LinkLike = "log"
    a: float = 1.01
    b: float = 1.99

    name = "tw"
    usual_link = "log"

    def __post_init__(self) -> None:
        number(self.b, "b", self.name, number(self.a, "a", self.name, 1, 2), 2)
        super().__post_init__()

    @property
    def fisher_differs(self) -> bool:
        return True

    def to_working(self, natural: np.ndarray) -> np.ndarray:
        return np.log((natural - self.a) / (self.b - natural))

    def power(self, theta: Array) -> Array:
        return self.a + (self.b - self.a) * special(working := self.working(theta)).expit(working[0])

    def power_slopes(self, theta: Array) -> tuple[float, float]:
        share = (self.power(theta) - self.a) / (self.b - self.a)
        slope = (self.b - self.a) * share * (1 - share)
        return slope, slope * (1 - 2 * share)

    def loss(self, obs: Observations, eta: Array, theta: Array) -> Array:
        return obs.weights * tweedie_half_deviance(obs.y, self.links[0].inverse(eta[0]), self.power(theta))

    def second_order(self, obs: Observations, eta: np.ndarray, theta: np.ndarray) -> Derivatives:
        w, x, p, positive = obs.weights, eta[0], self.power(theta), obs.y > 0
        A, B = _terms(obs.y, x, p)
        log_ratio = (np.log(obs.y + ~positive) - x) * positive
        above, below = _growth(log_ratio, 1 - p, positive), _growth(log_ratio, 2 - p, positive)
        loss, first, second = (A * a - B * b for a, b in zip(above, below))
        in_p, (slope, bend) = -w.dot(x * loss + first), self.power_slopes(theta)
        twice = w.dot(x * (x * loss + 2 * first) + second)
        in_eta = loss, B - A, (2 - p) * B - (1 - p) * A
        return one_predictor(w, in_eta, [slope * x * (A - B)], slope * in_p, slope**2 * twice + bend * in_p)

    def third_order(
        self, obs: Observations, eta: np.ndarray, theta: np.ndarray, leverage: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        p = self.power(theta)
        A, B = _terms(obs.y, eta[0], p)
        in_p = leverage[0].dot(A - B - eta[0] * ((2 - p) * B - (1 - p) * A))
        return leverage[0] * ((2 - p) ** 2 * B - (1 - p) ** 2 * A), self.power_slopes(theta)[0] * in_p

    def variance(self, eta: Array, theta: Array) -> Array:
        return self.links[0].inverse(eta[0]) ** self.power(theta)

    def expected_information(self, obs: Observations, eta: Array, theta: Array) -> Array:
        slope = self.links[0].inverse_derivatives(eta[0], 1)[1]
        return (obs.weights * slope**2 / (self.variance(eta, theta) + 1e-300))[None, None]


@dataclass(frozen=True)
class FixedTweedie(_Distribution, ClassicalFamily):
    """`Tweedie(p)`: p is known."""

    p: Any = None
    link: LinkLike = "log"

    name = "Tweedie"

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "p", number(self.p, "p (or use tw() to estimate it)", self.name, 1, 2))

    def power(self, theta: Array) -> Array:
        return self.p

    def variance_function(self, mu: Array, eta: Array) -> tuple[Number, Number, Number]:
        return power_variance(mu, self.p)

    def half_deviance(self, y: Array, mu: Array, eta: Array) -> Array:
        return tweedie_half_deviance(y, mu, self.p)


def tweedie(p: float | str | None = None, link: LinkLike = "log") -> Tweedie | FixedTweedie:
    """glmmTMB's name for `tw`. A family's name has any letter case, so with a power it is mgcv's
    `Tweedie`."""
    if isinstance(p, str) and link == "log":
        return Tweedie(link=p)
    return Tweedie(link=link) if p is None else FixedTweedie(p, link)
