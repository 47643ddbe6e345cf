"""`ziP`: a hurdle Poisson whose presence is a rising straight line in the log rate."""

from dataclasses import dataclass

import numpy as np

from gam_core import Array, Derivatives, Observations, Start, namespace
from gam_core.links import LinkLike
from gam_families.base.closed_form import ClosedForm, one_predictor
from gam_families.base.maximize import row_maxima
from gam_families.base.single import ExtendedFamily
from gam_families.base.support import number, require_counts
from gam_families.zeros import hurdle
from gam_families.zeros.hurdle_poisson import HurdlePoisson

TWO_PARTS = HurdlePoisson()


@dataclass(frozen=True)
class ZeroInflatedPoisson(ClosedForm, ExtendedFamily):
    """The presence is `theta[0] + (b + exp(theta[1])) eta`. A given `theta` is fixed."""

    link: LinkLike = "identity"
    b: float = 0.0

    name = "ziP"
    usual_link = "identity"
    discrete = True
    signed = True
    valid_links = ("identity",)

    @property
    def dispersion_parameter(self) -> None:
        return None

    @property
    def has_r_squared(self) -> bool:
        return False

    def __post_init__(self) -> None:
        number(self.b, "b", self.name, -1e-300)
        super().__post_init__()

    @property
    def size(self) -> int:
        return 2

    @property
    def fisher_differs(self) -> bool:
        return True

    def to_working(self, natural: np.ndarray) -> np.ndarray:
        return natural

    def natural_theta(self, theta: Array) -> Array:
        xp = namespace(working := self.working(theta))
        return xp.stack([working[0], self.b + xp.exp(working[1])])

    def check_response(self, y: np.ndarray) -> None:
        require_counts(y, self.name)

    def start(self, obs: Observations) -> Start:
        log_rate, presence = hurdle.starting_values(obs.y, obs.weights)
        return Start(
            np.array([log_rate]),
            np.array([presence - (self.b + 0.5) * log_rate, np.log(0.5)])[: self.n_theta],
        )

    def initial_eta(self, obs: Observations, start: Start) -> Array | None:
        xp = namespace(obs.y)
        return xp.log((obs.y + xp.exp(start.eta[0])) / 2)[None]

    def loss(self, obs: Observations, eta: Array, theta: Array) -> Array:
        return -obs.weights * hurdle.log_density(obs.y, *self._parts(eta, theta))

    def second_order(self, obs: Observations, eta: np.ndarray, theta: np.ndarray) -> Derivatives:
        w, parts, slope, growth = obs.weights, self._parts(eta, theta), *self._slope(theta)
        f, g = hurdle.loss_slopes(obs.y, *parts)
        moves = np.array([np.ones(len(w)), growth * eta[0]])
        first, cross = moves @ (w * g[0]), moves * (slope * g[1])
        cross[1] += growth * g[0]
        in_eta = -hurdle.log_density(obs.y, *parts), f[0] + slope * g[0], f[1] + slope**2 * g[1]
        return one_predictor(w, in_eta, cross, first, (moves * (w * g[1])) @ moves.T + np.diag([0, first[1]]))

    def third_order(
        self, obs: Observations, eta: np.ndarray, theta: np.ndarray, leverage: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        (f, g), (slope, growth) = hurdle.loss_slopes(obs.y, *self._parts(eta, theta)), self._slope(theta)
        in_theta = slope * np.array([slope * g[2], growth * (2 * g[1] + slope * eta[0] * g[2])])
        return leverage[0] * (f[2] + slope**3 * g[2]), in_theta @ leverage[0, 0]

    def _slope(self, theta: np.ndarray) -> tuple[float, float]:
        """That of the presence, and its derivative in the second of theta."""
        return self.natural_theta(theta)[1], np.exp(self.working(theta)[1])

    def expected_information(self, obs: Observations, eta: Array, theta: Array) -> Array:
        xp, (log_rate, presence) = namespace(eta), self._parts(eta, theta)
        log_p = hurdle.log_positive(presence)
        binary = self.natural_theta(theta)[1] ** 2 * xp.exp(2 * presence - xp.exp(presence) - log_p)
        return (obs.weights * (binary + xp.exp(log_p) * hurdle.truncated_moments(log_rate)[1]))[None, None]

    def deviance(self, obs: Observations, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        y, rows = np.unique(obs.y, return_inverse=True)
        best = row_maxima(
            lambda x: hurdle.log_density(y, *self._parts(x[None], theta)),
            np.full(len(y), -30.0),
            np.log(y + 1) + 5,
        )
        return 2 * (obs.weights * np.where(y > 0, best, 0.0)[rows] + self.loss(obs, eta, theta))

    def mean(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return TWO_PARTS.mean(np.array(self._parts(eta, theta)), theta[:0])

    predict = mean

    def predict_jacobian(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        in_rate, in_presence = hurdle.mean_slopes(*self._parts(eta, theta))
        return (in_rate + self.natural_theta(theta)[1] * in_presence)[None, None]

    def variance(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return TWO_PARTS.variance(np.array(self._parts(eta, theta)), theta[:0])

    def cdf(self, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float) -> tuple[Array, Array]:
        return TWO_PARTS.cdf(obs, np.array(self._parts(eta, theta)), theta[:0], scale)

    def draw(
        self, rng: np.random.Generator, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float
    ) -> np.ndarray:
        return TWO_PARTS.draw(rng, obs, np.array(self._parts(eta, theta)), theta[:0], scale)

    def _parts(self, eta: Array, theta: Array) -> tuple[Array, Array]:
        intercept, slope = self.natural_theta(theta)
        return eta[0], intercept + slope * eta[0]
