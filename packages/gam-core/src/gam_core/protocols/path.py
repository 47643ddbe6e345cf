"""The ExecutionPath protocol: one way to hold the rows, and to factorize `H = X'WX + S`.

A path has no optimizer. The engine hands it a kernel (`gam_core.engine.kernels`), and the path sums
the kernel's results over its blocks of rows. The p coefficients are always those of the `Design`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np

from gam_core.arrays import Array, Matrix
from gam_core.penalties import PenaltySet
from gam_core.problem import Problem
from gam_core.protocols.family import Observations


class Block(Protocol):
    """Some rows of the model matrix. `X_k` is the part that predictor k reads."""

    @property
    def obs(self) -> Observations: ...

    def product(self, b: Array) -> Array:
        """(K, n): row k is `X_k b_k`, without the offset."""

    def transpose_product(self, v: Array) -> Array:
        """(p,): `X_k' v[k]`, for each k in turn."""

    def gram(self, w: Array) -> Matrix:
        """(p, p), with the blocks `X_k' diag(w[k, l]) X_l`. Weights may be negative."""

    def leverage(self, M: Matrix) -> Array:
        """(K, K, n): the diagonals of `X_k M_kl X_l'`, for an `M` from this path's `Factorization`."""


class Structured(Protocol):
    """What the engine asks of a Gram matrix or an inverse that is not a NumPy array."""

    def diagonal(self) -> np.ndarray: ...

    def __add__(self, other: Self) -> Self: ...

    def __matmul__(self, values: np.ndarray) -> np.ndarray: ...

    def __getitem__(self, pairs: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        """The entries at (rows, columns), within runs of `Term.tied` columns."""

    def congruence(self, T: Matrix) -> Self:
        """`T' self T`, for a sparse T that mixes only such runs."""

    def tocsr(self) -> Matrix:
        """The form that a finished fit keeps. The path's `solver` must take it too."""


class NotPositiveDefinite(ArithmeticError):
    """H has no Cholesky factor."""


class Factorization(ABC):
    """A factorized `H = G + S`, where `S = sum_j S_j` and each `S_j` includes its weight.

    Aliased directions are held at zero, so `H^-1` is a generalized inverse. If it was made with
    `restricted=True`, then `log_det`, `traces`, `trace_products` and `inverse` are those of H on the
    range space of S, as ML needs; `solve` is always with the whole of H.
    """

    log_det: float

    @abstractmethod
    def solve(self, rhs: np.ndarray) -> np.ndarray:
        """`H^-1 rhs`, for a vector or a matrix of columns."""

    @abstractmethod
    def traces(self) -> np.ndarray:
        """`trace(H^-1 S_j)` for each penalty."""

    @abstractmethod
    def trace_products(self) -> np.ndarray:
        """`trace(H^-1 S_j H^-1 S_k)` for each pair of penalties."""

    @abstractmethod
    def inverse(self) -> Matrix:
        """`H^-1`, or at least its entries where H is structurally non-zero."""

    @abstractmethod
    def sandwich(self) -> Matrix:
        """`H^-1 S H^-1`, in the form of `inverse`."""

    @abstractmethod
    def draw(self, normals: np.ndarray) -> np.ndarray:
        """Turn (p, m) standard normal values into m columns with covariance `H^-1`."""

    def inverse_block(self, columns: slice, n_coef: int) -> np.ndarray:
        """A dense diagonal block of `H^-1`."""
        unit = np.eye(n_coef, columns.stop - columns.start, -columns.start)
        return self.solve(unit)[columns]

    def row_variances(self, left: Matrix, right: Matrix) -> np.ndarray:
        """The diagonal of `left H^-1 right'`, for any rows of p columns, dense or sparse."""
        from gam_core.arrays import to_dense

        return np.einsum("ij,ji->i", to_dense(left), self.solve(to_dense(right).T))


class Solver(ABC):
    """Factorizes `G + S` for one set of penalties, and for any `G` of one structure.

    It is made from a first positive semi-definite `G`, in which it finds the unpenalized directions
    that the data do not determine. `aliased` has, for each, a coefficient of the term that lost it.
    """

    aliased: tuple[int, ...]

    @abstractmethod
    def factorize(
        self, gram: Matrix, weights: np.ndarray, *, restricted: bool = False, damping: float = 0.0
    ) -> Factorization:
        """Factorize with these penalty weights, or raise `NotPositiveDefinite`.

        `damping` adds that multiple of the absolute diagonal of H. The engine passes one `gram`
        object many times over, so work on it can be cached by identity.
        """


class Cost(NamedTuple):
    """A path's estimate for a whole fit. Only the comparison between paths matters for `seconds`."""

    seconds: float
    memory: float


class ExecutionPath(ABC):
    """The rows of one problem, held in one way."""

    name: ClassVar[str]

    automatic: ClassVar[bool] = True
    """Whether the router may choose this path unasked."""

    chosen_by: ClassVar[frozenset[str]] = frozenset()
    """The keys of `Problem.options` that ask for it, if it is not `automatic`."""
    accepts: ClassVar[frozenset[str]] = frozenset()
    """The keys of `Problem.options` that it honours. It is never given others."""

    @classmethod
    @abstractmethod
    def estimate(cls, problem: Problem) -> Cost | str:
        """The cost from sizes alone, or the reason why it cannot fit this problem."""

    @abstractmethod
    def __init__(self, problem: Problem) -> None:
        """Take hold of the rows."""

    @abstractmethod
    def total(self, kernel: Callable[..., tuple[Any, ...]], *arguments: Any) -> tuple[Any, ...]:
        """The sum over blocks, item by item and in a fixed order, of `kernel(family, block, *arguments)`.

        Arguments and results are NumPy values. JAX can trace a kernel unless it has `traceable = False`.
        """

    @classmethod
    def solver(cls, penalties: PenaltySet, gram: Matrix, aliased: tuple[int, ...] | None = None) -> Solver:
        """The linear algebra for this path's Gram matrices. `aliased` repeats an earlier solver's finding."""
        from gam_core.engine.dense_solver import DenseSolver

        return DenseSolver(penalties, gram, aliased)

    def notes(self) -> tuple[str, ...]:
        """What the model should report of this run: a back end, or an approximation."""
        return ()

    def close(self) -> None:  # noqa: B027
        """Release threads, devices or workers."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()
