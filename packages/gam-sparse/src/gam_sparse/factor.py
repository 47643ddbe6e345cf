"""What every way to factorize the sparse matrix A gives."""

from abc import ABC, abstractmethod
from typing import Protocol

import numpy as np
from scipy import sparse

from gam_core.arrays import Sparse
from gam_core.lazy import cached_property
from gam_core.protocols.solver import NotPositiveDefinite, Sampling
from gam_sparse.pattern import Pattern, pieces, spans

LONG_ROW = 10_000
"""A row with more pairs of entries than this is solved for."""
PAIRS = 1 << 21
SOLVE_ENTRIES = 1 << 23


class Factor(ABC):
    """It has `log_det` and the `pattern` of A."""

    pattern: Pattern
    is_exact = True

    @property
    @abstractmethod
    def log_det(self) -> float: ...

    @abstractmethod
    def solve(self, rhs: np.ndarray) -> np.ndarray: ...

    def solve_roughly(self, rhs: np.ndarray) -> np.ndarray:
        return self.solve(rhs)

    @abstractmethod
    def draw(self, normals: np.ndarray) -> np.ndarray:
        """From standard normal columns to some with the covariance `A^-1`."""

    @abstractmethod
    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Any entries of `A^-1`."""

    @cached_property
    def inverse(self) -> np.ndarray:
        """`A^-1` on the pattern."""
        return self.entries(self.pattern.rows, self.pattern.columns)

    @cached_property
    def diagonal(self) -> np.ndarray:
        """That of `A^-1`."""
        return self.entries(*[np.arange(self.pattern.size)] * 2)

    def block_sum(self, own: slice, size: int) -> np.ndarray:
        """The sum of the diagonal blocks of `A^-1` over some runs of `size` rows."""
        if size == 1:
            return self.diagonal[own].sum().reshape(1, 1)
        rows = np.arange(own.start, own.stop).reshape(-1, size, 1).repeat(size, axis=2)
        return self.entries(rows.ravel(), rows.swapaxes(1, 2).ravel()).reshape(rows.shape).sum(axis=0)

    def row_variances(self, left: Sparse, right: Sparse) -> np.ndarray:
        """The diagonal of `left A^-1 right'`, for CSR rows."""
        pairs, variances = np.diff(left.indptr) * np.diff(right.indptr).astype(float), np.zeros(left.shape[0])
        long = np.flatnonzero(pairs > LONG_ROW)
        for own in pieces(np.minimum(pairs, LONG_ROW) + 1, PAIRS):
            rows = own.start + np.flatnonzero(pairs[own] <= LONG_ROW)
            a = left[rows]
            variances[rows] = self.short_variances(a, a if right is left else right[rows])
        for own in pieces(np.full(len(long), left.shape[1]), SOLVE_ENTRIES):
            solved = self.solve(right[long[own]].T.toarray())
            variances[long[own]] = sparse.csr_array(left[long[own]].multiply(solved.T)).sum(axis=1)
        return variances

    def short_variances(self, left: Sparse, right: Sparse) -> np.ndarray:
        """The same, from each pair of a row's entries."""
        owner = np.arange(left.shape[0]).repeat(np.diff(left.indptr))
        widths = np.diff(right.indptr)[owner]
        a, b = np.arange(left.nnz).repeat(widths), spans(right.indptr[owner], widths)
        products = left.data[a] * right.data[b]
        if right is left:
            products *= 1 + np.sign(b - a)
        used = np.flatnonzero(products)
        a, b = a[used], b[used]
        values = products[used] * self.entries(left.indices[a], right.indices[b])
        return np.bincount(owner[a], values, left.shape[0])

    def sampling(self, penalty: np.ndarray) -> Sampling | None:
        """If its traces are estimates. `penalty` is the diagonal of the penalty in A."""
        return None


class Analysis(Protocol):
    """What does not change with the values on a pattern."""

    def factor(self, values: np.ndarray) -> Factor:
        """Or `NotPositiveDefinite`."""


def inverse_roots(stack: np.ndarray) -> np.ndarray:
    """`L^-1` for each of many small matrices `LL'`. The last axis counts them."""
    size, lower, roots = len(stack), np.zeros(stack.shape), np.zeros(stack.shape)
    for j in range(size):
        column = stack[j:, j] - np.einsum("ikm,km->im", lower[j:, :j], lower[j, :j]) if j else stack[:, 0]
        if not 0 < column[0].min() <= column[0].max() < np.inf:
            raise NotPositiveDefinite
        roots[j, j] = 1 / np.sqrt(column[0])
        lower[j + 1 :, j] = column[1:] * roots[j, j]
        if j:
            roots[j, :j] = np.einsum("km,kim->im", lower[j, :j], roots[:j, :j]) * -roots[j, j]
    return roots
