"""Everything about `H = G + S` that does not change with the weights."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from gam_core.arrays import Sparse, Symmetric
from gam_core.lazy import cached_property
from gam_core.penalties import PenaltySet
from gam_core.solvers.dense import DenseSolver, find_aliased
from gam_sparse import blockwise
from gam_sparse.bordered import Bordered
from gam_sparse.coordinates import Coordinates
from gam_sparse.pattern import Pattern, ones_at
from gam_sparse.terms import MIN_SPARSE, stays_sparse

if TYPE_CHECKING:
    from gam_sparse.cholesky import Analysis


class Arrangement:
    """`on_many` and `on_few` list the penalties of the sparse and of the dense coefficients."""

    def __init__(self, penalties: PenaltySet, gram: Symmetric, aliased: tuple[int, ...] | None) -> None:
        self.layout = first = gram if isinstance(gram, Bordered) else _split(gram, penalties)
        inside = np.isin([block.start for block in penalties.blocks], first.many)
        members = np.repeat(inside, [len(block.penalties) for block in penalties.blocks])
        self.on_many, self.on_few = np.flatnonzero(members), np.flatnonzero(~members)
        self.coordinates = Coordinates([b for b, own in zip(penalties.blocks, inside) if own])
        T, (owners, rows, columns, values) = self.coordinates.T, self.coordinates.entries
        self.pattern = first.pattern
        if T is not None or (rows != columns).any():
            marks = first.pattern.matrix(np.ones(len(first.A)))
            marks = marks if T is None else ones_at(T).T @ marks @ ones_at(T)
            self.pattern = Pattern(
                marks + sparse.csr_array((np.ones(len(rows)), (rows, columns)), marks.shape)
            )
        shape = len(self.on_many), len(self.pattern.columns)
        self.penalties = sparse.csr_array((values, (owners, self.pattern.find(rows, columns))), shape)
        self.analysis = _analyse(self.pattern)
        moved = tuple(
            replace(block, start=int(np.searchsorted(first.few, block.start)))
            for block, own in zip(penalties.blocks, inside)
            if not own
        )
        self.dense = DenseSolver(replace(penalties, n_coef=len(first.few), blocks=moved), first.C, ())
        self.rotated = self.rotate(first)
        self.aliased = self._find_aliased() if aliased is None else tuple(aliased)
        self.dense.aliased = tuple(np.flatnonzero(np.isin(first.few, self.aliased)).tolist())
        self.lost = np.isin(first.many, self.aliased)

    def move(self, values: np.ndarray, source: Pattern, T: Sparse, target: Pattern) -> np.ndarray:
        """`T'MT` from one pattern onto another."""
        if T is None and source is target:
            return values
        return source.congruence(values, sparse.eye_array(source.size) if T is None else T, target)

    @cached_property
    def supports(self) -> Sparse:
        """A CSR row for each sparse penalty, with 1 at the coordinates that it acts on."""
        owners, rows, _, values = self.coordinates.entries
        shape = len(self.on_many), self.pattern.size
        return ones_at(sparse.csr_array((np.abs(values), (owners, rows)), shape))

    @cached_property
    def colours(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Groups of penalties on unconnected parts of A, so that one solve serves a whole group.

        Each comes with the member that reaches each coordinate, or -1.
        """
        components, groups = self.pattern.components, list[tuple[list[int], np.ndarray]]()
        for j, own in enumerate(np.split(self.supports.indices, self.supports.indptr[1:-1])):
            reached = components[own]
            group = next((group for group in groups if (group[1][reached] < 0).all()), None)
            if group is None:
                groups.append(group := ([], np.full(components.max() + 1, -1)))
            group[0].append(j)
            group[1][reached] = j
        return [(np.array(members), owner[components]) for members, owner in groups]

    def rotate(self, gram: Bordered) -> Bordered:
        A = self.move(gram.A, gram.pattern, self.coordinates.T, self.pattern)
        return replace(gram, pattern=self.pattern, A=A, B=self.coordinates.inward(gram.B))

    def _find_aliased(self) -> tuple[int, ...]:
        """As `DenseSolver` does, on the unpenalized coordinates alone."""
        first, rotated, rotation, T = self.layout, self.rotated, self.dense.rotation, self.coordinates.T
        top, bottom = np.flatnonzero(~self.coordinates.penalized), np.flatnonzero(~self.dense.penalized)
        A = self.pattern.matrix(rotated.A)[top][:, top].toarray()
        B = rotation.apply(rotated.B[top].T, transpose=True)[bottom].T
        C = rotation.congruence(first.C, transpose=True)[np.ix_(bottom, bottom)]
        sizes = np.sqrt(np.abs(first.diagonal()[first.many]))
        sizes = np.append((sizes if T is None else abs(T).T @ sizes)[top], self.dense.sizes(first.C)[bottom])
        free = np.append(first.many[top], first.few[bottom])
        order = np.argsort(free)
        lost = find_aliased(np.block([[A, B], [B.T, C]])[np.ix_(order, order)], sizes[order])
        return tuple(free[order][lost].tolist())


def _analyse(pattern: Pattern) -> "blockwise.Blocks | Analysis":
    if blockwise.suits(pattern):
        return blockwise.Blocks(pattern)
    from gam_sparse.cholesky import Analysis

    return Analysis(pattern)


def _split(gram: Sparse, penalties: PenaltySet) -> Bordered:
    """A finished fit keeps a CSR matrix, in which dense coefficients show by their full rows."""
    counts, is_many = np.diff(gram.indptr), np.zeros(penalties.n_coef, dtype=bool)
    for block in penalties.blocks:
        is_many[block.columns] = counts[block.columns].mean() < len(counts) / 2 and stays_sparse(block)
    return Bordered.split(gram, is_many & (is_many.sum() >= MIN_SPARSE))
