"""Rows of a model matrix `[Z, X]`, whose products are SciPy's. It needs no compiler."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from gam_core.arrays import Sparse
from gam_core.lazy import cached_property
from gam_core.paths.dense import DenseBlock
from gam_sparse.bordered import Bordered
from gam_sparse.pattern import Pattern, spans

FEW_COLUMNS = 3


def even_width(Z: Sparse) -> int:
    """The number of entries that every row has, or 0 if they differ."""
    width = Z.nnz // max(Z.shape[0], 1)
    return width if Z.nnz == width * Z.shape[0] and (Z.indptr[1:] - Z.indptr[:-1] == width).all() else 0


class PairedBlock:
    """It lists each stored entry of Z, and each pair of entries in one row, by predictor."""

    def __init__(
        self, Z: Sparse, dense: DenseBlock, layout: Bordered, owner: np.ndarray, bounds: np.ndarray
    ) -> None:
        self.obs, self._dense, self._layout = dense.obs, dense, layout
        self._slices = [slice(int(first), int(last)) for first, last in zip(bounds, bounds[1:])]
        self._Z, self._owner, (n, q), K = Z, owner, Z.shape, len(self._slices)
        if K > 1:
            rows = owner[Z.indices].astype(int) * n + np.arange(n).repeat(np.diff(Z.indptr))
            Z = sparse.csr_array((Z.data, (rows, Z.indices)), (K * n, q))
        self._entries, self._transposed = Z, Z.T

    @cached_property
    def _pairs(self) -> tuple[Sparse, Sparse]:
        """From the pattern to the rows, and back. A pair with itself counts half."""
        Z, pattern, K = self._Z, self._layout.pattern, len(self._slices)
        if K == 1 and (width := even_width(Z)):
            pairs = _even_pairs(Z.indices.reshape(-1, width).T, Z.data.reshape(-1, width).T, pattern)
            return pairs, pairs.T
        n, own = Z.shape[0], self._owner[Z.indices].astype(int)
        rows = np.arange(n).repeat(np.diff(Z.indptr))
        later = Z.indptr[rows + 1] - np.arange(Z.nnz)
        a, b = np.arange(Z.nnz).repeat(later), spans(np.arange(Z.nnz), later)
        places = (own[a] * K + own[b]) * n + rows[a], pattern.find(Z.indices[a], Z.indices[b])
        products = Z.data[a] * Z.data[b] * np.where(a == b, 0.5, 1.0)
        pairs = sparse.csr_array((products, places), (K * K * n, len(pattern.columns)))
        return pairs, pairs.T

    def product(self, b: np.ndarray) -> np.ndarray:
        top, bottom = self._layout.parts(b)
        eta = self._dense.product(bottom)
        eta += (self._entries @ top).reshape(eta.shape)
        return eta

    def transpose_product(self, v: np.ndarray) -> np.ndarray:
        return self._layout.join(self._transposed @ v.ravel(), self._dense.transpose_product(v))

    def gram(self, w: np.ndarray) -> Bordered:
        layout, X = self._layout, self._dense.X
        half, B = self._pairs[1] @ w.ravel(), np.empty((len(layout.many), X.shape[1]))
        for k, own in enumerate(self._slices):
            if own.stop - own.start > FEW_COLUMNS:
                weighted = np.multiply(w[:, k, :, None], X[:, own], order="C")
                B[:, own] = self._transposed @ weighted.reshape(-1, own.stop - own.start)
            else:
                for j in range(own.start, own.stop):
                    B[:, j] = self._transposed @ (w[:, k] * X[:, j]).ravel()
        half += half[layout.pattern.mirror]
        return replace(layout, A=half, B=B, C=self._dense.gram(w))

    def leverage(self, M: Bordered) -> np.ndarray:
        half, X = self._dense.leverage(M.C) / 2, self._dense.X
        half += (self._pairs[0] @ M.A).reshape(half.shape)
        across = (self._entries @ M.B).reshape(len(half), *X.shape)
        for k, own in enumerate(self._slices):
            half[:, k] += np.einsum("kij,ij->ki", across[:, :, own], X[:, own])
        return half + half.swapaxes(0, 1)


def _even_pairs(columns: np.ndarray, values: np.ndarray, pattern: Pattern) -> Sparse:
    """Entries in adjacent columns are adjacent in the pattern too, so only the first of them is looked
    for."""
    width, n = columns.shape
    count, pair = width * (width + 1) // 2, 0
    kind = np.int32 if max(n * count, len(pattern.columns)) < 2**31 else np.int64
    places, products = np.empty((n, count), dtype=kind), np.empty((n, count))
    follows = [b > 0 and bool((columns[b] - columns[b - 1] == 1).all()) for b in range(width)]
    for a in range(width):
        found = pattern.diagonal[columns[a]]
        for b in range(a, width):
            if b > a:
                found = found + 1 if follows[b] else pattern.find(columns[a], columns[b])
            places[:, pair] = found
            np.multiply(values[a] * 0.5 if a == b else values[a], values[b], out=products[:, pair])
            pair += 1
    starts = np.arange(0, n * count + 1, count, dtype=kind)
    return sparse.csr_array((products.ravel(), places.ravel(), starts), (n, len(pattern.columns)))
