"""The whole penalty at one x, as it acts on the coefficients b, and the factorization of H with it."""

from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from gam_core.arrays import Symmetric
from gam_core.block_diagonal import BlockDiagonal
from gam_core.covariances.chain import Links, whitened
from gam_core.lazy import cached_property
from gam_core.penalties import PenaltySet
from gam_core.protocols.solver import Factorization, Sampling, Solver


class TotalPenalty(NamedTuple):
    """`u'S u`, where S has these `weights` and `b = T u`. Without random terms, T is None.

    For any `chains`, `T^-1 b` is still correlated, and u is that whitened.
    """

    penalties: PenaltySet
    solver: Solver
    weights: np.ndarray
    T: BlockDiagonal | None = None
    chains: tuple[Links, ...] = ()

    def spherical(self, b: np.ndarray) -> np.ndarray:
        return b if self.T is None else whitened(self.chains, self.T.inverse @ b)

    def pulled_back(self, gradient: np.ndarray) -> np.ndarray:
        """A gradient in u, as one in b."""
        return gradient if self.T is None else self.T.inverse.T @ whitened(self.chains, gradient, True)

    def value(self, b: np.ndarray) -> float:
        """Half the penalty, which is what it adds to the loss."""
        return float(self.penalties.quadratics(self.spherical(b), self.weights).sum()) / 2

    def gradient(self, b: np.ndarray) -> np.ndarray:
        return self.pulled_back(self.penalties.product(self.spherical(b), self.weights))

    def factorize(self, gram: Symmetric, restricted: bool = False, damping: float = 0.0) -> Factorization:
        if self.T is None:
            return self.solver.factorize(gram, self.weights, restricted=restricted, damping=damping)
        scaled = self.T.congruence(gram)
        linked = reduce(_with_links, self.chains, scaled)
        inner = self.solver.factorize(linked, self.weights, restricted=restricted, damping=damping)
        return Spherical(inner, self.T, scaled, self.chains)


def _with_links(gram: Any, links: Links) -> Symmetric:
    """The solver adds the identity, so this adds the rest of the precision."""
    (rows, columns), values = links.places, links.precision - [[1.0], [0.0]]
    beside = rows[1] != columns[1]
    later, earlier, off = rows[1, beside], columns[1, beside], values[1, beside]
    places = np.concatenate([rows[0], later, earlier]), np.concatenate([rows[0], earlier, later])
    added = np.concatenate([values[0], off, off])
    if not isinstance(gram, np.ndarray):
        return gram.plus(places, added)
    gram = gram.copy()
    gram[places] += added
    return gram


class Spherical(Factorization):
    """`inner` is `H = T'G T + S`, in the spherical coefficients. This acts on b, whose covariance is `T H^-1
    T'`."""

    def __init__(
        self, inner: Factorization, T: BlockDiagonal, scaled: Symmetric, chains: tuple[Links, ...]
    ) -> None:
        self.inner, self.T, self._scaled, self.chains = inner, T, scaled, chains

    @property
    def log_det(self) -> float:  # type: ignore[override]
        return self.inner.log_det - sum(links.log_det for links in self.chains)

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
        return self.T.T.congruence(self._inverse)

    @cached_property
    def _inverse(self) -> Symmetric:
        return self.inner.inverse()

    def trace_with(self, links: Links, tridiagonal: np.ndarray) -> np.ndarray:
        """`trace(H^-1 M)`, for one or several matrices M on a chain."""
        return (tridiagonal * self._inverse[links.places]).sum(axis=-1) @ [1.0, 2.0]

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
        sums = {links.columns.start: self.trace_with(links, links.precision) for links in self.chains}
        plain = [run for run in runs if run[0].start not in sums]
        sums |= {own.start: total for (own, _), total in zip(plain, self.inner.block_sums(plain))}
        return [np.eye(size) * ((own.stop - own.start) // size) - sums[own.start] for own, size in runs]
