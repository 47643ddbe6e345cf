"""Blocks of many sparse columns and a few dense ones, which all add into one pattern of `X'WX`."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from gam_core import SparsePenalty
from gam_core.arrays import Sparse, to_dense
from gam_core.paths.dense import DenseBlock
from gam_core.paths.storage import Storage, chunk_rows
from gam_core.problem import Problem, RowBlock, Term
from gam_core.protocols.path import Sums
from gam_sparse import blockwise
from gam_sparse.backends import choose_backend
from gam_sparse.bordered import Bordered, Pending
from gam_sparse.pattern import Pattern, ones_at
from gam_sparse.short_block import ShortBlock
from gam_sparse.terms import STREAMED_ROWS, row_width, sparse_terms

if TYPE_CHECKING:
    from gam_sparse.block import SparseBlock

MAX_SHORT_WORK = 2e6


class SparseStorage(Storage["ShortBlock | SparseBlock"]):
    """Making one takes a pass over the sparse terms, for the pattern."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        design, n = self.design, problem.rows.n_rows
        chosen = sparse_terms(design)
        self._terms = [term for term, flag in zip(design.terms, chosen) if flag]
        self._others = [term for term, flag in zip(design.terms, chosen) if not flag]
        self._is_many = np.repeat(chosen, [term.n_coef for term in design.terms])
        many, few = np.flatnonzero(self._is_many), np.flatnonzero(~self._is_many)
        edges = [0, *(own.stop for own in design.predictor_slices)]
        self._owner = (np.searchsorted(edges, many, "right") - 1).astype(np.uint8)
        self._bounds = np.searchsorted(few, edges)
        width = sum(term.nonzeros_per_row() for term in self._terms)
        self._short = n * width * (width + len(few)) <= MAX_SHORT_WORK
        marks = problem.rows.fold(STREAMED_ROWS[1], partial(_marks, self._terms))
        self._layout = Bordered(many, few, Pattern(_tied(self._terms, marks)), *[np.zeros(0)] * 3)

    def prepare(self, problem: Problem, streamed: bool) -> None:
        """A block costs something for each sparse coefficient, so more of those call for longer blocks."""
        n, q = problem.rows.n_rows, len(self._layout.many)
        if streamed:
            self.block_rows = chunk_rows(
                problem, int(np.clip(q // 2, *STREAMED_ROWS)), row_width(self.design)
            )
        else:
            n_blocks = 2 * int(np.clip(n // max(16 * q, 50_000), 1, 16)) if n > 8192 else 1
            self.block_rows = -(-n // n_blocks)

    def store(self, rows: RowBlock, first: int) -> "ShortBlock | SparseBlock":
        X, d = np.empty((rows.n, len(self._layout.few)), order="F"), 0
        for term in self._others:
            X[:, d : d + term.n_coef] = to_dense(term.matrix(rows.frame, rows.n))
            d += term.n_coef
        dense = DenseBlock(X, rows.obs, [slice(*pair) for pair in zip(self._bounds, self._bounds[1:])])
        parts = _columns(self._terms, rows), dense, self._layout, self._owner, self._bounds.astype(np.uint64)
        if self._short:
            return ShortBlock(*parts)
        from gam_sparse.block import SparseBlock

        return SparseBlock(*parts)

    def sum(self, shares: Iterable[Sums]) -> Sums:
        return tuple(part.total() if isinstance(part, Pending) else part for part in super().sum(shares))

    def adopt(self, sums: Sums) -> Sums:
        """The solver knows its pattern by identity."""
        return tuple(
            replace(self._layout, A=part.A, B=part.B, C=part.C) if isinstance(part, Bordered) else part
            for part in sums
        )

    def notes(self) -> tuple[str, ...]:
        pattern = self._layout.pattern
        linked = any(
            isinstance(penalty, SparsePenalty) and self._is_many[own.start]
            for penalty, own in self.design.penalties.members
        )
        if linked:
            idle = pattern.is_small and pattern.size**3 <= blockwise.MAX_WORK
        else:
            idle = len(pattern.columns) == pattern.size or blockwise.suits(pattern)
        unused = ", which this model's blocks did not need" if idle else ""
        return (f"The sparse back end was {choose_backend().name}{unused}.",)


def _columns(terms: Sequence[Term], rows: RowBlock) -> Sparse:
    """Z, the sparse terms side by side."""
    parts = [sparse.csr_array(term.matrix(rows.frame, rows.n)) for term in terms]
    Z = parts[0] if len(parts) == 1 else sparse.hstack(parts or [sparse.csr_array((rows.n, 0))], "csr")
    if not Z.has_canonical_format:
        Z = Z.copy()
        Z.sum_duplicates()
    return Z


def _marks(terms: Sequence[Term], rows: RowBlock) -> Sparse:
    ones = ones_at(_columns(terms, rows))
    return sparse.csr_array(ones.T @ ones)


def _tied(terms: Sequence[Term], marks: Sparse) -> Sparse:
    """With all that a covariance factor could fill."""
    if all(term.tied == 1 for term in terms):
        return marks
    ties = [sparse.kron(sparse.eye_array(t.n_coef // t.tied), np.ones((t.tied,) * 2)) for t in terms]
    joined = sparse.csr_array(sparse.block_diag(ties))
    return joined @ marks @ joined + joined
