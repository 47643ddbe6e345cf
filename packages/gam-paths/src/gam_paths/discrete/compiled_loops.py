"""The functions of `loops`, compiled."""

import numpy as np

from gam_core.compiled import compile_loop


@compile_loop
def assign_bins(x: np.ndarray, edges: np.ndarray, guide: np.ndarray, index: np.ndarray) -> np.ndarray:
    stats = np.zeros((len(edges) - 1, 4))
    stats[:, 2], stats[:, 3] = np.inf, -np.inf
    cells = len(guide) - 3
    scale = cells / (edges[-1] - edges[0])
    for i in range(len(x)):
        cell = min(max(int((x[i] - edges[0]) * scale), 0), cells)
        low, high = guide[cell], guide[cell + 2]
        while low < high:
            middle = (low + high + 1) >> 1
            if edges[middle] <= x[i]:
                low = middle
            else:
                high = middle - 1
        index[i] = low
        stats[low, 0] += 1
        stats[low, 1] += x[i] - edges[low]
        stats[low, 2], stats[low, 3] = min(stats[low, 2], x[i]), max(stats[low, 3], x[i])
    return stats


@compile_loop
def gather(values: np.ndarray, index: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(index)):
        out[i] += values[index[i]]


@compile_loop
def scatter(index: np.ndarray, weights: np.ndarray, size: int) -> np.ndarray:
    out = np.zeros(size)
    for i in range(len(index)):
        out[index[i]] += weights[i]
    return out


@compile_loop
def scatter_rows(
    index: np.ndarray, weights: np.ndarray, size: int, other: np.ndarray, table: np.ndarray
) -> np.ndarray:
    out = np.zeros((size, table.shape[1]))
    for i in range(len(index)):
        j, k, weight = index[i], other[i], weights[i]
        for c in range(table.shape[1]):
            out[j, c] += weight * table[k, c]
    return out


@compile_loop
def gather_dots(left: np.ndarray, index: np.ndarray, right: np.ndarray, other: np.ndarray) -> np.ndarray:
    out = np.empty(len(index))
    for i in range(len(index)):
        j, k, total = index[i], other[i], 0.0
        for c in range(left.shape[1]):
            total += left[j, c] * right[k, c]
        out[i] = total
    return out
