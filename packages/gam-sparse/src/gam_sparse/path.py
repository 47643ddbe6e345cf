"""The `sparse` and `iterative` paths. The router imports this module, so the heavy imports wait."""

import math
import os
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
from gam_sparse.terms import STREAMED_ROWS, parts_of, row_width

if TYPE_CHECKING:
    from gam_sparse.cholesky import Analysis
    from gam_sparse.planning import Plan
    from gam_sparse.storage import SparseStorage

START_SECONDS = 0.05
EVALUATIONS = 15
MANY_CROSSED = 1000
"""With more coefficients than this beside the widest sparse term, the cost depends on how the terms cross."""


class SparsePath(StoredPath):
    """Stores the terms with many levels as a sparse matrix, and the others as a dense one."""

    name = "sparse"
    accepts = frozenset({"chunk_size"})
    iterates = False

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._problem = problem

    def notes(self) -> tuple[str, ...]:
        from gam_sparse import planning
        from gam_sparse.arrangement import terms_in
        from gam_sparse.backends import choose_backend
        from gam_sparse.layout import layout_of

        if self.iterates:
            return super().notes()
        layout = layout_of(self._problem)
        if _linked(self._problem) and not self._problem.design.chains:
            used = len(layout.many) > planning.MAX_WITHOUT_BACKEND
        else:
            terms = terms_in(layout, self._problem.design.penalties)
            used = planning.chosen(layout.pattern, terms, False).by_backend
        if not used and not os.environ.get("JAXGAM_SPARSE_BACKEND"):
            return (
                "The levels were taken in blocks, which did not need a sparse back end.",
                *super().notes(),
            )
        unused = "" if used else ", which this model's blocks did not need"
        return (f"The sparse back end was {choose_backend().name}{unused}.", *super().notes())

    @classmethod
    def estimate(cls, problem: Problem) -> Cost | str:
        design, n = problem.design, problem.rows.n_rows
        if refusal := coupled(problem):
            return refusal
        if design.positive is not None:
            return "a constrained term needs a dense model matrix"
        chosen = [(part, own) for part, own in zip(parts_of(design), design.term_slices) if part.n_sparse]
        starts, linked = {own.start for _, own in chosen}, _linked(problem)
        for penalty, own in design.penalties.members if problem.method == "ML" else ():
            if own.start in starts and isinstance(penalty, SparsePenalty) and penalty.null_space.size:
                return "ML needs a dense basis for a field of unconnected parts; use REML"
        sizes = sorted(part.n_sparse for part, _ in chosen)
        q, width = sum(sizes), sum(part.entries for part, _ in chosen)
        if cls.iterates and (linked or len(sizes) < 2):
            return "it is for two or more terms with many levels, whose penalties do not link those levels"
        if cls.iterates and not starts <= {block.start for block in design.penalties.blocks}:
            return "the standard errors of a wide fixed factor would be estimates"
        d, crossed = float(design.n_coef - q), float(min(sizes[-2], 3000) if len(sizes) > 1 else 0)
        passes = 1.5 if problem.family.quadratic else PASSES
        seconds = passes * n * (d * (d + 100) / FLOPS + 1e-9 * width * (width + d))
        seconds += FACTORIZATIONS * ((d**3 + 6 * q * d * d) / FLOPS + 3e-7 * q)
        memory = 8.0 * 16 * d * (q + d)
        if linked or width < 2 or (q if len(sizes) == 1 else q - sizes[-1]) <= MANY_CROSSED:
            seconds += FACTORIZATIONS * crossed**3 / FLOPS + cls.iterates * (2 + crossed**3 / FLOPS)
            memory += 80 * crossed**2
        elif (plan := _plan(problem, cls.iterates)) is None:
            return "its widest term has no blocks to eliminate"
        else:
            seconds, memory = seconds + EVALUATIONS * plan.seconds, memory + plan.memory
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

        return SparseSolver(penalties, gram, aliased, cls.iterates)

    @classmethod
    def analyse(cls, matrix: Sparse) -> "Analysis":
        """The order of elimination for a symmetric matrix with these entries."""
        from gam_sparse.cholesky import Analysis
        from gam_sparse.pattern import Pattern

        return Analysis(Pattern(matrix))


class IterativePath(SparsePath):
    """The same rows. In place of a factor it has conjugate gradients, and estimates of traces."""

    name = "iterative"
    iterates = True

    @classmethod
    def quicker_solver(
        cls, penalties: PenaltySet, gram: Symmetric, aliased: tuple[int, ...] | None
    ) -> Solver:
        """That of whichever of the two paths the router would choose."""
        from gam_sparse.solver import SparseSolver

        return SparseSolver(penalties, gram, aliased, None)


def _linked(problem: Problem) -> bool:
    """Whether a sparse term has a penalty that is not diagonal in any small blocks."""
    design = problem.design
    starts = {own.start for part, own in zip(parts_of(design), design.term_slices) if part.n_sparse}
    members = design.penalties.members
    return bool(design.chains) or any(
        isinstance(S, SparsePenalty) and own.start in starts for S, own in members
    )


def _plan(problem: Problem, iterates: bool) -> "Plan | None":
    from gam_sparse import planning
    from gam_sparse.arrangement import terms_in
    from gam_sparse.layout import layout_of

    layout = layout_of(problem)
    terms = terms_in(layout, problem.design.penalties)
    other = planning.iterative(layout.pattern, terms)
    return other if iterates else planning.exact(layout.pattern, terms, other.seconds if other else math.inf)
