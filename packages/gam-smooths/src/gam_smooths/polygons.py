"""Polygons as (x, y) rows, with a row of NaN between loops."""

from collections.abc import Sequence

import numpy as np

from gam_core.arrays import is_numpy


def joined(loops: Sequence[np.ndarray]) -> np.ndarray:
    gap = np.full((1, 2), np.nan)
    return np.vstack([part for loop in loops for part in (gap, loop)][1:])


def inside(boundary: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Which points lie within an odd number of the closed loops, so that a loop inside another is a hole."""
    if not is_numpy(points):
        rising = np.abs(np.diff(boundary[:, 1])) > 0
        (x0, y0), (x1, y1), (x, y) = boundary[:-1][rising].T, boundary[1:][rising].T, points.T[..., None]
        return (((y0 <= y) != (y1 <= y)) & (x < x0 + (y - y0) * ((x1 - x0) / (y1 - y0)))).sum(axis=1) % 2 == 1
    order = np.argsort(points[:, 1])
    x, y = points[order].T
    odd = np.zeros(len(points), dtype=bool)
    for (x0, y0), (x1, y1) in zip(boundary[:-1].tolist(), boundary[1:].tolist()):
        if y0 < y1 or y1 < y0:
            level = slice(*np.searchsorted(y, sorted((y0, y1))))
            odd[level] ^= x[level] < x0 + (y[level] - y0) * ((x1 - x0) / (y1 - y0))
    result = np.empty_like(odd)
    result[order] = odd
    return result
