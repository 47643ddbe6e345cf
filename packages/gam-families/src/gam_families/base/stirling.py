"""The log-gamma function as Stirling's formula plus a remainder.

Differences of log-gammas at huge arguments then cancel on paper, not in floating point. On NumPy every
derivative is in closed form. JAX differentiates the elementary steps of `remainder`, which tests those.
"""

import math
from collections.abc import Iterator

import numpy as np

from gam_core import Array, namespace
from gam_core.arrays import is_numpy, special
from gam_core.derivatives.traced import Traced, with_derivatives

HALF_LOG_2PI = math.log(2 * math.pi) / 2
SHIFT = 10
SERIES = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)


_POWERS = np.array(
    [[(-1) ** k * c * math.perm(2 * j + k, k) for j, c in enumerate(SERIES)] for k in range(5)]
)
_PAIRS = np.array([[0.0], [8.0], [14.0], [18.0], [20.0]])  # (x + j)(x + 9 - j) = x (x + 9) + j (9 - j)


def expand_remainder(x: np.ndarray, order: int) -> np.ndarray:
    """`x^k` times the k-th derivative of `remainder`, in row k, up to the fourth. For a NumPy vector.

    With R for `remainder` and s for `SHIFT`,

        R(x) = R(x + s) + (x + s - 1/2) log(x + s) - (x - 1/2) log x - s - sum over j < s of log(x + j)
    """
    small = np.flatnonzero(x < SHIFT)
    odd = np.empty((len(SERIES), len(x)))
    odd[0] = x
    odd[0, small] += SHIFT
    square = np.square(np.reciprocal(odd[0], out=odd[0]))
    for j in range(1, len(odd)):
        np.multiply(odd[j - 1], square, out=odd[j])
    found = _POWERS[: order + 1].dot(odd)
    if len(small):
        for row, lowered in zip(found, _lowered(x[small], found.take(small, axis=1))):
            row[small] = lowered
    return found


def _lowered(x: np.ndarray, raised: np.ndarray) -> Iterator[np.ndarray]:
    """The rows of `expand_remainder` at x, from those at `x + SHIFT`."""
    top, pairs = x + SHIFT, x * (x + 9) + _PAIRS
    log_top, log_x = np.log(top), np.log(x)
    yield raised[0] + (top - 0.5) * log_top - (x - 0.5) * log_x - SHIFT - np.log(np.multiply.reduce(pairs))
    r, slope, q = x / top, 2 * x + 9, x / pairs
    first = np.add.reduce(q)
    yield r * (raised[1] - 0.5) + x * (log_top - log_x) + 0.5 - slope * first
    squares, r2 = q * q, r * r
    second = slope * np.add.reduce(squares)
    yield r2 * (raised[2] + 0.5) + x * (r - 1 - 2 * first) - 0.5 + slope * second
    third = slope * slope * np.add.reduce(squares * q)
    yield r2 * r * (raised[3] - 1) + x * (1 - r2 + 6 * second) + 1 - 2 * slope * third
    fourth = 6 * slope**4 * np.add.reduce(squares * squares) + 12 * x * x * np.add.reduce(squares)
    yield r2 * r2 * (raised[4] + 3) + x * (2 * r2 * r - 2 - 24 * third) - 3 + fourth


def _remainder_derivative(order: float, x: np.ndarray) -> np.ndarray:
    scaled = expand_remainder(np.ravel(x), int(order))[int(order)].reshape(np.shape(x))
    for _ in range(int(order)):
        scaled = scaled / x
    return scaled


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
    u = small * (small + 9)
    rising = u * (u + 8) * (u + 14) * (u + 18) * (u + 20)
    raised = (small + SHIFT - 0.5) * xp.log(small + SHIFT) - (small - 0.5) * xp.log(small) - SHIFT
    return series / z + xp.where(x < SHIFT, raised - xp.log(rising), 0.0)


def remainder_slopes(x: Array) -> tuple[Array, Array]:
    """The first two derivatives of `remainder` in log x, for a vector."""
    if is_numpy(x):
        _, first, second = expand_remainder(x, 2)
        return first, first + second
    import jax

    return jax.jvp(lambda x: jax.jvp(remainder, (x,), (x,))[1], (x,), (x,))


def log_gamma(x: Array) -> Array:
    return (x - 0.5) * namespace(x).log(x) - x + HALF_LOG_2PI + remainder(x)


def log_rising(x: Array, k: Array) -> Array:
    """`log(Gamma(x + k) / (Gamma(x) x^k))`, which falls to 0 as x grows."""
    return (x + k - 0.5) * namespace(x, k).log1p(k / x) - k + (remainder(x + k) - remainder(x))


def trigamma(x: Array) -> Array:
    if not is_numpy(x):
        return special(x).polygamma(1, x)
    return (1 + (0.5 + expand_remainder(x, 2)[2]) / x) / x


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
