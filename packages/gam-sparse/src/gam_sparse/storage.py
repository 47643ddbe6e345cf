"""Blocks of many sparse columns and a few dense ones, which all add into one pattern of `X'WX`."""

from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from gam_core.arrays import Sparse
from gam_core.paths.dense import DenseBlock
from gam_core.paths.storage import Storage, chunk_rows
from gam_core.problem import Problem, RowBlock
from gam_core.protocols.path import Sums
from gam_sparse.bordered import Bordered, Pending
from gam_sparse.layout import layout_of, side_by_side
from gam_sparse.paired_block import PairedBlock
from gam_sparse.terms import STREAMED_ROWS, parts_of, row_width

if TYPE_CHECKING:
    from gam_sparse.block import SparseBlock

MAX_SHORT_WORK = 2e6
MAX_PAIRED = 12
"""Compiled loops take over where rows have more sparse entries than this, or are streamed; unless the work is
short."""


class SparseStorage(Storage["PairedBlock | SparseBlock"]):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._parts, self._layout = parts_of(self.design), layout_of(problem)
        edges = [0, *(own.stop for own in self.design.predictor_slices)]
        self._owner = np.arange(len(edges) - 1, dtype=np.uint8).repeat(
            np.diff(self._layout.many.searchsorted(edges))
        )
        self._bounds = np.searchsorted(self._layout.few, edges)
        self._width = width = sum(part.entries for part in self._parts)
        self._paired = problem.rows.n_rows * width * (width + len(self._layout.few)) <= MAX_SHORT_WORK

    def prepare(self, problem: Problem, streamed: bool) -> None:
        """A block costs something for each entry of the pattern, so more of those call for longer blocks."""
        n, q, entries = problem.rows.n_rows, len(self._layout.many), len(self._layout.pattern.columns)
        if streamed:
            self.block_rows = chunk_rows(
                problem, int(np.clip(q // 2, *STREAMED_ROWS)), row_width(self.design)
            )
        else:
            n_blocks = 2 * int(np.clip(n // max(16 * q, 2 * entries, 50_000), 1, 16)) if n > 8192 else 1
            self.block_rows = -(-n // n_blocks)
            self._paired |= self._width <= MAX_PAIRED

    def store(self, rows: RowBlock, first: int) -> "PairedBlock | SparseBlock":
        X, d, each = np.empty((rows.n, len(self._layout.few)), order="F"), 0, list[Sparse]()
        for part in self._parts:
            own, Z = part.evaluate(rows)
            if own is not None:
                X[:, d : d + part.n_dense] = own
            d, each = d + part.n_dense, each + [Z] * (Z is not None)
        dense = DenseBlock(X, rows.obs, [slice(*pair) for pair in zip(self._bounds, self._bounds[1:])])
        parts = side_by_side(each, rows.n), dense, self._layout, self._owner, self._bounds.astype(np.uint64)
        if self._paired:
            return PairedBlock(*parts)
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
