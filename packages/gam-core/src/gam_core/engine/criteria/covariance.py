"""The derivatives of the marginal likelihood in the covariance parameters of random terms.

Let a term's levels have the relative covariance `Sigma = L L'`, and the scores `s = Sigma^-1 b`. With
`H = T'G T + S` and the scale phi, the derivative of the criterion in Sigma is half of

    L'^-1 sum(I - [H^-1]_ll) L^-1  -  sum(s s') / phi  +  sum(a s' + s a')

where the sums are over levels, and a carries the change of the weights. The traces that the Hessian would
need are replaced by their estimates from the scores, which take only solves. That is the average information
(Gilmour, Thompson and Cullis 1995, Biometrics 51).
"""

import numpy as np

from gam_core.engine.factors import Factors
from gam_core.engine.penalty import Spherical
from gam_core.lazy import cached_property


class CovarianceSlopes:
    """At the covariance parameters x. `scores` is minus the gradient of the loss in b."""

    def __init__(self, factors: Factors, x: np.ndarray, determinant: Spherical, scores: np.ndarray) -> None:
        self._factors, self._x, self._determinant = factors, x, determinant
        self._scores, self._n_coef = factors.by_level(scores), len(scores)
        self._slopes = factors.slopes(x)
        halves = [dL @ L.T for dL, (_, L) in zip(self._slopes, determinant.T.runs)]
        self.changes = [half + half.swapaxes(1, 2) for half in halves]
        """For each term, the derivative of Sigma in each of its parameters."""

    @cached_property
    def moves(self) -> np.ndarray:
        """How b would move with each parameter if the scores stayed as they are."""
        moves = np.zeros((self._n_coef, len(self._x)), order="F")
        for (own, _), places, s, changes in zip(
            self._factors.terms, self._factors.places, self._scores, self.changes
        ):
            for j, change in enumerate(changes, places.start):
                moves[own, j] = s.dot(change).ravel()
        return moves

    @cached_property
    def in_fit(self) -> list[np.ndarray]:
        """The derivative of the penalized loss in each Sigma."""
        return [s.T.dot(s) / -2 for s in self._scores]

    @cached_property
    def in_determinant(self) -> list[np.ndarray]:
        """That of `log|H| / 2`, at fixed weights."""
        pairs = zip(self._determinant.T.inverse.runs, self._determinant.explained)
        return [inverse.T @ explained @ inverse / 2 for (_, inverse), explained in pairs]

    def in_drift(self, adjoint: np.ndarray) -> list[np.ndarray]:
        halves = [a.T.dot(s) for a, s in zip(self._factors.by_level(adjoint), self._scores)]
        return [(half + half.T) / 2 for half in halves]

    def gradient(self, in_covariance: list[np.ndarray]) -> np.ndarray:
        """From derivatives in each Sigma to those in x."""
        return np.concatenate(
            [(changes * own).sum(axis=(1, 2)) for changes, own in zip(self.changes, in_covariance)]
        )

    def bend(self, in_covariance: list[np.ndarray]) -> np.ndarray:
        """What the Hessian gains because Sigma is not linear in x."""
        hessian = np.diag(self.gradient(in_covariance) * self._factors.bends(self._x))
        for places, dL, own in zip(self._factors.places, self._slopes, in_covariance):
            hessian[places, places] += 2 * (own @ dL).reshape(len(dL), -1) @ dL.reshape(len(dL), -1).T
        return hessian

    def rescaled(self, spherical: np.ndarray, precision: float) -> np.ndarray:
        """x after a Fellner-Schall update of each covariance, which is sound far from the optimum."""
        factors, updated = self._factors, []
        parts = (
            factors.terms,
            factors.values(self._x),
            factors.by_level(spherical),
            self._determinant.explained,
        )
        for (_, covariance), values, u, explained in zip(*parts):
            sizes, vectors = np.linalg.eigh(explained)
            root = (vectors / np.sqrt(np.maximum(sizes, 1e-8))) @ vectors.T
            ratios, axes = np.linalg.eigh(precision * root @ u.T.dot(u) @ root)
            L = covariance.factor(values) @ np.linalg.cholesky((axes * np.clip(ratios, 0.1, 1e4)) @ axes.T)
            nearest = covariance.nearest(L)
            updated.append(values if nearest is None else nearest)
        return factors.pack(updated)
