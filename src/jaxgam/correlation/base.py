"""What the structures share.

One that is bound to rows gives, for unbounded parameters x, a map that whitens the rows and the log
determinant of their correlation.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.linalg import solve_triangular

from gam_core import InputError
from gam_core.arrays import Matrix
from gam_core.engine.correlated.whitening import Whitener

MAX_GROUP = 5000


class Bound(ABC):
    """A structure on particular rows. `starts` are candidates for x."""

    names: tuple[str, ...]
    starts: list[list[float]]

    @abstractmethod
    def natural(self, x: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def working(self, natural: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def whitener(self, x: np.ndarray) -> Whitener: ...


@dataclass(frozen=True)
class Correlation(ABC):
    """`value` is where the parameters start, or stay if `fixed`. `form` is `~ positions | groups`."""

    value: ArrayLike | None = None
    form: str = "~1"
    fixed: bool = False

    @abstractmethod
    def bind(self, groups: np.ndarray, positions: np.ndarray) -> Bound:
        """`groups` are codes from 0, and `positions` has a column for each term of the form."""


def positions_in_group(groups: np.ndarray) -> np.ndarray:
    """Each row's position within its group."""
    order, times = np.argsort(groups, kind="stable"), np.empty(len(groups))
    times[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return times


def whole_times(name: str, groups: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """The one covariate, or else the order of the rows."""
    times = positions[:, 0] if positions.shape[1] else positions_in_group(groups)
    if positions.shape[1] > 1 or (times % 1).any() or len(np.unique([groups, times], axis=1).T) < len(times):
        raise InputError(f"{name} needs one covariate of whole numbers, with no value repeated in a group.")
    return times.astype(np.int64)


def also_sparse(whiten: Callable[[np.ndarray], np.ndarray], groups: np.ndarray) -> Callable[[Matrix], Matrix]:
    """A group's rows of a sparse matrix use few columns. Those are packed side by side, and whitened
    densely."""

    def apply(M: Matrix) -> Matrix:
        if isinstance(M, np.ndarray):
            return whiten(M)
        entries = M.tocoo()
        used, places = np.unique(
            groups[entries.row].astype(np.int64) * M.shape[1] + entries.col, return_inverse=True
        )
        owners, columns = np.divmod(used, M.shape[1])
        slots = np.arange(len(used)) - np.searchsorted(owners, owners)
        packed, origin = (
            np.zeros((len(groups), slots.max() + 1)),
            np.full((groups.max() + 1, slots.max() + 1), -1),
        )
        packed[entries.row, slots[places]], origin[owners, slots] = entries.data, columns
        rows, slots = np.nonzero(origin[groups] >= 0)
        return sparse.csr_array((whiten(packed)[rows, slots], (rows, origin[groups[rows], slots])), M.shape)

    return apply


class ByGroup:
    """A dense Cholesky factor for each group. `rows` has a (groups, size) array for each size."""

    def __init__(self, groups: np.ndarray, remedy: str) -> None:
        self._groups, sizes, order = groups, np.bincount(groups), np.argsort(groups, kind="stable")
        if sizes.max() > MAX_GROUP:
            raise InputError(
                f"A group of this structure may have {MAX_GROUP:,} rows, and one has {sizes.max():,}. "
                f"{remedy}"
            )
        self.rows = [order[sizes[groups[order]] == size].reshape(-1, size) for size in np.unique(sizes)]

    def whitener(self, correlations: Sequence[np.ndarray]) -> Whitener:
        """From the matrices of each size."""
        factors = [np.linalg.cholesky(C) for C in correlations]

        def whiten(M: np.ndarray) -> np.ndarray:
            out = np.empty(M.shape)
            for rows, L in zip(self.rows, factors):
                large = L.shape[1] > 50
                out[rows] = (
                    [solve_triangular(a, b, lower=True) for a, b in zip(L, M[rows])]
                    if large
                    else np.linalg.solve(L, M[rows])
                )
            return out

        return also_sparse(whiten, self._groups), 2 * float(
            sum(np.log(L.diagonal(0, 1, 2)).sum() for L in factors)
        )
