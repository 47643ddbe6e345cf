"""`SparseBlock` on NumPy alone, for a model whose passes take less time than Numba's compiler would."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from gam_core.arrays import Sparse
from gam_core.paths.dense import DenseBlock
from gam_sparse.bordered import Bordered


class ShortBlock:
    """It lists each stored entry of Z, and each pair of entries in one row."""

    def __init__(
        self, Z: Sparse, dense: DenseBlock, layout: Bordered, owner: np.ndarray, bounds: np.ndarray
    ) -> None:
        self.obs, self._dense, self._layout = dense.obs, dense, layout
        self._slices = [slice(int(first), int(last)) for first, last in zip(bounds, bounds[1:])]
        n, K = Z.shape[0], len(self._slices)
        rows, own = np.arange(n).repeat(np.diff(Z.indptr)), owner[Z.indices].astype(int)
        later = Z.indptr[rows + 1] - np.arange(Z.nnz)
        a = np.arange(Z.nnz).repeat(later)
        b = a + np.arange(len(a)) - (np.cumsum(later) - later).repeat(later)
        self._entries = sparse.csr_array((Z.data, (own * n + rows, Z.indices)), (K * n, Z.shape[1]))
        pairs = (own[a] * K + own[b]) * n + rows[a], layout.pattern.find(Z.indices[a], Z.indices[b])
        products = Z.data[a] * Z.data[b] * np.where(a == b, 0.5, 1.0)
        self._pairs = sparse.csr_array((products, pairs), (K * K * n, len(layout.pattern.columns)))
        self._transposes = self._entries.T, self._pairs.T

    def product(self, b: np.ndarray) -> np.ndarray:
        eta = self._dense.product(b[self._layout.few])
        return eta + (self._entries @ b[self._layout.many]).reshape(eta.shape)

    def transpose_product(self, v: np.ndarray) -> np.ndarray:
        return self._layout.join(self._transposes[0] @ v.ravel(), self._dense.transpose_product(v))

    def gram(self, w: np.ndarray) -> Bordered:
        layout, X = self._layout, self._dense.X
        half = self._transposes[1] @ w.ravel()
        weighted = np.concatenate(
            [w[:, k, :, None] * X[:, own] for k, own in enumerate(self._slices)], axis=2
        )
        B = self._transposes[0] @ weighted.reshape(self._entries.shape[0], X.shape[1])
        return replace(layout, A=half + half[layout.pattern.mirror], B=B, C=self._dense.gram(w))

    def leverage(self, M: Bordered) -> np.ndarray:
        half, X = self._dense.leverage(M.C) / 2, self._dense.X
        half += (self._pairs @ M.A).reshape(half.shape)
        across = (self._entries @ M.B).reshape(len(half), *X.shape)
        for k, own in enumerate(self._slices):
            half[:, k] += np.einsum("kij,ij->ki", across[:, :, own], X[:, own])
        return half + half.swapaxes(0, 1)
