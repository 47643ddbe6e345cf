"""Which parametric columns are aliased, and the map that makes the others orthonormal, from QR of all
rows."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import lapack

from gam_core import InputError
from gam_core.arrays import stack_triangles, triangle_of
from gam_core.paths.blocks import DenseBlock, split_gram
from gam_core.problem import SCAN_ROWS, RowBlock, Rows
from jaxgam.design.coding import (
    Coding,
    model_matrix,
    shifted_parts,
    sparse_columns,
)

ALIAS_TOLERANCE = 1e-7  # that of R's lm
ROUNDING = 1e-13
WELL_CONDITIONED = 1e-6
"""The least eigenvalue of the columns' correlations at which their cross-products may stand for them."""


def block_weights(rows: Rows, weighted: bool) -> Callable[[RowBlock], np.ndarray]:
    """It gives a block's prior weights over their typical size; or ones, if the fit is not `weighted`."""
    typical = rows.sample().obs.weights.mean() or 1.0
    return lambda block: block.obs.weights / typical if weighted else np.ones(block.n)


def triangle_of_rows(
    codings: Sequence[Sequence[Coding]], shift: np.ndarray, rows: Rows, weighted: bool, cholesky: bool
) -> np.ndarray:
    """The R of a QR decomposition of all rows. Many indicators make it much quicker from cross-products."""
    weights, apart = block_weights(rows, weighted), sparse_columns(codings)

    def gram(block: RowBlock) -> np.ndarray:
        if not apart.any():
            X = model_matrix(codings, block.frame, block.n) - shift
            return X.T @ (X * weights(block)[:, None])
        D, Z = shifted_parts(codings, shift[~apart], block.frame, block.n)
        return split_gram(DenseBlock(D, block.obs, [slice(0, D.shape[1])]), Z, weights(block), False)

    def triangle(block: RowBlock) -> np.ndarray:
        return triangle_of(
            (model_matrix(codings, block.frame, block.n) - shift) * np.sqrt(weights(block))[:, None]
        )

    if apart.any() or cholesky:
        order = np.argsort(np.argsort(apart, kind="stable"))
        total = rows.fold(4 * SCAN_ROWS, gram)[np.ix_(order, order)]
        if np.isfinite(total).all() and (
            not lapack.dpotrf(total)[1] if cholesky else well_conditioned(total)
        ):
            return np.linalg.cholesky(total).T
        if cholesky:
            raise InputError(
                "The design is singular to working precision, so it has no Cholesky factor. Use solver='qr'."
            )
    return rows.fold(SCAN_ROWS * (4 if len(shift) <= 4 else 1), triangle, stack_triangles)


def whitening_map(
    R: np.ndarray, shift: np.ndarray, shrink: np.ndarray, n_rows: int, svd: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The columns that are not aliased, and the map that makes those orthonormal."""
    sizes = np.linalg.norm(R, axis=0)
    limits = np.maximum(ALIAS_TOLERANCE * shrink * sizes, ROUNDING * (sizes + np.abs(shift) * n_rows**0.5))
    kept = independent_columns(R, limits)
    while svd and len(kept) > 1:
        singular, right = np.linalg.svd(R[:, kept] / (sizes * shrink)[kept])[1:]
        if singular[-1] > ALIAS_TOLERANCE:
            break
        kept = np.delete(kept, np.flatnonzero(np.abs(right[-1]) > 0.1 * np.abs(right[-1]).max())[-1])
    if not len(kept):
        return kept, np.eye(0)
    R = R if len(kept) == len(sizes) else triangle_of(R[:, kept])
    if not svd:
        return kept, lapack.dtrtri(R * np.sign(R.diagonal())[:, None])[0] * n_rows**0.5
    _, singular, right = np.linalg.svd(R / sizes[kept])
    return kept, right.T / singular / sizes[kept, None] * n_rows**0.5


def independent_columns(R: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """The columns whose part that earlier ones cannot explain is longer than their limit."""
    if len(R) == R.shape[1] and (np.abs(np.diag(R)) > limits).all():
        return np.arange(len(R))
    kept: list[int] = []
    basis = np.zeros((len(R), len(R)))
    for j, column in enumerate(R.T):
        known = basis[: len(kept)]
        for _ in range(2):
            column = column - (known @ column) @ known
        length = np.linalg.norm(column)
        if length > limits[j] and len(kept) < len(R):
            basis[len(kept)] = column / length
            kept.append(j)
    return np.array(kept, dtype=int)


def well_conditioned(gram: np.ndarray) -> bool:
    return not lapack.dpotrf(gram - WELL_CONDITIONED * np.diag(gram.diagonal()))[1]
