"""The whole penalty at one x, as it acts on the coefficients b, and the factorization of H with it."""

from typing import NamedTuple

import numpy as np

from gam_core.arrays import Symmetric
from gam_core.block_diagonal import BlockDiagonal
from gam_core.lazy import cached_property
from gam_core.penalties import PenaltySet
from gam_core.protocols.solver import Factorization, Sampling, Solver


class TotalPenalty(NamedTuple):
    """`u'S u`, where S has these `weights` and `b = T u`. Without random terms, T is None."""

    penalties: PenaltySet
    solver: Solver
    weights: np.ndarray
    T: BlockDiagonal | None = None

    def spherical(self, b: np.ndarray) -> np.ndarray:
        return b if self.T is None else self.T.inverse @ b

    def value(self, b: np.ndarray) -> float:
        """Half the penalty, which is what it adds to the loss."""
        return float(self.penalties.quadratics(self.spherical(b), self.weights).sum()) / 2

    def gradient(self, b: np.ndarray) -> np.ndarray:
        product = self.penalties.product(self.spherical(b), self.weights)
        return product if self.T is None else self.T.inverse.T @ product

    def factorize(self, gram: Symmetric, restricted: bool = False, damping: float = 0.0) -> Factorization:
        if self.T is None:
            return self.solver.factorize(gram, self.weights, restricted=restricted, damping=damping)
        scaled = self.T.congruence(gram)
        inner = self.solver.factorize(scaled, self.weights, restricted=restricted, damping=damping)
        return Spherical(inner, self.T, scaled)


class Spherical(Factorization):
    """`inner` is `H = T'G T + S`, in the spherical coefficients. This acts on b, whose covariance is `T H^-1
    T'`."""

    def __init__(self, inner: Factorization, T: BlockDiagonal, scaled: Symmetric) -> None:
        self.inner, self.T, self._scaled = inner, T, scaled

    @property
    def log_det(self) -> float:  # type: ignore[override]
        return self.inner.log_det

    @property
    def is_exact(self) -> bool:
        return self.inner.is_exact

    def sampling(self) -> Sampling | None:
        return self.inner.sampling()

    def trace_products_among(self, wanted: np.ndarray) -> np.ndarray:
        return self.inner.trace_products_among(wanted)

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        return self.T @ self.inner.solve(self.T.T @ rhs)

    def solve_roughly(self, rhs: np.ndarray) -> np.ndarray:
        return self.T @ self.inner.solve_roughly(self.T.T @ rhs)

    def traces(self) -> np.ndarray:
        return self.inner.traces()

    def trace_products(self) -> np.ndarray:
        return self.inner.trace_products()

    def inverse(self) -> Symmetric:
        return self.T.T.congruence(self.inner.inverse())

    def sandwich(self) -> Symmetric:
        return self.T.T.congruence(self.inner.sandwich())

    def draw(self, normals: np.ndarray) -> np.ndarray:
        return self.T @ self.inner.draw(normals)

    def amplification(self, diagonal: np.ndarray) -> float:
        return self.inner.amplification(self._scaled.diagonal())

    @cached_property
    def explained(self) -> list[np.ndarray]:
        """For each random term, the sum over its levels of `I - [H^-1]_ll`. Its trace is the term's EDF."""
        runs = [(own, len(L)) for own, L in self.T.runs]
        sums = zip(runs, self.inner.block_sums(runs))
        return [np.eye(size) * ((own.stop - own.start) // size) - total for (own, size), total in sums]
