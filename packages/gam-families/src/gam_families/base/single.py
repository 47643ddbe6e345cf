"""What families with one linear predictor share: a link, and perhaps extra parameters."""

from dataclasses import dataclass
from typing import Any, ClassVar, cast

import numpy as np

from gam_core import Array, Covariate, Factor, Family, InputError, Link, Observations, Start, namespace
from gam_core.links import BUILT_IN, LinkLike, resolve_link


class SingleFamily(Family):
    """A dataclass with the field `link`. Its `loss` is half the deviance, unless it says otherwise."""

    link: LinkLike
    valid_links: ClassVar[tuple[str, ...]] = BUILT_IN
    link_gives_mean = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "link", resolve_link(self.link, self.name, self.valid_links))

    @property
    def links(self) -> tuple[Link, ...]:
        return (cast(Link, self.link),)

    def observations(
        self, responses: list[Covariate], weights: np.ndarray, offset: np.ndarray
    ) -> Observations:
        if isinstance(responses[0], Factor) and responses[0].levels == ("FALSE", "TRUE"):
            responses = [responses[0].codes.astype(float)]
        return super().observations(responses, weights, offset)

    def log_likelihood(self, y: Array, eta: Array, theta: Array) -> Array:
        one = namespace(eta).ones_like(eta[0])
        obs = Observations(y, one, 0 * eta, one)
        return self.normalizer(obs, theta, 0.0) - self.loss(obs, eta, theta)

    def deviance(self, obs: Observations, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return 2 * self.loss(obs, eta, theta)

    def start(self, obs: Observations) -> Start:
        return Start(self.constant_eta(self.typical_mean(obs)), np.zeros(0))

    def typical_mean(self, obs: Observations) -> float:
        return float(obs.weights @ obs.y / obs.weights.sum())

    def constant_eta(self, mean: float) -> np.ndarray:
        with np.errstate(all="ignore"):
            eta = self.links[0].link(np.array([mean]))
        if not np.isfinite(eta).all():
            raise InputError(
                f"The mean response is {mean:g}, which the {self.links[0].name} link cannot reach. "
                "Choose another link."
            )
        return eta

    def rough_mean(self, obs: Observations, mean: Array) -> Array:
        """Each row's response, moved off the edge of the range."""
        return obs.y

    def initial_eta(self, obs: Observations, start: Start) -> Array | None:
        xp = namespace(obs.y)
        eta = self.links[0].link(self.rough_mean(obs, self.links[0].inverse(start.eta[0])))
        return xp.where(xp.isfinite(eta) & xp.isfinite(self.links[0].inverse(eta)), eta, start.eta[0])[None]


@dataclass(frozen=True)
class ExtendedFamily(SingleFamily):
    """As in mgcv, a positive `theta` is fixed, a negative one is minus a start, and None is estimated."""

    theta: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.theta is not None:
            given = np.atleast_1d(np.asarray(self.theta, dtype=float))
            object.__setattr__(self, "theta", tuple(given.tolist()) if given.any() or self.signed else None)
        if self.theta is not None:
            with np.errstate(all="ignore"):
                valid = len(self.theta) == self.size and np.isfinite(self._given()).all()
            if not valid:
                raise InputError(
                    f"theta={self.theta} does not suit the {self.name} family, "
                    f"which takes {self.size} value(s) within its range."
                )

    signed: ClassVar[bool] = False
    """Whether `theta` may really be negative. Then any given value is fixed."""

    @property
    def size(self) -> int:
        """The number of extra parameters, estimated or not."""
        return 1

    @property
    def n_theta(self) -> int:
        return 0 if self.theta is not None and (self.signed or min(self.theta) > 0) else self.size

    def to_working(self, natural: np.ndarray) -> np.ndarray:
        return np.log(natural)

    def guess_theta(self, obs: Observations) -> np.ndarray:
        """Starting values on the working scale."""
        return np.zeros(self.size)

    def working(self, theta: Array) -> Array:
        """The extra parameters on the working scale, whether the engine or the user gave them."""
        return theta if self.n_theta or self.theta is None else self._given()

    def natural_theta(self, theta: np.ndarray) -> np.ndarray:
        return np.exp(self.working(theta))

    def describe(self, theta: np.ndarray) -> str:
        return f"{self.name}({', '.join(f'{value:.4g}' for value in self.natural_theta(theta))})"

    def start(self, obs: Observations) -> Start:
        theta = self.guess_theta(obs) if self.theta is None else self._given()
        return Start(super().start(obs).eta, theta[: self.n_theta])

    def _given(self) -> np.ndarray:
        return self.to_working(np.array(self.theta) if self.signed else np.abs(self.theta))
