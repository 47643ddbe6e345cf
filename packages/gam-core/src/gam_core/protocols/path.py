"""The ExecutionPath protocol: one way to hold the rows, and to factorize `H = X'WX + S`.

A path has no optimizer. The engine hands it a kernel (`gam_core.engine.kernels`), and the path sums
the kernel's results over its blocks of rows. The p coefficients are always those of the `Design`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol, Self, TypeAlias

from gam_core.arrays import Array, Structured, Symmetric
from gam_core.observations import Observations
from gam_core.penalties import PenaltySet
from gam_core.problem import PathOptions, Problem, Rows
from gam_core.protocols.solver import Factorization, NotPositiveDefinite, Solver
from gam_core.solvers.dense import DenseSolver

__all__ = [
    "Block", "Cost", "ExecutionPath", "Factorization", "Kernel", "NotPositiveDefinite", "Solver",
    "Structured", "Sums", "Totalling",
]  # fmt: skip

Sums: TypeAlias = tuple[Any, ...]
"""What a kernel returns: numbers, arrays and `Structured` matrices, which add up over blocks."""

Kernel: TypeAlias = Callable[..., Sums]


class Block(Protocol):
    """Some rows of the model matrix. `X_k` is the part that predictor k reads."""

    @property
    def obs(self) -> Observations: ...

    def product(self, b: Array) -> Array:
        """(K, n): row k is `X_k b_k`, without the offset."""

    def transpose_product(self, v: Array) -> Array:
        """(p,): `X_k' v[k]`, for each k in turn."""

    def gram(self, w: Array) -> Symmetric:
        """(p, p), with the blocks `X_k' diag(w[k, l]) X_l`. Weights may be negative."""

    def leverage(self, M: Symmetric) -> Array:
        """(K, K, n): the diagonals of `X_k M_kl X_l'`, for an `M` from this path's `Factorization`."""


class Totalling(Protocol):
    """The part of a path that the engine uses."""

    def total(self, kernel: Kernel, *arguments: object) -> Sums: ...

    def solver(
        self, penalties: PenaltySet, gram: Symmetric, aliased: tuple[int, ...] | None = None
    ) -> Solver: ...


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

    streams = False
    """Whether a pass reads or sends for the rows, so that the engine should spare what passes it can."""

    @classmethod
    @abstractmethod
    def estimate(cls, problem: Problem) -> Cost | str:
        """The cost from sizes alone, or the reason why it cannot fit this problem."""

    @classmethod
    def holds_matrix(cls, problem: Problem) -> bool:
        """Whether it keeps about as much as the whole model matrix, which `bam` sets out to avoid."""
        return False

    @classmethod
    def rows_for_setup(cls, rows: Rows, options: PathOptions) -> Rows:
        """The rows as it will see them, so that terms are frozen on the same values."""
        return rows

    @abstractmethod
    def __init__(self, problem: Problem) -> None:
        """Take hold of the rows."""

    @abstractmethod
    def total(self, kernel: Kernel, *arguments: object) -> Sums:
        """The sum over blocks, item by item and in a fixed order, of `kernel(family, block, *arguments)`.

        Arguments and results are NumPy values. JAX can trace a kernel unless it has `traceable = False`.
        One with `needs_matrix = False` reads only `block.obs`.
        """

    @classmethod
    def solver(cls, penalties: PenaltySet, gram: Symmetric, aliased: tuple[int, ...] | None = None) -> Solver:
        """The linear algebra for this path's Gram matrices. `aliased` repeats an earlier solver's finding."""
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
