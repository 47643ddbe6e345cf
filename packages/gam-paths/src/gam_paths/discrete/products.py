"""Products with a row-wise Kronecker product of indexed tables (Li and Wood 2020, section 2).

The widest dense margin is the `table`. The other margins are unrolled into `entries`, each a slot and a
multiplier for every row, so that row i is the sum over entries of `multiplier[i] * table[index[i]]`,
placed in the columns of `slot[i]`. A slot that is the same in all rows is an int; None multiplies by 1.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gam_paths.discrete import loops

Slot = np.ndarray | int
Multiplier = np.ndarray | None
"""None stands for 1."""
Entry = tuple[Slot, Multiplier]

MAX_TABLE = 1 << 22


@dataclass(frozen=True, eq=False)
class Indexed:
    index: np.ndarray
    table: np.ndarray
    entries: list[Entry]
    n_slots: int

    def product(self, b: np.ndarray, out: np.ndarray) -> None:
        """Add `X b` to `out`."""
        b = b.reshape(self.n_slots, -1)
        for slot, multiplier in self.entries:
            if not isinstance(slot, int):
                out += times(loops.gather_dots(b, slot, self.table, self.index), multiplier)
            elif multiplier is None:
                loops.gather(self.table @ b[slot], self.index, out)
            else:
                out += (self.table @ b[slot])[self.index] * multiplier

    def transpose_product(self, v: np.ndarray) -> np.ndarray:
        out = np.zeros((self.n_slots, self.table.shape[1]))
        for slot, multiplier in self.entries:
            if isinstance(slot, int):
                out[slot] += loops.scatter(self.index, times(v, multiplier), len(self.table)) @ self.table
            else:
                out += loops.scatter_rows(slot, times(v, multiplier), self.n_slots, self.index, self.table)
        return out.ravel()


def times(values: np.ndarray, multiplier: Multiplier) -> np.ndarray:
    return values if multiplier is None else values * multiplier


def combined(left: Multiplier, right: Multiplier) -> Multiplier:
    return right if left is None else times(left, right)


def _pairs(A: Indexed, B: Indexed) -> Iterator[tuple[slice, slice, np.ndarray | None, Multiplier]]:
    """For each pair of entries: the slots that it reaches in A and B, each row's cell, and its multiplier."""
    for a, left in A.entries:
        for b, right in B.entries:
            fixed = isinstance(a, int), isinstance(b, int)
            rows, columns = (slice(s, s + 1) if flag else slice(None) for s, flag in zip((a, b), fixed))
            cell = None if all(fixed) else b if fixed[0] else a if fixed[1] else a * B.n_slots + b
            yield rows, columns, None if cell is None else np.asarray(cell), combined(left, right)


def _in_order(A: Indexed, B: Indexed) -> bool:
    """A's table is the one that is summed over, so it should be short; and B's narrow."""
    return len(A.table) * B.table.shape[1] <= len(B.table) * A.table.shape[1]


def cross(A: Indexed, B: Indexed, w: np.ndarray) -> np.ndarray:
    """`A' diag(w) B`."""
    if not _in_order(A, B):
        return cross(B, A, w).T
    (m, p), q = A.table.shape, B.table.shape[1]
    out = np.zeros((A.n_slots, B.n_slots, p, q))
    for rows, columns, cell, multiplier in _pairs(A, B):
        target, weights = out[rows, columns], times(w, multiplier)
        cells = target.shape[0] * target.shape[1]
        if cell is None and A.index is B.index:
            target += A.table.T @ (loops.scatter(A.index, weights, m)[:, None] * B.table)
        elif cell is None and m == 1:
            target += A.table.T * (loops.scatter(B.index, weights, len(B.table)) @ B.table)
        elif cell is None or m == 1 or cells * m * q <= min(MAX_TABLE, len(w) * q):
            index = A.index if cell is None else cell * m + A.index
            sums = loops.scatter_rows(index, weights, cells * m, B.index, B.table)
            target += (A.table.T @ sums.reshape(cells, m, q)).reshape(target.shape)
        else:
            for c, column in enumerate(A.table.T):
                sums = loops.scatter_rows(cell, weights * column[A.index], cells, B.index, B.table)
                target[:, :, c] += sums.reshape(*target.shape[:2], q)
    return out.swapaxes(1, 2).reshape(A.n_slots * p, B.n_slots * q)


def diagonal(A: Indexed, M: np.ndarray, B: Indexed) -> np.ndarray:
    """The diagonal of `A M B'`."""
    if not _in_order(A, B):
        return diagonal(B, M.T, A)
    p, q, out = A.table.shape[1], B.table.shape[1], np.zeros(len(A.index))
    blocks = M.reshape(A.n_slots, p, B.n_slots, q).swapaxes(1, 2)
    for rows, columns, cell, multiplier in _pairs(A, B):
        part = blocks[rows, columns].reshape(-1, p, q)
        if cell is None:
            out += times(loops.gather_dots(A.table @ part[0], A.index, B.table, B.index), multiplier)
            continue
        for c, column in enumerate(A.table.T):
            dots = loops.gather_dots(np.ascontiguousarray(part[:, c]), cell, B.table, B.index)
            out += times(dots * column[A.index], multiplier)
    return out
