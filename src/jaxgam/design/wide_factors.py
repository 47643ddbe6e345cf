"""Which columns are aliased, where a factor has so many levels that it must never become dense columns."""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from gam_core.arrays import Sparse
from gam_core.paths.blocks import DenseBlock

INDEPENDENT = 1e-9
DEPENDENT = 1e-12
"""Eigenvalues of the columns' correlations. Between these, cross-products cannot tell."""


def sparse_gram(dense: DenseBlock, Z: Sparse, w: np.ndarray) -> Sparse:
    """`[D, Z]' diag(w) [D, Z]`."""
    weighted = sparse.csc_array((Z.data * w.repeat(np.diff(Z.indptr)), Z.indices, Z.indptr), Z.shape[::-1])
    across = sparse.csr_array(weighted @ dense.X)
    return sparse.block_array([[dense.gram(w[None, None]), across.T], [across, weighted @ Z]], format="csr")


def null_directions(gram: Sparse, widest: np.ndarray) -> np.ndarray | None:
    """Orthonormal columns for the null space of `gram` at a unit diagonal; or None if that is in doubt.

    Its block on the columns that are `widest` is diagonal, so those are eliminated first. It has no zero
    on its diagonal.
    """
    sizes = sparse.diags_array(gram.diagonal() ** -0.5)
    gram, wide, others = (
        sparse.csr_array(sizes @ gram @ sizes),
        np.flatnonzero(widest),
        np.flatnonzero(~widest),
    )
    across = gram[wide][:, others]
    rest = gram[others][:, others].toarray() - (across.T @ across).toarray()
    if not len(rest) or not lapack.dpotrf(rest - INDEPENDENT * np.eye(len(rest)))[1]:
        return np.zeros((len(widest), 0))
    values, vectors = np.linalg.eigh(rest)
    if ((values > DEPENDENT) & (values < INDEPENDENT)).any():
        return None
    null = np.empty((len(widest), (values <= DEPENDENT).sum()))
    null[others] = vectors[:, : null.shape[1]]
    null[wide] = -(across @ null[others])
    return np.linalg.qr(null)[0]


def last_columns(null: np.ndarray) -> list[int]:
    """Those that earlier columns explain: each is the last one that some null direction needs."""
    lost, null = [], null.copy()
    for _ in range(null.shape[1]):
        lengths = np.linalg.norm(null, axis=1)
        lost.append(j := int(np.flatnonzero(lengths > 1e-6)[-1]))
        null = null[:j] - np.outer(null[:j] @ null[j], null[j] / lengths[j] ** 2)
    return lost
