"""The extended log-F loss (Fasiolo, Wood, Zaffran, Nedellec and Goude 2021, JASA 116).

For the quantile q, a residual r has the loss `((q - 1) r + h log(1 + exp(r / h))) / sigma`. That is the
pinball loss, with its corner rounded over a width h. One over sigma is the learning rate. A row's `extra`,
if it has one, multiplies both h and sigma.
"""

import math
from dataclasses import dataclass, replace
from numbers import Real
from typing import cast

import numpy as np

from gam_core import Array, Derivatives, Family, InputError, Link, Observations, Start, namespace, registry
from gam_core.arrays import Number, expit
from gam_core.engine.estimate import Estimate
from gam_core.engine.tuning import SelfTuning, Trial, Tuned
from gam_core.links import LinkLike, resolve_link
from gam_core.problem import Problem
from gam_quantiles.calibration import calibrated

LINKS = ("identity", "log", "sqrt", "inverse")


@dataclass(frozen=True)
class ExtendedLogF(SelfTuning):
    """`elf()`. `theta` is log sigma and `co` is h. What is not given is chosen from the data.

    `err` sets h in another way: as the most that the share of rows below may be off, were residuals normal.
    """

    theta: float | None = None
    link: LinkLike = "identity"
    qu: float = 0.5
    co: float | None = None
    err: float | None = None

    name = "elf"
    link_gives_mean = True  # there is no mean to hold it against

    def __post_init__(self) -> None:
        object.__setattr__(self, "link", resolve_link(self.link, self.name, LINKS))
        limits = {"qu": (0, 1), "err": (0, 1), "co": (0, math.inf), "theta": (-math.inf, math.inf)}
        for name, (low, high) in limits.items():
            if (value := getattr(self, name)) is None and name != "qu":
                continue
            if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
                raise InputError(
                    f"The elf family's {name} must be one number between {low} and {high}, not {value!r}."
                )
            object.__setattr__(self, name, float(value))
        if self.co is not None and self.err is not None:
            raise InputError("co and err both set the smoothness of the elf family's loss. Give one of them.")

    @property
    def links(self) -> tuple[Link, ...]:
        return (cast(Link, self.link),)

    @property
    def quantile(self) -> float:
        return self.qu

    @property
    def has_likelihood(self) -> bool:
        return False

    @property
    def has_r_squared(self) -> bool:
        return False

    def describe(self, theta: np.ndarray) -> str:
        return f"elf(qu={self.qu:g})"

    def natural_theta(self, theta: np.ndarray) -> np.ndarray:
        return np.array([self.theta], dtype=float)

    def pilot(self, n_formulas: int) -> Family | None:
        if n_formulas > 2:
            raise InputError("A quantile takes one formula, and perhaps a second for the variance.")
        if n_formulas == 2:
            return registry.get("family", "gaulss")(link=(self.links[0].name, "logb"), b=0.0)
        return registry.get("family", "gaussian")(link=self.link) if None in (self.theta, self.co) else None

    def tune(self, problem: Problem, pilot: Estimate, trial: Trial) -> Tuned:
        return calibrated(self, problem, pilot, trial)

    def at(self, co: float, theta: float) -> "ExtendedLogF":
        return replace(self, co=co, theta=theta, err=None)

    def _parts(self, obs: Observations, mu: Array) -> tuple[Array, Number, Array]:
        """`r / h`, h, and the weight times `h / sigma`."""
        if self.co is None or self.theta is None:
            raise InputError(
                "This model cannot choose co and theta for the elf family. Use qgam, gam or bam."
            )
        h = self.co if obs.extra is None else self.co * obs.extra
        if self.links[0].name == "inverse":  # no step may cross its pole
            mu = mu + 0 * namespace(mu).log(mu)
        return (obs.y - mu) / h, h, obs.weights * (self.co * math.exp(-self.theta))

    def _above_least(self, z: Array) -> Array:
        xp, q = namespace(z), self.qu
        corner = (z + xp.abs(z)) / 2 + xp.log1p(xp.exp(-xp.abs(z)))
        return (q - 1) * z + corner + q * math.log(q) + (1 - q) * math.log1p(-q)

    def loss(self, obs: Observations, eta: Array, theta: Array) -> Array:
        z, _, weights = self._parts(obs, self.links[0].inverse(eta[0]))
        return weights * self._above_least(z)

    def total_loss(self, obs: Observations, eta: Array, theta: Array) -> float:
        return self.loss(obs, eta, theta).sum()

    def derivatives(self, obs: Observations, eta: Array, theta: Array) -> Derivatives:
        mu, first, second = self.links[0].inverse_derivatives(eta[0], 2)
        z, h, weights = self._parts(obs, mu)
        p = expit(z)
        slope, bend = weights * (1 - self.qu - p) / h, weights * p * expit(-z) / h**2
        loss = (weights * self._above_least(z)).sum()
        return Derivatives(loss, (slope * first)[None], (bend * first**2 + slope * second)[None, None])

    def curvature_gradient(
        self, obs: Observations, eta: Array, theta: Array, leverage: Array, expected: bool = False
    ) -> tuple[Array, Array]:
        mu, first, second, third = self.links[0].inverse_derivatives(eta[0], 3)
        z, h, weights = self._parts(obs, mu)
        p = expit(z)
        bend = p * expit(-z) / h**2
        change = bend * first * ((2 * p - 1) / h * first**2 + 3 * second) + (1 - self.qu - p) / h * third
        return (weights * leverage[0, 0] * change)[None], np.zeros(0)

    def normalizer(self, obs: Observations, theta: Array, log_scale: Number) -> Array:
        """The density is the one whose logarithm is minus the loss, up to this."""
        q, (_, h, _) = self.qu, self._parts(obs, obs.y)
        ratio = cast(float, self.co) * math.exp(-cast(float, self.theta))
        log_beta = math.lgamma(ratio * (1 - q)) + math.lgamma(ratio * q) - math.lgamma(ratio)
        least = -ratio * (q * math.log(q) + (1 - q) * math.log1p(-q))
        return -obs.weights * (least + log_beta + namespace(obs.y).log(h))

    def normalizer_derivatives(
        self, obs: Observations, theta: Array, log_scale: Number
    ) -> tuple[float, Array, Array]:
        return self.normalizer(obs, theta, log_scale).sum(), np.zeros(1), np.zeros((1, 1))

    def log_likelihood(self, y: Array, eta: Array, theta: Array) -> Array:
        return self.log_density(Observations(y, 0 * y + 1, 0 * eta), eta, theta, 1.0)

    def log_density(self, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float) -> np.ndarray:
        return self.normalizer(obs, theta, 0.0) - self.loss(obs, eta, theta)

    def deviance(self, obs: Observations, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return 2 * self.loss(obs, eta, theta)

    def start(self, obs: Observations) -> Start:
        with np.errstate(all="ignore"):
            eta = self.links[0].link(np.quantile(obs.y[obs.weights > 0], [self.qu]))
        if not np.isfinite(eta).all():
            raise InputError(f"The {self.links[0].name} link cannot reach this quantile of the response.")
        return Start(eta, np.zeros(0))

    def draw(
        self, rng: np.random.Generator, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float
    ) -> np.ndarray:
        raise InputError(
            "The elf family fits one quantile, and has no distribution to draw responses from. For a "
            "prediction interval, fit its two quantiles."
        )
