"""The `sparse` path. The router imports this module for its estimate, so the heavy imports wait."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gam_core import SparsePenalty
from gam_core.arrays import Matrix, to_dense
from gam_core.paths.dense import FACTORIZATIONS, FLOPS, PASSES, DenseBlock
from gam_core.penalties import PenaltyBlock, PenaltySet
from gam_core.penalties.spectral import JointDiagonal
from gam_core.problem import Design, Problem, RowBlock
from gam_core.protocols.path import Cost, ExecutionPath, Solver
from gam_core.threads import ordered_map, sum_results

MAX_ROTATED = 200
MIN_SPARSE = 2
START_SECONDS = 0.2


def stays_sparse(block: PenaltyBlock) -> bool:
    """Whether the solver can add these penalties without filling the block."""
    if len(block.penalties) == 1 and isinstance(block.penalties[0], SparsePenalty):
        return True
    if all(penalty.as_diagonal() is not None for penalty in block.penalties):
        return True
    return block.penalties[0].size <= MAX_ROTATED and isinstance(block.form, JointDiagonal)


def sparse_terms(design: Design) -> list[bool]:
    """Which terms are penalized and mostly zero."""
    blocks = {block.start: block for block in design.penalties.blocks}
    return [
        term.n_coef >= max(2.5 * term.nonzeros_per_row(), MIN_SPARSE)
        and own.start in blocks
        and stays_sparse(blocks[own.start])
        for term, own in zip(design.terms, design.term_slices)
    ]


class SparsePath(ExecutionPath):
    """Holds the terms with many levels as a sparse matrix, and the others as a dense one."""

    name = "sparse"

    @classmethod
    def estimate(cls, problem: Problem) -> Cost | str:
        design, n = problem.design, problem.rows.n_rows
        if not problem.family.independent_rows:
            return f"the rows of the {problem.family.name} family are not independent"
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
        memory = 8.0 * (n * (2 * d + width * (width + 3) + 6) + 16 * d * (q + d) + 10 * crossed**2)
        return Cost(START_SECONDS + seconds, memory)

    def __init__(self, problem: Problem) -> None:
        from scipy import sparse

        from gam_sparse.block import SparseBlock
        from gam_sparse.bordered import Bordered
        from gam_sparse.pattern import Pattern, ones_at

        design, n, self._family = problem.design, problem.rows.n_rows, problem.family
        chosen = sparse_terms(design)
        is_many = np.repeat(chosen, [term.n_coef for term in design.terms])
        many, few = np.flatnonzero(is_many), np.flatnonzero(~is_many)
        edges = [0, *(own.stop for own in design.predictor_slices)]
        owner, bounds = np.searchsorted(edges, many, "right") - 1, np.searchsorted(few, edges)
        slices = [slice(*pair) for pair in zip(bounds, bounds[1:])]
        # Each block returns a whole Gram matrix, so it must have many more rows than that has.
        size = -(-n // (2 * int(np.clip(n // max(16 * len(many), 50_000), 1, 16)))) if n > 8192 else n
        parts = list(ordered_map(lambda r: _evaluate(design, chosen, r, slices), problem.rows.blocks(size)))
        marks = sum(ones_at(Z).T @ ones_at(Z) for Z, _ in parts)
        terms = [term for term, flag in zip(design.terms, chosen) if flag]
        if any(term.tied > 1 for term in terms):
            ties = [sparse.kron(sparse.eye_array(t.n_coef // t.tied), np.ones((t.tied,) * 2)) for t in terms]
            joined = sparse.csr_array(sparse.block_diag(ties))
            marks = joined @ marks @ joined + joined
        layout = Bordered(many, few, Pattern(marks), np.zeros(0), np.zeros(0), np.zeros(0))
        self._is_diagonal = len(layout.pattern.columns) == len(many) and not any(
            isinstance(penalty, SparsePenalty) and is_many[own.start]
            for penalty, own in design.penalties.members
        )
        arrays = layout, owner.astype(np.uint8), bounds.astype(np.uint64)
        self._blocks = list(ordered_map(lambda part: SparseBlock(part[0], part[1], *arrays), parts))

    def total(self, kernel: Callable[..., tuple[Any, ...]], *arguments: Any) -> tuple[Any, ...]:
        return sum_results(ordered_map(lambda block: kernel(self._family, block, *arguments), self._blocks))

    @classmethod
    def solver(cls, penalties: PenaltySet, gram: Matrix, aliased: tuple[int, ...] | None = None) -> Solver:
        from gam_sparse.solver import SparseSolver

        return SparseSolver(penalties, gram, aliased)

    def notes(self) -> tuple[str, ...]:
        from gam_sparse.backends import choose_backend

        idle = ", which this model's diagonal block did not need" if self._is_diagonal else ""
        return (f"The sparse back end was {choose_backend().name}{idle}.",)

    def close(self) -> None:
        self._blocks = []


def _evaluate(
    design: Design, chosen: Sequence[bool], rows: RowBlock, slices: Sequence[slice]
) -> tuple[Matrix, DenseBlock]:
    from scipy import sparse

    X = np.empty((rows.n, slices[-1].stop), order="F")
    pieces, q, d = [(np.zeros(0), np.zeros(0, dtype=int), np.zeros(0, dtype=int))], 0, 0
    for term, flag in zip(design.terms, chosen):
        if flag:
            part = sparse.coo_array(term.matrix(rows.frame, rows.n))
            pieces.append((part.data, part.row, q + part.col))
            q += term.n_coef
        else:
            X[:, d : d + term.n_coef] = to_dense(term.matrix(rows.frame, rows.n))
            d += term.n_coef
    values, *places = map(np.concatenate, zip(*pieces))
    return sparse.csr_array((values, tuple(places)), (rows.n, q)), DenseBlock(X, rows.obs, slices)
