"""The Penalty protocol: a positive semi-definite matrix S, however it is stored."""

from abc import ABC, abstractmethod

import numpy as np

from gam_core.arrays import Sparse


class Penalty(ABC):
    """A symmetric positive semi-definite matrix S of known rank.

    Implement it as a frozen dataclass. Sums of weighted penalties, and the derivatives of their log
    pseudo-determinant, are the business of `gam_core.penalties.PenaltyBlock`.
    """

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of rows of S."""

    @property
    @abstractmethod
    def rank(self) -> int:
        """The rank of S."""

    @abstractmethod
    def product(self, b: np.ndarray) -> np.ndarray:
        """`S b`, for a vector or for a matrix of columns."""

    @abstractmethod
    def log_pseudo_det(self) -> float:
        """The sum of the logs of the `rank` positive eigenvalues."""

    @abstractmethod
    def scaled(self, factor: float) -> "Penalty":
        """`factor * S`, stored in the same way."""

    def quadratic(self, b: np.ndarray) -> float:
        """`b'S b`."""
        return float(b @ self.product(b))

    def toarray(self) -> np.ndarray:
        """S as a dense array."""
        return self.product(np.eye(self.size))

    def tosparse(self) -> Sparse:
        """S as a SciPy CSR array."""
        from scipy.sparse import csr_array

        return csr_array(self.toarray())

    def add_into(self, matrix: np.ndarray, weight: float) -> None:
        """Add `weight * S` to a dense `matrix` of the same size, in place."""
        matrix += weight * self.toarray()

    def as_diagonal(self) -> np.ndarray | None:
        """The diagonal of S if nothing else is non-zero, otherwise None."""
        return None

    def diagonal(self) -> np.ndarray:
        """The diagonal of S."""
        return np.diag(self.toarray())

    def one_norm(self) -> float:
        """The largest absolute column sum."""
        return float(np.abs(self.toarray()).sum(axis=0).max())
