"""Beta regression: proportions with mean mu and variance `mu (1 - mu) / (1 + theta)`."""

from dataclasses import dataclass

import numpy as np

from gam_core import Array, Covariate, Derivatives, InputError, Observations, namespace, warn
from gam_core.arrays import expit, special
from gam_core.links import LinkLike
from gam_families.base.closed_form import ClosedForm, one_predictor
from gam_families.base.single import ExtendedFamily
from gam_families.base.stirling import HALF_LOG_2PI, expand_remainder, remainder, trigamma
from gam_families.base.support import number, require


def _log_density(y: Array, mu: Array, rest: Array, precision: Array) -> Array:
    """`rest` is `1 - mu`."""
    xp = namespace(y, mu, precision)
    misfit = mu * xp.log(mu / y) + rest * xp.log(rest / (1 - y))
    remainders = remainder(precision) - remainder(mu * precision) - remainder(rest * precision)
    return (
        xp.log(precision * mu * rest) / 2
        - precision * misfit
        - xp.log(y * (1 - y))
        - HALF_LOG_2PI
        + remainders
    )


class _Row:
    """The loss in the logit of mu. `a` and `b` expand Stirling's remainder at the two shapes."""

    def __init__(self, y: np.ndarray, logit: np.ndarray, precision: np.ndarray, order: int) -> None:
        self._y, self._precision = y, precision
        self._mu, self._rest = mu, rest = expit(logit), expit(-logit)
        self.a, self.b = expand_remainder(precision * mu, order), expand_remainder(precision * rest, order)
        self._logs = np.log(mu / y), np.log(rest / (1 - y))
        self.spread, self.tilt = mu * rest, rest - mu
        self.information = precision * self.spread
        self.pull = self.information * (self._logs[0] - self._logs[1]) + self.sums(1, 1)

    def sums(self, order: int, times: int) -> np.ndarray:
        """One derivative of both remainders, each `times` by the slope of the log of its shape."""
        a, b = self.a[order], self.b[order]
        for _ in range(times):
            a, b = a * self._rest, b * self._mu
        return a - b if times % 2 else a + b

    def misfit(self) -> np.ndarray:
        return self._precision * (self._mu * self._logs[0] + self._rest * self._logs[1])

    def loss(self, misfit: np.ndarray) -> np.ndarray:
        """Without the remainder at the precision itself."""
        logs = np.log(self._y * (1 - self._y)) - np.log(self.information) / 2
        return misfit + logs + HALF_LOG_2PI + self.a[0] + self.b[0]

    @property
    def gradient(self) -> np.ndarray:
        return self.pull - self.tilt / 2

    @property
    def hessian(self) -> np.ndarray:
        return self.information + self.spread + self.tilt * self.pull + self.sums(2, 2)


def _saturated(y: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """Each row's highest log density, by Newton's method on the difference of digammas, which is monotone."""
    excess = np.maximum(precision - 1, 0.0)
    logit, active = np.log((excess * y + 0.5) / (excess * (1 - y) + 0.5)), np.arange(len(y))
    for _ in range(200):
        row = _Row(y[active], logit[active], precision[active] if np.ndim(precision) else precision, 2)
        step = row.gradient / (row.hessian - row.tilt * row.gradient)
        logit[active] -= np.clip(step, -1, 1)
        if not len(active := active[np.abs(step) > 1e-4]):
            break
    return _log_density(y, expit(logit), expit(-logit), precision)


@dataclass(frozen=True)
class Beta(ClosedForm, ExtendedFamily):
    """`betar()`. A response within `eps` of 0 or 1 is moved to that distance."""

    link: LinkLike = "logit"
    eps: float = 100 * float(np.finfo(float).eps)

    name = "betar"
    usual_link = "logit"
    stan_density = "w[i] * beta_proportion_lpdf(y[i] | mu[i], theta)"
    valid_links = ("logit", "probit", "cloglog", "cauchit")

    def __post_init__(self) -> None:
        number(self.eps, "eps", self.name, 1e-16, 0.5)
        super().__post_init__()

    def observations(
        self, responses: list[Covariate], weights: np.ndarray, offset: np.ndarray
    ) -> Observations:
        obs = super().observations(responses, weights, offset)
        require((obs.y >= 0) & (obs.y <= 1), obs.y, self.name, "values from 0 to 1")
        y = np.clip(obs.y, self.eps, 1 - self.eps)
        if (y != obs.y).any():
            warn(
                f"betar has no density at 0 or 1, so such responses were moved by eps={self.eps:.2g}. "
                "The fit depends on eps."
            )
        return obs._replace(y=y)

    def guess_theta(self, obs: Observations) -> np.ndarray:
        mean = self.typical_mean(obs)
        spread = np.average((obs.y - mean) ** 2, weights=obs.weights)
        if not np.ptp(obs.y):
            raise InputError("The response is constant, so the betar family cannot estimate its precision.")
        return np.log([np.clip(mean * (1 - mean) / max(spread, 1e-300) - 1, 0.5, 1e12)])

    @property
    def fisher_differs(self) -> bool:
        return True

    def expected_information(self, obs: Observations, eta: Array, theta: Array) -> Array:
        precision = namespace(eta).exp(self.working(theta)[0])
        mu, slope = self.links[0].inverse_derivatives(eta[0], 1)
        trigammas = trigamma(precision * mu) + trigamma(precision * self.links[0].complement(eta[0]))
        return (obs.weights * (precision * slope) ** 2 * trigammas)[None, None]

    def rough_mean(self, obs: Observations, mean: Array) -> Array:
        return 0.9 * obs.y + 0.1 * mean

    def loss(self, obs: Observations, eta: Array, theta: Array) -> Array:
        precision = namespace(eta).exp(self.working(theta)[0])
        return -obs.weights * _log_density(
            obs.y, self.links[0].inverse(eta[0]), self.links[0].complement(eta[0]), precision
        )

    def second_order(self, obs: Observations, eta: np.ndarray, theta: np.ndarray) -> Derivatives:
        w, precision = obs.weights, self.natural_theta(theta)[0]
        row, own = _Row(obs.y, eta[0], precision, 2), expand_remainder(np.array([precision]), 2)[:, 0]
        misfit = row.misfit()
        first = w.dot(misfit + row.a[1] + row.b[1] - own[1])
        second = first + w.dot(row.a[2] + row.b[2] - own[2])
        in_eta = row.loss(misfit) - own[0], row.gradient, row.hessian
        return one_predictor(w, in_eta, [row.pull + row.sums(2, 1)], first - w.sum() / 2, second)

    def third_order(
        self, obs: Observations, eta: np.ndarray, theta: np.ndarray, leverage: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        row = _Row(obs.y, eta[0], self.natural_theta(theta)[0], 3)
        s, t, bends = row.spread, row.tilt, row.sums(2, 2)
        in_eta = t * (2 * row.information + s + 3 * bends) + (1 - 6 * s) * row.pull + row.sums(3, 3)
        in_theta = row.information + t * (row.pull + row.sums(2, 1)) + 2 * bends + row.sums(3, 2)
        return leverage[0] * in_eta, leverage[0].dot(in_theta)

    def deviance(self, obs: Observations, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        best = _saturated(obs.y, self.natural_theta(theta)[0])
        return 2 * (obs.weights * best + self.loss(obs, eta, theta))

    def variance(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return (
            self.links[0].inverse(eta[0])
            * self.links[0].complement(eta[0])
            / (1 + self.natural_theta(theta)[0])
        )

    def cdf(self, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float) -> tuple[Array, Array]:
        return (special(eta).betainc(*self._shapes(eta, theta), obs.y),) * 2

    def draw(
        self, rng: np.random.Generator, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float
    ) -> np.ndarray:
        return np.clip(rng.beta(*self._shapes(eta, theta)), self.eps, 1 - self.eps)

    def _shapes(self, eta: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        precision = self.natural_theta(theta)[0]
        return precision * self.links[0].inverse(eta[0]), precision * self.links[0].complement(eta[0])
