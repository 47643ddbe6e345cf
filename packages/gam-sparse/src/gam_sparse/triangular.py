"""Compiled loops on a lower triangular L, held by columns as `starts`, sorted `rows` and `values`."""

import numpy as np

from gam_core.compiled import compile_loop


@compile_loop
def elimination_tree(starts: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's parent and its count in L. Row i of L is a subtree of this tree (Liu 1990)."""
    size = len(starts) - 1
    parents, seen, counts = np.full(size, -1), np.full(size, -1), np.ones(size, dtype=np.int64)
    for i in range(size):
        for e in range(starts[i], starts[i + 1]):
            j = np.int64(columns[e])
            while j < i and seen[j] != i:
                seen[j] = i
                counts[j] += 1
                if parents[j] < 0:
                    parents[j] = i
                j = parents[j]
    return parents, counts


@compile_loop
def structure(
    starts: np.ndarray, columns: np.ndarray, parents: np.ndarray, out_starts: np.ndarray, tail: int
) -> np.ndarray:
    """The `rows` of L, full from the column `tail` on."""
    size = len(starts) - 1
    rows, following, seen = np.empty(out_starts[-1], dtype=np.int32), out_starts[:-1] + 1, np.full(size, -1)
    for i in range(size):
        for offset in range(size - i if i >= tail else 1):
            rows[out_starts[i] + offset] = i + offset
        for e in range(starts[i], starts[i + 1]):
            j = np.int64(columns[e])
            while j < min(i, tail) and seen[j] != i:
                seen[j] = i
                rows[following[j]] = i
                following[j] += 1
                j = parents[j]
    return rows


@compile_loop
def conform(
    starts: np.ndarray, rows: np.ndarray, own_starts: np.ndarray, own_rows: np.ndarray, own: np.ndarray
) -> np.ndarray:
    """The `values` of a factor that a back end stored with more or fewer zeros."""
    values, work = np.empty(len(rows)), np.zeros(len(starts) - 1)
    for j in range(len(work)):
        for e in range(own_starts[j], own_starts[j + 1]):
            work[own_rows[e]] = own[e]
        for e in range(starts[j], starts[j + 1]):
            values[e] = work[rows[e]]
        for e in range(own_starts[j], own_starts[j + 1]):
            work[own_rows[e]] = 0.0
    return values


@compile_loop
def forward(starts: np.ndarray, rows: np.ndarray, values: np.ndarray, x: np.ndarray) -> None:
    """`x = L^-1 x`."""
    for j in range(len(x)):
        for c in range(x.shape[1]):
            x[j, c] /= values[starts[j]]
        for e in range(starts[j] + 1, starts[j + 1]):
            i, value = rows[e], values[e]
            for c in range(x.shape[1]):
                x[i, c] -= value * x[j, c]


@compile_loop
def backward(starts: np.ndarray, rows: np.ndarray, values: np.ndarray, x: np.ndarray) -> None:
    """`x = L'^-1 x`."""
    for j in range(len(x) - 1, -1, -1):
        for e in range(starts[j] + 1, starts[j + 1]):
            i, value = rows[e], values[e]
            for c in range(x.shape[1]):
                x[j, c] -= value * x[i, c]
        for c in range(x.shape[1]):
            x[j, c] /= values[starts[j]]


@compile_loop
def takahashi(starts: np.ndarray, rows: np.ndarray, values: np.ndarray, tail: int, Z: np.ndarray) -> None:
    """Extend `Z = (LL')^-1` from the tail to every entry of L (Takahashi, Fagan and Chen 1973).

    With r the rows below the diagonal of column j: `Z[r, j] = -Z[r, r] L[r, j] / L[j, j]`.
    """
    for j in range(tail - 1, -1, -1):
        first, end = starts[j] + 1, starts[j + 1]
        for a in range(first, end):
            k, weight = rows[a], values[a]
            at = starts[k]
            total = Z[at] * weight
            if k >= tail:
                for b in range(a + 1, end):
                    entry = Z[at - k + rows[b]]
                    total += entry * values[b]
                    Z[b] += entry * weight
            else:
                for b in range(a + 1, end):
                    while rows[at] < rows[b]:
                        at += 1
                    total += Z[at] * values[b]
                    Z[b] += Z[at] * weight
            Z[a] += total
        pivot, total = values[first - 1], 0.0
        for a in range(first, end):
            Z[a] /= -pivot
            total += Z[a] * values[a]
        Z[first - 1] = (1 / pivot - total) / pivot
