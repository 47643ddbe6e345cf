"""Each row's saturated log-likelihood, for families that have no formula for it."""

from collections.abc import Callable

import numpy as np

GOLDEN = (np.sqrt(5) - 1) / 2


def row_maxima(
    function: Callable[[np.ndarray], np.ndarray], lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """The maximum of each entry of `function` between its bounds, by golden section."""
    inner = lower + GOLDEN * (upper - lower)
    best = function(inner)
    for _ in range(40):  # the far bound is `lower`, whichever side it lies on
        trial = inner + (1 - GOLDEN) * (lower - inner)
        value = function(trial)
        better = value > best
        lower, upper = np.where(better, lower, upper), np.where(better, inner, trial)
        inner, best = np.where(better, trial, inner), np.where(better, value, best)
    return best
