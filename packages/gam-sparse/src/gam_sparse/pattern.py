"""The fixed positions of the entries of a symmetric sparse matrix."""

import numpy as np
from scipy import sparse

from gam_core.arrays import Sparse
from gam_core.compiled import compile_loop
from gam_core.lazy import cached_property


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

    def matrix(self, values: np.ndarray) -> Sparse:
        starts = self.starts.astype(np.int32) if len(values) < 2**31 else self.starts
        return sparse.csr_array((values, self.columns, starts), (self.size, self.size))

    def find(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The position of each (row, column), or -1."""
        return find(self.starts, self.columns, rows.astype(np.int32), columns.astype(np.int32))

    def place(self, matrix: Sparse) -> np.ndarray:
        """The values of a sparse matrix whose entries all lie on the pattern."""
        entries = sparse.coo_array(matrix)
        return np.bincount(self.find(entries.row, entries.col), entries.data, len(self.columns))

    def congruence(self, values: np.ndarray, T: Sparse, onto: "Pattern") -> np.ndarray:
        """The entries of `T'MT` that lie on `onto`."""
        T = sparse.csc_array(T)
        factor = T.indptr.astype(np.int64), T.indices.astype(np.int32), T.data
        return _congruence(self.starts, self.columns, values, *factor, onto.starts, onto.columns)

    def outer(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The entries of `left right'` on the pattern."""
        return _outer(self.starts, self.columns, np.ascontiguousarray(left), np.ascontiguousarray(right))


@compile_loop
def find(starts: np.ndarray, indices: np.ndarray, major: np.ndarray, minor: np.ndarray) -> np.ndarray:
    """Bisection within each run of a compressed, sorted matrix."""
    found = np.empty(len(major), dtype=np.int64)
    for i in range(len(major)):
        low, high = starts[major[i]], starts[major[i] + 1]
        end = high
        while low < high:
            middle = (low + high) >> 1
            if indices[middle] < minor[i]:
                low = middle + 1
            else:
                high = middle
        found[i] = low if low < end and indices[low] == minor[i] else -1
    return found


@compile_loop
def _congruence(
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    t_starts: np.ndarray,
    t_rows: np.ndarray,
    t_values: np.ndarray,
    out_starts: np.ndarray,
    out_columns: np.ndarray,
) -> np.ndarray:
    out, work = np.zeros(len(out_columns)), np.zeros(len(starts) - 1)
    for j in range(len(out_starts) - 1):
        for t in range(t_starts[j], t_starts[j + 1]):
            for e in range(starts[t_rows[t]], starts[t_rows[t] + 1]):
                work[columns[e]] += t_values[t] * values[e]
        for e in range(out_starts[j], out_starts[j + 1]):
            for t in range(t_starts[out_columns[e]], t_starts[out_columns[e] + 1]):
                out[e] += t_values[t] * work[t_rows[t]]
        for t in range(t_starts[j], t_starts[j + 1]):
            for e in range(starts[t_rows[t]], starts[t_rows[t] + 1]):
                work[columns[e]] = 0.0
    return out


@compile_loop
def _outer(starts: np.ndarray, columns: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    out = np.empty(len(columns))
    for i in range(len(starts) - 1):
        for e in range(starts[i], starts[i + 1]):
            total = 0.0
            for c in range(left.shape[1]):
                total += left[i, c] * right[columns[e], c]
            out[e] = total
    return out
