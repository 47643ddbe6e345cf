"""`H = [[A, B], [B', C]]`, factorized by eliminating the sparse A first.

With `W = A^-1 B`, the Schur complement `D = C - B'W` and `U = [-W; I]`,

    H^-1 = [[A^-1, 0], [0, 0]] + U D^-1 U'
"""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from gam_core.arrays import Matrix, to_dense
from gam_core.lazy import cached_property
from gam_core.protocols.path import Factorization
from gam_sparse.arrangement import Arrangement
from gam_sparse.blockwise import BlockFactor
from gam_sparse.bordered import Bordered

if TYPE_CHECKING:
    from gam_sparse.cholesky import Cholesky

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
        self.inner = self.factor(owner.weights[arrangement.on_many])
        self.W = self.solve(gram.B)
        self.outer = arrangement.dense.factorize(
            gram.C - gram.B.T @ self.W + owner.damping * np.diag(np.abs(gram.C.diagonal())),
            owner.weights[arrangement.on_few],
            restricted=restricted,
            damping=owner.damping,
        )

    def factor(self, weights: np.ndarray) -> "BlockFactor | Cholesky":
        arrangement, damping = self._arrangement, self._damping
        values, pattern = self._gram.A + weights @ arrangement.penalties, arrangement.pattern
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
        values[self._omitted] = 0
        return values

    @cached_property
    def spread(self) -> np.ndarray:
        """`W D^-1`."""
        return self.W @ self.outer.inverse()

    @cached_property
    def inverse(self) -> np.ndarray:
        """The sparse block of `H^-1`, on the pattern."""
        pattern = self._arrangement.pattern
        values = self.inner.inverse + pattern.outer(self.spread, self.W)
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
        self.log_det = self._part.inner.log_det + self._part.outer.log_det - 2 * self._coordinates.log_det

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        whole, top = self._whole, self._coordinates.inward(rhs[self.gram.many])
        bottom = whole.outer.solve(rhs[self.gram.few] - whole.W.T @ top)
        return self.gram.join(self._coordinates.outward(whole.solve(top) - whole.W @ bottom), bottom)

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
        traces[arrangement.on_many] = self.weights[arrangement.on_many] * (
            arrangement.penalties @ self._part.inverse
        )
        traces[arrangement.on_few] = self._part.outer.traces()
        return traces

    def trace_products(self) -> np.ndarray:
        """Expanding `H^-1` gives a term in `A^-1` alone, one in `D^-1` alone, and two that mix them."""
        arrangement, part, many, few = (
            self.arrangement,
            self._part,
            self.arrangement.on_many,
            self.arrangement.on_few,
        )
        products, weights = np.zeros((len(self.weights),) * 2), self.weights[many]
        products[np.ix_(few, few)] = part.outer.trace_products()
        if not len(many):
            return products
        pattern, terms = arrangement.pattern, arrangement.penalties.tocoo()
        own = np.diag(weights * (arrangement.penalties @ part.inner.inverse))
        borders = np.zeros((len(many), *self.gram.C.shape))
        for members, reach in arrangement.colours:
            chosen = np.isin(np.arange(len(many)), members)
            pushed = pattern.matrix((weights * chosen) @ arrangement.penalties) @ part.W
            for j in members:
                rows = arrangement.supports.indices[
                    arrangement.supports.indptr[j] : arrangement.supports.indptr[j + 1]
                ]
                borders[j] = part.W[rows].T @ pushed[rows]
            entries = 2 * weights[terms.row] * pattern.outer(part.spread, part.solve(pushed))[terms.col]
            for step in (STEP, -STEP):
                moved = weights * np.exp(step * chosen)
                entries -= moved[terms.row] * part.factor(moved).inverse[terms.col] / (2 * step)
            other = reach[pattern.rows[terms.col]]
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
