"""The log-gamma function as Stirling's formula plus a remainder.

Differences of log-gammas at huge arguments then cancel on paper, not in floating point. On NumPy every
derivative is in closed form. JAX differentiates the elementary steps of `remainder`, which tests those.
"""

import math
from functools import cache

import numpy as np

from gam_core import Array, namespace
from gam_core.arrays import is_numpy
from gam_core.derivatives.traced import Traced, with_derivatives

HALF_LOG_2PI = math.log(2 * math.pi) / 2
SHIFT = 10
SERIES = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)


def _remainder_derivative(order: float, x: np.ndarray) -> np.ndarray:
    """On NumPy. With R for `remainder` and s for `SHIFT`,

    R(x) = R(x + s) + (x + s - 1/2) log(x + s) - (x - 1/2) log x - s - sum over j < s of log(x + j)
    """
    k, shape, x = int(order), np.shape(x), np.ravel(x).astype(float)
    small = np.flatnonzero(x < SHIFT)
    low, inverse = x[small], x
    inverse[small] += SHIFT
    np.reciprocal(inverse, out=inverse)
    square, (*terms, last) = inverse * inverse, _series(k)
    total = np.full(len(x), last)
    for coefficient in reversed(terms):
        total *= square
        total += coefficient
    for _ in range(k + 1):
        total *= inverse
    if len(small):
        total[small] += _lowering(k, low)
    return total.reshape(shape)


@cache
def _series(k: int) -> tuple[float, ...]:
    return tuple((-1) ** k * c * math.perm(2 * j + k, k) for j, c in enumerate(SERIES))


def _lowering(k: int, x: np.ndarray) -> np.ndarray:
    """The k-th derivative of `R(x) - R(x + SHIFT)`."""
    top = x + SHIFT
    if not k:
        u = x * (x + 9)
        rising = u * (u + 8) * (u + 14) * (u + 18) * (u + 20)
        return (top - 0.5) * np.log(top) - (x - 0.5) * np.log(x) - SHIFT - np.log(rising)
    inverses = np.reciprocal(x + np.arange(SHIFT + 1.0)[:, None])
    lower, powers = inverses[[0, -1]], inverses
    for _ in range(k - 1):
        lower, powers = powers[[0, -1]], powers * inverses
    logs = (-1) ** k * math.factorial(k - 1) * (_TRAPEZOID @ powers)
    return logs + (np.log(top / x) if k == 1 else (-1) ** k * math.factorial(k - 2) * (lower[1] - lower[0]))


_TRAPEZOID = np.array([0.5, *[1.0] * (SHIFT - 1), 0.5])
_on_numpy = with_derivatives(_remainder_derivative)


def remainder(x: Array) -> Array:
    """`log Gamma(x) - (x - 1/2) log x + x - log(2 pi)/2`, for x > 0. Small x is first raised by `SHIFT`."""
    if is_numpy(x) or isinstance(x, Traced):
        return _on_numpy(x)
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
    steepness = 1 / top - 1 / small + 0.5 / top**2 - 0.5 / small**2 + sum(step**2 for step in steps)
    second += xp.where(x < SHIFT, steepness, 0.0)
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
