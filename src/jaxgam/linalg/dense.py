"""Least squares, from the triangle of a QR decomposition."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular

from gam_core import Array, InputError
from gam_core.arrays import triangle_of
from jaxgam.design.whitening import ALIAS_TOLERANCE, independent_columns


class LeastSquares(NamedTuple):
    """`vcov` is the covariance of `coef`, and `sigma2` the residual variance: NaN if `df_resid` is zero."""

    coef: Array
    vcov: Array
    sigma2: "float | Array"
    fitted: Array
    residuals: Array
    df_resid: "int | Array"
    rank: "int | Array"


class RankReport(NamedTuple):
    """Each of the columns that are `dropped` is a combination of earlier ones that are `kept`."""

    rank: int
    kept: list[str]
    dropped: list[str]


def qr_solve(X: ArrayLike, y: ArrayLike) -> LeastSquares:
    """Solve a least squares problem as R's `lm.fit` does. A column that earlier ones explain is dropped.

    Parameters
    ----------
    X : array
        A matrix with a row for each observation.
    y : array
        The response, with a value for each row.

    Returns
    -------
    LeastSquares
        `coef vcov sigma2 fitted residuals df_resid rank`, with NaN for a dropped column.

    Raises
    ------
    InputError
        If the shapes do not agree, or a value is not finite.

    Examples
    --------
    >>> X, y = [[1, 0, 0], [1, 1, 2], [1, 2, 4], [1, 3, 6]], [1, 3, 4, 8]
    >>> jaxgam.linalg.qr_solve(X, y).coef.round(2)
    array([0.7, 2.2, nan])
    """
    X, y = _checked(X, y)
    R, p = triangle_of(np.column_stack([X, y])), X.shape[1]
    kept = _kept(R[:, :p])
    R, rank = triangle_of(R[:, [*kept, p]]), len(kept)
    root = solve_triangular(R[:rank, :rank], np.eye(rank)) if rank else np.eye(0)
    found = result(X[:, kept], y, root @ R[:rank, rank], root, rank)
    coef, vcov = np.full(p, np.nan), np.full((p, p), np.nan)
    coef[kept], vcov[np.ix_(kept, kept)] = found.coef, found.vcov
    return found._replace(coef=coef, vcov=vcov)


def svd_solve(X: ArrayLike, y: ArrayLike) -> LeastSquares:
    """Solve a least squares problem by singular values. Of all the best fits, it gives the shortest `coef`.

    Parameters
    ----------
    X, y
        As in `qr_solve`.

    Returns
    -------
    LeastSquares
        `coef vcov sigma2 fitted residuals df_resid rank`.

    Raises
    ------
    InputError
        If the shapes do not agree, or a value is not finite.

    Examples
    --------
    >>> X, y = [[1, 0, 0], [1, 1, 2], [1, 2, 4], [1, 3, 6]], [1, 3, 4, 8]
    >>> jaxgam.linalg.svd_solve(X, y).coef.round(2)
    array([0.7 , 0.44, 0.88])
    """
    X, y = _checked(X, y)
    R = triangle_of(np.column_stack([X, y]))
    left, singular, right = np.linalg.svd(R[:, :-1], full_matrices=False)
    kept = singular > singular[0] * max(X.shape) * np.finfo(float).eps
    root = right[kept].T / singular[kept]
    return result(X, y, root @ (R[:, -1] @ left[:, kept]), root, int(kept.sum()))


def detect_rank_deficiency(X: ArrayLike, names: Sequence[str] | None = None) -> RankReport:
    """Find the columns that `qr_solve` would drop.

    Parameters
    ----------
    X : array
        As in `qr_solve`.
    names : list of str, optional
        A name for each column. By default they are a DataFrame's, or x1, x2 and so on.

    Returns
    -------
    RankReport
        The `rank`, and the names that are `kept` and `dropped`.

    Raises
    ------
    InputError
        If X is not a matrix of finite numbers, or `names` has another length.

    Examples
    --------
    >>> jaxgam.linalg.detect_rank_deficiency([[1, 2, 0], [2, 4, 1]], ["a", "twice a", "b"]).dropped
    ['twice a']
    """
    matrix = _numbers(X, "X", 2)
    size = matrix.shape[1]
    labels = list(getattr(X, "columns", [f"x{j + 1}" for j in range(size)]) if names is None else names)
    if len(labels) != size:
        raise InputError(f"There are {len(labels)} names for {size} columns.")
    kept = set(_kept(triangle_of(matrix)).tolist())
    return RankReport(
        len(kept), [labels[j] for j in sorted(kept)], [labels[j] for j in range(size) if j not in kept]
    )


def result(X: Array, y: Array, coef: Array, root: Array, rank: "int | Array") -> LeastSquares:
    """`root root'` is the covariance at variance 1."""
    fitted, df = X @ coef, len(y) - rank
    with np.errstate(all="ignore"):
        sigma2 = ((y - fitted) ** 2).sum() * (df > 0) / df
    return LeastSquares(coef, sigma2 * root @ root.T, sigma2, fitted, y - fitted, df, rank)


def _kept(R: np.ndarray) -> np.ndarray:
    return independent_columns(R, ALIAS_TOLERANCE * np.linalg.norm(R, axis=0))


def _checked(X: ArrayLike, y: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    X, y = _numbers(X, "X", 2), _numbers(y, "y", 1)
    if len(X) != len(y):
        raise InputError(f"X has {len(X):,} rows, and y has {len(y):,}.")
    return X, y


def _numbers(given: ArrayLike, name: str, ndim: int) -> np.ndarray:
    try:
        values = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        values = np.zeros(())
    if values.ndim != ndim or not values.size:
        raise InputError(
            f"{name} must be a dense {'matrix' if ndim == 2 else 'vector'} of numbers, and not empty."
        )
    if not np.isfinite(values).all():
        raise InputError(f"{name} has missing or infinite values. Remove those rows.")
    return values
