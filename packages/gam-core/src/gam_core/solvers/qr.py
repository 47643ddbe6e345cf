"""`H = G + S` factorized without forming it, as in Wood (2011, JRSS B 73, section 3.3).

With `G = P'P - N'N` and `S = E'E`, a QR decomposition of `[P; E]` gives R, and `H = R'(I - K'K)R` for
`K = N R^-1`. So H may have the square of the condition number that Cholesky's method can bear.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from gam_core.arrays import Sparse, Symmetric, triangle_of
from gam_core.penalties import PenaltySet
from gam_core.protocols.solver import NotPositiveDefinite
from gam_core.solvers.dense import DenseFactorization, DenseSolver, Triangles

LEAST_PIVOT = 1e-9
"""The least share of a column's length that must be new. With less, a solution keeps few digits."""


@dataclass(frozen=True, eq=False)
class FactoredGram:
    """`P'P - N'N`, held as the `positive` P and the `negative` N. It is a `Structured`."""

    positive: np.ndarray
    negative: np.ndarray

    def diagonal(self) -> np.ndarray:
        return np.square(self.positive).sum(axis=0) - np.square(self.negative).sum(axis=0)

    def __add__(self, other: "FactoredGram") -> "FactoredGram":
        pairs = (self.positive, other.positive), (self.negative, other.negative)
        return FactoredGram(*(triangle_of(np.vstack(pair)) for pair in pairs))

    def __matmul__(self, values: np.ndarray) -> np.ndarray:
        return self.positive.T @ (self.positive @ values) - self.negative.T @ (self.negative @ values)

    def __getitem__(self, pairs: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        return self.toarray()[pairs]

    def congruence(self, T: Sparse) -> "FactoredGram":
        return FactoredGram(self.positive @ T, self.negative @ T)

    def toarray(self) -> np.ndarray:
        return self @ np.eye(self.positive.shape[1])

    tocsr = toarray  # it has no zeros to save, so a finished fit keeps it dense


class QRSolver(DenseSolver):
    """The `Solver` for a `FactoredGram` Gram matrix."""

    def __init__(
        self, penalties: PenaltySet, gram: Symmetric, aliased: tuple[int, ...] | None = None
    ) -> None:
        assert isinstance(gram, FactoredGram)
        super().__init__(penalties, gram.toarray(), aliased)

    def factorize(
        self, gram: Symmetric, weights: np.ndarray, *, restricted: bool = False, damping: float = 0.0
    ) -> "QRFactorization":
        assert isinstance(gram, FactoredGram)
        roots = self.rotation.apply(np.vstack([gram.positive, gram.negative]).T, transpose=True)
        return QRFactorization(self, roots, len(gram.positive), weights, restricted, damping)


class QRFactorization(DenseFactorization):
    """The columns of `roots` are the rows of `P T`, of which there are `n_positive`, and then of `N T`."""

    def __init__(
        self,
        solver: QRSolver,
        roots: np.ndarray,
        n_positive: int,
        weights: np.ndarray,
        restricted: bool,
        damping: float,
    ) -> None:
        self._n_positive = n_positive
        super().__init__(solver, roots, weights, restricted, damping)

    def inverse(self) -> FactoredGram:  # type: ignore[override]
        return self._squared(self._inverse_root)

    def sandwich(self) -> FactoredGram:  # type: ignore[override]
        return self._squared(triangle_of(self._penalty_root @ self._inverse_root.T) @ self._inverse_root)

    def _squared(self, root: np.ndarray) -> FactoredGram:
        """Leverages need the root: the square's large entries would swamp them."""
        return FactoredGram(self._outward(root.T).T, root[:0])

    def _triangles(self, rotated: np.ndarray, penalty: np.ndarray, damping: float) -> Triangles:
        size = len(rotated)
        P, N = np.split(self._turn.apply(rotated, transpose=True).T, [self._n_positive])
        parts = [P, np.diag(np.sqrt(penalty))]
        for columns, _, _, stack in self._stacks:  # graded, so that Cholesky is safe
            parts.append(np.linalg.cholesky(stack.sum(axis=0)).T @ np.eye(size)[columns])
        stacked, self._penalty_root = np.vstack(parts), np.vstack(parts[1:])
        if damping:
            squares = np.square(stacked).sum(axis=0) + np.square(N).sum(axis=0)
            stacked = np.vstack([stacked, np.diag(np.sqrt(damping * (squares + 1e-8 * squares.mean())))])

        def triangle(omitted: list[int]) -> np.ndarray:
            kept = ~np.isin(np.arange(size), omitted)
            whole = np.vstack([stacked * kept, np.eye(size)[omitted]])
            R = triangle_of(whole)
            if not (np.abs(R.diagonal()) > LEAST_PIVOT * np.linalg.norm(whole, axis=0)).all():
                raise NotPositiveDefinite
            lower = R.T * np.sign(R.diagonal())
            K = solve_triangular(lower, (N * kept).T, lower=True, check_finite=False)
            try:
                return lower @ np.linalg.cholesky(np.eye(size) - K @ K.T)
            except np.linalg.LinAlgError:
                raise NotPositiveDefinite from None

        return triangle
