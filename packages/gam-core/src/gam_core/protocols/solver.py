"""The linear algebra of `H = X'WX + S`, however a path stores `X'WX`."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gam_core.arrays import Matrix, Symmetric, to_dense


class NotPositiveDefinite(ArithmeticError):
    """H has no Cholesky factor."""


class Sampling(NamedTuple):
    """The Monte Carlo standard errors of a factorization that estimates from so many `probes`.

    `trace` is that of the sum of `traces`, and `variance` the typical relative one of `row_variances`.
    """

    probes: int
    log_det: float
    trace: float
    variance: float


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

    def solve_roughly(self, rhs: np.ndarray) -> np.ndarray:
        """`solve`, for a result of which four digits will do."""
        return self.solve(rhs)

    @abstractmethod
    def traces(self) -> np.ndarray:
        """`trace(H^-1 S_j)` for each penalty."""

    @abstractmethod
    def trace_products(self) -> np.ndarray:
        """`trace(H^-1 S_j H^-1 S_k)` for each pair of penalties."""

    @abstractmethod
    def inverse(self) -> Symmetric:
        """`H^-1`, or at least its entries where H is structurally non-zero."""

    @abstractmethod
    def sandwich(self) -> Symmetric:
        """`H^-1 S H^-1`, in the form of `inverse`."""

    @abstractmethod
    def draw(self, normals: np.ndarray) -> np.ndarray:
        """Turn (p, m) standard normal values into m columns with covariance `H^-1`."""

    @property
    def is_exact(self) -> bool:
        """False if `log_det`, the traces and the inverse are estimates. They are then smooth in the weights,
        but the traces are not quite the derivatives of `log_det`."""
        return True

    def sampling(self) -> Sampling | None:
        """How good those estimates are."""
        return None

    def trace_products_among(self, wanted: np.ndarray) -> np.ndarray:
        """`trace_products`, of which only the entries between `wanted` penalties will be read."""
        return self.trace_products()

    def block_sums(self, runs: Sequence[tuple[slice, int]]) -> list[np.ndarray]:
        """For each run of coefficients, the sum of the diagonal blocks of `inverse` that have its size."""
        inverse, sums = self.inverse(), []
        for own, size in runs:
            places = np.arange(own.start, own.stop).reshape(-1, size, 1).repeat(size, axis=2)
            sums.append(inverse[places, places.swapaxes(1, 2)].sum(axis=0))
        return sums

    def amplification(self, diagonal: np.ndarray) -> float:
        """Roughly, how many times a relative error in G grows in `H^-1`. `diagonal` is that of G.

        It is the largest eigenvalue of `H^-1` on the scale of G, by two steps of the power method.
        """
        sizes = np.sqrt(np.abs(diagonal))
        first = sizes * self.solve_roughly(sizes * np.cos(np.arange(len(sizes)) ** 2 % 710))
        second = sizes * self.solve_roughly(sizes * first)
        return float(np.sqrt(second @ second / (first @ first + 1e-300)))

    def inverse_block(self, columns: slice, n_coef: int) -> np.ndarray:
        """A dense diagonal block of `H^-1`."""
        unit = np.eye(n_coef, columns.stop - columns.start, -columns.start)
        return self.solve(unit)[columns]

    def row_variances(self, left: Matrix, right: Matrix) -> np.ndarray:
        """The diagonal of `left H^-1 right'`, for any rows of p columns, dense or sparse."""
        return np.einsum("ij,ji->i", to_dense(left), self.solve(to_dense(right).T))


class Solver(ABC):
    """Factorizes `G + S` for one set of penalties, and for any `G` of one structure.

    It is made from a first positive semi-definite `G`, in which it finds the unpenalized directions
    that the data do not determine. `aliased` has, for each, a coefficient of the term that lost it.
    """

    aliased: tuple[int, ...]

    @abstractmethod
    def factorize(
        self, gram: Symmetric, weights: np.ndarray, *, restricted: bool = False, damping: float = 0.0
    ) -> Factorization:
        """Factorize with these penalty weights, or raise `NotPositiveDefinite`.

        `damping` adds that multiple of the absolute diagonal of H. The engine passes one `gram`
        object many times over, so work on it can be cached by identity.
        """
