"""The Cholesky factor of a small matrix, as a dense block for each connected part. It needs no Numba."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from gam_core.arrays import Sparse
from gam_core.lazy import cached_property
from gam_core.protocols.path import NotPositiveDefinite
from gam_sparse.pattern import Pattern

MAX_WORK = 700.0**3
LONE_BLOCK = 24
"""From this size on, LAPACK takes each block by itself."""


class Stack(NamedTuple):
    """Parts of one size: their (parts, size) `rows`, and the `cells` of the pattern's `entries`."""

    rows: np.ndarray
    entries: np.ndarray
    cells: np.ndarray


def suits(pattern: Pattern) -> bool:
    return pattern.is_small and float((np.bincount(pattern.components) ** 3.0).sum()) <= MAX_WORK


class Blocks:
    def __init__(self, pattern: Pattern) -> None:
        labels, self.stacks = pattern.components, list[Stack]()
        sizes, order = np.bincount(labels)[labels], np.argsort(labels, kind="stable")
        self.pattern, place = pattern, np.empty(pattern.size, dtype=int)
        for size in np.unique(sizes):
            rows, entries = order[sizes[order] == size], np.flatnonzero(sizes[pattern.rows] == size)
            place[rows] = np.arange(len(rows))
            cells = place[pattern.rows[entries]] * size + place[pattern.columns[entries]] % size
            self.stacks.append(Stack(rows.reshape(-1, size), entries, cells))

    def factor(self, values: np.ndarray) -> "BlockFactor":
        return BlockFactor(self, values)


def _inverse_roots(blocks: np.ndarray) -> np.ndarray:
    """`L^-1` for each block."""
    size = blocks.shape[1]
    if size >= LONE_BLOCK:
        for block in blocks:
            lower, failed = lapack.dpotrf(block.T, True)
            if failed:
                raise NotPositiveDefinite
            block[:] = lapack.dtrtri(lower, True)[0]
        return blocks
    try:
        lower = np.linalg.cholesky(blocks) if size > 1 else np.sqrt(blocks)
    except np.linalg.LinAlgError:
        raise NotPositiveDefinite from None
    roots = np.zeros(blocks.shape)
    for j in range(size):
        roots[:, j, :j], roots[:, j, j] = -(lower[:, j : j + 1, :j] @ roots[:, :j, :j])[:, 0], 1.0
        roots[:, j] /= lower[:, j, j, None]
    return roots


class BlockFactor:
    """It has the members of `Cholesky`."""

    def __init__(self, blocks: Blocks, values: np.ndarray) -> None:
        if not (values[blocks.pattern.diagonal] > 0).all() or not np.isfinite(values.sum()):
            raise NotPositiveDefinite
        self._n_entries, self._parts = len(values), list[tuple[Stack, np.ndarray]]()
        for stack in blocks.stacks:
            dense = np.zeros((*stack.rows.shape, stack.rows.shape[1]))
            dense.ravel()[stack.cells] = values[stack.entries]
            self._parts.append((stack, _inverse_roots(dense)))
        self.log_det = -2 * sum(float(np.log(root.diagonal(0, 1, 2)).sum()) for _, root in self._parts)

    def _apply(self, values: np.ndarray, both: bool) -> np.ndarray:
        columns = values[:, None] if values.ndim == 1 else values
        result = np.empty(columns.shape)
        for stack, root in self._parts:
            part, times = columns[stack.rows], np.multiply if root.shape[1] == 1 else np.matmul
            result[stack.rows] = times(root.swapaxes(1, 2), times(root, part) if both else part)
        return result.reshape(values.shape)

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        return self._apply(rhs, True)

    def draw(self, normals: np.ndarray) -> np.ndarray:
        return self._apply(normals, False)

    @cached_property
    def inverse(self) -> np.ndarray:
        values = np.empty(self._n_entries)
        for stack, root in self._parts:
            values[stack.entries] = (root.swapaxes(1, 2) @ root).ravel()[stack.cells]
        return values

    def row_variances(self, left: Sparse, right: Sparse) -> np.ndarray:
        variances = np.zeros(left.shape[0])
        for stack, root in self._parts:
            count, size = stack.rows.shape
            half = sparse.bsr_array(
                (root.swapaxes(1, 2).copy(), np.arange(count), np.arange(count + 1))
            ).tocsr()
            step = max(2**22 // size, 1)
            for rows in (slice(first, first + step) for first in range(0, len(variances), step)):
                a, b = (side[rows][:, stack.rows.ravel()] @ half for side in (left, right))
                variances[rows] += a.multiply(b).sum(axis=1)
        return variances
