"""A Cholesky factor with a dense block for each connected part of the matrix."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from gam_core.lazy import cached_property
from gam_core.protocols.path import NotPositiveDefinite
from gam_sparse.factor import Factor, inverse_roots
from gam_sparse.pattern import Pattern

LONE_BLOCK = 24
"""From this size on, or if there are fewer blocks than their size, LAPACK takes each by itself."""


class Stack(NamedTuple):
    """Parts of one size: their (parts, size) `rows`, and the `cells` of the pattern's `entries`."""

    rows: np.ndarray
    entries: np.ndarray
    cells: np.ndarray


class Blocks:
    """With the inverse of each part laid end to end, row i of the matrix begins at `starts[i]`, and column j
    is `places[j]` further on."""

    def __init__(self, pattern: Pattern) -> None:
        labels, self.stacks, first = pattern.components, list[Stack](), 0
        self.sizes, order = np.bincount(labels)[labels], np.argsort(labels, kind="stable")
        self.pattern, (self.starts, self.places) = pattern, np.empty((2, pattern.size), dtype=int)
        for size in np.unique(self.sizes):
            rows, entries = order[self.sizes[order] == size], np.flatnonzero(self.sizes[pattern.rows] == size)
            self.starts[rows], self.places[rows] = (
                first + size * np.arange(len(rows)),
                np.arange(len(rows)) % size,
            )
            cells = self.starts[pattern.rows[entries]] - first + self.places[pattern.columns[entries]]
            self.stacks.append(Stack(rows.reshape(-1, size), entries, cells))
            first += size * len(rows)

    def factor(self, values: np.ndarray) -> "BlockFactor":
        roots = []
        for stack in self.stacks:
            dense = np.zeros((*stack.rows.shape, stack.rows.shape[1]))
            dense.ravel()[stack.cells] = values[stack.entries]
            roots.append(_inverse_roots(dense))
        return BlockFactor(self, roots)


class Whole(Blocks):
    """One dense block, which is given as an array."""

    def __init__(self, pattern: Pattern) -> None:
        self.pattern, self.places, self.sizes = (
            pattern,
            np.arange(pattern.size),
            np.full(pattern.size, pattern.size),
        )
        self.starts, self.stacks = (
            self.places * pattern.size,
            [Stack(self.places[None], *[self.places[:0]] * 2)],
        )

    def factor(self, values: np.ndarray) -> "BlockFactor":
        return BlockFactor(self, [_inverse_roots(values[None])])


def _inverse_roots(blocks: np.ndarray) -> np.ndarray:
    count, size = blocks.shape[:2]
    if size < min(LONE_BLOCK, count):
        return np.ascontiguousarray(inverse_roots(blocks.transpose(1, 2, 0)).transpose(2, 0, 1))
    for block in blocks:
        upper, failed = lapack.dpotrf(block.T, overwrite_a=True)
        if failed or not np.isfinite(upper.diagonal().sum()):
            raise NotPositiveDefinite
        block.T[:] = lapack.dtrtri(upper, overwrite_c=True)[0]
    return blocks


class BlockFactor(Factor):
    """`roots` has `L^-1` for each block of each stack."""

    def __init__(self, blocks: Blocks, roots: list[np.ndarray]) -> None:
        self.blocks, self.pattern, self._parts = blocks, blocks.pattern, list(zip(blocks.stacks, roots))

    @cached_property
    def log_det(self) -> float:
        return -2 * sum(float(np.log(root.diagonal(0, 1, 2)).sum()) for _, root in self._parts)

    def _apply(self, values: np.ndarray, forward: bool, backward: bool) -> np.ndarray:
        columns = values[:, None] if values.ndim == 1 else values
        result = np.empty(columns.shape)
        for stack, root in self._parts:
            part, times = columns.take(stack.rows, 0), np.multiply if root.shape[1] == 1 else np.matmul
            part = times(root, part) if forward else part
            result[stack.rows] = times(root.swapaxes(1, 2), part) if backward else part
        return result.reshape(values.shape)

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        return self._apply(rhs, True, True)

    def whiten(self, values: np.ndarray) -> np.ndarray:
        """`L^-1 values`."""
        return self._apply(values, True, False)

    def unwhiten(self, values: np.ndarray) -> np.ndarray:
        """`L' values`."""
        result = np.empty(values.shape)
        for stack, root in self._parts:
            part = values[stack.rows]
            result[stack.rows] = (
                part / root if root.shape[1] == 1 else np.linalg.solve(root.swapaxes(1, 2), part)
            )
        return result

    def draw(self, normals: np.ndarray) -> np.ndarray:
        return self._apply(normals, False, True)

    @cached_property
    def laid_out(self) -> np.ndarray:
        """The inverse of each block in turn."""
        return np.concatenate([np.zeros(0), *(_inverses(root).ravel() for _, root in self._parts)])

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        blocks = self.blocks
        found = self.laid_out.take(blocks.starts[rows] + blocks.places[columns], mode="clip")
        if isinstance(blocks, Whole):
            return found
        return found * (self.pattern.components[rows] == self.pattern.components[columns])


def _inverses(roots: np.ndarray) -> np.ndarray:
    if roots.shape[1] == 1:
        return roots * roots
    return roots[0].T @ roots[0] if len(roots) == 1 else roots.swapaxes(1, 2) @ roots
