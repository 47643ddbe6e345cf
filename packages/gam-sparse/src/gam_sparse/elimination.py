"""Eliminating the term with the most levels, whose part of A is many small blocks.

With `A = [[D, E], [E', R]]`, `D = LL'` and `F = L^-1 E`, what is left is the Schur complement `S = R - F'F`.
With `X = S^-1`,

    A^-1 = [[L'^-1 (I + F X F') L^-1, -L'^-1 F X], [-X F'L^-1, X]]

The rows of F are in lanes: the first effect of every level, then the second, and so on.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from scipy import sparse

from gam_core.arrays import Sparse
from gam_core.lazy import cached_property
from gam_core.threads import ordered_map
from gam_sparse.blockwise import BlockFactor, Blocks, Whole
from gam_sparse.factor import PAIRS, Analysis, Factor, inverse_roots
from gam_sparse.pattern import Pattern, pieces, spans

SHARED_ENTRIES = 100_000
"""From this many entries, F is multiplied in two halves, each on a thread."""
DENSE_ENTRIES = 1 << 21
FEW_COLUMNS = 3


class Wide:
    """Where the parts of A are, for the rows `own`, which have blocks of `size`.

    The entries of E in one lane have a `level` and one of the `columns`, which count among the `rest`.
    """

    def __init__(self, pattern: Pattern, own: slice, size: int) -> None:
        self.pattern, self.own, self.size, width = pattern, own, size, own.stop - own.start
        self.n_levels, self.rest = width // size, np.r_[: own.start, own.stop : pattern.size]
        first, last = pattern.starts[own.start], pattern.starts[own.stop]
        rows, effects = pattern.diagonal[own].reshape(-1, size).T, np.arange(size)
        self.blocks = rows[:, None] + (effects - effects[:, None])[:, :, None]
        self.degrees = np.diff(pattern.starts[own.start : own.stop + 1])[::size] - size
        self.starts = np.append(0, np.cumsum(self.degrees))
        self.cross = np.zeros((size, 0), dtype=int)
        if self.starts[-1]:
            lanes = np.arange(first, last)[None] if size == 1 else pattern.lanes(own, size)
            self.cross = lanes.compress(~self.holds(pattern.columns[lanes[0]]), axis=1)
        self.columns = self.among_rest(pattern.columns[self.cross[0]])
        outside = ~self.holds(pattern.columns)
        outside[first:last] = False
        self.left = np.flatnonzero(outside)
        rows, columns = (self.among_rest(side[self.left]) for side in (pattern.rows, pattern.columns))
        starts = np.searchsorted(rows, np.arange(len(self.rest) + 1))
        self.rest_pattern = Pattern(
            sparse.csr_array((outside[self.left], columns, starts), (len(self.rest),) * 2)
        )

    def holds(self, places: np.ndarray) -> np.ndarray:
        return (places >= self.own.start) & (places < self.own.stop)

    def among_rest(self, places: np.ndarray) -> np.ndarray:
        return places - (places >= self.own.stop) * np.int32(self.own.stop - self.own.start)

    def moved(self, term: slice) -> slice:
        return slice(*(self.among_rest(np.array([term.start, term.stop - 1])) + (0, 1)).tolist())

    @cached_property
    def level(self) -> np.ndarray:
        return np.arange(self.n_levels).repeat(self.degrees)

    @property
    def n_pairs(self) -> float:
        return float(np.square(self.degrees, dtype=float).sum())

    @cached_property
    def _halves(self) -> list[tuple[slice, slice, np.ndarray, np.ndarray]]:
        """The rows and entries of each part of F, and its structure."""
        lengths, parts = np.tile(self.degrees, self.size), []
        starts, columns = np.append(0, np.cumsum(lengths)), np.tile(self.columns, self.size)
        most = len(columns) / 2 + 1 if len(columns) >= SHARED_ENTRIES else len(columns) + 1
        for rows in pieces(lengths, most):
            own, kind = (
                slice(starts[rows.start], starts[rows.stop]),
                np.int32 if len(columns) < 2**31 else int,
            )
            pointers = (starts[rows.start : rows.stop + 1] - own.start).astype(kind)
            parts.append((rows, own, columns[own].astype(kind), pointers))
        return parts

    def halves(self, values: np.ndarray) -> list[tuple[slice, Sparse]]:
        """F with these values in its lanes, in parts, each with its rows."""
        flat, width = values.ravel(), len(self.rest)
        return [
            (rows, sparse.csr_array((flat[own], *structure), (rows.stop - rows.start, width)))
            for rows, own, *structure in self._halves
        ]

    @cached_property
    def _root_structure(self) -> tuple[np.ndarray, np.ndarray]:
        size, count = self.size, self.n_levels * self.size
        return np.tile(np.arange(count, dtype=np.int32), size), np.arange(
            0, count * size + 1, size, dtype=np.int32
        )

    def root_matrix(self, roots: np.ndarray) -> Sparse:
        """`L^-1`, with its rows in lanes."""
        values = roots.transpose(0, 2, 1).ravel()
        return sparse.csr_array((values, *self._root_structure), (self.n_levels * self.size,) * 2)

    def times(self, roots: np.ndarray, lanes: np.ndarray) -> np.ndarray:
        """Each level's entries, times that level's small matrix."""
        if self.size == 1:
            sizes = roots[0].repeat(self.degrees, axis=1)
            return np.multiply(sizes, lanes, out=sizes)
        return np.array([np.einsum("be,be->e", row.repeat(self.degrees, axis=1), lanes) for row in roots])

    def by_level(self, values: np.ndarray) -> np.ndarray:
        """The sum of each level's entries."""
        sums, used = np.zeros(self.n_levels), self.degrees > 0
        sums[used] = np.add.reduceat(values, self.starts[:-1][used]) if len(values) else 0.0
        return sums


class Elimination(ABC):
    """A way to form and factorize the Schur complement."""

    def __init__(self, wide: Wide) -> None:
        self.wide = wide

    def factor(self, values: np.ndarray) -> "Eliminated":
        return Eliminated(self, values)

    @abstractmethod
    def schur(self, R: np.ndarray, F: np.ndarray) -> Factor:
        """R is on the rest's pattern, and F in lanes."""

    @abstractmethod
    def pushed(self, F: np.ndarray, schur: Factor) -> np.ndarray:
        """`F X`, where F has entries."""


class ToDense(Elimination):
    """The Schur complement is one dense array."""

    def __init__(self, wide: Wide) -> None:
        super().__init__(wide)
        self._whole, width = Whole(wide.rest_pattern), len(wide.rest)
        self._by_blas = np.less(*self.seconds(wide).T)
        self._pieces = pieces(np.full(wide.n_levels, width), DENSE_ENTRIES)

    @staticmethod
    def seconds(wide: Wide) -> np.ndarray:
        """For `F'F` and for `F X`: the time with F dense, and with F sparse."""
        width = float(len(wide.rest))
        dense = wide.n_levels * width * (width / 4e10 + 2e-9)
        return wide.size * np.array(
            [[dense, 5e-9 * wide.n_pairs], [2 * dense, 5e-10 * len(wide.columns) * width]]
        )

    def _part(self, lane: np.ndarray, levels: slice) -> tuple[slice, Sparse]:
        wide = self.wide
        starts = wide.starts[levels.start : levels.stop + 1]
        own = slice(starts[0], starts[-1])
        return own, sparse.csr_array(
            (lane[own], wide.columns[own], starts - own.start), (len(starts) - 1, len(wide.rest))
        )

    def schur(self, R: np.ndarray, F: np.ndarray) -> Factor:
        S = self.wide.rest_pattern.matrix(R).toarray()
        if self._by_blas[0]:
            for part in (self._part(lane, levels)[1].toarray() for lane in F for levels in self._pieces):
                S -= part.T @ part
        else:
            for square in ordered_map(lambda half: (half[1].T @ half[1]).toarray(), self.wide.halves(F)):
                S -= square
        return self._whole.factor(S)

    def pushed(self, F: np.ndarray, schur: Factor) -> np.ndarray:
        assert isinstance(schur, BlockFactor)
        wide, result = self.wide, np.empty(F.shape)
        X = schur.laid_out.reshape(len(wide.rest), -1)

        def push(task: tuple[int, slice]) -> None:
            own, part = self._part(F[task[0]], task[1])
            product = (part.toarray() if self._by_blas[1] else part) @ X
            result[task[0], own] = product[wide.level[own] - task[1].start, wide.columns[own]]

        list(ordered_map(push, [(lane, levels) for lane in range(len(F)) for levels in self._pieces]))
        return result


class ToSparse(Elimination):
    """The Schur complement has a pattern, to which each pair of a level's entries adds.

    With `labels`, it keeps only the entries between coordinates of one label, and is then an approximation.
    """

    def __init__(self, wide: Wide, labels: np.ndarray | None = None) -> None:
        super().__init__(wide)
        rest, count = wide.rest_pattern, len(wide.columns)
        self._partners: np.ndarray | None = None
        rows = columns = wide.columns
        if count and (labels is None or labels.max() + 1 < len(labels)):
            self._partners, self._counts = _partners(wide, labels)
            rows, columns = wide.columns.repeat(self._counts), wide.columns[self._partners]
        self._kept = np.flatnonzero(
            np.ones_like(rest.rows) if labels is None else labels[rest.rows] == labels[rest.columns]
        )
        kept = rest.rows[self._kept], rest.columns[self._kept]
        upper = rows < columns if self._partners is not None else slice(0)
        pairs = np.append(rows[upper], kept[0]), np.append(columns[upper], kept[1])
        self.pattern = Pattern(
            sparse.csr_array((np.ones(len(pairs[0]), dtype=bool), pairs), (rest.size,) * 2)
        )
        self._of_kept = self.pattern.find(*kept)
        self._of_pairs = (
            self.pattern.diagonal[rows] if self._partners is None else self.pattern.find(rows, columns)
        )
        self._of_pairs = self._of_pairs.astype(np.intp, copy=False)
        self.analyse: Callable[[], Analysis] = lambda: Blocks(self.pattern)

    @cached_property
    def _next(self) -> Analysis:
        return self.analyse()

    def schur(self, R: np.ndarray, F: np.ndarray) -> Factor:
        S = np.zeros(len(self.pattern.columns))
        for lane in F if F.size else ():
            both = lane * lane if self._partners is None else lane.repeat(self._counts) * lane[self._partners]
            S -= np.bincount(self._of_pairs, both, len(S))
        S[self._of_kept] += R[self._kept]
        return self._next.factor(S)

    @cached_property
    def _pair_starts(self) -> np.ndarray:
        return np.append(0, np.cumsum(self._counts)).astype(np.int32)

    def pushed(self, F: np.ndarray, schur: Factor) -> np.ndarray:
        X = schur.inverse.take(self._of_pairs)
        if self._partners is None:
            return np.multiply(F, X, out=X[None] if len(F) == 1 else None)
        return (sparse.csr_array((X, self._partners, self._pair_starts), (F.shape[1],) * 2) @ F.T).T


def _partners(wide: Wide, labels: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """For each entry in turn, those of its level that share its label; and how many those are."""
    if labels is None:
        counts = wide.degrees.repeat(wide.degrees)
        return spans(wide.starts[wide.level], counts).astype(np.int32), counts
    keys = wide.level * (int(labels.max()) + 1) + labels[wide.columns]
    order = np.argsort(keys, kind="stable")
    firsts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    sizes, (starts, counts) = np.diff(firsts, append=len(keys)), np.empty((2, len(keys)), dtype=int)
    starts[order], counts[order] = firsts.repeat(sizes), sizes.repeat(sizes)
    return order[spans(starts, counts)].astype(np.int32), counts


def _times(matrix: Sparse, values: np.ndarray) -> np.ndarray:
    """SciPy's product with one vector is much quicker than that with a few."""
    if values.ndim == 1 or not 0 < values.shape[1] <= FEW_COLUMNS:
        return matrix @ values
    return np.array([matrix @ column for column in values.T]).T


class Eliminated(Factor):
    def __init__(self, elimination: Elimination, values: np.ndarray) -> None:
        self._elimination, self.wide = elimination, elimination.wide
        wide, self.pattern = self.wide, self.wide.pattern
        self._roots = inverse_roots(values[wide.blocks])
        self._F, self.R = values.take(wide.cross), values.take(wide.left)
        self._F = wide.times(self._roots, self._F) if self._F.size else self._F
        self.schur = elimination.schur(self.R, self._F)

    @cached_property
    def _halves(self) -> list[tuple[slice, Sparse, Sparse]]:
        return [(rows, half, half.T) for rows, half in self.wide.halves(self._F)]

    @cached_property
    def wide_log_det(self) -> float:
        return -2 * float(np.log(self._roots.diagonal()).sum())

    @property
    def log_det(self) -> float:
        return self.wide_log_det + self.schur.log_det

    def squared(self, values: np.ndarray) -> np.ndarray:
        """`F'F values`."""
        return sum(
            ordered_map(lambda half: _times(half[2], _times(half[1], values)), self._halves), np.zeros(())
        )

    def joined(self, top: np.ndarray | None, bottom: np.ndarray) -> np.ndarray:
        """The back substitution, from `top` in lanes and the rest's own values."""
        wide = self.wide
        if not len(wide.rest) and top is not None:
            return self._root_t @ top
        pushed = np.concatenate(list(ordered_map(lambda half: _times(half[1], -bottom), self._halves)))
        if top is not None:
            pushed += top
        return np.concatenate([bottom[: wide.own.start], self._root_t @ pushed, bottom[wide.own.start :]])

    def solve(self, rhs: np.ndarray, rest: Callable[[np.ndarray], np.ndarray] | None = None) -> np.ndarray:
        """`rest` may solve in place of the Schur complement's factor."""
        if not len(self.wide.rest):
            return self._block_inverse @ rhs
        top, bottom = self._root @ rhs[self.wide.own], rhs[self.wide.rest]
        bottom = bottom - sum(ordered_map(lambda half: _times(half[2], top[half[0]]), self._halves))
        return self.joined(top, (rest or self.schur.solve)(bottom))

    @cached_property
    def _block_inverse(self) -> Sparse:
        return self.pattern.matrix(self._own_blocks.transpose(2, 0, 1).ravel())

    @cached_property
    def _root(self) -> Sparse:
        return self.wide.root_matrix(self._roots)

    @cached_property
    def _root_t(self) -> Sparse:
        return self._root if self.wide.size == 1 else self._root.T

    def draw(self, normals: np.ndarray) -> np.ndarray:
        return self.joined(normals[self.wide.own], self.schur.draw(normals[self.wide.rest]))

    @cached_property
    def _own_blocks(self) -> np.ndarray:
        """The eliminated term's blocks of `A^-1`."""
        roots, wide = self._roots, self.wide
        if not self._F.size:
            return np.einsum("cam,cbm->abm", roots, roots)
        inner = np.array([[wide.by_level(y * f) for f in self._F] for y in self._pushed])
        return np.einsum("cam,cbm->abm", roots, roots + np.einsum("cdm,dbm->cbm", inner, roots))

    @cached_property
    def _pushed(self) -> np.ndarray:
        return self._elimination.pushed(self._F, self.schur)

    @cached_property
    def diagonal(self) -> np.ndarray:
        return np.insert(self.schur.diagonal, self.wide.own.start, self._own_blocks.diagonal().ravel())

    def block_sum(self, own: slice, size: int) -> np.ndarray:
        wide = self.wide
        if own.start != wide.own.start:
            return self.schur.block_sum(wide.moved(own), size)
        return self._own_blocks.sum(axis=2) if size == wide.size else super().block_sum(own, size)

    @cached_property
    def inverse(self) -> np.ndarray:
        wide, values = self.wide, np.empty(len(self.pattern.columns))
        values[wide.blocks] = self._own_blocks
        values[wide.left] = self.schur.entries(wide.rest_pattern.rows, wide.rest_pattern.columns)
        if self._F.size:
            across = wide.times(-self._roots.swapaxes(0, 1), self._pushed)
            values[wide.cross] = values[self.pattern.mirror[wide.cross]] = across
        return values

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """One that is off the pattern follows from those of its level's neighbours."""
        wide, found = self.wide, self.pattern.find(rows, columns)
        values, absent = np.where(found < 0, 0.0, self.inverse[found]), np.flatnonzero(found < 0)
        i, j = rows[absent], columns[absent]
        i, j = np.where(wide.holds(i), (i, j), (j, i))
        far, near = wide.holds(i), ~wide.holds(j)
        values[absent[~far]] = self.schur.entries(wide.among_rest(i[~far]), wide.among_rest(j[~far]))
        if isinstance(self.schur, BlockFactor):
            far[near] &= self.schur.blocks.sizes[wide.among_rest(j[near])] > 1
        values[absent[far & near]] = self._through_rest(
            i[far & near], wide.among_rest(j[far & near]), self.schur.entries
        )
        values[absent[far & ~near]] = self._through_rest(
            i[far & ~near], j[far & ~near], lambda others, own: self.entries(wide.rest[others], own)
        )
        return values

    def _through_rest(
        self, rows: np.ndarray, columns: np.ndarray, entries: Callable[[np.ndarray, np.ndarray], np.ndarray]
    ) -> np.ndarray:
        wide, values = self.wide, np.zeros(len(rows))
        level, lane = np.divmod(rows - wide.own.start, wide.size)
        for own in pieces(wide.degrees[level], PAIRS) if self._F.size else ():
            counts = wide.degrees[level[own]]
            at, owner = spans(wide.starts[level[own]], counts), np.arange(len(counts)).repeat(counts)
            found = self._follow[lane[own][owner], at] * entries(wide.columns[at], columns[own][owner])
            values[own] = np.bincount(owner, found, len(counts))
        return values

    @cached_property
    def _follow(self) -> np.ndarray:
        """`-D^-1 E`."""
        return self.wide.times(-self._roots.swapaxes(0, 1), self._F)
