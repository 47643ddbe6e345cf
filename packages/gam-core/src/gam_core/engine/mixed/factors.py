"""The relative covariance factor: random effects are `b = Lambda u`, and u has an identity penalty."""

from collections.abc import Iterator, Sequence

import numpy as np

from gam_core.arrays import Symmetric
from gam_core.block_diagonal import BlockDiagonal

FLOOR = 1e-5
"""The least diagonal entry during the search, in standard errors of one level's effect. It then becomes 0."""


class Factors:
    """A term has `size` adjacent columns for each level, and one lower triangle L that all its levels share.

    The parameters are `asinh(L / unit)`: linear near zero, so that zero can be reached, and logarithmic far
    out.
    """

    def __init__(self, terms: Sequence[tuple[slice, int]], information: np.ndarray, n_rows: int) -> None:
        self.terms, self._n_coef = terms, len(information)
        self.cells = [
            (t, i, j) for t, (_, size) in enumerate(terms) for j in range(size) for i in range(j, size)
        ]
        self.on_diagonal = np.array([i == j for _, i, j in self.cells], dtype=bool)
        self._units = [(np.abs(information[own]).mean() or 1.0) ** -0.5 for own, _ in terms]
        rows = [n_rows * size / (own.stop - own.start) for own, size in terms]
        self.start = np.array([np.arcsinh(min(rows[t] ** 0.5, 3.0)) * (i == j) for t, i, j in self.cells])
        self.lower = np.where(self.on_diagonal, FLOOR, -np.inf)

    def triangles(self, x: np.ndarray) -> list[np.ndarray]:
        triangles = [np.zeros((size, size)) for _, size in self.terms]
        for (t, i, j), value in zip(self.cells, np.sinh(x)):
            triangles[t][i, j] = value * self._units[t]
        return triangles

    def parameters(self, triangles: Sequence[np.ndarray]) -> np.ndarray:
        return np.arcsinh([triangles[t][i, j] / self._units[t] for t, i, j in self.cells])

    def matrix(self, triangles: Sequence[np.ndarray]) -> BlockDiagonal:
        """Lambda, which is the identity on all other coefficients."""
        return BlockDiagonal(self._n_coef, [(own, L) for (own, _), L in zip(self.terms, triangles)])

    def directions(self, x: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """For each parameter: its term, and the derivative of that term's L."""
        for (t, i, j), slope in zip(self.cells, np.cosh(x)):
            change = np.zeros((self.terms[t][1],) * 2)
            change[i, j] = slope * self._units[t]
            yield t, change

    def by_level(self, values: np.ndarray) -> list[np.ndarray]:
        return [values[own].reshape(-1, size) for own, size in self.terms]

    def block_sums(self, M: Symmetric) -> Iterator[np.ndarray]:
        """For each term, the sum over levels of `I - M_ll`."""
        for own, size in self.terms:
            places = np.arange(own.start, own.stop).reshape(-1, size, 1).repeat(size, axis=2)
            yield (np.eye(size) - M[places, places.swapaxes(1, 2)]).sum(axis=0)

    def flipped(self, x: np.ndarray) -> np.ndarray:
        """The same covariance, with the sign changed of each column whose diagonal entry is zero."""
        stuck = {(t, j) for (t, i, j), value in zip(self.cells, x) if i == j and value <= FLOOR}
        return x * [-1 if (t, j) in stuck and i > j else 1 for t, i, j in self.cells]
