"""The derivatives of the marginal likelihood in the covariance parameters of random terms.

Let a term's levels have the relative covariance `Sigma = L L'`, and the scores `s = Sigma^-1 b`. With
`H = T'G T + S` and the scale phi, the derivative of the criterion in Sigma is half of

    L'^-1 sum(I - [H^-1]_ll) L^-1  -  sum(s s') / phi  +  sum(a s' + s a')

where the sums are over levels, and a carries the change of the weights. The traces that the Hessian would
need are replaced by their estimates from the scores, which take only solves. That is the average information
(Gilmour, Thompson and Cullis 1995, Biometrics 51).

A chain has `Sigma = sd^2 Q^-1`, with only `sd^2` in L. In a shape of Q, with `v = b / sd`, it is half of

    v' dQ v / phi  +  trace(H^-1 dQ)  -  d log|Q|
"""

from collections.abc import Iterator

import numpy as np

from gam_core.covariances.chain import Links, times
from gam_core.engine.covariance_factors import CovarianceFactors
from gam_core.engine.penalty import Spherical
from gam_core.lazy import cached_property
from gam_core.protocols.covariance import SHAPE


class CovarianceSlopes:
    """At the covariance parameters x. `scores` is minus the gradient of the loss in b."""

    def __init__(
        self, factors: CovarianceFactors, x: np.ndarray, determinant: Spherical, scores: np.ndarray
    ) -> None:
        self._factors, self._x, self._determinant = factors, x, determinant
        self._scores, self._n_coef = factors.by_level(scores), len(scores)
        self._slopes = factors.slopes(x)
        halves = [dL @ L.T for dL, (_, L) in zip(self._slopes, determinant.T.runs)]
        self.changes = [half + half.swapaxes(1, 2) for half in halves]
        """For each term, the derivative of `L L'` in each of its parameters."""
        by_start = {links.columns.start: links for links in determinant.chains}
        self._links = [by_start.get(own.start) for own, _ in factors.terms]
        self._spread = [
            s if links is None else links.correlate(s) for s, links in zip(self._scores, self._links)
        ]

    def changed(self, term: int, values: np.ndarray) -> list[np.ndarray]:
        """The derivative of one term's Sigma in each of its parameters, times a vector; or for a chain, any
        columns."""
        changes, links = self.changes[term], self._links[term]
        if links is None:
            return [values.reshape(-1, len(change)).dot(change).ravel() for change in changes]
        spread, variance = links.correlate(values), self._determinant.T.runs[term][1].item() ** 2
        in_shapes = [-variance * links.correlate(times(slope, spread)) for slope in links.slopes]
        return [changes[0].item() * spread, *in_shapes]

    def between(self, term: int, columns: np.ndarray) -> np.ndarray:
        """`columns' dSigma columns`, for each parameter of one term."""
        if self._links[term] is not None:
            return columns.T @ np.array(self.changed(term, columns))
        size = self.changes[term].shape[1]
        by_level = columns.reshape(-1, size * columns.shape[1])
        squares = (by_level.T @ by_level).reshape((size, columns.shape[1]) * 2)
        return np.tensordot(self.changes[term], squares, ([1, 2], [0, 2]))

    @cached_property
    def moves(self) -> np.ndarray:
        """How b would move with each parameter if the scores stayed as they are."""
        moves = np.zeros((self._n_coef, len(self._x)), order="F")
        for term, ((own, _), places) in enumerate(zip(self._factors.terms, self._factors.places)):
            for j, move in enumerate(self.changed(term, self._scores[term].ravel()), places.start):
                moves[own, j] = move
        return moves

    @cached_property
    def in_fit(self) -> list[np.ndarray]:
        """The derivative of the penalized loss in each `L L'`."""
        return [s.T.dot(spread) / -2 for s, spread in zip(self._scores, self._spread)]

    @property
    def of_fit(self) -> np.ndarray:
        """The gradient of the penalized loss in x."""
        gradient = self.gradient(self.in_fit)
        for term, shapes, links in self._chains():
            v = self._spread[term][:, 0] * self._determinant.T.runs[term][1].item()
            gradient[shapes] = [v.dot(times(slope, v)) / 2 for slope in links.slopes]
        return gradient

    @property
    def of_determinant(self) -> np.ndarray:
        """That of `log|H| / 2`, at fixed weights."""
        gradient = self.gradient(self.in_determinant)
        for _, shapes, links in self._chains():
            gradient[shapes] = (self._determinant.trace_with(links, links.slopes) - links.log_det_slopes) / 2
        return gradient

    def _chains(self) -> Iterator[tuple[int, slice, Links]]:
        """Each one's number among the terms, where its shapes are in x, and its precision."""
        for term, (places, links) in enumerate(zip(self._factors.places, self._links)):
            if links is not None:
                yield term, slice(places.start + 1, places.stop), links

    @cached_property
    def in_determinant(self) -> list[np.ndarray]:
        """The derivative of `log|H| / 2` in each `L L'`, at fixed weights."""
        pairs = zip(self._determinant.T.inverse.runs, self._determinant.explained)
        return [inverse.T @ explained @ inverse / 2 for (_, inverse), explained in pairs]

    def through_weights(self, adjoint: np.ndarray) -> list[np.ndarray]:
        halves = [a.T.dot(s) for a, s in zip(self._factors.by_level(adjoint), self._spread)]
        return [(half + half.T) / 2 for half in halves]

    def gradient(self, in_covariance: list[np.ndarray]) -> np.ndarray:
        """From derivatives in each Sigma to those in x."""
        return np.concatenate(
            [(changes * own).sum(axis=(1, 2)) for changes, own in zip(self.changes, in_covariance)]
        )

    def curvature(self, in_covariance: list[np.ndarray]) -> np.ndarray:
        """What the Hessian gains because Sigma is not linear in x."""
        hessian = np.diag(self.gradient(in_covariance) * self._factors.bends(self._x))
        for places, dL, own in zip(self._factors.places, self._slopes, in_covariance):
            hessian[places, places] += 2 * (own @ dL).reshape(len(dL), -1) @ dL.reshape(len(dL), -1).T
        in_factors = [2 * own @ L for own, (_, L) in zip(in_covariance, self._determinant.T.runs)]
        return hessian + self._factors.second_slopes(self._x, in_factors)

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
            if nearest is None:  # only its overall size moves
                ratio = np.clip(precision * np.square(u).sum() / max(explained.trace(), 1e-8), 0.1, 1e4)
                nearest = values * np.where(np.array(covariance.roles) == SHAPE, 1.0, np.sqrt(ratio))
            updated.append(nearest)
        return factors.pack(updated)
