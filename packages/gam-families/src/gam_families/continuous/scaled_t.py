"""The scaled t family, for heavy tails: `(y - mu) / sigma` has nu degrees of freedom."""

from dataclasses import dataclass

import numpy as np

from gam_core import Array, Derivatives, InputError, Observations, namespace
from gam_core.arrays import Number, special
from gam_core.links import LinkLike
from gam_core.protocols.family import Dispersion
from gam_families.base.closed_form import ClosedForm, one_predictor
from gam_families.base.single import ExtendedFamily
from gam_families.base.stirling import HALF_LOG_2PI, remainder
from gam_families.base.support import number


@dataclass(frozen=True)
class ScaledT(ClosedForm, ExtendedFamily):
    """`scat()`. `theta` is (nu, sigma), and nu stays above `min_df`."""

    link: LinkLike = "identity"
    min_df: float = 3.0

    name = "scat"
    usual_link = "identity"
    valid_links = ("identity", "log", "inverse")

    def __post_init__(self) -> None:
        number(self.min_df, "min.df", self.name, -1e-300)
        if self.theta is not None and 0 < abs(np.ravel(self.theta)[0]) <= self.min_df:
            object.__setattr__(self, "min_df", 0.9 * abs(float(np.ravel(self.theta)[0])))
        super().__post_init__()

    @property
    def size(self) -> int:
        return 2

    @property
    def fisher_differs(self) -> bool:
        return True

    def to_working(self, natural: np.ndarray) -> np.ndarray:
        return np.log(natural - [self.min_df, 0])

    def natural_theta(self, theta: Array) -> Array:
        xp = namespace(working := self.working(theta))
        return xp.stack([xp.exp(working[0]) + self.min_df, xp.exp(working[1])])

    @property
    def dispersion_parameter(self) -> Dispersion | None:
        return Dispersion(1) if self.n_theta else None

    def guess_theta(self, obs: Observations) -> np.ndarray:
        gaps = np.abs(obs.y - np.median(obs.y))[obs.weights > 0]
        if not gaps.any():
            raise InputError("The response is constant, so the scat family cannot estimate its spread.")
        return np.log([3.0, 1.2 * (np.median(gaps) or gaps.mean())])

    def rough_mean(self, obs: Observations, mean: Array) -> Array:
        return obs.y if self.links[0].name == "identity" else (obs.y + mean) / 2

    def loss(self, obs: Observations, eta: Array, theta: Array) -> Array:
        nu, sigma = self.natural_theta(theta)
        z = (obs.y - self.links[0].inverse(eta[0])) / sigma
        return obs.weights * (nu + 1) / 2 * namespace(z).log1p(z * z / nu)

    def second_order(self, obs: Observations, eta: np.ndarray, theta: np.ndarray) -> Derivatives:
        w, (r, inverse, s, half, in_half, in_spread) = obs.weights, self._parts(obs, eta, theta)
        f, slope = np.log1p(s / (inverse * self._spread(theta))), -2 * r * inverse
        total, first, second = w.dot(f), -w.dot(s), w.dot(s * (1 - s))
        across = first * np.outer(in_half, in_spread)
        hessian = across + across.T + half * second * np.outer(in_spread, in_spread)
        hessian[0, 0] += in_half[0] * total + half * first * in_spread[0] * (1 - in_spread[0])
        return one_predictor(
            w,
            (half * f, half * slope, 2 * half * (1 - 2 * s) * inverse),
            slope * (in_half[:, None] - half * in_spread[:, None] * (1 - s)),
            in_half * total + half * first * in_spread,
            hessian,
        )

    def third_order(
        self, obs: Observations, eta: np.ndarray, theta: np.ndarray, leverage: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        r, inverse, s, half, in_half, in_spread = self._parts(obs, eta, theta)
        h = 2 * leverage[0, 0] * inverse
        in_theta = in_half * h.dot(1 - 2 * s) + half * in_spread * h.dot((1 - s) * (4 * s - 1))
        return (2 * half * h * r * (3 - 4 * s) * inverse)[None], in_theta

    def _spread(self, theta: np.ndarray) -> np.ndarray:
        nu, sigma = self.natural_theta(theta)
        return nu * sigma**2

    def _parts(self, obs: Observations, eta: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, ...]:
        """With `D = spread + r^2`: r, `1/D`, `r^2/D`, `(nu + 1)/2`; and the slopes of that and log spread."""
        nu, r, excess = self.natural_theta(theta)[0], obs.y - eta[0], np.exp(self.working(theta)[0])
        inverse = 1 / (self._spread(theta) + r * r)
        return (
            r,
            inverse,
            r * r * inverse,
            (nu + 1) / 2,
            np.array([excess / 2, 0]),
            np.array([excess / nu, 2]),
        )

    def normalizer(self, obs: Observations, theta: Array, log_scale: Number) -> Array:
        nu, sigma = self.natural_theta(theta)
        xp = namespace(nu)
        gammas = nu / 2 * xp.log1p(1 / nu) - 0.5 + remainder((nu + 1) / 2) - remainder(nu / 2)
        return obs.weights * (gammas - HALF_LOG_2PI - xp.log(sigma))

    def expected_information(self, obs: Observations, eta: Array, theta: Array) -> Array:
        nu, sigma = self.natural_theta(theta)
        slope = self.links[0].inverse_derivatives(eta[0], 1)[1]
        return (obs.weights * (slope / sigma) ** 2 * (nu + 1) / (nu + 3))[None, None]

    def variance(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        nu, sigma = self.natural_theta(theta)
        return np.where(nu > 2, sigma**2 * nu / np.abs(nu - 2), np.inf) + np.zeros(eta.shape[1])

    def cdf(self, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float) -> tuple[Array, Array]:
        nu, sigma = self.natural_theta(theta)
        return (special(eta).stdtr(nu, (obs.y - self.mean(eta, theta)) / sigma),) * 2

    def draw(
        self, rng: np.random.Generator, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float
    ) -> np.ndarray:
        nu, sigma = self.natural_theta(theta)
        return self.mean(eta, theta) + sigma * rng.standard_t(nu, eta.shape[1])


@dataclass(frozen=True)
class StudentT(ScaledT):
    """`t_family()`: as in glmmTMB, nu may be as low as it likes."""

    min_df: float = 0.0

    name = "t_family"

    def limit_reached(self, obs: Observations, eta: np.ndarray, theta: np.ndarray) -> str | None:
        if not len(theta) or self.natural_theta(theta)[0] < 1e3:
            return None
        return (
            "The tails are no heavier than a normal's, so the degrees of freedom have no finite estimate. "
            "The "
            "fit is that of the gaussian family."
        )
