"""Rows of a model matrix whose Gram matrix is dense."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse

from gam_core.arrays import Matrix, Sparse, to_dense
from gam_core.problem import Design, RowBlock, Split
from gam_core.protocols.family import Observations

CACHE_ENTRIES = 1 << 18
"""The entries of X in one weighted copy, which should stay in the processor's cache."""
PANEL_ROWS = 32


class DenseBlock:
    """Rows of X in a Fortran-ordered array, so that scaling the rows runs along memory."""

    def __init__(self, X: np.ndarray, obs: Observations, predictor_slices: Sequence[slice]) -> None:
        self.X, self.obs, self._slices = X, obs, predictor_slices

    @classmethod
    def evaluate(cls, design: Design, rows: RowBlock) -> "DenseBlock":
        return cls(design.matrix(rows.frame, rows.n), rows.obs, design.predictor_slices)

    def product(self, b: np.ndarray) -> np.ndarray:
        if len(self._slices) == 1:
            return (self.X @ b)[None]
        return np.stack([self.X[:, own] @ b[own] for own in self._slices])

    def transpose_product(self, v: np.ndarray) -> np.ndarray:
        return np.concatenate([row @ self.X[:, own] for row, own in zip(v, self._slices)])

    def gram(self, w: np.ndarray) -> np.ndarray:
        total = np.zeros((self.X.shape[1], self.X.shape[1]))
        for k, left in enumerate(self._slices):
            root = np.sqrt(w[k, k]) if w[k, k].min() >= 0 else None
            for rows in self._pieces():
                X = self.X[rows].T
                if root is None:
                    total[left, left] += (X[left] * w[k, k, rows]) @ X[left].T
                else:
                    scaled = X[left] * root[rows]
                    total[left, left] += scaled @ scaled.T  # NumPy calls syrk for this
                for j, right in enumerate(self._slices[k + 1 :], k + 1):
                    part = X[left] @ (X[right] * w[k, j, rows]).T
                    total[left, right] += part
                    total[right, left] += part.T
        return total

    def leverage(self, M: np.ndarray) -> np.ndarray:
        h = np.empty((len(self._slices), len(self._slices), len(self.X)))
        for k, left in enumerate(self._slices):
            panels = _upper_panels(M[left, left])
            for rows in self._pieces():
                X = self.X[rows].T
                own, half = X[left], np.empty(X[left].shape)
                for first, panel in panels:
                    np.matmul(panel, own[first:], out=half[first : first + len(panel)])
                h[k, k, rows] = np.einsum("ij,ij->j", half, own)
                for j, right in enumerate(self._slices[k + 1 :], k + 1):
                    h[k, j, rows] = h[j, k, rows] = np.einsum("ij,ij->j", M[right, left] @ own, X[right])
        return h

    def _pieces(self) -> Iterator[slice]:
        size = max(CACHE_ENTRIES // max(self.X.shape[1], 1), 1024)
        return (slice(first, first + size) for first in range(0, len(self.X), size))


def _upper_panels(M: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """Rows of a block triangular matrix with the quadratic form of M, each from its diagonal block on."""
    if len(M) < 2 * PANEL_ROWS:
        return [(0, M)]
    panels = [(first, M[first : first + PANEL_ROWS, first:].copy()) for first in range(0, len(M), PANEL_ROWS)]
    for _, panel in panels:
        panel[:, PANEL_ROWS:] *= 2
    return panels


class SplitBlock:
    """`X = [D, Z] T` for one predictor, where Z has the indicators of factors with many levels.

    `transform` is T, which all blocks share. Only p-by-p sums ever meet it.
    """

    def __init__(self, dense: DenseBlock, Z: Sparse, transform: np.ndarray) -> None:
        self.obs, self._dense, self._Z, self._T = dense.obs, dense, Z, transform
        self._width, self._counts = dense.X.shape[1], np.diff(Z.indptr)

    @classmethod
    def evaluate(cls, design: Design, rows: RowBlock, transform: np.ndarray) -> "SplitBlock":
        parts = [
            (
                term.split.evaluate(rows.frame, rows.n)
                if term.split
                else (to_dense(term.matrix(rows.frame, rows.n)), None)
            )
            for term in design.terms
        ]
        D, Z = np.vstack([own.T for own, _ in parts]).T, [own for _, own in parts if own is not None]
        dense = DenseBlock(np.asfortranarray(D), rows.obs, [slice(0, D.shape[1])])
        return cls(dense, Z[0] if len(Z) == 1 else sparse.hstack(Z, "csr"), transform)

    @staticmethod
    def transform(design: Design) -> np.ndarray:
        dense, indicators = [], []
        for term, own in zip(design.terms, design.term_slices):
            split: Split | None = term.split
            rows = np.zeros((split.transform.shape[0] if split else term.n_coef, design.n_coef))
            rows[:, own] = to_dense(split.transform) if split else np.eye(term.n_coef)
            width = split.n_dense if split else len(rows)
            dense.append(rows[:width])
            indicators.append(rows[width:])
        whole = np.vstack(dense + indicators)
        return sparse.csr_array(whole) if 50 * np.count_nonzero(whole) < whole.size else whole

    def product(self, b: np.ndarray) -> np.ndarray:
        c = self._T @ b
        return self._dense.product(c[: self._width]) + self._Z @ c[self._width :]

    def transpose_product(self, v: np.ndarray) -> np.ndarray:
        return np.append(self._dense.transpose_product(v), v[0] @ self._Z) @ self._T

    def gram(self, w: np.ndarray) -> np.ndarray:
        return self._T.T @ split_gram(self._dense, self._Z, w[0, 0], False) @ self._T

    def leverage(self, M: np.ndarray) -> np.ndarray:
        M, d, Z = self._T @ M @ self._T.T, self._width, self._Z
        across = np.einsum("ij,ij->i", Z @ M[d:, :d], self._dense.X)
        if self._counts.max() <= 1:
            own = Z.power(2) @ M.diagonal()[d:]
        else:
            own = Z.multiply(Z @ M[d:, d:]).sum(axis=1)
        return self._dense.leverage(M[:d, :d]) + 2 * across + own


def split_gram(dense: DenseBlock, Z: Sparse, w: np.ndarray, stays_sparse: bool) -> Matrix:
    """`[D, Z]' diag(w) [D, Z]`."""
    counts = np.diff(Z.indptr)
    weighted = sparse.csc_array((Z.data * w.repeat(counts), Z.indices, Z.indptr), Z.shape[::-1])
    across = weighted @ dense.X
    if stays_sparse:
        side = sparse.csr_array(across)
        return sparse.block_array([[dense.gram(w[None, None]), side.T], [side, weighted @ Z]], format="csr")
    own = (
        np.diag(np.bincount(Z.indices, Z.data * weighted.data, Z.shape[1]))
        if counts.max() <= 1
        else (weighted @ Z).toarray()
    )
    return np.block([[dense.gram(w[None, None]), across.T], [across, own]])
