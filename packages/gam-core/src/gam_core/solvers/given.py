"""A covariance that was estimated by other means, with the members of a factorization that describe one."""

import numpy as np

from gam_core.arrays import Matrix, to_dense


class GivenInverse:
    """It stands for `H^-1`."""

    def __init__(self, matrix: np.ndarray) -> None:
        self._matrix = matrix

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        return self._matrix @ rhs

    def inverse(self) -> np.ndarray:
        return self._matrix

    def inverse_block(self, columns: slice, n_coef: int) -> np.ndarray:
        return self._matrix[columns, columns]

    def draw(self, normals: np.ndarray) -> np.ndarray:
        values, vectors = np.linalg.eigh(self._matrix)
        return (vectors * np.sqrt(np.maximum(values, 0))) @ normals

    def row_variances(self, left: Matrix, right: Matrix) -> np.ndarray:
        return np.einsum("ij,ij->i", left @ self._matrix, to_dense(right))
