"""The `sparse` path. The router imports this module for its estimate, so the heavy imports wait."""

from typing import TYPE_CHECKING

from gam_core import SparsePenalty
from gam_core.arrays import Sparse, Symmetric
from gam_core.machine import n_threads
from gam_core.paths.dense import FACTORIZATIONS, FLOPS, PASSES, coupled, streaming_seconds
from gam_core.paths.residence import StoredPath
from gam_core.paths.storage import chunk_rows
from gam_core.penalties import PenaltySet
from gam_core.problem import Problem
from gam_core.protocols.path import Cost, Solver
from gam_sparse.terms import STREAMED_ROWS, row_width, sparse_terms

if TYPE_CHECKING:
    from gam_sparse.cholesky import Analysis
    from gam_sparse.storage import SparseStorage

START_SECONDS = 0.2


class SparsePath(StoredPath):
    """Stores the terms with many levels as a sparse matrix, and the others as a dense one."""

    name = "sparse"
    accepts = frozenset({"chunk_size"})

    @classmethod
    def estimate(cls, problem: Problem) -> Cost | str:
        design, n = problem.design, problem.rows.n_rows
        if refusal := coupled(problem):
            return refusal
        if design.positive is not None:
            return "a constrained term needs a dense model matrix"
        chosen = [
            (t, own) for t, own, flag in zip(design.terms, design.term_slices, sparse_terms(design)) if flag
        ]
        starts = {own.start for _, own in chosen}
        for penalty, own in design.penalties.members if problem.method == "ML" else ():
            if own.start in starts and isinstance(penalty, SparsePenalty) and penalty.null_space.size:
                return "ML needs a dense basis for a field of unconnected parts; use REML"
        sizes = sorted(term.n_coef for term, _ in chosen)
        q, width = sum(sizes), sum(term.nonzeros_per_row() for term, _ in chosen)
        d, crossed = float(design.n_coef - q), float(min(sizes[-2], 3000) if len(sizes) > 1 else 0)
        passes = 1.5 if problem.family.quadratic else PASSES
        seconds = passes * n * (d * (d + 100) / FLOPS + 1e-9 * width * (width + d))
        seconds += FACTORIZATIONS * ((d**3 + 6 * q * d * d + crossed**3) / FLOPS + 1e-6 * q)
        memory = 8.0 * (16 * d * (q + d) + 10 * crossed**2)
        if cls.holds(problem):
            return Cost(START_SECONDS + seconds, memory + cls.held_bytes(problem))
        size = row_width(design)
        in_hand = min(3 * n_threads() * chunk_rows(problem, STREAMED_ROWS[1], size), n)
        return Cost(START_SECONDS + seconds + streaming_seconds(problem, size), memory + 8.0 * size * in_hand)

    @classmethod
    def held_bytes(cls, problem: Problem) -> float:
        return 8.0 * problem.rows.n_rows * row_width(problem.design)

    @classmethod
    def holds_matrix(cls, problem: Problem) -> bool:
        return not problem.design.mostly_zero

    @classmethod
    def storage(cls, problem: Problem) -> "SparseStorage":
        from gam_sparse.storage import SparseStorage

        return SparseStorage(problem)

    @classmethod
    def solver(cls, penalties: PenaltySet, gram: Symmetric, aliased: tuple[int, ...] | None = None) -> Solver:
        from gam_sparse.solver import SparseSolver

        return SparseSolver(penalties, gram, aliased)

    @classmethod
    def analyse(cls, matrix: Sparse) -> "Analysis":
        """The order of elimination for a symmetric matrix with these entries."""
        from gam_sparse.cholesky import Analysis
        from gam_sparse.pattern import Pattern

        return Analysis(Pattern(matrix))
