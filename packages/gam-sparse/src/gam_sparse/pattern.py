"""The fixed positions of the entries of a symmetric sparse matrix."""

import numpy as np
from scipy import sparse

from gam_core.arrays import Sparse
from gam_core.lazy import cached_property

MAX_SMALL = 100_000
"""Up to this many entries, NumPy does the work, so that a small model never waits for Numba."""


def ones_at(matrix: Sparse) -> Sparse:
    """1 at each stored entry, zeros included."""
    matrix = sparse.csr_array(matrix)
    return sparse.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)


class Pattern:
    """Both triangles and the whole diagonal, sorted within each row. A matrix is a vector of values on it."""

    def __init__(self, structure: Sparse) -> None:
        self.size, marks = structure.shape[0], ones_at(structure)
        whole = sparse.csr_array(marks + marks.T + sparse.eye_array(self.size))
        whole.sort_indices()
        self.starts, self.columns = whole.indptr.astype(np.int64), whole.indices.astype(np.int32)
        self.is_small = len(self.columns) <= MAX_SMALL

    def __getstate__(self) -> dict[str, object]:
        """What can be derived is not sent."""
        return {name: getattr(self, name) for name in ("size", "starts", "columns", "is_small")}

    @cached_property
    def rows(self) -> np.ndarray:
        return np.repeat(np.arange(self.size, dtype=np.int32), np.diff(self.starts))

    @cached_property
    def diagonal(self) -> np.ndarray:
        return np.flatnonzero(self.rows == self.columns)

    @cached_property
    def mirror(self) -> np.ndarray:
        """Where the transpose of each entry stands."""
        return self.matrix(np.arange(len(self.columns))).T.tocsr().data

    @cached_property
    def components(self) -> np.ndarray:
        """A label for each row. The inverse is zero between different labels."""
        if len(self.columns) == self.size:
            return np.arange(self.size)
        from scipy.sparse.csgraph import connected_components

        return connected_components(self.matrix(np.ones(len(self.columns))), directed=False)[1]

    def matrix(self, values: np.ndarray) -> Sparse:
        starts = self.starts.astype(np.int32) if len(values) < 2**31 else self.starts
        return sparse.csr_array((values, self.columns, starts), (self.size, self.size))

    def find(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The position of each (row, column), or -1."""
        if self.is_small:
            wanted = rows.astype(np.int64) * self.size + columns
            found = self._keys.searchsorted(wanted)
            return np.where(self._keys.take(found, mode="clip") == wanted, found, -1)
        from gam_sparse.pattern_loops import find

        return find(self.starts, self.columns, rows.astype(np.int32), columns.astype(np.int32))

    @cached_property
    def _keys(self) -> np.ndarray:
        return self.rows.astype(np.int64) * self.size + self.columns

    def place(self, matrix: Sparse) -> np.ndarray:
        """The values of a sparse matrix whose entries all lie on the pattern."""
        entries = sparse.coo_array(matrix)
        return np.bincount(self.find(entries.row, entries.col), entries.data, len(self.columns))

    def congruence(self, values: np.ndarray, T: Sparse, onto: "Pattern") -> np.ndarray:
        """The entries of `T'MT` that lie on `onto`."""
        T = sparse.csc_array(T)
        if self.is_small:
            entries = (T.T @ self.matrix(values) @ T).tocoo()
            return np.bincount(onto.find(entries.row, entries.col) + 1, entries.data, len(onto.columns) + 1)[
                1:
            ]
        from gam_sparse.pattern_loops import congruence

        factor = T.indptr.astype(np.int64), T.indices.astype(np.int32), T.data
        return congruence(self.starts, self.columns, values, *factor, onto.starts, onto.columns)

    def outer(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The entries of `left right'` on the pattern."""
        if self.is_small and len(self.columns) * left.shape[1] < 40 * MAX_SMALL:
            return np.einsum("ij,ij->i", left.take(self.rows, 0), right.take(self.columns, 0))
        from gam_sparse.pattern_loops import outer

        return outer(self.starts, self.columns, np.ascontiguousarray(left), np.ascontiguousarray(right))
