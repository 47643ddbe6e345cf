"""The leading eigenpairs of a kernel matrix, by Lanczos with full reorthogonalization."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.linalg import lapack

from gam_core.threads import ordered_map

PANEL_ROWS = 500


def leading_eigenpairs(
    matrix: np.ndarray | Callable[[np.ndarray], np.ndarray], size: int, k: int
) -> tuple[np.ndarray, np.ndarray]:
    """The k eigenvalues largest in magnitude, in descending order, and their vectors as columns.

    `matrix` may be a function that multiplies one vector by it. A matrix is multiplied by blocks, which
    also finds the repeated eigenvalues of a regular grid.
    """
    width = 1 if callable(matrix) else 8
    basis = np.empty((min(size, 4 * k + 40 * width), size))
    images, used, check_at = np.empty_like(basis), 0, int(1.5 * k) + 6 if width == 1 else 2 * k + 64
    start = rows = _start(width, size)
    while size > 1.5 * check_at + 20 and used + width <= len(basis):
        if callable(matrix):
            basis[used] = row = _next_row(rows[0], basis[:used])
            images[used] = matrix(row)
        else:
            basis[used : used + width] = rows = _next_block(rows, basis[:used])
            images[used : used + width] = _multiply(matrix, rows)
        rows, used = images[used : used + width], used + width
        if used >= check_at:
            known = basis[:used]
            values, vectors = _largest(known @ images[:used].T, k)
            beyond, sizes = rows - (rows @ known.T) @ known, np.abs(values)  # earlier images lie within
            squares = (vectors[-width:] * (beyond @ beyond.T @ vectors[-width:])).sum(axis=0)
            if (squares <= (1e-9 * sizes + 1e-14 * sizes.max()) ** 2).all():
                ritz = vectors.T @ known
                return values, (ritz * np.sign(ritz @ start[0])[:, None]).T
            check_at = used + max(k // 5, 2 * width)
    values, vectors = _largest(np.array([*map(matrix, np.eye(size))]) if callable(matrix) else matrix, k)
    return values, vectors * np.sign(start[0] @ vectors)


@lru_cache(maxsize=4)
def _start(width: int, size: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((width, size))


def _next_row(row: np.ndarray, known: np.ndarray) -> np.ndarray:
    recent = known[-2:]  # along the others there is only rounding error
    row = row - recent.dot(row).dot(recent)
    errors = known.dot(row)
    row -= errors.dot(known)
    square = row.dot(row)
    if errors.dot(errors) > square:
        row -= known.dot(row).dot(known)
        square = row.dot(row)
    return row / math.sqrt(square)


def _next_block(rows: np.ndarray, known: np.ndarray) -> np.ndarray:
    for _ in range(2):
        reflectors, scales, *_ = lapack.dgeqrf((rows - (rows @ known.T) @ known).T, overwrite_a=True)
        rows = lapack.dorgqr(reflectors, scales, overwrite_a=True)[0].T
    return rows


def _multiply(matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
    panels = (matrix[first : first + PANEL_ROWS] for first in range(0, len(matrix), PANEL_ROWS))
    return np.hstack(list(ordered_map(lambda panel: rows @ panel.T, panels)))


def _largest(matrix: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    chosen = np.sort(np.argsort(np.abs(values))[-k:])[::-1]
    return values[chosen], vectors[:, chosen]
