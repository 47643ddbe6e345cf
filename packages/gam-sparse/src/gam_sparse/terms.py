"""Which terms and penalties are worth holding sparse."""

from gam_core import SparsePenalty
from gam_core.penalties import PenaltyBlock
from gam_core.penalties.spectral import JointDiagonal
from gam_core.problem import Design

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


def sparse_terms(design: Design) -> list[bool]:
    """Which terms are penalized and mostly zero."""
    blocks = {block.start: block for block in design.penalties.blocks}
    return [
        term.n_coef >= max(2.5 * term.nonzeros_per_row(), MIN_SPARSE)
        and own.start in blocks
        and stays_sparse(blocks[own.start])
        for term, own in zip(design.terms, design.term_slices)
    ]


def row_width(design: Design) -> float:
    """A stored row's size in floats: its dense columns twice, and its sparse entries with their pairs."""
    pairs = list(zip(design.terms, sparse_terms(design)))
    entries = sum(term.nonzeros_per_row() for term, flag in pairs if flag)
    return 2 * sum(term.n_coef for term, flag in pairs if not flag) + entries * (entries + 3) + 6
