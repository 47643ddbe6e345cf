"""A covariance that was estimated by other means, with the members of a factorization that describe one."""

import numpy as np

from gam_core.arrays import Matrix, to_dense
from gam_core.protocols.solver import Factorization


class ExplicitCovariance:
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


class ReplacedBlock:
    """`H^-1` with another covariance, `block`, for `basis' b`. Given those, the coefficients are as they
    were."""

    def __init__(self, whole: Factorization, basis: np.ndarray, block: np.ndarray) -> None:
        own = np.flatnonzero(block.diagonal())
        self._whole, self._basis = whole, basis[:, own]
        columns = whole.solve(self._basis)
        before, after = self._basis.T @ columns, block[np.ix_(own, own)]
        self._regression, self._change = np.linalg.solve(before, columns.T).T, after - before
        self._stretch = np.linalg.cholesky(after) @ np.linalg.inv(np.linalg.cholesky(before))

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        return self._whole.solve(rhs) + self._regression @ (self._change @ (self._regression.T @ rhs))

    def inverse(self) -> np.ndarray:
        return self.solve(np.eye(len(self._regression)))

    def inverse_block(self, columns: slice, n_coef: int) -> np.ndarray:
        own = self._regression[columns]
        return self._whole.inverse_block(columns, n_coef) + own @ self._change @ own.T

    def draw(self, normals: np.ndarray) -> np.ndarray:
        draws = self._whole.draw(normals)
        own = self._basis.T @ draws
        return draws + self._regression @ (self._stretch @ own - own)

    def row_variances(self, left: Matrix, right: Matrix) -> np.ndarray:
        extra = np.einsum("ij,ij->i", left @ self._regression @ self._change, right @ self._regression)
        return self._whole.row_variances(left, right) + extra


class InflatedCovariance:
    """`H^-1 + M M'`: the coefficients also make independent `moves` M, as other parameters vary."""

    def __init__(self, whole: Factorization, moves: np.ndarray) -> None:
        self._whole, self._moves = whole, moves

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        return self._whole.solve(rhs) + self._moves @ (self._moves.T @ rhs)

    def inverse(self) -> np.ndarray:
        return self.solve(np.eye(len(self._moves)))

    def inverse_block(self, columns: slice, n_coef: int) -> np.ndarray:
        return self._whole.inverse_block(columns, n_coef) + self._moves[columns] @ self._moves[columns].T

    def draw(self, normals: np.ndarray) -> np.ndarray:
        """The moves take their own normal values, from a generator that the given ones seed."""
        rng = np.random.default_rng(np.ascontiguousarray(normals.ravel()[:4]).view(np.uint32))
        return self._whole.draw(normals) + self._moves @ rng.standard_normal(
            (self._moves.shape[1], *normals.shape[1:])
        )

    def row_variances(self, left: Matrix, right: Matrix) -> np.ndarray:
        extra = np.einsum("ij,ij->i", left @ self._moves, right @ self._moves)
        return self._whole.row_variances(left, right) + extra
