"""The fixed positions of the entries of a symmetric sparse matrix."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from gam_core.arrays import Sparse
from gam_core.lazy import cached_property
from gam_core.threads import ordered_map

MAX_SMALL = 100_000
"""Up to this many entries, a rotation is not worth a compiled loop."""
MAX_RUN = 64
GATHERED = 1 << 17


def ones_at(matrix: Sparse, kind: type = float) -> Sparse:
    """1 at each stored entry, zeros included."""
    matrix = sparse.csr_array(matrix)
    return sparse.csr_array((np.ones(matrix.nnz, kind), matrix.indices, matrix.indptr), matrix.shape)


def spans(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The ranges from each start, one after another."""
    ends = np.cumsum(lengths)
    return np.arange(ends[-1] if len(ends) else 0) + (starts - ends + lengths).repeat(lengths)


def pieces(sizes: np.ndarray, most: float) -> list[slice]:
    """Runs of items whose sizes add up to about `most` each."""
    ends = np.cumsum(sizes)
    cuts = np.searchsorted(ends, np.arange(most, ends[-1] if len(ends) else 0, most))
    edges = np.unique([0, *cuts, len(sizes)]).tolist()
    return [slice(*pair) for pair in zip(edges, edges[1:])]


def outer_at(left: np.ndarray, right: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Some entries of `left right'`."""
    step = max(GATHERED // max(left.shape[1], 1), 256)

    def part(first: int) -> np.ndarray:
        own = slice(first, first + step)
        return np.einsum("ij,ij->i", left.take(rows[own], 0), right.take(columns[own], 0))

    return np.concatenate([np.zeros(0), *ordered_map(part, range(0, len(rows), step))])


class Pattern:
    """Both triangles and the whole diagonal, sorted within each row. A matrix is a vector of values on it."""

    def __init__(self, structure: Sparse) -> None:
        self.size, marks = structure.shape[0], ones_at(structure, bool)
        whole = sparse.csr_array(marks + sparse.eye_array(self.size, dtype=bool, format="csr") + marks.T)
        whole.sort_indices()
        self.starts, self.columns = whole.indptr.astype(np.int64), whole.indices.astype(np.int32, copy=False)
        self.is_small = len(self.columns) <= MAX_SMALL

    def __getstate__(self) -> dict[str, object]:
        """What can be derived is not sent."""
        return {name: getattr(self, name) for name in ("size", "starts", "columns", "is_small")}

    @cached_property
    def known(self) -> dict[object, Any]:
        """Whatever has been worked out from it, for every solver that meets it."""
        return {}

    @cached_property
    def rows(self) -> np.ndarray:
        return np.repeat(np.arange(self.size, dtype=np.int32), np.diff(self.starts))

    @cached_property
    def diagonal(self) -> np.ndarray:
        return np.flatnonzero(self.rows == self.columns)

    @cached_property
    def mirror(self) -> np.ndarray:
        """Where the transpose of each entry stands."""
        return self._numbered.T.tocsr().data - 1

    @cached_property
    def _numbered(self) -> Sparse:
        count = len(self.columns)
        numbered = self.matrix(np.arange(1, count + 1, dtype=np.int32 if count < 2**31 - 1 else np.int64))
        numbered.has_canonical_format = True
        return numbered

    @cached_property
    def components(self) -> np.ndarray:
        """A label for each row. The inverse is zero between different labels."""
        if len(self.columns) == self.size:
            return np.arange(self.size)
        from scipy.sparse.csgraph import connected_components

        return connected_components(
            self.matrix(np.broadcast_to(1.0, len(self.columns))), connection="strong"
        )[1]

    def matrix(self, values: np.ndarray) -> Sparse:
        starts = self.starts.astype(np.int32) if len(values) < 2**31 else self.starts
        return sparse.csr_array((values, self.columns, starts), (self.size, self.size))

    def find(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The position of each (row, column), or -1."""
        if self.is_small:
            wanted = rows.astype(np.int64) * self.size + columns
            found = self._keys.searchsorted(wanted)
            return np.where(self._keys.take(found, mode="clip") == wanted, found, -1)
        return self._numbered[rows, columns] - 1 if len(rows) else np.zeros(0, dtype=int)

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
        """The entries on the pattern of `left right'`, which must be symmetric."""
        if self.is_small:
            return outer_at(left, right, self.rows, self.columns)
        values, upper = np.empty(len(self.columns)), np.flatnonzero(self.rows <= self.columns)
        values[upper] = values[self.mirror[upper]] = outer_at(
            left, right, self.rows[upper], self.columns[upper]
        )
        return values

    def lanes(self, own: slice, size: int) -> np.ndarray:
        """For runs of `size` rows that have the same columns: the entries of all first rows, of all second
        rows, and so on."""
        key = "lanes", own.start, size
        if key not in self.known:
            starts = self.starts[own.start : own.stop : size]
            lengths = self.starts[own.start + 1 : own.stop + 1 : size] - starts
            self.known[key] = spans(starts, lengths) + np.arange(size)[:, None] * lengths.repeat(lengths)
        return self.known[key]

    def run_size(self, own: slice) -> int:
        """If these rows have small, full diagonal blocks of one size, with the same other columns in all of a
        block's rows: that size. Otherwise 0."""
        entries, width = slice(self.starts[own.start], self.starts[own.stop]), own.stop - own.start
        inside = (self.columns[entries] >= own.start) & (self.columns[entries] < own.stop)
        size, spare = divmod(int(np.count_nonzero(inside)), width)
        if spare or size > MAX_RUN or width % size or size == width:
            return 0
        if size == 1:
            return 1
        lengths = np.diff(self.starts[own.start : own.stop + 1]).reshape(-1, size)
        blocks = np.arange(own.start, own.stop).reshape(-1, size).repeat(size, axis=0)
        if (lengths != lengths[:, :1]).any() or (self.columns[entries][inside] != blocks.ravel()).any():
            return 0
        columns = self.columns[self.lanes(own, size)] if not inside.all() else np.zeros((1, 1))
        return size * bool((columns == columns[0]).all())

    def stretches(self, own: slice) -> list[slice]:
        """These rows, cut into the longest runs whose own block is diagonal."""
        before = self.diagonal[own] - 1
        nearest = np.where(before >= self.starts[own], self.columns[before], -1)
        edges = [own.start]
        for row, column in enumerate(nearest.tolist(), own.start):
            if column >= edges[-1]:
                edges.append(row)
        return [slice(*pair) for pair in zip(edges, [*edges[1:], own.stop]) if pair[0] < pair[1]]

    def scaled(self, values: np.ndarray, runs: Sequence[tuple[slice, np.ndarray]]) -> np.ndarray:
        """`T'MT`, where T repeats a small matrix along each of the `runs`, whose rows have the same
        columns."""
        sizes, scalars = np.ones(self.size), [(own, L[0, 0]) for own, L in runs if len(L) == 1]
        for own, factor in scalars:
            sizes[own] = factor
        result = np.empty(len(values)) if scalars else values.copy()
        for part in (
            slice(first, first + GATHERED) for first in range(0, len(values) * bool(scalars), GATHERED)
        ):
            np.multiply(sizes.take(self.columns[part]), values[part], out=result[part])
        for own, L in runs:
            entries = result[self.starts[own.start] : self.starts[own.stop]]
            if len(L) == 1:
                entries *= L[0, 0]
            elif len(entries) == (own.stop - own.start) * len(L):
                entries[:] = (entries.reshape(-1, L.size) @ np.kron(L, L)).ravel()
            else:
                rows = self.lanes(own, len(L))
                for lanes in (rows, self.mirror[rows]):
                    result[lanes] = L.T @ result[lanes]
        return result
