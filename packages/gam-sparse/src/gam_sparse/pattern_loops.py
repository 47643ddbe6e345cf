"""Compiled loops over the entries of a large `Pattern`."""

import numpy as np

from gam_core.compiled import compile_loop


@compile_loop
def find(starts: np.ndarray, indices: np.ndarray, major: np.ndarray, minor: np.ndarray) -> np.ndarray:
    """Bisection within each run of a compressed, sorted matrix."""
    found = np.empty(len(major), dtype=np.int64)
    for i in range(len(major)):
        low, high = starts[major[i]], starts[major[i] + 1]
        end = high
        while low < high:
            middle = (low + high) >> 1
            if indices[middle] < minor[i]:
                low = middle + 1
            else:
                high = middle
        found[i] = low if low < end and indices[low] == minor[i] else -1
    return found


@compile_loop
def congruence(
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    t_starts: np.ndarray,
    t_rows: np.ndarray,
    t_values: np.ndarray,
    out_starts: np.ndarray,
    out_columns: np.ndarray,
) -> np.ndarray:
    out, work = np.zeros(len(out_columns)), np.zeros(len(starts) - 1)
    for j in range(len(out_starts) - 1):
        for t in range(t_starts[j], t_starts[j + 1]):
            for e in range(starts[t_rows[t]], starts[t_rows[t] + 1]):
                work[columns[e]] += t_values[t] * values[e]
        for e in range(out_starts[j], out_starts[j + 1]):
            for t in range(t_starts[out_columns[e]], t_starts[out_columns[e] + 1]):
                out[e] += t_values[t] * work[t_rows[t]]
        for t in range(t_starts[j], t_starts[j + 1]):
            for e in range(starts[t_rows[t]], starts[t_rows[t] + 1]):
                work[columns[e]] = 0.0
    return out
