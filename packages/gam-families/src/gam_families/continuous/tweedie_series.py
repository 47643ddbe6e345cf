"""The series in the Tweedie density (Dunn and Smyth 2005, Statistics and Computing 15).

    W = sum over j >= 1 of z^j / (j! Gamma(j a)),      a = (2 - p) / (p - 1)

The terms form a bell about `j = y^(2-p) / ((2-p) phi)`, of variance `j (p-1)`. A wide bell is summed at
every h-th term: with h at most half its standard deviation, that is exact to rounding, so a fixed
number of terms serves any y, p and phi.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special

from gam_core import Array, namespace
from gam_core.arrays import Number
from gam_core.derivatives.traced import Traced
from gam_families.continuous.tweedie_rows import log_series_by_row
from gam_families.continuous.tweedie_terms import BELOW_PEAK, TERMS

NEGLIGIBLE = 38.0
"""A term whose log is this far below the largest adds nothing."""
GROUP_WIDTH = 2.0
"""Rows share their terms if their peaks are within about this many standard deviations."""


def saturated(y: Array, power: Array, log_scale: Number) -> Array:
    """The log density at `mu = y`."""
    xp = namespace(y, power, log_scale)
    log_y, a = xp.log(xp.where(y > 0, y, 1.0)), xp.asarray((2 - power) / (power - 1))
    log_z = a * (log_y - xp.log(power - 1)) - (1 + a) * log_scale - xp.log(2 - power)
    exponent = xp.exp((2 - power) * log_y - log_scale) / ((1 - power) * (2 - power))
    if xp is np and not a.ndim:
        series = expand(log_z, float(a))[0]
    elif xp is np or isinstance(log_z, Traced):
        series = log_series_by_row(log_z, a)
    else:
        from gam_families.continuous.tweedie_device import log_series

        series = log_series(log_z, a)
    return xp.where(y > 0, series - log_y + exponent, 0.0)


def saturated_derivatives(
    y: np.ndarray, weights: np.ndarray, p: float, log_scale: float
) -> tuple[float, np.ndarray, np.ndarray]:
    """The weighted sum of `saturated`, with its gradient and Hessian in (p, log scale)."""
    used = (y > 0) & (weights > 0)
    log_y, w, q, r = np.log(y[used]), weights[used], 1 / (p - 1), 1 / (2 - p)
    a, a1, a2, base = q / r, -q * q, 2 * q**3, log_y + np.log(q) - log_scale
    z1, z2 = a1 * base - a * q + r, a2 * base - 2 * a1 * q + a * q * q + r * r
    W, Wz, Wa, Wzz, Wza, Waa = expand(a * base - log_scale + np.log(r), a)
    exponent, e1 = -q * r * np.exp(log_y / r - log_scale), r - q - log_y
    in_p = Wzz * z1 * z1 + 2 * Wza * z1 * a1 + Waa * a1 * a1 + Wz * z2 + Wa * a2
    in_p += exponent * (e1 * e1 + q * q + r * r)
    across = w @ (-q * (Wzz * z1 + Wza * a1) - a1 * Wz - exponent * e1)
    gradient = np.array([w @ (Wz * z1 + Wa * a1 + exponent * e1), w @ (-q * Wz - exponent)])
    hessian = np.array([[w @ in_p, across], [across, w @ (q * q * Wzz + exponent)]])
    return float(w @ (W - log_y + exponent)), gradient, hessian


def expand(log_z: np.ndarray, a: float) -> np.ndarray:
    """`log W`, then its derivatives in z = `log_z` and in a: z, a, zz, za, aa.

    They are means and covariances over the terms, taken about the middle term so that nothing cancels.
    """
    found = np.full((6, len(log_z)), np.nan)
    for rows, j, stride in _groups(log_z, a):
        z, fixed = log_z[rows], special.gammaln(j + 1) + special.gammaln(j * a)
        ends = np.outer([z.min(), z.max()], j) - fixed
        counted = np.flatnonzero((ends > ends.max(axis=1, keepdims=True) - NEGLIGIBLE).any(axis=0))
        j, fixed = (part[counted[0] : counted[-1] + 1] for part in (j, fixed))
        in_a, middle = -j * special.digamma(j * a), int(np.argmax(j * z[0] - fixed))
        u, v = j - j[middle], in_a - in_a[middle]
        logs = np.outer(u, z) - (fixed - fixed[middle])[:, None]
        largest = logs.max(axis=0)
        logs -= largest
        powers = np.array([1 + 0 * u, u, v, u * u, u * v, v * v - j * j * special.zeta(2, j * a)])
        total, *sums = powers @ np.exp(logs, out=logs)
        U, V, UU, UV, VV = sums / total
        value = np.log(stride * total) + largest + j[middle] * z - fixed[middle]
        found[:, rows] = value, U + j[middle], V + in_a[middle], UU - U * U, UV - U * V, VV - V * V
    return found


def _groups(log_z: np.ndarray, a: float) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
    """Rows whose bells nearly coincide, the terms that cover them all, and the stride of those."""
    peaks = np.exp((log_z - a * np.log(a)) / (1 + a))
    usable = np.flatnonzero(peaks < 2.0**50)
    keys = (2 * np.sqrt(peaks[usable] * (1 + a)) / GROUP_WIDTH).astype(np.int64)
    order = np.argsort(keys.astype(np.int16) if keys.max(initial=0) < 2**15 else keys, kind="stable")
    for rows in np.split(usable[order], np.flatnonzero(np.diff(keys[order])) + 1) if len(usable) else ():
        low, high = peaks[rows].min(), peaks[rows].max()
        stride = max(np.floor(np.sqrt(low / (1 + a)) / 2), 1.0)
        first = max(np.round(low) - BELOW_PEAK * stride, 1.0)
        yield rows, first + stride * np.arange(TERMS + np.ceil((high - low) / stride)), stride
