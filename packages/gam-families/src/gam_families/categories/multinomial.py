"""`multinom`: classes 0 to K. Formula k gives the log odds of class k against class 0."""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from gam_core import Array, Covariate, Derivatives, InputError, Link, Observations, Start, namespace
from gam_core.arrays import log_add_exp, special
from gam_core.links import Identity
from gam_families.base.closed_form import ClosedForm
from gam_families.base.support import class_codes, require_every_class, whole
from gam_families.counts.poisson import VANISHING


def _information(chances: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For classes from 1: their chances, the chances of any other class, and the Hessian of the loss."""
    p, rest = chances[1:], (1 - np.eye(len(chances)))[1:] @ chances
    hessian = -p[:, None] * p
    hessian[range(len(p)), range(len(p))] = p * rest
    return p, rest, hessian


@dataclass(frozen=True)
class Multinomial(ClosedForm):
    """A prediction on the response scale has the probability of each class."""

    K: int = 1

    name = "multinom"
    usual_link = "identity"
    classes = "nominal"
    discrete = True

    def __post_init__(self) -> None:
        whole(self.K, "K, one less than the number of classes", self.name, 1)

    @property
    def links(self) -> tuple[Link, ...]:
        return (Identity(),) * self.K

    def observations(
        self, responses: list[Covariate], weights: np.ndarray, offset: np.ndarray
    ) -> Observations:
        if len(responses) != 1:
            raise InputError("The multinom family takes its response from the first formula alone.")
        return Observations(class_codes(responses[0], 0, self.K + 1, self.name), weights, offset)

    def log_likelihood(self, y: Array, eta: Array, theta: Array) -> Array:
        return (self._log_probabilities(eta) * (y == np.arange(self.K + 1)[:, None])).sum(axis=0)

    def second_order(self, obs: Observations, eta: np.ndarray, theta: np.ndarray) -> Derivatives:
        w, logs = obs.weights, np.concatenate([0 * eta[:1], eta])
        logs = logs - reduce(log_add_exp, logs)
        p, rest, hessian = _information(np.exp(logs))
        observed = obs.y == np.arange(self.K + 1)[:, None]
        return Derivatives(
            -w @ (logs * observed).sum(axis=0), w * np.where(observed[1:], -rest, p), w * hessian
        )

    def third_order(
        self, obs: Observations, eta: np.ndarray, theta: np.ndarray, leverage: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        p, _, hessian = _information(self.predict(eta, theta).T)
        in_p = np.einsum("kkn->kn", leverage) - np.einsum("kln,ln->kn", leverage + leverage.swapaxes(0, 1), p)
        return np.einsum("kln,ln->kn", hessian, in_p), np.zeros(0)

    def start(self, obs: Observations) -> Start:
        shares = require_every_class(obs.y, obs.weights, self.K + 1, self.name)
        return Start(np.log(shares[1:] / shares[0]), np.zeros(0))

    def deviance(self, obs: Observations, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return -2 * self.log_density(obs, eta, theta, 1.0)

    def null_eta(self, obs: Observations, eta: np.ndarray, start: Start) -> np.ndarray:
        return start.eta[:, None] + 0 * eta

    def predict(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return np.exp(self._log_probabilities(eta)).T

    def predict_jacobian(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        p = self.predict(eta, theta).T
        return p[:, None] * (np.eye(self.K + 1)[:, 1:, None] - p[1:])

    def mean(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        raise InputError("The classes of multinom have no order, and so no mean. Use their probabilities.")

    def residuals(self, obs: Observations, eta: np.ndarray, theta: np.ndarray, kind: str) -> np.ndarray:
        """As in mgcv, positive where the observed class is the likeliest."""
        if kind != "deviance":
            raise InputError(
                f"The classes of multinom have no order, so there are no {kind} residuals. "
                "Use kind='deviance'."
            )
        sign = np.where(self.predict(eta, theta).argmax(axis=1) == obs.y, 1, -1)
        return sign * np.sqrt(-2 * obs.weights * self.log_likelihood(obs.y, eta, theta))

    def at_boundary(self, obs: Observations, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return self.predict(eta, theta).min(axis=1) < VANISHING

    def cdf(self, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float) -> tuple[Array, Array]:
        p, classes = self.predict(eta, theta), np.arange(self.K + 1)
        return (p * (classes < obs.y[:, None])).sum(axis=1), (p * (classes <= obs.y[:, None])).sum(axis=1)

    def draw(
        self, rng: np.random.Generator, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float
    ) -> np.ndarray:
        logs = self._log_probabilities(eta)
        return (logs + rng.gumbel(size=logs.shape)).argmax(axis=0).astype(float)

    @staticmethod
    def _log_probabilities(eta: Array) -> Array:
        logits = namespace(eta).concatenate([0 * eta[:1], eta])
        return logits - special(eta).logsumexp(logits, axis=0)
