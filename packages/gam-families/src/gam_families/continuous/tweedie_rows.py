"""The series of `tweedie_series` where each row has its own power, with derivatives up to the third.

They are cumulants over the terms: of `u = j`, which multiplies log z, and of the derivatives v of each
term's log in a.
"""

import numpy as np

from gam_core.derivatives.traced import with_partials
from gam_families.base.stirling import HALF_LOG_2PI, expand_remainder, log_gamma
from gam_families.continuous.tweedie_terms import BELOW_PEAK, TERMS

NEGLIGIBLE = 38.0


class _Terms:
    def __init__(self, log_z: np.ndarray, a: np.ndarray) -> None:
        peak = np.exp((log_z - a * np.log(a)) / (1 + a))
        stride = np.maximum(np.floor(np.sqrt(peak / (1 + a)) / 2), 1)
        j = np.maximum(np.round(peak) - BELOW_PEAK * stride, 1) + stride * np.arange(TERMS)[:, None]
        # Stirling's formula alone shows which terms count.
        rough = j * (log_z + 1 + a - a * np.log(a) - (1 + a) * np.log(j))
        counted = ~(rough < rough.max(axis=0) - NEGLIGIBLE)
        self._rows, self._n = np.nonzero(counted)[1], len(log_z)
        j, a = j[counted], (a + 0 * log_z)[self._rows]
        x, log_x = j * a, np.log(j * a)
        R = expand_remainder(x, 3)
        logs = j * log_z[self._rows] - log_gamma(j + 1) - ((x - 0.5) * log_x - x + HALF_LOG_2PI + R[0])
        largest = rough.max(axis=0)
        shares = np.exp(logs - largest[self._rows])
        total = np.bincount(self._rows, shares, self._n)
        self._value, self._shares = largest + np.log(stride * total), shares / total[self._rows]
        self._u, self._v = j, [(0.5 - x * log_x - R[1]) / a, -(x + 0.5 + R[2]) / a**2, (x + 1 - R[3]) / a**3]
        self._centred = [values - self._mean(values)[self._rows] for values in (j, self._v[0])]

    def _mean(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._rows, self._shares * values, self._n)

    def __call__(self, in_z: int, in_a: int) -> np.ndarray:
        if in_z + in_a < 2:
            return self._mean(self._u) if in_z else self._mean(self._v[0]) if in_a else self._value
        (u, v), (_, second, third) = self._centred, self._v
        products = np.multiply.reduce([u] * in_z + [v] * in_a)
        if in_a < 2:
            return self._mean(products)
        return self._mean(
            products + (3 * v * second + third if in_a == 3 else u * second if in_z else second)
        )


log_series_by_row = with_partials(_Terms)
