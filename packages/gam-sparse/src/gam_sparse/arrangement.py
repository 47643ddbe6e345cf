"""Everything about `H = G + S` that does not change with the weights."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from gam_core import SparsePenalty
from gam_core.arrays import Sparse, Symmetric
from gam_core.lazy import cached_property
from gam_core.penalties import PenaltyBlock, PenaltySet
from gam_core.solvers.dense import DenseSolver, find_aliased
from gam_sparse import planning
from gam_sparse.bordered import Bordered
from gam_sparse.coordinates import Coordinates
from gam_sparse.pattern import Pattern, ones_at
from gam_sparse.terms import MIN_SPARSE, stays_sparse

MIN_FACTOR = 12


class Arrangement:
    """`on_many` and `on_few` list the penalties of the sparse and of the dense coefficients.

    `penalties` has a row for each of the former, with its values at some `places` of the pattern.
    """

    def __init__(
        self, penalties: PenaltySet, gram: Symmetric, aliased: tuple[int, ...] | None, iterate: bool | None
    ) -> None:
        self.layout = first = gram if isinstance(gram, Bordered) else _split(gram, penalties)
        inside = ~np.isin([block.start for block in penalties.blocks], first.few)
        members = np.repeat(inside, [len(block.penalties) for block in penalties.blocks])
        self.on_many, self.on_few = np.flatnonzero(members), np.flatnonzero(~members)
        self.coordinates = Coordinates(_among(penalties, first.many), len(first.many))
        T, (owners, rows, columns, values) = self.coordinates.T, self.coordinates.entries
        self.pattern = first.pattern
        if T is not None or (rows != columns).any():
            marks = first.pattern.matrix(np.ones(len(first.A)))
            marks = marks if T is None else ones_at(T).T @ marks @ ones_at(T)
            self.pattern = Pattern(
                marks + sparse.csr_array((np.ones(len(rows)), (rows, columns)), marks.shape)
            )
        self.is_diagonal = bool((rows == columns).all())
        if self.is_diagonal:
            self.places, found = self.pattern.diagonal, rows
        else:
            self.places, found = np.unique(self.pattern.find(rows, columns), return_inverse=True)
        self.penalties = sparse.csr_array((values, (owners, found)), (len(self.on_many), len(self.places)))
        self.terms = terms_in(first, penalties)
        may_iterate = self.is_diagonal and len(self.terms) == inside.sum()
        self.analysis = planning.analysis(self.pattern, self.terms, iterate if may_iterate else False)
        moved = _among(penalties, first.few)
        self.dense = DenseSolver(replace(penalties, n_coef=len(first.few), blocks=moved), first.C, ())
        self.rotated = self.rotate(first)
        self.aliased = self._find_aliased() if aliased is None else tuple(aliased)
        self.dense.aliased = tuple(np.flatnonzero(np.isin(first.few, self.aliased)).tolist())
        self.lost = np.isin(first.many, self.aliased)

    @cached_property
    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column of each of `places`."""
        return self.pattern.rows[self.places], self.pattern.columns[self.places]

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
        if gram.pattern is self.pattern:
            return gram
        A = self.move(gram.A, gram.pattern, self.coordinates.T, self.pattern)
        return replace(gram, pattern=self.pattern, A=A, B=self.coordinates.inward(gram.B))

    def _find_aliased(self) -> tuple[int, ...]:
        """As `DenseSolver` does, on the unpenalized coordinates alone. The widest factor goes first."""
        first, rotated, rotation, T = self.layout, self.rotated, self.dense.rotation, self.coordinates.T
        top, bottom = np.flatnonzero(~self.coordinates.penalized), np.flatnonzero(~self.dense.penalized)
        A = self.pattern.matrix(rotated.A)[top][:, top] if len(top) else sparse.csr_array((0, 0))
        B = rotation.apply(rotated.B[top].T, transpose=True)[bottom].T
        C = rotation.congruence(first.C, transpose=True)[np.ix_(bottom, bottom)]
        sizes = np.sqrt(np.abs(first.diagonal()[first.many]))
        sizes = np.append((sizes if T is None else abs(T).T @ sizes)[top], self.dense.sizes(first.C)[bottom])
        free = np.append(first.many[top], first.few[bottom])
        plain = [own for own in self.terms if not self.coordinates.penalized[own].any()]
        widest = max(plain, key=lambda own: own.stop - own.start, default=slice(0, 0))
        wide = np.searchsorted(top, np.arange(widest.start, widest.stop))
        others = np.setdiff1d(np.arange(len(free)), wide)
        order, diagonal = np.argsort(free[others]), A.diagonal()[wide]
        narrow, present = others[others < len(top)], diagonal > 0
        across = sparse.diags_array(present / np.sqrt(np.where(present, diagonal, 1.0)))
        across = across @ sparse.hstack([A[wide][:, narrow], sparse.csr_array(B[wide])], "csr")
        rest = np.block([[A[narrow][:, narrow].toarray(), B[narrow]], [B[narrow].T, C]]) - across.T @ across
        lost = others[order][find_aliased(rest[np.ix_(order, order)], sizes[others][order])]
        return tuple(sorted(free[np.append(lost, wide[~present])].tolist()))


def _among(penalties: PenaltySet, places: np.ndarray) -> tuple[PenaltyBlock, ...]:
    """The blocks that are on these coefficients, where they stand among them."""
    found = [(block, int(places.searchsorted(block.start))) for block in penalties.blocks]
    return tuple(b if b.start == at else _moved(b, at) for b, at in found if b.start in places[at : at + 1])


def _moved(block: PenaltyBlock, start: int) -> PenaltyBlock:
    moved = replace(block, start=start)
    if len(block.penalties) > 1 or not isinstance(block.penalties[0], SparsePenalty):
        vars(moved)["form"] = block.form
    return moved


def terms_in(layout: Bordered, penalties: PenaltySet) -> list[slice]:
    """The terms among the sparse coefficients. Unpenalized factors show by their diagonal blocks."""
    terms = [block.columns for block in _among(penalties, layout.many)]
    gaps = zip([0, *(own.stop for own in terms)], [*(own.start for own in terms), len(layout.many)])
    return terms + [own for gap in gaps if gap[0] < gap[1] for own in layout.pattern.stretches(slice(*gap))]


def _split(gram: Sparse, penalties: PenaltySet) -> Bordered:
    """A saved fit has a CSR matrix. A sparse term shows by short rows, or by a sparse block of its own."""
    counts, (is_many, free) = np.diff(gram.indptr), np.zeros((2, penalties.n_coef), dtype=bool)
    for block in penalties.blocks:
        own = block.columns
        short = (
            counts[own].mean() < len(counts) / 2 or 2.5 * gram[own, own].nnz <= (own.stop - own.start) ** 2
        )
        is_many[own], free[own] = short and stays_sparse(block), True
    if len(free := np.flatnonzero(~free)) >= MIN_FACTOR:
        for own in Pattern(gram[free][:, free]).stretches(slice(0, len(free))):
            is_many[free[own]] = own.stop - own.start >= MIN_FACTOR
    return Bordered.split(gram, is_many & (is_many.sum() >= MIN_SPARSE))
