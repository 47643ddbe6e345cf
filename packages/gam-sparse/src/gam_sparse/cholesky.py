"""A sparse Cholesky factor on a structure that is analysed once, with its solves and selected inverse."""

import numpy as np
from scipy.linalg import lapack

from gam_core import InputError
from gam_core.arrays import Sparse
from gam_core.lazy import cached_property
from gam_core.machine import fits_in_memory
from gam_core.protocols.path import NotPositiveDefinite
from gam_sparse import triangular
from gam_sparse.backends import choose_backend
from gam_sparse.factor import SOLVE_ENTRIES, Factor
from gam_sparse.pattern import Pattern, pieces
from gam_sparse.pattern_loops import find

TAIL_DENSITY = 0.8
LONG_COLUMN = 300


class Analysis:
    """The order of elimination, and the structure of L by columns.

    Crossed effects fill the last columns of L. From `tail` on, L is held full, so that LAPACK can invert it.
    """

    def __init__(self, pattern: Pattern) -> None:
        self.pattern, size = pattern, pattern.size
        values = np.full(len(pattern.columns), -1.0)
        values[pattern.diagonal] = np.diff(pattern.starts)
        self.is_diagonal = len(values) == size
        matrix = pattern.matrix(values)
        arrays, parents, counts = self._order(matrix, blocked=False)
        if np.square(counts, dtype=float).sum() > LONG_COLUMN * counts.sum():
            arrays, parents, counts = self._order(matrix, blocked=True)
        self.place = np.argsort(self.order).astype(np.int32)
        sizes = np.arange(1, size + 1)
        full = np.flatnonzero(np.cumsum(counts[::-1]) >= TAIL_DENSITY * sizes * (sizes + 1.0) / 2)
        self.tail = size - (0 if self.is_diagonal else int(full[-1]) + 1)
        counts[self.tail :] = size - np.arange(self.tail, size)
        if not fits_in_memory(100.0 * counts.sum()):
            raise InputError(
                f"The sparse factor would have {counts.sum():,} entries, which do not fit in memory. "
                "Crossed factors with many levels each cause this; drop or coarsen one of them."
            )
        self.starts = np.append(0, np.cumsum(counts))
        self.rows = triangular.structure(*arrays, parents, self.starts, self.tail)
        self.positions = self.find(pattern.rows, pattern.columns)

    def _order(
        self, matrix: Sparse, blocked: bool
    ) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray, np.ndarray]:
        """The reordered pattern, its elimination tree, and the count of each column of the factor."""
        self.backend = None if self.is_diagonal else choose_backend()(matrix.T, blocked)
        self.order = np.arange(self.pattern.size) if self.backend is None else self.backend.order
        ordered = matrix[self.order][:, self.order]
        arrays = ordered.indptr.astype(np.int64), ordered.indices.astype(np.int32)
        return arrays, *triangular.elimination_tree(*arrays)

    def factor(self, values: np.ndarray) -> "Cholesky":
        return Cholesky(self, values)

    def find(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Where each pair stands in L, or -1."""
        a, b = self.place[rows], self.place[columns]
        return find(self.starts, self.rows, np.minimum(a, b), np.maximum(a, b))


class Cholesky(Factor):
    """The factor of the matrix A that has these values on the analysed pattern."""

    def __init__(self, analysis: Analysis, values: np.ndarray) -> None:
        self._analysis, self._structure = analysis, (analysis.starts, analysis.rows)
        self.pattern = analysis.pattern
        if not (values[analysis.pattern.diagonal] > 0).all() or not np.isfinite(values.sum()):
            raise NotPositiveDefinite
        if analysis.backend is None:
            self._values = np.sqrt(values)
        else:
            L = analysis.backend.factor(analysis.pattern.matrix(values).T)
            given = L.indptr.astype(np.int64), L.indices.astype(np.int32), L.data
            self._values = triangular.conform(*self._structure, *given)
        if not np.isfinite(self.log_det):
            raise NotPositiveDefinite

    @cached_property
    def log_det(self) -> float:
        return 2 * float(np.log(self._values[self._analysis.starts[:-1]]).sum())

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        if self._analysis.is_diagonal:
            return (rhs.T / self._values**2).T
        work = self._as_rows(rhs[self._analysis.order])
        triangular.forward(*self._structure, self._values, work)
        triangular.backward(*self._structure, self._values, work)
        return work[self._analysis.place].reshape(rhs.shape)

    def draw(self, normals: np.ndarray) -> np.ndarray:
        work = self._as_rows(normals.copy())
        triangular.backward(*self._structure, self._values, work)
        return work[self._analysis.place].reshape(normals.shape)

    @cached_property
    def inverse(self) -> np.ndarray:
        """`A^-1` on the pattern of A."""
        return self._selected[self._analysis.positions]

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Those that the factor lacks are solved for."""
        found, parts = self._analysis.find(rows, columns), self.pattern.components
        values = np.where(found < 0, 0.0, self._selected[found])
        absent = np.flatnonzero((found < 0) & (parts[rows] == parts[columns]))
        wanted, which = np.unique(columns[absent], return_inverse=True)
        for own in pieces(np.full(len(wanted), self.pattern.size), SOLVE_ENTRIES):
            units = np.zeros((self.pattern.size, own.stop - own.start))
            units[wanted[own], np.arange(units.shape[1])] = 1
            here = (own.start <= which) & (which < own.stop)
            values[absent[here]] = self.solve(units)[rows[absent[here]], which[here] - own.start]
        return values

    @cached_property
    def _selected(self) -> np.ndarray:
        analysis = self._analysis
        if analysis.is_diagonal:
            return self._values**-2
        inverse, first = np.zeros(len(self._values)), analysis.starts[analysis.tail]
        upper = ~np.tri(analysis.pattern.size - analysis.tail, k=-1, dtype=bool)
        block = np.zeros(upper.shape)
        block[upper] = self._values[first:]
        inverse[first:] = lapack.dpotri(block.T, lower=True, overwrite_c=True)[0].T[upper]
        triangular.takahashi(*self._structure, self._values, analysis.tail, inverse)
        return inverse

    @staticmethod
    def _as_rows(values: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(values[:, None] if values.ndim == 1 else values, dtype=float)
