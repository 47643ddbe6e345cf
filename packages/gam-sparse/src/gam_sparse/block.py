"""Rows of a model matrix `[Z, X]`: many sparse columns and a few dense ones."""

from functools import partial

import numpy as np

from gam_core.arrays import Sparse
from gam_core.compiled import compile_loop
from gam_core.paths.dense import DenseBlock
from gam_sparse.bordered import Bordered, Pending
from gam_sparse.pattern_loops import find


class SparseBlock:
    """`owner` is the predictor of each column of Z, and `bounds` where each predictor begins in X."""

    def __init__(
        self, Z: Sparse, dense: DenseBlock, layout: Bordered, owner: np.ndarray, bounds: np.ndarray
    ) -> None:
        self.obs, self._dense, self._layout, self._bounds = dense.obs, dense, layout, bounds
        self._Z = Z.indptr.astype(np.int64), Z.indices.astype(np.int32), Z.data, owner
        self._pairs = find(layout.pattern.starts, layout.pattern.columns, *_pairs(*self._Z[:2])).astype(
            np.int32
        )
        self._X = np.ascontiguousarray(dense.X)

    def product(self, b: np.ndarray) -> np.ndarray:
        eta = self._dense.product(b[self._layout.few])
        _product(*self._Z, b[self._layout.many], eta)
        return eta

    def transpose_product(self, v: np.ndarray) -> np.ndarray:
        top = _transpose_product(*self._Z, np.ascontiguousarray(v))
        return self._layout.join(top, self._dense.transpose_product(v))

    def gram(self, w: np.ndarray) -> Pending:
        """A long block is worth a matrix of its own, which it fills on its own thread."""
        add_into = partial(_gram, *self._Z, self._pairs, self._X, self._bounds, np.ascontiguousarray(w))
        share = Pending(self._layout, add_into, self._dense.gram(w))
        return share.scattered() if len(self._X) >= 2 * len(self._layout.many) else share

    def leverage(self, M: Bordered) -> np.ndarray:
        half = self._dense.leverage(M.C) / 2
        _leverage(*self._Z, self._pairs, self._X, self._bounds, M.A, np.ascontiguousarray(M.B), half)
        return half + half.swapaxes(0, 1)


@compile_loop
def _pairs(starts: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The columns of each pair of entries in a row, in the order that the loops below visit them."""
    count = 0
    for i in range(len(starts) - 1):
        count += (starts[i + 1] - starts[i]) * (starts[i + 1] - starts[i] + 1) // 2
    left, right, pair = np.empty(count, dtype=np.int32), np.empty(count, dtype=np.int32), 0
    for i in range(len(starts) - 1):
        for a in range(starts[i], starts[i + 1]):
            for b in range(a, starts[i + 1]):
                left[pair], right[pair] = columns[a], columns[b]
                pair += 1
    return left, right


@compile_loop
def _product(
    starts: np.ndarray, columns: np.ndarray, z: np.ndarray, owner: np.ndarray, b: np.ndarray, eta: np.ndarray
) -> None:
    for i in range(len(starts) - 1):
        for a in range(starts[i], starts[i + 1]):
            eta[owner[columns[a]], i] += z[a] * b[columns[a]]


@compile_loop
def _transpose_product(
    starts: np.ndarray, columns: np.ndarray, z: np.ndarray, owner: np.ndarray, v: np.ndarray
) -> np.ndarray:
    out = np.zeros(len(owner))
    for i in range(len(starts) - 1):
        for a in range(starts[i], starts[i + 1]):
            out[columns[a]] += z[a] * v[owner[columns[a]], i]
    return out


@compile_loop
def _gram(
    starts: np.ndarray,
    columns: np.ndarray,
    z: np.ndarray,
    owner: np.ndarray,
    pairs: np.ndarray,
    X: np.ndarray,
    bounds: np.ndarray,
    w: np.ndarray,
    half: np.ndarray,
    B: np.ndarray,
) -> None:
    pair = 0
    for i in range(len(starts) - 1):
        for a in range(starts[i], starts[i + 1]):
            j, k = columns[a], owner[columns[a]]
            for b in range(a, starts[i + 1]):
                half[pairs[pair]] += z[a] * z[b] * w[k, owner[columns[b]], i] * (0.5 if a == b else 1.0)
                pair += 1
            for other in range(len(bounds) - 1):
                weight = z[a] * w[k, other, i]
                for c in range(bounds[other], bounds[other + 1]):
                    B[j, c] += weight * X[i, c]


@compile_loop
def _leverage(
    starts: np.ndarray,
    columns: np.ndarray,
    z: np.ndarray,
    owner: np.ndarray,
    pairs: np.ndarray,
    X: np.ndarray,
    bounds: np.ndarray,
    A: np.ndarray,
    B: np.ndarray,
    half: np.ndarray,
) -> None:
    pair = 0
    for i in range(len(starts) - 1):
        for a in range(starts[i], starts[i + 1]):
            j, k = columns[a], owner[columns[a]]
            for b in range(a, starts[i + 1]):
                half[k, owner[columns[b]], i] += z[a] * z[b] * A[pairs[pair]] * (0.5 if a == b else 1.0)
                pair += 1
            for other in range(len(bounds) - 1):
                total = 0.0
                for c in range(bounds[other], bounds[other + 1]):
                    total += B[j, c] * X[i, c]
                half[k, other, i] += z[a] * total
