"""Blocks of many sparse columns and a few dense ones, which all add into one pattern of `X'WX`."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from gam_core import SparsePenalty
from gam_core.arrays import Sparse, to_dense
from gam_core.paths.dense import DenseBlock
from gam_core.paths.storage import Storage
from gam_core.problem import Problem, RowBlock
from gam_sparse import blockwise
from gam_sparse.backends import choose_backend
from gam_sparse.bordered import Bordered
from gam_sparse.pattern import Pattern, ones_at
from gam_sparse.short_block import ShortBlock
from gam_sparse.terms import sparse_terms

if TYPE_CHECKING:
    from gam_sparse.block import SparseBlock

Parts = tuple[Sparse, DenseBlock]
MAX_SHORT_WORK = 2e6


class SparseStorage(Storage[Parts, "ShortBlock | SparseBlock"]):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        design, n = self.design, problem.rows.n_rows
        self._chosen = sparse_terms(design)
        self._is_many = np.repeat(self._chosen, [term.n_coef for term in design.terms])
        self._many, self._few = np.flatnonzero(self._is_many), np.flatnonzero(~self._is_many)
        edges = [0, *(own.stop for own in design.predictor_slices)]
        self._owner = (np.searchsorted(edges, self._many, "right") - 1).astype(np.uint8)
        self._bounds = np.searchsorted(self._few, edges)
        # Each block returns a whole Gram matrix, so it must have many more rows than that has.
        n_blocks = 2 * int(np.clip(n // max(16 * len(self._many), 50_000), 1, 16)) if n > 8192 else 1
        self.block_rows = -(-n // n_blocks)
        width = sum(term.nonzeros_per_row() for term, flag in zip(design.terms, self._chosen) if flag)
        self._short = n * width * (width + len(self._few)) <= MAX_SHORT_WORK

    def evaluate(self, rows: RowBlock, first: int) -> Parts:
        X = np.empty((rows.n, len(self._few)), order="F")
        pieces, q, d = [(np.zeros(0), np.zeros(0, dtype=int), np.zeros(0, dtype=int))], 0, 0
        for term, flag in zip(self.design.terms, self._chosen):
            if flag:
                part = sparse.coo_array(term.matrix(rows.frame, rows.n))
                pieces.append((part.data, part.row, q + part.col))
                q += term.n_coef
            else:
                X[:, d : d + term.n_coef] = to_dense(term.matrix(rows.frame, rows.n))
                d += term.n_coef
        values, *places = map(np.concatenate, zip(*pieces))
        slices = [slice(*pair) for pair in zip(self._bounds, self._bounds[1:])]
        return sparse.csr_array((values, tuple(places)), (rows.n, q)), DenseBlock(X, rows.obs, slices)

    def survey(self, blocks: Iterable[Parts]) -> None:
        marks = sum(ones_at(Z).T @ ones_at(Z) for Z, _ in blocks)
        terms = [term for term, flag in zip(self.design.terms, self._chosen) if flag]
        if any(term.tied > 1 for term in terms):
            ties = [sparse.kron(sparse.eye_array(t.n_coef // t.tied), np.ones((t.tied,) * 2)) for t in terms]
            joined = sparse.csr_array(sparse.block_diag(ties))
            marks = joined @ marks @ joined + joined
        self._layout = Bordered(self._many, self._few, Pattern(marks), np.zeros(0), np.zeros(0), np.zeros(0))

    def store(self, evaluated: Parts) -> "ShortBlock | SparseBlock":
        (Z, dense), bounds = evaluated, self._bounds.astype(np.uint64)
        if self._short:
            return ShortBlock(Z, dense, self._layout, self._owner, bounds)
        from gam_sparse.block import SparseBlock

        return SparseBlock(Z, dense, self._layout, self._owner, bounds)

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
