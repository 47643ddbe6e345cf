"""The sparse path's Cholesky factor, for any symmetric positive definite matrix."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from gam_core import InputError, registry
from gam_core.arrays import Matrix, Sparse
from gam_core.protocols.solver import NotPositiveDefinite
from jaxgam.checks import count


class SparseCholesky:
    """What `sparse_cholesky` returns. `logdet` is the log determinant of the matrix."""

    def __init__(self, analysis: Any, matrix: Sparse) -> None:
        pattern, entries = analysis.pattern, sparse.coo_array(matrix)
        places = pattern.find(entries.row, entries.col) if matrix.shape[0] == pattern.size else np.array([-1])
        if (places < 0).any():
            raise InputError(
                "A has another size or other non-zero entries than the first. Call sparse_cholesky again."
            )
        try:
            self._factor = analysis.factor(np.bincount(places, entries.data, len(pattern.columns)))
        except NotPositiveDefinite:
            raise InputError("A is not positive definite.") from None
        self._analysis, self.logdet = analysis, float(self._factor.log_det)

    def solve(self, rhs: ArrayLike) -> np.ndarray:
        """Solve `A x = rhs`.

        Parameters
        ----------
        rhs : array
            A vector, or a dense matrix with a column for each system.

        Returns
        -------
        array
            x, in the shape of `rhs`.

        Raises
        ------
        InputError
            If `rhs` has another number of rows than A.

        Examples
        --------
        >>> jaxgam.linalg.sparse_cholesky([[4, 1], [1, 3]]).solve([6, 7])
        array([1., 2.])
        """
        values, size = np.asarray(rhs, dtype=float), self._analysis.pattern.size
        if values.ndim not in (1, 2) or len(values) != size:
            raise InputError(f"rhs must have {size:,} rows, and has the shape {values.shape}.")
        return np.asarray(self._factor.solve(values))

    def refactor(self, A: Matrix) -> "SparseCholesky":
        """Factorize other values on the same pattern, without analysing that again.

        Parameters
        ----------
        A : sparse matrix or array
            A matrix with no entry where the first had none.

        Returns
        -------
        SparseCholesky
            The new factor. This one is unchanged.

        Raises
        ------
        InputError
            If A has another pattern, or is not positive definite.

        Examples
        --------
        >>> jaxgam.linalg.sparse_cholesky([[4, 1], [1, 3]]).refactor([[2, 1], [1, 2]]).solve([3, 3])
        array([1., 1.])
        """
        return SparseCholesky(self._analysis, _checked(A))


def sparse_cholesky(A: Matrix) -> SparseCholesky:
    """Factorize a sparse, positive definite matrix. It uses CHOLMOD if the extra `sparse` is there.

    Parameters
    ----------
    A : sparse matrix or array
        The symmetric matrix, with both its triangles.

    Returns
    -------
    SparseCholesky
        The factor, with `solve`, `logdet` and `refactor`.

    Raises
    ------
    InputError
        If A is not symmetric and positive definite, or the extra is missing.

    Examples
    --------
    >>> round(jaxgam.linalg.sparse_cholesky([[4, 1], [1, 3]]).logdet, 3)
    2.398
    """
    matrix = _checked(A)
    return SparseCholesky(registry.get("path", "sparse").analyse(matrix), matrix)


def schur_covariance(H: Matrix, n_fixed: int) -> np.ndarray:
    """Give the leading block of the inverse of a sparse matrix, by the Schur complement of the rest.

    If H is `[X Z]'[X Z]` plus the random effects' relative precision, this times the residual variance
    is the covariance of the fixed effects.

    Parameters
    ----------
    H : sparse matrix or array
        A symmetric, positive definite matrix.
    n_fixed : int
        The size of the block.

    Returns
    -------
    array
        The first `n_fixed` rows and columns of the inverse.

    Raises
    ------
    InputError
        If H is not positive definite, or `n_fixed` is out of range.

    Examples
    --------
    >>> jaxgam.linalg.schur_covariance([[2, 1], [1, 1]], 1)
    array([[1.]])
    """
    matrix, p = _checked(H), count("n_fixed", n_fixed)
    if p >= matrix.shape[0]:
        raise InputError(f"n_fixed must be less than the {matrix.shape[0]:,} rows of H.")
    border = matrix[p:, :p].toarray()
    complement = matrix[:p, :p].toarray() - border.T @ sparse_cholesky(matrix[p:, p:]).solve(border)
    try:
        root = np.linalg.inv(np.linalg.cholesky(complement))
    except np.linalg.LinAlgError:
        raise InputError("H is not positive definite: the fixed effects may be aliased.") from None
    return root.T @ root


def _checked(A: Matrix) -> Sparse:
    try:
        matrix = sparse.csr_array(A, dtype=float, copy=True)
    except (TypeError, ValueError):
        raise InputError("A must be a matrix of numbers.") from None
    matrix.sum_duplicates()
    if (
        matrix.ndim != 2
        or matrix.shape[0] != matrix.shape[1]
        or not matrix.nnz
        or not np.isfinite(matrix.data).all()
    ):
        raise InputError("A must be a square matrix of finite numbers, not all zero.")
    if abs(matrix - matrix.T).max() > 1e-10 * abs(matrix).max():
        raise InputError("A is not symmetric. Give both triangles.")
    return matrix
