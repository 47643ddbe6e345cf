"""What families with several linear predictors share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from gam_core import Array, Family, InputError, Link, Observations, Start, namespace, warn
from gam_core.arrays import special
from gam_core.links import resolve_link


class SeveralFamily(Family):
    """A dataclass whose field `link` names a link for each predictor, from that predictor's `choices`."""

    link: Sequence[str] | None
    choices: ClassVar[tuple[tuple[str, ...], ...]]
    wraps = False
    observations = Family.observations  # any base is built in, and `check_response` speaks for it

    def __post_init__(self) -> None:
        given = [options[0] for options in self.choices] if self.link is None else self.link
        if isinstance(given, str) or not isinstance(given, Sequence) or len(given) != len(self.choices):
            raise InputError(f"The {self.name} family needs link=list(...), with {len(self.choices)} names.")
        for name, options in zip(given, self.choices):
            if name not in options:
                raise InputError(
                    f"The {self.name} family cannot take the link {name!r} there. Choose from: "
                    f"{', '.join(options)}."
                )
        object.__setattr__(self, "link", tuple(given))
        self.links  # noqa: B018  (building them checks their arguments)

    @property
    def links(self) -> tuple[Link, ...]:
        return tuple(
            self.own_link(k, name) or resolve_link(name, self.name) for k, name in enumerate(self.link or ())
        )

    def own_link(self, k: int, name: str) -> Link | None:
        """The link of predictor k, if the family gives `name` a meaning of its own."""
        return None

    @property
    def n_theta(self) -> int:
        return 0

    def natural_theta(self, theta: np.ndarray) -> np.ndarray:
        return np.array(theta)

    def parameters(self, eta: Array) -> list[Array]:
        return [link.inverse(row) for link, row in zip(self.links, eta)]

    def start_at(self, *parameters: float) -> Start:
        """The start at which the distribution has these parameters."""
        with np.errstate(all="ignore"):
            eta = np.array([link.link(np.array(value, float)) for link, value in zip(self.links, parameters)])
        if not np.isfinite(eta).all():
            raise InputError(
                f"The response is constant, or outside the range of the links of the {self.name} family."
            )
        return Start(eta, np.zeros(0))

    def initial_from(self, first: Array, start: Start) -> Array | None:
        """`initial_eta` with a guess for the first predictor alone."""
        xp = namespace(first)
        first = xp.where(xp.isfinite(first), first, start.eta[0])
        return xp.stack([first, *(value + 0 * first for value in start.eta[1:])])

    def residuals(self, obs: Observations, eta: np.ndarray, theta: np.ndarray, kind: str) -> np.ndarray:
        if kind == "working":
            raise InputError(f"The {self.name} family has several predictors, and so no working residuals.")
        return super().residuals(obs, eta, theta, kind)


class LogMeanFamily(SeveralFamily):
    """Its first predictor is the log of the mean."""

    def initial_eta(self, obs: Observations, start: Start) -> Array | None:
        xp = namespace(obs.y)
        return self.initial_from(xp.log(0.8 * obs.y + 0.2 * xp.exp(start.eta[0])), start)

    def null_eta(self, obs: Observations, eta: np.ndarray, start: Start) -> np.ndarray:
        return np.vstack([np.full(eta.shape[1], start.eta[0]), eta[1:]])


def moments(y: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """The weighted mean and standard deviation."""
    mean = np.average(y, weights=weights)
    return float(mean), float(np.sqrt(np.average((y - mean) ** 2, weights=weights)))


def above_floor(spread: float, floor: float, family: str) -> float:
    """A starting standard deviation, for a family that keeps it above `b`, in the response's own units."""
    if spread < 5 * floor:
        warn(
            f"{family} keeps the standard deviation above b={floor:g}, and the response's is {spread:.2g}. "
            "Rescale it, or lower b."
        )
    return max(spread, 1.5 * floor) if spread else 0.0


@dataclass(frozen=True)
class FlooredPrecision(Link):
    """`logb`: the standard deviation is `floor + exp(eta)`, and mu is its reciprocal."""

    floor: float

    name = "logb"

    def link(self, mu: Array) -> Array:
        return namespace(mu).log(1 / mu - self.floor)

    def inverse(self, eta: Array) -> Array:
        return 1 / (self.floor + namespace(eta).exp(eta))


@dataclass(frozen=True)
class FlooredLog(Link):
    """`logeb`: the standard deviation is `floor + exp(eta)`, and mu is its log."""

    floor: float

    name = "logeb"

    def link(self, mu: Array) -> Array:
        xp = namespace(mu)
        return xp.log(xp.exp(mu) - self.floor)

    def inverse(self, eta: Array) -> Array:
        xp = namespace(eta)
        return xp.log(xp.exp(eta) + self.floor)


@dataclass(frozen=True)
class Softplus(Link):
    """`mu = floor + log(1 + exp(eta))`."""

    floor: float

    name = "log"

    def link(self, mu: Array) -> Array:
        xp = namespace(mu)
        return xp.log(xp.expm1(mu - self.floor))

    def inverse(self, eta: Array) -> Array:
        return self.floor + namespace(eta).logaddexp(0.0, eta)


@dataclass(frozen=True)
class BoundedLogit(Link):
    """A logit for mu between `lower` and `upper`."""

    lower: float
    upper: float

    name = "logit"

    def link(self, mu: Array) -> Array:
        return special(mu).logit((mu - self.lower) / (self.upper - self.lower))

    def inverse(self, eta: Array) -> Array:
        return self.lower + (self.upper - self.lower) * special(eta).expit(eta)
