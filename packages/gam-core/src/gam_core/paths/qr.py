"""Dense blocks whose Gram matrix is kept as a root, for the fits that need QR."""

import numpy as np

from gam_core.arrays import Symmetric, triangle_of
from gam_core.paths.dense import ChunkedPath, DenseBlock, DenseStorage, block_size
from gam_core.penalties import PenaltySet
from gam_core.problem import Problem, RowBlock
from gam_core.protocols.path import Cost
from gam_core.solvers.qr import FactoredGram, QRSolver

QR_COST = 3.0
"""QR does twice the arithmetic of a Gram matrix, at a lower rate."""


class QRBlock(DenseBlock):
    def gram(self, w: np.ndarray) -> FactoredGram:  # type: ignore[override]
        """Each row's K-by-K weights are split by their eigenvalues into K rows of P or of N."""
        if not np.isfinite(w).all():
            return FactoredGram(np.full((1, self.X.shape[1]), np.nan), self.X[:0])
        values, vectors = np.linalg.eigh(w.T)
        owner = np.repeat(np.arange(len(w)), [own.stop - own.start for own in self._slices])
        rows = (vectors * np.sqrt(np.abs(values))[:, None]).swapaxes(1, 2)[:, :, owner] * self.X[:, None]
        return FactoredGram(triangle_of(rows[values > 0]), triangle_of(rows[values < 0]))

    def leverage(self, M: FactoredGram) -> np.ndarray:  # type: ignore[override]
        halves = np.array([self.X[:, own] @ M.positive[:, own].T for own in self._slices])
        return np.einsum("knp,lnp->kln", halves, halves)


class QRStorage(DenseStorage):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.block_rows = block_size(problem.rows.n_rows, self.design.n_coef)

    def store(self, rows: RowBlock, first: int) -> DenseBlock:
        return QRBlock(self.design.matrix(rows.frame, rows.n), rows.obs, self.design.predictor_slices)


class QRPath(ChunkedPath):
    """The engine turns to it by itself, so it is not registered."""

    @classmethod
    def storage(cls, problem: Problem) -> DenseStorage:
        return QRStorage(problem)

    @classmethod
    def estimate(cls, problem: Problem) -> Cost | str:
        if problem.design.positive is not None or problem.design.chains:
            return "it takes no constrained smooth, and no long series of effects"
        cost = super().estimate(problem)
        return cost if isinstance(cost, str) else cost._replace(seconds=QR_COST * cost.seconds)

    @classmethod
    def solver(
        cls, penalties: PenaltySet, gram: Symmetric, aliased: tuple[int, ...] | None = None
    ) -> QRSolver:
        return QRSolver(penalties, gram, aliased)
