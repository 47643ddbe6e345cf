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
    out. A term with `projectors` has for L a weighted sum of those, whose weights count as its diagonal.
    """

    def __init__(
        self,
        terms: Sequence[tuple[slice, int]],
        information: np.ndarray,
        n_rows: int,
        projectors: Sequence[np.ndarray | None],
    ) -> None:
        self.terms, self._n_coef, self._projectors = terms, len(information), projectors
        self.cells, self._bases = list[tuple[int, int, int]](), list[np.ndarray]()
        for t, ((own, size), given) in enumerate(zip(terms, projectors)):
            unit, axes = (np.abs(information[own]).mean() or 1.0) ** -0.5, np.eye(size)
            general = {(i, j): np.outer(axes[i], axes[j]) for j in range(size) for i in range(j, size)}
            bases = general if given is None else {(k, k): base for k, base in enumerate(given)}
            self.cells += [(t, i, j) for i, j in bases]
            self._bases += [unit * base for base in bases.values()]
        self.on_diagonal = np.array([i == j for _, i, j in self.cells], dtype=bool)
        rows = [n_rows * size / (own.stop - own.start) for own, size in terms]
        self.start = np.array([np.arcsinh(min(rows[t] ** 0.5, 3.0)) * (i == j) for t, i, j in self.cells])
        self.lower = np.where(self.on_diagonal, FLOOR, -np.inf)

    def triangles(self, x: np.ndarray) -> list[np.ndarray]:
        triangles = [np.zeros((size, size)) for _, size in self.terms]
        for (t, _, _), base, value in zip(self.cells, self._bases, np.sinh(x)):
            triangles[t] += value * base
        return triangles

    def parameters(self, triangles: Sequence[np.ndarray]) -> np.ndarray:
        """Those of the nearest covariance that the terms allow."""
        values = []
        for (t, _, _), base in zip(self.cells, self._bases):
            L, size = triangles[t], np.square(base).sum()
            general = self._projectors[t] is None
            values.append(
                (base * L).sum() / size
                if general
                else np.sqrt(np.square(base @ L).sum() / np.square(base @ base).sum())
            )
        return np.arcsinh(values)

    def matrix(self, triangles: Sequence[np.ndarray]) -> BlockDiagonal:
        """Lambda, which is the identity on all other coefficients."""
        return BlockDiagonal(self._n_coef, [(own, L) for (own, _), L in zip(self.terms, triangles)])

    def directions(self, x: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """For each parameter: its term, and the derivative of that term's L."""
        return ((t, slope * base) for (t, _, _), base, slope in zip(self.cells, self._bases, np.cosh(x)))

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
