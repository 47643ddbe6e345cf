"""Cholesky factorization of a dense `H = G + S`.

It works in the coordinates of `gam_core.penalties.spectral`, where S is diagonal or graded. Cholesky's
error does not depend on diagonal scaling, so there it stays small however far apart the weights are.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg import lapack, solve_triangular

from gam_core.arrays import Matrix, Symmetric, diagonal_of, to_dense
from gam_core.lazy import cached_property
from gam_core.penalties import PenaltySet
from gam_core.penalties.spectral import JointDiagonal, Overlapping
from gam_core.protocols.solver import Factorization, NotPositiveDefinite, Solver

ALIAS_TOLERANCE = 1e-12
"""A column is aliased if less than this share of its sum of squares is new."""

Triangles = Callable[[list[int]], np.ndarray]
"""From the coordinates to leave out, to L."""


class Rotation:
    """A block-diagonal matrix T, held whole where one product is quicker than a loop."""

    def __init__(self, size: int, blocks: list[tuple[slice, np.ndarray]]) -> None:
        self.blocks = blocks
        if size <= 120 and blocks:
            whole = np.eye(size)
            for columns, block in blocks:
                whole[columns, columns] = block
            self.blocks = [(slice(0, size), whole)]
        self._whole = next((block for _, block in self.blocks if len(block) == size), None)

    def apply(self, values: np.ndarray, transpose: bool = False) -> np.ndarray:
        """`T values`, or `T' values`."""
        if self._whole is not None:
            return (self._whole.T if transpose else self._whole).dot(values)
        result = np.array(values)
        for columns, block in self.blocks:
            result[columns] = (block.T if transpose else block) @ values[columns]
        return result

    def congruence(self, matrix: np.ndarray, transpose: bool = False) -> np.ndarray:
        """`T matrix T'`, or `T' matrix T`, for a symmetric matrix."""
        return self.apply(self.apply(matrix, transpose).T, transpose)


NO_TURN = Rotation(0, [])


def find_aliased(gram: np.ndarray, sizes: np.ndarray) -> list[int]:
    """The columns that earlier ones explain, by Cholesky in the given order. `sizes` are their scales."""
    scale = 1 / np.where(sizes > 0, sizes, 1.0)
    rest = gram * np.outer(scale, scale)
    factor, failed = lapack.dpotrf(rest, lower=True) if len(rest) else (rest, 0)
    if not failed and (np.diag(factor) ** 2 > ALIAS_TOLERANCE).all():
        return []
    aliased, factor = [], np.zeros_like(rest)
    for j in range(len(rest)):
        column = rest[j:, j] - factor[j:, :j] @ factor[j, :j]
        if column[0] > ALIAS_TOLERANCE:
            factor[j:, j] = column / np.sqrt(column[0])
        else:
            aliased.append(j)
    return aliased


class DenseSolver(Solver):
    """The `Solver` of every path whose Gram matrix is a NumPy array."""

    def __init__(
        self, penalties: PenaltySet, gram: Symmetric, aliased: tuple[int, ...] | None = None
    ) -> None:
        assert isinstance(gram, np.ndarray)
        size = penalties.n_coef
        self.values = np.zeros((len(penalties.members), size))
        self.penalized = np.zeros(size, dtype=bool)
        self.overlapping: list[tuple[slice, slice, Overlapping]] = []
        self.log_det_transform = 0.0
        transforms = []
        for block, own in zip(penalties.blocks, penalties.block_slices):
            form = block.form
            self.penalized[block.columns] = form.penalized
            self.log_det_transform += form.log_det_transform
            if form.transform is not None:
                transforms.append((block.columns, form.transform))
            if isinstance(form, JointDiagonal):
                self.values[own, block.columns] = form.values
            else:
                self.overlapping.append((slice(block.start, block.start + form.rank), own, form))
        self.rotation = Rotation(size, transforms)
        self._last = gram, self.rotation.congruence(gram, transpose=True)
        self.aliased = self._find_aliased(gram) if aliased is None else tuple(aliased)

    def factorize(
        self, gram: Symmetric, weights: np.ndarray, *, restricted: bool = False, damping: float = 0.0
    ) -> "DenseFactorization":
        last = self._last
        if last[0] is not gram:
            assert isinstance(gram, np.ndarray)
            last = self._last = gram, self.rotation.congruence(gram, transpose=True)
        return DenseFactorization(self, last[1], weights, restricted, damping)

    def sizes(self, gram: np.ndarray) -> np.ndarray:
        """The scale of each rotated column. One that cancels must count as zero, so signs are ignored."""
        magnitudes = Rotation(len(gram), [(columns, np.abs(T)) for columns, T in self.rotation.blocks])
        return magnitudes.apply(np.sqrt(np.abs(np.diag(gram))), transpose=True)

    def _find_aliased(self, gram: np.ndarray) -> tuple[int, ...]:
        free, sizes = np.flatnonzero(~self.penalized), self.sizes(gram)
        return tuple(free[find_aliased(self._last[1][np.ix_(free, free)], sizes[free])].tolist())


class DenseFactorization(Factorization):
    """`T'HT = LL'`. A coordinate that is left out has a unit row in L, and a zero one in every result."""

    def __init__(
        self, solver: DenseSolver, rotated: np.ndarray, weights: np.ndarray, restricted: bool, damping: float
    ) -> None:
        self._diagonals = weights[:, None] * solver.values
        self._rotation = solver.rotation
        self._stacks = [(columns, own, *form.at(weights[own])) for columns, own, form in solver.overlapping]
        turns = [(columns, Q) for columns, _, Q, _ in self._stacks]
        self._turn = Rotation(len(rotated), turns) if turns else NO_TURN
        self._aliased = self._omitted = list(solver.aliased)
        triangle = self._triangles(rotated, weights.dot(solver.values), damping)
        self._lower = self._part = triangle(self._aliased)
        if restricted:
            self._omitted = np.flatnonzero(~solver.penalized).tolist()
            self._part = triangle(self._omitted)
        self.log_det = 2 * (sum(np.log(self._part.diagonal()).tolist()) - solver.log_det_transform)
        if not math.isfinite(self.log_det):
            raise NotPositiveDefinite

    def _triangles(self, rotated: np.ndarray, penalty: np.ndarray, damping: float) -> Triangles:
        """`rotated` is `T'GT`, and `penalty` the diagonal part of `T'ST`."""
        H = self._turn.congruence(rotated, transpose=True) if self._stacks else rotated.copy()
        for columns, _, _, stack in self._stacks:
            H[columns, columns] += stack.sum(axis=0)
        diagonal = diagonal_of(H)
        diagonal += penalty
        if damping:
            diagonal += damping * (np.abs(diagonal) + 1e-8 * np.abs(np.diag(rotated)).mean() + 1e-300)
        return partial(_cholesky, H)

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        if not rhs.size:
            return np.zeros(rhs.shape)
        return self._outward(lapack.dpotrs(self._lower, self._inward(rhs), True)[0])

    def draw(self, normals: np.ndarray) -> np.ndarray:
        draws = solve_triangular(self._lower, normals, lower=True, trans="T", check_finite=False)
        draws[self._aliased] = 0
        return self._outward(draws)

    def row_variances(self, left: Matrix, right: Matrix) -> np.ndarray:
        half = to_dense(left) @ self._root
        return np.einsum("ij,ij->i", half, half if right is left else to_dense(right) @ self._root)

    def traces(self) -> np.ndarray:
        return self._traces_with(self._inverse)

    def sandwich_traces(self, M: np.ndarray) -> np.ndarray:
        """`trace(H^-1 M H^-1 S_j)` for each penalty and a symmetric M."""
        return self._traces_with(self._inverse @ self._inward(self._inward(M).T) @ self._inverse)

    def _traces_with(self, rotated: np.ndarray) -> np.ndarray:
        traces = self._diagonals.dot(rotated.diagonal())
        for columns, own, _, stack in self._stacks:
            traces[own] = np.einsum("jab,ab->j", stack, rotated[columns, columns])
        return traces

    def trace_products(self) -> np.ndarray:
        inverse = self._inverse
        products = self._diagonals.dot(inverse * inverse).dot(self._diagonals.T)
        if not self._stacks:
            return products
        halves = [(columns, own, inverse[:, columns] @ stack) for columns, own, _, stack in self._stacks]
        for columns, own, half in halves:
            products[own] = np.einsum("jab,ab->ja", half, inverse[:, columns]) @ self._diagonals.T
            products[:, own] = products[own].T
        for columns, own, half in halves:
            for other_columns, other, other_half in halves:
                products[own, other] = np.tensordot(
                    half[:, other_columns], other_half[:, columns], ([1, 2], [2, 1])
                )
        return products

    def inverse(self) -> np.ndarray:
        return self._outward(self._outward(self._inverse).T)

    def sandwich(self) -> np.ndarray:
        half = self._inverse * self._diagonals.sum(axis=0)
        for columns, _, _, stack in self._stacks:
            half[:, columns] = self._inverse[:, columns] @ stack.sum(axis=0)
        return self._outward(self._outward(half @ self._inverse).T)

    @cached_property
    def _inverse_root(self) -> np.ndarray:
        root, failed = lapack.dtrtri(self._part, lower=True) if len(self._part) else (self._part, 0)
        if failed:
            raise NotPositiveDefinite
        if self._omitted:
            root[self._omitted, self._omitted] = 0
        return root

    @cached_property
    def _inverse(self) -> np.ndarray:
        return self._inverse_root.T.dot(self._inverse_root)

    @cached_property
    def _root(self) -> np.ndarray:
        return self.draw(np.eye(len(self._lower)))

    def _inward(self, values: np.ndarray) -> np.ndarray:
        values = self._rotation.apply(values, transpose=True)
        if self._stacks:
            values = self._turn.apply(values, transpose=True)
        if self._aliased:
            values[self._aliased] = 0
        return values

    def _outward(self, values: np.ndarray) -> np.ndarray:
        return self._rotation.apply(self._turn.apply(values) if self._stacks else values)


def _cholesky(H: np.ndarray, omitted: list[int]) -> np.ndarray:
    if omitted:
        H = H.copy()
        H[omitted] = H[:, omitted] = 0
        H[omitted, omitted] = 1
    lower, failed = lapack.dpotrf(H.T, True)
    if failed:
        raise NotPositiveDefinite
    return lower
