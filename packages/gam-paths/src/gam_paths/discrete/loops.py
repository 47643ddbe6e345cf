"""Scatter and gather. An `index` has one entry for each row of the data.

Long blocks run compiled twins of these. Short ones would spend longer waiting for Numba than it saves.
"""

from collections.abc import Callable
from functools import wraps
from typing import TypeVar, cast

import numpy as np
from scipy import sparse

F = TypeVar("F", bound=Callable[..., object])
MIN_COMPILED_ROWS = 20_000


def _compiled_if_long(rows: int) -> Callable[[F], F]:
    """`rows` is the position of an argument that has an entry for each row."""

    def decorate(function: F) -> F:
        @wraps(function)
        def run(*arguments: np.ndarray) -> object:
            if len(arguments[rows]) < MIN_COMPILED_ROWS:
                return function(*arguments)
            from gam_paths.discrete import compiled_loops

            return getattr(compiled_loops, function.__name__)(*arguments)

        return cast(F, run)

    return decorate


@_compiled_if_long(0)
def assign_bins(x: np.ndarray, edges: np.ndarray, guide: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Fill `index` with the last edge at or below each x. Returns each bin's count, sum, least and greatest.

    The sum is of distances from the edge. `guide` has the edge for evenly spaced points, to spare a search.
    """
    size = len(edges) - 1
    index[:] = np.clip(np.searchsorted(edges, x, "right") - 1, 0, size - 1)
    low, high = np.full(size, np.inf), np.full(size, -np.inf)
    np.minimum.at(low, index, x)
    np.maximum.at(high, index, x)
    return np.column_stack(
        [np.bincount(index, None, size), np.bincount(index, x - edges[index], size), low, high]
    )


@_compiled_if_long(1)
def gather(values: np.ndarray, index: np.ndarray, out: np.ndarray) -> None:
    out += values.take(index)


@_compiled_if_long(0)
def scatter(index: np.ndarray, weights: np.ndarray, size: int) -> np.ndarray:
    return np.bincount(index, weights, size)


@_compiled_if_long(0)
def scatter_rows(
    index: np.ndarray, weights: np.ndarray, size: int, other: np.ndarray, table: np.ndarray
) -> np.ndarray:
    """Row j sums `weights[i] * table[other[i]]` over the i with `index[i] = j`."""
    return sparse.coo_array((weights, (index, other)), (size, len(table))) @ table


@_compiled_if_long(1)
def gather_dots(left: np.ndarray, index: np.ndarray, right: np.ndarray, other: np.ndarray) -> np.ndarray:
    """`left[index[i]] @ right[other[i]]` for each i."""
    return np.einsum("ij,ij->i", left.take(index, 0), right.take(other, 0))
