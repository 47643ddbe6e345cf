"""The `Block` of the discrete path."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse

from gam_core.arrays import Matrix
from gam_core.covariates import Frame
from gam_core.protocols.family import Observations
from gam_paths.discrete.groups import Group, Table
from gam_paths.discrete.products import Entry, Indexed, combined, cross, diagonal


class Layout:
    """A group with its widest dense margin moved last. `transform` maps coefficients to that order."""

    def __init__(self, group: Group) -> None:
        self.predictor, self.columns = group.predictor, group.columns
        tables, self.transform = list(group.tables), group.transform
        dense = [j for j, table in enumerate(tables) if not sparse.issparse(table.values)]
        inner = max(dense, key=lambda j: (tables[j].width, j), default=None)
        if inner is not None and inner != len(tables) - 1:
            order = np.moveaxis(np.arange(group.width).reshape([t.width for t in tables]), inner, -1).ravel()
            whole = sparse.eye_array(group.width, format="csr") if self.transform is None else self.transform
            self.transform = whole[order]
        self.inner = None if inner is None else tables.pop(inner)
        if self.inner is not None and self.inner.values is not None:
            self.inner = self.inner._replace(values=np.ascontiguousarray(self.inner.values))
        self.outer = tables

    def at(self, rows: slice, frame: Frame, n: int) -> Indexed:
        entries: list[Entry] = [(0, None)]
        n_slots, index, values = 1, np.zeros(n, dtype=np.uint16), np.ones((1, 1))
        for table in self.outer:
            own = list(_entries(*_locate(table, rows, frame, n)))
            entries = [(a * table.width + b, combined(u, v)) for a, u in entries for b, v in own]
            n_slots *= table.width
        if self.inner is not None:
            index, values = _locate(self.inner, rows, frame, n)
        if sparse.issparse(values):
            own, width = list(_entries(index, values)), values.shape[1]
            entries = [(a * width + b, combined(u, v)) for a, u in entries for b, v in own]
            return Indexed(np.zeros(n, dtype=np.uint16), np.ones((1, 1)), entries, n_slots * width)
        return Indexed(index, np.ascontiguousarray(values), entries, n_slots)

    def expand(self, values: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(values if self.transform is None else self.transform @ values)

    def reduce(self, values: np.ndarray) -> np.ndarray:
        return values if self.transform is None else self.transform.T @ values


def _locate(table: Table, rows: slice, frame: Frame, n: int) -> tuple[np.ndarray, Matrix]:
    if table.binned is not None:
        return table.binned.index[rows], table.values
    if not table.variables:
        return np.zeros(n, dtype=np.uint16), table.values
    return np.arange(n, dtype=np.uint32), table.evaluate(frame, n)


def _entries(index: np.ndarray, values: Matrix) -> Iterator[Entry]:
    if isinstance(values, np.ndarray):
        yield from ((c, column[index]) for c, column in enumerate(values.T))
        return
    counts = np.diff(values.indptr)
    for j in range(counts.max()):
        places = np.where(j < counts, values.indptr[:-1] + j, 0)
        multipliers = np.where(j < counts, values.data[places], 0.0)
        yield (
            values.indices[places].astype(np.int64)[index],
            None if (multipliers == 1).all() else multipliers[index],
        )


class DiscreteBlock:
    """Made afresh for each pass, so that only indexes are held between passes."""

    def __init__(self, layouts: Sequence[Layout], rows: slice, frame: Frame, obs: Observations) -> None:
        self.obs, self._size = obs, layouts[-1].columns.stop
        self._shape = max(len(obs.offset), layouts[-1].predictor + 1), len(obs.weights)
        self._parts = [(layout, layout.at(rows, frame, len(obs.weights))) for layout in layouts]

    def product(self, b: np.ndarray) -> np.ndarray:
        eta = np.zeros(self._shape)
        for layout, X in self._parts:
            X.product(layout.expand(b[layout.columns]), eta[layout.predictor])
        return eta

    def transpose_product(self, v: np.ndarray) -> np.ndarray:
        v = np.ascontiguousarray(v)
        return np.concatenate([own.reduce(X.transpose_product(v[own.predictor])) for own, X in self._parts])

    def gram(self, w: np.ndarray) -> np.ndarray:
        total, w = np.empty((self._size, self._size)), np.ascontiguousarray(w)
        for a, A, b, B in self._pairs():
            part = b.reduce(a.reduce(cross(A, B, w[a.predictor, b.predictor])).T)
            total[b.columns, a.columns], total[a.columns, b.columns] = part, part.T
        return total

    def leverage(self, M: np.ndarray) -> np.ndarray:
        K, n = self._shape
        half = np.zeros((K, K, n))
        for a, A, b, B in self._pairs():
            part = a.expand(b.expand(M[b.columns, a.columns]).T)
            half[a.predictor, b.predictor] += diagonal(A, part / 2 if a is b else part, B)
        return half + half.swapaxes(0, 1)

    def _pairs(self) -> Iterator[tuple[Layout, Indexed, Layout, Indexed]]:
        return ((*left, *right) for j, left in enumerate(self._parts) for right in self._parts[j:])
