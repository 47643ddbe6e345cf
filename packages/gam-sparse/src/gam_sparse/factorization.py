"""`H = [[A, B], [B', C]]`, factorized by eliminating the sparse A first.

With `W = A^-1 B`, the Schur complement `D = C - B'W` and `U = [-W; I]`,

    H^-1 = [[A^-1, 0], [0, 0]] + U D^-1 U'
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from gam_core.arrays import Matrix, to_dense
from gam_core.lazy import cached_property
from gam_core.protocols.path import Factorization
from gam_core.protocols.solver import Sampling
from gam_sparse.arrangement import Arrangement
from gam_sparse.bordered import Bordered
from gam_sparse.factor import Factor
from gam_sparse.pattern import outer_at

STEP = 3e-4
"""Second-order traces are central differences of exact ones in the log weights, good to about 1e-8."""


class _Elimination:
    """The `omitted` sparse coordinates are held at zero. It keeps no `owner`: a cycle would hoard memory."""

    def __init__(self, owner: "SparseFactorization", omitted: np.ndarray, restricted: bool) -> None:
        arrangement, gram = owner.arrangement, owner.gram
        self._arrangement, self._gram, self._damping, self._omitted = (
            arrangement,
            gram,
            owner.damping,
            omitted,
        )
        weights, held = owner.weights[arrangement.on_many], len(arrangement.dense.aliased) == len(gram.few)
        key = (
            arrangement.analysis,
            weights.tobytes(),
            owner.damping,
            omitted.any() and omitted.tobytes(),
            held,
        )
        if (last := gram.last.get("factor")) is None or last[0] != key:
            last = gram.last["factor"] = None
            self.inner = self.factor(weights)
            last = gram.last["factor"] = key, self.inner, 0 * gram.B if held else self.solve(gram.B)
        self.inner = last[1]
        self.W: np.ndarray = last[2]
        self.outer = arrangement.dense.factorize(
            gram.C - gram.B.T @ self.W + owner.damping * np.diag(np.abs(gram.C.diagonal())),
            owner.weights[arrangement.on_few],
            restricted=restricted,
            damping=owner.damping,
        )

    def factor(self, weights: np.ndarray) -> Factor:
        arrangement, damping = self._arrangement, self._damping
        values, pattern = self._gram.A.astype(float), arrangement.pattern
        values[arrangement.places] += weights @ arrangement.penalties
        if damping:
            sizes = np.abs(values[pattern.diagonal])
            values[pattern.diagonal] += damping * (sizes + 1e-8 * np.abs(self._gram.diagonal()).mean())
        if self._omitted.any():
            values[self._omitted[pattern.rows] | self._omitted[pattern.columns]] = 0
            values[pattern.diagonal[self._omitted]] = 1
        return arrangement.analysis.factor(values)

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        return self.drop(self.inner.solve(rhs))

    def drop(self, values: np.ndarray) -> np.ndarray:
        if self._omitted.any():
            values[self._omitted] = 0
        return values

    def at_penalties(self, inner: Factor) -> np.ndarray:
        """`A^-1` at the penalties' places."""
        return inner.diagonal if self._arrangement.is_diagonal else inner.inverse[self._arrangement.places]

    def outer_at_penalties(self, right: np.ndarray) -> np.ndarray:
        """`W D^-1 right'` there."""
        if self._arrangement.is_diagonal:
            return np.einsum("ij,ij->i", self.spread, right)
        return outer_at(self.spread, right, *self._arrangement.pairs)

    @cached_property
    def spread(self) -> np.ndarray:
        """`W D^-1`."""
        return self.W @ self.outer.inverse()

    @cached_property
    def inverse(self) -> np.ndarray:
        """The sparse block of `H^-1`, on the pattern."""
        pattern = self._arrangement.pattern
        values = self.inner.inverse + (pattern.outer(self.spread, self.W) if self.spread.any() else 0.0)
        values[pattern.diagonal[self._omitted]] = 0
        return values


class SparseFactorization(Factorization):
    """`gram` is in the arrangement's rotated coordinates."""

    def __init__(
        self, arrangement: Arrangement, gram: Bordered, weights: np.ndarray, restricted: bool, damping: float
    ) -> None:
        self.arrangement, self.gram, self.weights, self.damping = arrangement, gram, weights, damping
        self._restricted, self._coordinates = restricted, arrangement.coordinates
        self._whole = self._part = _Elimination(self, arrangement.lost, restricted)
        if restricted and not self._coordinates.penalized.all():
            self._part = _Elimination(self, ~self._coordinates.penalized, True)

    @cached_property
    def log_det(self) -> float:  # type: ignore[override]
        return self._part.inner.log_det + self._part.outer.log_det - 2 * self._coordinates.log_det

    def sampling(self) -> Sampling | None:
        return self._part.inner.sampling(self.weights[self.arrangement.on_many] @ self.arrangement.penalties)

    @property
    def is_exact(self) -> bool:
        return self._part.inner.is_exact

    def block_sums(self, runs: Sequence[tuple[slice, int]]) -> list[np.ndarray]:
        many, part, sums = self.gram.many, self._part, []
        for columns, size in runs:
            own = slice(*many.searchsorted([columns.start, columns.stop]).tolist())
            if own.start == own.stop:
                rows = self.gram.few.searchsorted(np.arange(columns.start, columns.stop)).reshape(-1, size)
                sums.append(part.outer.inverse()[rows[:, :, None], rows[:, None]].sum(axis=0))
                continue
            count, d = (own.stop - own.start) // size, len(self.gram.few)
            both = part.spread[own].reshape(count, size, d), part.W[own].reshape(count, size, d)
            if size * d > 40:
                border = np.tensordot(*both, ([0, 2], [0, 2]))
            else:
                square = both[0].reshape(count, -1).T @ both[1].reshape(count, -1)
                border = square.reshape(size, d, size, d).trace(axis1=1, axis2=3)
            sums.append(part.inner.block_sum(own, size) + border)
        return sums

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        return self._solve(rhs, self._whole.inner.solve)

    def solve_roughly(self, rhs: np.ndarray) -> np.ndarray:
        return self._solve(rhs, self._whole.inner.solve_roughly)

    def _solve(self, rhs: np.ndarray, inner: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        whole, (top, bottom) = self._whole, self.gram.parts(rhs)
        top = self._coordinates.inward(top)
        bottom = whole.outer.solve(bottom - whole.W.T @ top)
        top = whole.drop(inner(top))
        top -= whole.W @ bottom
        return self.gram.join(self._coordinates.outward(top), bottom)

    def draw(self, normals: np.ndarray) -> np.ndarray:
        whole = self._whole
        bottom = whole.outer.draw(normals[self.gram.few])
        top = whole.drop(whole.inner.draw(normals[self.gram.many])) - whole.W @ bottom
        return self.gram.join(self._coordinates.outward(top), bottom)

    def row_variances(self, left: Matrix, right: Matrix) -> np.ndarray:
        a = self._split_rows(left)
        b = a if right is left else self._split_rows(right)
        return self._whole.inner.row_variances(a[0], b[0]) + self._whole.outer.row_variances(a[1], b[1])

    def traces(self) -> np.ndarray:
        arrangement, traces = self.arrangement, np.empty(len(self.weights))
        inverse = self._part.at_penalties(self._part.inner) + self._part.outer_at_penalties(self._part.W)
        traces[arrangement.on_many] = self.weights[arrangement.on_many] * (arrangement.penalties @ inverse)
        traces[arrangement.on_few] = self._part.outer.traces()
        return traces

    def trace_products(self) -> np.ndarray:
        return self.trace_products_among(np.ones(len(self.weights), dtype=bool))

    def trace_products_among(self, wanted: np.ndarray) -> np.ndarray:
        """Expanding `H^-1` gives a term in `A^-1` alone, one in `D^-1` alone, and two that mix them."""
        arrangement, part, many, few = (
            self.arrangement,
            self._part,
            self.arrangement.on_many,
            self.arrangement.on_few,
        )
        products, weights = np.zeros((len(self.weights),) * 2), self.weights[many]
        products[np.ix_(few, few)] = part.outer.trace_products()
        if not wanted[many].any():
            return products
        pattern, terms = arrangement.pattern, arrangement.penalties.tocoo()
        own = np.diag(weights * (arrangement.penalties @ part.at_penalties(part.inner)))
        borders = np.zeros((len(many), *self.gram.C.shape))
        for members, reach in arrangement.colours:
            chosen = np.isin(np.arange(len(many)), members)
            if not wanted[many[members]].any():
                continue
            values = (weights * chosen) @ arrangement.penalties
            pushed = sparse.coo_array((values, arrangement.pairs), (pattern.size,) * 2) @ part.W
            for j in members:
                rows = arrangement.supports.indices[
                    arrangement.supports.indptr[j] : arrangement.supports.indptr[j + 1]
                ]
                borders[j] = part.W[rows].T @ pushed[rows]
            entries = 2 * weights[terms.row] * part.outer_at_penalties(part.solve(pushed))[terms.col]
            for step in (STEP, -STEP):
                moved = weights * np.exp(step * chosen)
                entries -= moved[terms.row] * part.at_penalties(part.factor(moved))[terms.col] / (2 * step)
            other = reach[arrangement.pairs[0][terms.col]]
            cells = (terms.row.astype(int) * len(many) + other)[other >= 0]
            own += np.bincount(cells, (entries * terms.data)[other >= 0], own.size).reshape(own.shape)
        halves = part.outer.inverse() @ borders
        own += np.tensordot(halves, halves, ([1, 2], [2, 1]))
        products[np.ix_(many, many)] = (own + own.T) / 2
        if len(few):
            products[np.ix_(many, few)] = [part.outer.sandwich_traces(border) for border in borders]
            products[np.ix_(few, many)] = products[np.ix_(many, few)].T
        return products

    def inverse(self) -> Bordered:
        arrangement, part, T = self.arrangement, self._part, self._coordinates.T
        A = arrangement.move(
            part.inverse, arrangement.pattern, None if T is None else T.T, arrangement.layout.pattern
        )
        return replace(
            arrangement.layout, A=A, B=-self._coordinates.outward(part.spread), C=part.outer.inverse()
        )

    def sandwich(self) -> Bordered:
        def half(step: float) -> Bordered:
            moved = self.weights * np.exp(step)
            factor = SparseFactorization(self.arrangement, self.gram, moved, self._restricted, self.damping)
            return factor.inverse() * (-0.5 / step)

        return half(STEP) + half(-STEP)

    def _split_rows(self, rows: Matrix) -> tuple[Matrix, np.ndarray]:
        """The sparse part of the rows, and the rows times U."""
        top, T = sparse.csr_array(rows[:, self.gram.many]), self._coordinates.T
        top = top if T is None else top @ T
        top.data[self.arrangement.lost[top.indices]] = 0
        return top, to_dense(rows[:, self.gram.few]) - top @ self._whole.W
