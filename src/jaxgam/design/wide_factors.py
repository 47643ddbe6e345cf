"""Which columns are aliased, where a factor has so many levels that it must never become dense columns."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from gam_core.arrays import Sparse, triangle_of
from gam_core.paths.blocks import DenseBlock, split_gram
from gam_core.problem import SCAN_ROWS, RowBlock, Rows
from jaxgam.design.coding import (
    Coding,
    has_one_entry,
    kept_parts,
    mostly_zero,
    sparse_columns,
    width_of,
)
from jaxgam.design.whitening import block_weights, triangle_of_rows, whitening_map

INDEPENDENT = 1e-9
DEPENDENT = 1e-12
"""Eigenvalues of the columns' correlations. Between these, cross-products cannot tell."""


def wide_whitening(
    codings: Sequence[Sequence[Coding]], shift: np.ndarray, shrink: np.ndarray, rows: Rows, weighted: bool
) -> tuple[np.ndarray, Sparse] | None:
    """As `whitening_map`, from sparse cross-products. None if those cannot tell which columns are aliased."""
    apart, weights = sparse_columns(codings), block_weights(rows, weighted)
    narrow, kept = np.flatnonzero(~apart), apart.copy()
    R = triangle_of_rows([t for t in codings if not mostly_zero(t)], shift[narrow], rows, weighted, False)

    def whitening(among: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not among.any():
            return narrow[among], np.eye(0)
        own, inner = whitening_map(
            triangle_of(R[:, among]), shift[narrow][among], shrink[narrow][among], rows.n_rows, False
        )
        return narrow[among][own], inner

    own, inner = whitening(np.ones(len(narrow), dtype=bool))
    kept[own] = True
    evaluate = partial(kept_parts, codings, kept[narrow], kept[apart], shift[own], inner)

    def gram(block: RowBlock) -> Sparse:
        D, Z = evaluate(block.frame, block.n)
        return split_gram(DenseBlock(D, block.obs, [slice(0, D.shape[1])]), Z, weights(block), True)

    total, columns = rows.fold(max(16 * SCAN_ROWS, len(apart)), gram), np.append(own, np.flatnonzero(apart))
    order = np.argsort(columns)
    order = order[total.diagonal()[order] > 0]
    widths = [width_of(term) * has_one_entry(term) for term in codings]
    widest = np.repeat(np.arange(len(codings)) == np.argmax(widths), [*map(width_of, codings)]) & apart
    finite = np.isfinite(total.data).all() and max(widths)
    if not finite or (null := null_directions(total[order][:, order], widest[columns[order]])) is None:
        return None
    columns = np.delete(columns[order], last_columns(null))
    own, inner = whitening(np.isin(narrow, columns))
    columns = np.sort(np.append(own, columns[apart[columns]]))
    places = np.searchsorted(columns, own)
    mixed = sparse.coo_array(
        (inner.ravel(), (places.repeat(len(own)), np.tile(places, len(own)))), (len(columns),) * 2
    )
    return columns, sparse.csr_array(sparse.diags_array(apart[columns] * 1.0) + mixed)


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
