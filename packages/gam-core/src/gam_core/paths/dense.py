"""Dense blocks, which BLAS multiplies on a thread pool: held by `dense`, and streamed by `chunked`."""

from collections.abc import Iterator, Sequence

import numpy as np

from gam_core.machine import n_threads
from gam_core.paths.residence import Held, Streamed, chunk_rows
from gam_core.paths.storage import Storage
from gam_core.problem import Design, Problem, RowBlock
from gam_core.protocols.family import Observations
from gam_core.protocols.path import Cost

CACHE_ENTRIES = 1 << 16
"""The entries of X in one weighted copy, which should stay in the processor's cache."""

PANEL_ROWS = 32

FLOPS = 3e10
SECONDS_PER_ENTRY = 5e-9
PASSES = 12
FACTORIZATIONS = 40


class DenseBlock:
    """Rows of X in a Fortran-ordered array, so that scaling the rows runs along memory."""

    def __init__(self, X: np.ndarray, obs: Observations, predictor_slices: Sequence[slice]) -> None:
        self.X, self.obs, self._slices = X, obs, predictor_slices

    @classmethod
    def evaluate(cls, design: Design, rows: RowBlock) -> "DenseBlock":
        return cls(design.matrix(rows.frame, rows.n), rows.obs, design.predictor_slices)

    def product(self, b: np.ndarray) -> np.ndarray:
        if len(self._slices) == 1:
            return (self.X @ b)[None]
        return np.stack([self.X[:, own] @ b[own] for own in self._slices])

    def transpose_product(self, v: np.ndarray) -> np.ndarray:
        return np.concatenate([row @ self.X[:, own] for row, own in zip(v, self._slices)])

    def gram(self, w: np.ndarray) -> np.ndarray:
        total = np.zeros((self.X.shape[1], self.X.shape[1]))
        for k, left in enumerate(self._slices):
            root = np.sqrt(w[k, k]) if w[k, k].min() >= 0 else None
            for rows in self._pieces():
                X = self.X[rows].T
                if root is None:
                    total[left, left] += (X[left] * w[k, k, rows]) @ X[left].T
                else:
                    scaled = X[left] * root[rows]
                    total[left, left] += scaled @ scaled.T  # NumPy calls syrk for this
                for j, right in enumerate(self._slices[k + 1 :], k + 1):
                    part = X[left] @ (X[right] * w[k, j, rows]).T
                    total[left, right] += part
                    total[right, left] += part.T
        return total

    def leverage(self, M: np.ndarray) -> np.ndarray:
        h = np.empty((len(self._slices), len(self._slices), len(self.X)))
        for k, left in enumerate(self._slices):
            panels = _upper_panels(M[left, left])
            for rows in self._pieces():
                X = self.X[rows].T
                own, half = X[left], np.empty(X[left].shape)
                for first, panel in panels:
                    np.matmul(panel, own[first:], out=half[first : first + len(panel)])
                h[k, k, rows] = np.einsum("ij,ij->j", half, own)
                for j, right in enumerate(self._slices[k + 1 :], k + 1):
                    h[k, j, rows] = h[j, k, rows] = np.einsum("ij,ij->j", M[right, left] @ own, X[right])
        return h

    def _pieces(self) -> Iterator[slice]:
        size = max(CACHE_ENTRIES // max(self.X.shape[1], 1), 512)
        return (slice(first, first + size) for first in range(0, len(self.X), size))


def _upper_panels(M: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """Rows of a block triangular matrix with the quadratic form of M, each from its diagonal block on."""
    if len(M) < 2 * PANEL_ROWS:
        return [(0, M)]
    panels = [(first, M[first : first + PANEL_ROWS, first:].copy()) for first in range(0, len(M), PANEL_ROWS)]
    for _, panel in panels:
        panel[:, PANEL_ROWS:] *= 2
    return panels


def block_size(n_rows: int, n_coef: int) -> int:
    """Rows a block: enough to make Python's overhead small, and few enough to share among threads.

    It does not depend on the number of threads, so neither do the sums.
    """
    size = 8192
    while size > 1024 and n_rows < 8 * size and size * n_coef**2 > 2e7:
        size //= 2
    return size


def dense_cost(problem: Problem, n_rows: int | None = None) -> Cost:
    """The time of the passes and factorizations, and the memory of the p-by-p arrays alone."""
    n, p = problem.rows.n_rows if n_rows is None else n_rows, problem.design.n_coef
    passes = 1.5 if problem.family.quadratic else PASSES
    seconds = (passes * n * p * (p + 100) + FACTORIZATIONS * float(p) ** 3) / FLOPS
    return Cost(seconds, 8.0 * p * p * (10 + 3 * n_threads()))


def coupled(problem: Problem) -> str | None:
    """Why a path that splits the rows cannot fit this problem, if it cannot."""
    family = problem.family
    return None if family.independent_rows else f"the rows of the {family.name} family are not independent"


class DenseStorage(Storage[DenseBlock, DenseBlock]):
    """A likelihood that couples its rows gets them in one block."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        n = problem.rows.n_rows
        self.block_rows = block_size(n, self.design.n_coef) if self.family.independent_rows else n

    def evaluate(self, rows: RowBlock, first: int) -> DenseBlock:
        return DenseBlock.evaluate(self.design, rows)

    def store(self, evaluated: DenseBlock) -> DenseBlock:
        return evaluated


class DensePath(Held):
    """Holds the whole model matrix. Every other path is tested against it."""

    name = "dense"

    @classmethod
    def storage(cls, problem: Problem) -> DenseStorage:
        return DenseStorage(problem)

    @classmethod
    def estimate(cls, problem: Problem) -> Cost | str:
        if not (problem.family.independent_rows or problem.rows.in_memory):
            return f"the {problem.family.name} family needs all rows in memory; read the files into a table"
        seconds, memory = dense_cost(problem)
        copies = 1 if problem.family.independent_rows else 4
        return Cost(seconds, memory + 8.0 * problem.rows.n_rows * (copies * problem.design.n_coef + 4))

    @classmethod
    def holds_matrix(cls, problem: Problem) -> bool:
        return True


class ChunkedPath(Streamed):
    """Holds nothing but the blocks in hand."""

    name = "chunked"
    accepts = frozenset({"chunk_size"})

    @classmethod
    def storage(cls, problem: Problem) -> DenseStorage:
        return DenseStorage(problem)

    @classmethod
    def estimate(cls, problem: Problem) -> Cost | str:
        (seconds, memory), n, p = dense_cost(problem), problem.rows.n_rows, problem.design.n_coef
        seconds += (4 if problem.family.quadratic else PASSES) * n * p * SECONDS_PER_ENTRY
        in_hand = chunk_rows(problem, block_size(n, p)) * n_threads()
        return coupled(problem) or Cost(seconds, memory + 24.0 * p * in_hand)
