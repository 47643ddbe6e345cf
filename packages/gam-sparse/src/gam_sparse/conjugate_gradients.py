"""Conjugate gradients on many columns at once, and the functions of the matrix that their steps also give.

The steps of one column are those of Lanczos' method, so its tridiagonal matrix has a Gauss quadrature for
`z'f(A)z` (Golub and Meurant 2010, Matrices, Moments and Quadrature).
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg import eigh_tridiagonal

from gam_core.protocols.solver import NotPositiveDefinite

MAX_STEPS = 1000


class Descent:
    """It has the `solution` of `A x = rhs`. `residual` is the largest that remains, relative to its
    column."""

    def __init__(
        self, apply: Callable[[np.ndarray], np.ndarray], rhs: np.ndarray, tolerance: float, keep: bool = False
    ) -> None:
        """`keep` holds every residual, for `inverse_root`."""
        self.solution, r, direction = np.zeros(rhs.shape), rhs, rhs
        self._first = squares = np.einsum("ij,ij->j", r, r)
        self._steps, self._ratios, self._kept = list[np.ndarray](), list[np.ndarray](), list[np.ndarray]()
        while (open_ := squares > tolerance**2 * self._first).any() and len(self._steps) < MAX_STEPS:
            self._kept += [r / np.sqrt(np.where(open_, squares, 1.0))] if keep else []
            pushed = apply(direction)
            bends = np.einsum("ij,ij->j", direction, pushed)
            if not (bends[open_] > 0).all():
                raise NotPositiveDefinite
            step = open_ * squares / np.where(open_, bends, 1.0)
            self.solution += step * direction
            r = r - step * pushed
            before, squares = squares, np.einsum("ij,ij->j", r, r)
            ratio = open_ * squares / np.where(open_, before, 1.0)
            direction = r + ratio * direction
            self._steps.append(step)
            self._ratios.append(ratio)
        self.residual = float(np.sqrt(squares / (self._first + 1e-300)).max(initial=0))

    def _spectra(self) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        for j, (steps, ratios) in enumerate(zip(np.transpose(self._steps), np.transpose(self._ratios))):
            if count := np.count_nonzero(steps):
                steps, ratios = steps[:count], ratios[: count - 1]
                diagonal = 1 / steps + np.append(0, ratios / steps[:-1])
                values, vectors = eigh_tridiagonal(
                    diagonal, -np.sqrt(ratios) / steps[:-1], lapack_driver="stev"
                )
                yield j, values, vectors

    def quadrature(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """`z'f(A)z` for each column z."""
        found = np.zeros(len(self._first))
        for j, values, vectors in self._spectra():
            found[j] = vectors[0] ** 2 @ function(values)
        return found * self._first

    def inverse_root(self) -> np.ndarray:
        """`A^(-1/2) z` for each column z."""
        weights = np.zeros((len(self._kept), len(self._first)))
        for j, values, vectors in self._spectra():
            weights[: len(values), j] = vectors @ (vectors[0] / np.sqrt(values))
        return sum(
            map(np.multiply, self._kept, weights * np.sqrt(self._first)), np.zeros(self.solution.shape)
        )
