"""Cubic pieces by Horner's rule, compiled, for passes over millions of rows."""

import numpy as np

from gam_core.compiled import compile_loop


@compile_loop
def cubics(
    x: np.ndarray, pieces: np.ndarray, origins: np.ndarray, span: float, table: np.ndarray
) -> np.ndarray:
    values = np.empty((len(x), table.shape[2]))
    for i in range(len(x)):
        k = np.uint64(pieces[i])
        t = (x[i] - origins[k]) / span
        for j in range(table.shape[2]):
            values[i, j] = table[k, 0, j] + t * (table[k, 1, j] + t * (table[k, 2, j] + t * table[k, 3, j]))
    return values
