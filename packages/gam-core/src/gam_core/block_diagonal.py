"""The identity, but for runs of coefficients on which one small matrix is repeated."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from gam_core.arrays import Sparse, Symmetric
from gam_core.lazy import cached_property


@dataclass(frozen=True, eq=False)
class BlockDiagonal:
    size: int
    runs: Sequence[tuple[slice, np.ndarray]]

    @cached_property
    def T(self) -> "BlockDiagonal":
        return BlockDiagonal(self.size, [(own, block.T) for own, block in self.runs])

    @cached_property
    def inverse(self) -> "BlockDiagonal":
        """A singular block has its pseudo-inverse."""
        return BlockDiagonal(self.size, [(own, _inverse(block)) for own, block in self.runs])

    def __matmul__(self, values: np.ndarray) -> np.ndarray:
        result = np.array(values, order="C")
        for own, block in self.runs:
            if len(block) == 1:
                result[own] *= block[0, 0]
            elif not values.size:
                continue
            elif (width := values[0].size * len(block)) <= 32:
                wide = (block.T[:, None, :, None] * np.eye(values[0].size)[:, None]).reshape(width, width)
                np.matmul(values[own].reshape(-1, width), wide, out=result[own].reshape(-1, width))
            else:
                part = values[own].reshape((own.stop - own.start) // len(block), len(block), -1)
                result[own] = (block @ part).reshape(values[own].shape)
        return result

    def tocsr(self) -> Sparse:
        """It stores whole blocks, zeros included."""
        counts, firsts, places = np.ones(self.size, dtype=int), np.arange(self.size), np.arange(self.size + 1)
        for own, block in self.runs:
            counts[own], firsts[own] = len(block), firsts[own][:: len(block)].repeat(len(block))
        places[1:] = np.cumsum(counts)
        values = np.ones(places[-1])
        for own, block in self.runs:
            values[places[own.start] : places[own.stop]].reshape(-1, block.size)[:] = block.ravel()
        columns = np.arange(len(values)) + (firsts - places[:-1]).repeat(counts)
        return sparse.csr_array((values, columns, places), (self.size, self.size))

    def congruence(self, matrix: Symmetric) -> Symmetric:
        """`self' matrix self`."""
        if isinstance(matrix, np.ndarray):
            return self.T @ (self.T @ matrix).T
        return matrix.scaled(self) if hasattr(matrix, "scaled") else matrix.congruence(self.tocsr())


def _inverse(block: np.ndarray) -> np.ndarray:
    if len(block) == 1:
        return 1 / block if block[0, 0] else block
    if not np.triu(block, 1).any() and block.diagonal().all():
        return lapack.dtrtri(block, lower=True)[0]
    return np.linalg.pinv(block, 1e-14)
