"""`mvn`: d Gaussian responses, each with a formula, and one covariance matrix.

The precision is `R'R`. The coefficients `R.1, R.2, ...` fill the upper triangle of R by rows, with the
diagonal on the log scale.
"""

from dataclasses import dataclass

import numpy as np

from gam_core import Array, Covariate, Factor, Family, InputError, Link, Observations, Start, namespace
from gam_core.covariates import as_points
from gam_core.links import Identity
from gam_families.base.stirling import HALF_LOG_2PI
from gam_families.base.support import whole


@dataclass(frozen=True)
class MultivariateNormal(Family):
    d: int = 2

    name = "mvn"

    def __post_init__(self) -> None:
        whole(self.d, "d, the number of responses", self.name, 2)

    @property
    def links(self) -> tuple[Link, ...]:
        return (Identity(),) * self.d

    @property
    def auxiliary(self) -> tuple[str, ...]:
        return tuple(f"R.{j + 1}" for j in range(self.d * (self.d + 1) // 2))

    def observations(
        self, responses: list[Covariate], weights: np.ndarray, offset: np.ndarray
    ) -> Observations:
        if len(responses) != self.d or any(isinstance(y, Factor) or y.ndim != 1 for y in responses):
            raise InputError(f"The mvn family needs a numeric response in each of its {self.d} formulas.")
        return Observations(as_points(responses), weights, offset)

    def log_likelihood(self, y: Array, eta: Array, theta: Array) -> Array:
        rows, columns = np.triu_indices(self.d)
        log_det = eta[self.d + np.flatnonzero(rows == columns)].sum(axis=0)
        return log_det - (self._whiten(y, eta) ** 2).sum(axis=1) / 2 - self.d * HALF_LOG_2PI

    def start(self, obs: Observations) -> Start:
        try:
            R = np.linalg.cholesky(np.linalg.inv(np.cov(obs.y.T, aweights=obs.weights))).T
        except np.linalg.LinAlgError:
            raise InputError(
                "A response of the mvn family is constant, or a combination of the others."
            ) from None
        np.fill_diagonal(R, np.log(R.diagonal()))
        return Start(np.append(np.average(obs.y, 0, obs.weights), R[np.triu_indices(self.d)]), np.zeros(0))

    def initial_eta(self, obs: Observations, start: Start) -> Array | None:
        return namespace(obs.y).concatenate([obs.y.T, start.eta[self.d :, None] + 0 * obs.weights])

    def null_eta(self, obs: Observations, eta: np.ndarray, start: Start) -> np.ndarray:
        return np.vstack([start.eta[: self.d, None] + 0 * eta[0], eta[self.d :]])

    def deviance(self, obs: Observations, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return obs.weights * (self._whiten(obs.y, eta) ** 2).sum(axis=1)

    def mean(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return eta[: self.d].T

    def residuals(self, obs: Observations, eta: np.ndarray, theta: np.ndarray, kind: str) -> np.ndarray:
        raw = kind in ("response", "working")
        return (
            obs.y - self.mean(eta, theta) if raw else np.sqrt(obs.weights)[:, None] * self._whiten(obs.y, eta)
        )

    def draw(
        self, rng: np.random.Generator, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float
    ) -> np.ndarray:
        R, noise = np.zeros((eta.shape[1], self.d, self.d)), rng.standard_normal((eta.shape[1], self.d, 1))
        for i, j, entry in self._entries(eta):
            R[:, i, j] = entry
        return self.mean(eta, theta) + np.linalg.solve(R, noise)[..., 0]

    def _entries(self, eta: Array) -> list[tuple[int, int, Array]]:
        places = zip(*np.triu_indices(self.d), eta[self.d :])
        return [(int(i), int(j), namespace(eta).exp(entry) if i == j else entry) for i, j, entry in places]

    def _whiten(self, y: Array, eta: Array) -> Array:
        white: list[Array] = [0.0 * eta[0]] * self.d
        for i, j, entry in self._entries(eta):
            white[i] = white[i] + entry * (y[:, j] - eta[j])
        return namespace(eta).stack(white, axis=1)
