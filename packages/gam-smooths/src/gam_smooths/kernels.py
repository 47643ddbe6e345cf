"""Radial kernels, and their products with a smooth's weights, which are most of the cost of its basis."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gam_core import namespace, scratch
from gam_core.arrays import is_numpy
from gam_core.threads import ordered_map

PIECE_ENTRIES = 1 << 16
TASK_ENTRIES = 1 << 20
TABLE_ENTRIES = 1 << 22

Kernel = Callable[[np.ndarray, np.ndarray], np.ndarray]


def squared_distances(points: np.ndarray, knots: np.ndarray) -> np.ndarray:
    if not is_numpy(points):  # the floor keeps JAX's derivative of a root or a log finite on a knot
        return ((points[:, None] - knots) ** 2).sum(axis=-1) + 1e-30
    total = np.square(points[:, :1] - knots[:, 0])
    for j in range(1, knots.shape[1]):
        gap = points[:, j : j + 1] - knots[:, j]
        total += np.square(gap, out=gap)
    return total


def _rough_squared_distances(points: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """By one product. The error is absolute, so it will not do under a square root."""
    left = np.column_stack([-2 * points, np.einsum("ij,ij->i", points, points), np.ones(len(points))])
    return left @ np.vstack([knots.T, np.ones(len(knots)), np.einsum("ij,ij->i", knots, knots)])


def power_kernel(points: np.ndarray, knots: np.ndarray, power: float, log_unit: float) -> np.ndarray:
    """`r^power`, times `log r` if the power is even, with the sign that makes the penalty positive.

    The points are in units whose log is `log_unit`. The log is of r in the user's own units, as in mgcv.
    """
    sign = 1 if (power // 2) % 2 else -1
    if power % 2 or not is_numpy(points):
        squares, xp = squared_distances(points, knots), namespace(points)
        powers = sign * (xp.sqrt(squares) if power == 1 else squares ** (power / 2))
        return powers if power % 2 else powers * (xp.log(squares) / 2 + log_unit)
    squares = _rough_squared_distances(points, knots)
    logs = np.log(np.maximum(squares, 1e-300, out=squares))
    logs += 2 * log_unit
    logs *= squares if power == 2 else squares ** (power // 2)
    logs *= sign / 2
    return logs


class _Table(NamedTuple):
    """`kernel_product` at distinct points, sorted by their bytes."""

    keys: np.ndarray
    values: np.ndarray


def _keys(points: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(points).view(f"S{points.itemsize * points.shape[1]}")[:, 0]


def tabulate(kernel: Kernel, points: np.ndarray, knots: np.ndarray, weights: np.ndarray) -> None:
    """A fit visits its rows several times. Where memory allows, their products are computed once."""
    if scratch.is_open() and len(points) * weights.shape[1] <= TABLE_ENTRIES:
        keys, first = np.unique(_keys(points), return_index=True)
        scratch.keep(weights, _Table(keys, _products(kernel, points[first], knots, weights)))


def kernel_product(
    kernel: Kernel, points: np.ndarray, knots: np.ndarray, weights: np.ndarray | None
) -> np.ndarray:
    """`kernel(points, knots) @ weights`, or the kernel matrix itself."""
    if not is_numpy(points):
        return kernel(points, knots) @ weights
    table = scratch.kept(weights)
    if not isinstance(table, _Table):
        return _products(kernel, points, knots, weights)
    keys = _keys(points)
    places = table.keys.searchsorted(keys)
    result, new = table.values.take(places, 0, mode="clip"), table.keys.take(places, mode="clip") != keys
    result[new] = _products(kernel, points[new], knots, weights)
    return result


def _products(
    kernel: Kernel, points: np.ndarray, knots: np.ndarray, weights: np.ndarray | None
) -> np.ndarray:
    """In pieces that stay in the processor's cache."""
    result = np.empty((len(points), len(knots) if weights is None else weights.shape[1]))
    size = max(PIECE_ENTRIES // len(knots), 64)
    span = size * max(TASK_ENTRIES // (size * len(knots)), 1)

    def fill(start: int) -> None:
        for first in range(start, min(start + span, len(points)), size):
            piece = kernel(points[first : first + size], knots)
            result[first : first + size] = piece if weights is None else piece @ weights

    list(ordered_map(fill, range(0, len(points), span)))
    return result
