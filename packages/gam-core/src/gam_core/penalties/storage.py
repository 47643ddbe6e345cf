"""Diagonal, dense, Kronecker and sparse penalties."""

from dataclasses import dataclass, replace

import numpy as np

from gam_core.arrays import Sparse
from gam_core.lazy import cached_property
from gam_core.protocols.penalty import Penalty


@dataclass(frozen=True, eq=False)
class DiagonalPenalty(Penalty):
    """`diag(values)`. Unpenalized coefficients have exactly zero."""

    values: np.ndarray

    @property
    def size(self) -> int:
        return len(self.values)

    @property
    def rank(self) -> int:
        return int(np.count_nonzero(self.values))

    def product(self, b: np.ndarray) -> np.ndarray:
        return (self.values * b.T).T

    def log_pseudo_det(self) -> float:
        return float(np.log(self.values[self.values > 0]).sum())

    def scaled(self, factor: float) -> "DiagonalPenalty":
        return DiagonalPenalty(self.values * factor)

    def tosparse(self) -> Sparse:
        from scipy.sparse import diags_array

        return diags_array(self.values, format="csr")

    def as_diagonal(self) -> np.ndarray:
        return self.values

    def diagonal(self) -> np.ndarray:
        return self.values

    def one_norm(self) -> float:
        return float(self.values.max())


@dataclass(frozen=True, eq=False)
class DensePenalty(Penalty):
    """A dense matrix. Give `known_rank` wherever theory supplies it; otherwise eigenvalues decide.

    Products go through a square root, so that a huge weight cannot leak into the null space.
    """

    matrix: np.ndarray
    known_rank: int | None = None

    @cached_property
    def spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        """Ascending eigenvalues, exactly zero on the null space, and the eigenvectors."""
        values, vectors = np.linalg.eigh((self.matrix + self.matrix.T) / 2)
        noise = values[-1] * np.finfo(float).eps
        rank = int((values > 50 * len(values) * noise).sum()) if self.known_rank is None else self.known_rank
        values = np.maximum(values, noise / 100)
        values[: len(values) - rank] = 0
        return values, vectors

    @cached_property
    def root(self) -> np.ndarray:
        """The (rank, size) matrix E with `S = E'E`."""
        values, vectors = self.spectrum
        return (vectors[:, values > 0] * np.sqrt(values[values > 0])).T

    @property
    def size(self) -> int:
        return len(self.matrix)

    @property
    def rank(self) -> int:
        return len(self.root) if self.known_rank is None else self.known_rank

    def product(self, b: np.ndarray) -> np.ndarray:
        return self.root.T @ (self.root @ b)

    def quadratic(self, b: np.ndarray) -> float:
        half = self.root @ b
        return float(half @ half)

    def log_pseudo_det(self) -> float:
        values = self.spectrum[0]
        return float(np.log(values[values > 0]).sum())

    def scaled(self, factor: float) -> "DensePenalty":
        return DensePenalty(self.matrix * factor, self.known_rank)

    def toarray(self) -> np.ndarray:
        return self.matrix


@dataclass(frozen=True, eq=False)
class KroneckerPenalty(Penalty):
    """`I(before) x core x I(after)`: one margin's penalty in a tensor product."""

    before: int
    core: Penalty
    after: int

    @property
    def size(self) -> int:
        return self.before * self.core.size * self.after

    @property
    def rank(self) -> int:
        return self.before * self.core.rank * self.after

    def product(self, b: np.ndarray) -> np.ndarray:
        k = self.core.size
        folded = b.reshape(self.before, k, -1).swapaxes(0, 1).reshape(k, -1)
        return self.core.product(folded).reshape(k, self.before, -1).swapaxes(0, 1).reshape(b.shape)

    def log_pseudo_det(self) -> float:
        return self.before * self.after * self.core.log_pseudo_det()

    def scaled(self, factor: float) -> "KroneckerPenalty":
        return replace(self, core=self.core.scaled(factor))

    def toarray(self) -> np.ndarray:
        return np.kron(np.eye(self.before), np.kron(self.core.toarray(), np.eye(self.after)))

    def tosparse(self) -> Sparse:
        from scipy.sparse import eye_array, kron

        inner = kron(self.core.tosparse(), eye_array(self.after), format="csr")
        return kron(eye_array(self.before), inner, format="csr")

    def as_diagonal(self) -> np.ndarray | None:
        return None if self.core.as_diagonal() is None else self.diagonal()

    def diagonal(self) -> np.ndarray:
        return np.tile(np.repeat(self.core.diagonal(), self.after), self.before)

    def one_norm(self) -> float:
        return self.core.one_norm()


@dataclass(frozen=True, eq=False)
class SparsePenalty(Penalty):
    """A SciPy CSR `matrix`, with a basis of its null space as the dense columns of `null_space`."""

    matrix: Sparse
    null_space: np.ndarray

    @property
    def size(self) -> int:
        return self.matrix.shape[0]

    @property
    def rank(self) -> int:
        return self.size - self.null_space.shape[1]

    def product(self, b: np.ndarray) -> np.ndarray:
        return self.matrix @ b

    def log_pseudo_det(self) -> float:
        """By `|S|+ = |S_kk| |N'N| / |N_d|^2`: N spans the null space, d are its pivot rows, k the rest."""
        from scipy.linalg import qr
        from scipy.sparse.linalg import splu

        null, keep, total = self.null_space, np.ones(self.size, dtype=bool), 0.0
        if null.shape[1]:
            pivots = qr(null.T, mode="r", pivoting=True)[1][: null.shape[1]]
            keep[pivots] = False
            total = np.linalg.slogdet(null.T @ null)[1] - 2 * np.linalg.slogdet(null[pivots])[1]
        factor = splu(
            self.matrix[keep][:, keep].tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}
        )
        return float(total + np.log(np.abs(factor.U.diagonal())).sum())

    def scaled(self, factor: float) -> "SparsePenalty":
        return replace(self, matrix=self.matrix * factor)

    def toarray(self) -> np.ndarray:
        return self.matrix.toarray()

    def tosparse(self) -> Sparse:
        return self.matrix

    def diagonal(self) -> np.ndarray:
        return self.matrix.diagonal()

    def one_norm(self) -> float:
        return float(abs(self.matrix).sum(axis=0).max())
