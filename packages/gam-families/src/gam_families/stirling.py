"""The log-gamma function as Stirling's formula plus a remainder.

Differences of log-gammas at huge arguments then cancel on paper, not in floating point. Every step is
elementary, so derivatives of any order are quick to compile and to run.
"""

import math

import numpy as np

from gam_core import Array, namespace

HALF_LOG_2PI = math.log(2 * math.pi) / 2
SHIFT = 10
SERIES = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)


def remainder(x: Array) -> Array:
    """`log Gamma(x) - (x - 1/2) log x + x - log(2 pi)/2`, for x > 0. Small x is first raised by `SHIFT`."""
    xp = namespace(x)
    small = xp.where(x < SHIFT, x, 1.0)
    z = xp.where(x < SHIFT, x + SHIFT, x)
    square, series = 1 / z / z, 0.0
    for coefficient in reversed(SERIES):
        series = series * square + coefficient
    u = small * (small + 9)  # (x + j)(x + 9 - j) = u + j (9 - j)
    rising = u * (u + 8) * (u + 14) * (u + 18) * (u + 20)
    raised = (small + SHIFT - 0.5) * xp.log(small + SHIFT) - (small - 0.5) * xp.log(small) - SHIFT
    return series / z + xp.where(x < SHIFT, raised - xp.log(rising), 0.0)


def remainder_slopes(x: Array) -> tuple[Array, Array]:
    """The first two derivatives of `remainder` in log x."""
    xp = namespace(x)
    small = xp.where(x < SHIFT, x, 1.0)
    z = xp.where(x < SHIFT, x + SHIFT, x)
    first = sum(-(2 * j + 1) * c * z ** (-2.0 * j - 2) for j, c in enumerate(SERIES))
    second = sum((2 * j + 1) * (2 * j + 2) * c * z ** (-2.0 * j - 3) for j, c in enumerate(SERIES))
    top, steps = small + SHIFT, [1 / (small + j) for j in range(SHIFT)]
    first += xp.where(x < SHIFT, xp.log(top / small) + 0.5 / small - 0.5 / top - sum(steps), 0.0)
    bend = 1 / top - 1 / small + 0.5 / top**2 - 0.5 / small**2 + sum(step**2 for step in steps)
    second += xp.where(x < SHIFT, bend, 0.0)
    return x * first, x * first + x * x * second


def log_gamma(x: Array) -> Array:
    return (x - 0.5) * namespace(x).log(x) - x + HALF_LOG_2PI + remainder(x)


def poisson_saturated(y: Array) -> Array:
    """`y log y - y - log y!`."""
    xp = namespace(y)
    safe = xp.where(y > 0, y, 1.0)
    return xp.where(y > 0, -xp.log(safe) / 2 - HALF_LOG_2PI - remainder(safe), 0.0)


def gamma_saturated(y: Array, shape: Array) -> Array:
    """The gamma log density at its own mean."""
    xp = namespace(y, shape)
    return xp.log(shape) / 2 - HALF_LOG_2PI - remainder(shape) - xp.log(y)


def log_ratio_term(y: Array, mu: Array) -> Array:
    """`y log(y / mu)`, which is zero at y = 0."""
    xp = namespace(y, mu)
    if xp is np:  # a select on unpredictable zeros costs more than the logarithm
        zero = y <= 0
        return y * np.log((y + zero) / (mu + zero))
    return y * xp.log(xp.where(y > 0, y, 1.0) / xp.where(y > 0, mu, 1.0))
