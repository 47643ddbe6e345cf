"""Which terms and penalties are worth holding sparse."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from gam_core import SparsePenalty
from gam_core.arrays import Sparse, to_dense
from gam_core.penalties import PenaltyBlock
from gam_core.penalties.spectral import JointDiagonal
from gam_core.problem import Design, RowBlock, Term

MAX_ROTATED = 200
MIN_SPARSE = 2
STREAMED_ROWS = 1 << 15, 1 << 17
"""The shortest and the longest block, where rows are streamed."""


def stays_sparse(block: PenaltyBlock) -> bool:
    """Whether the solver can add these penalties without filling the block."""
    if len(block.penalties) == 1 and isinstance(block.penalties[0], SparsePenalty):
        return True
    if all(penalty.as_diagonal() is not None for penalty in block.penalties):
        return True
    return block.penalties[0].size <= MAX_ROTATED and isinstance(block.form, JointDiagonal)


class Part(NamedTuple):
    """A term, of whose columns so many are sparse: all, none, or those of its wide factors."""

    term: Term
    n_sparse: int

    @property
    def n_dense(self) -> int:
        return self.term.n_coef - self.n_sparse

    @property
    def entries(self) -> float:
        """The sparse ones in a row."""
        return self.term.nonzeros_per_row() - self.n_dense if self.n_sparse else 0

    @property
    def is_sparse(self) -> np.ndarray:
        split = self.term.split if self.n_sparse else None
        return (
            np.full(self.term.n_coef, self.n_sparse > 0)
            if split is None or split.apart is None
            else split.apart
        )

    def evaluate(self, rows: RowBlock) -> tuple[np.ndarray | None, "Sparse | None"]:
        term = self.term
        if not self.n_sparse:
            return to_dense(term.matrix(rows.frame, rows.n)), None
        if term.split and term.split.apart is not None:
            return term.split.evaluate(rows.frame, rows.n)
        return None, sparse.csr_array(term.matrix(rows.frame, rows.n))


def parts_of(design: Design) -> list[Part]:
    """A penalized term is sparse if it is mostly zero."""
    blocks, parts = {block.start: block for block in design.penalties.blocks}, []
    for term, own in zip(design.terms, design.term_slices):
        wide = term.n_coef >= max(2.5 * term.nonzeros_per_row(), MIN_SPARSE)
        if own.start in blocks:
            parts.append(Part(term, term.n_coef if wide and stays_sparse(blocks[own.start]) else 0))
        else:
            apart = term.split.apart if wide and term.split else None
            parts.append(Part(term, 0 if apart is None else int(apart.sum())))
    return parts


def row_width(design: Design) -> float:
    """A stored row's size in floats: its dense columns twice, and its sparse entries with their pairs."""
    parts = parts_of(design)
    entries = sum(part.entries for part in parts)
    return 2 * sum(part.n_dense for part in parts) + entries * (entries + 3) + 6
