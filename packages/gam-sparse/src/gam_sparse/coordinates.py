"""Coordinates `b = T c` for the sparse coefficients, in which each penalty's null space lies along axes."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.linalg import qr

from gam_core import SparsePenalty
from gam_core.arrays import Sparse
from gam_core.penalties import PenaltyBlock
from gam_core.penalties.spectral import JointDiagonal


def _separate(block: PenaltyBlock) -> tuple[Sparse, list[Sparse], np.ndarray, float]:
    """T (None for the identity), each `T'S_j T`, which coordinates are penalized, and `log|T|`."""
    penalty = block.penalties[0]
    if len(block.penalties) > 1 or not isinstance(penalty, SparsePenalty):
        form = block.form
        assert isinstance(form, JointDiagonal)
        used = [np.flatnonzero(values) for values in form.values]
        diagonals = [sparse.coo_array((v[at], (at, at)), (len(v),) * 2) for v, at in zip(form.values, used)]
        return form.transform, diagonals, form.penalized, form.log_det_transform
    null, penalized = penalty.null_space, np.ones(penalty.size, dtype=bool)
    if not null.shape[1]:
        return None, [penalty.matrix], penalized, 0.0
    pivots = qr(null.T, mode="r", pivoting=True)[1][: null.shape[1]]
    penalized[pivots] = False
    keep = sparse.diags_array(penalized.astype(float))
    T = keep + sparse.csr_array(null) @ sparse.eye_array(penalty.size, format="csr")[pivots]
    return T, [keep @ penalty.matrix @ keep], penalized, float(np.linalg.slogdet(null[pivots])[1])


class Coordinates:
    """`entries` holds the (penalty, row, column, value) of every rotated penalty, as four arrays."""

    def __init__(self, blocks: Sequence[PenaltyBlock], size: int) -> None:
        """Coordinates between the `blocks` have no penalty."""
        parts: list[tuple[Sparse, list[Sparse], np.ndarray, float]] = []
        edges = [0, *(block.columns.stop for block in blocks)]
        for block, edge in zip([*blocks, None], edges):
            gap = (size if block is None else block.start) - edge
            parts += [(None, [], np.zeros(gap, dtype=bool), 0.0)] * (gap > 0)
            parts += [] if block is None else [_separate(block)]
        self.penalized = np.concatenate([np.zeros(0, dtype=bool), *(part[2] for part in parts)])
        self.log_det = sum(part[3] for part in parts)
        self.T: Sparse = None
        if any(part[0] is not None for part in parts):
            each = [
                sparse.eye_array(len(own)) if T is None else sparse.coo_array(T) for T, _, own, _ in parts
            ]
            self.T = sparse.csr_array(sparse.block_diag(each))
        pieces, first = [(np.zeros(0, dtype=int),) * 3 + (np.zeros(0),)], 0
        for _, matrices, penalized, _ in parts:
            for matrix in map(sparse.coo_array, matrices):
                owner = np.full(matrix.nnz, len(pieces) - 1)
                pieces.append((owner, first + matrix.row, first + matrix.col, matrix.data))
            first += len(penalized)
        self.entries = tuple(map(np.concatenate, zip(*pieces)))

    def inward(self, values: np.ndarray) -> np.ndarray:
        return values if self.T is None else self.T.T @ values

    def outward(self, values: np.ndarray) -> np.ndarray:
        return values if self.T is None else self.T @ values
