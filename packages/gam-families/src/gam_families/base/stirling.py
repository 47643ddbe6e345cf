"""The log-gamma function as Stirling's formula plus a remainder.

Differences of log-gammas at huge arguments then cancel on paper, not in floating point. Every derivative of
the remainder is in closed form, on NumPy and for JAX, whose own would take many seconds to compile.
"""

import math
from collections.abc import Callable, Iterator
from functools import cache, reduce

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
    return _on_numpy(x) if is_numpy(x) or isinstance(x, Traced) else _for_jax(0)(x)


@cache
def _for_jax(order: int) -> Callable[[Array], Array]:
    """One derivative of `remainder`, by the formula of `expand_remainder`. Its own derivative is the next."""
    import jax
    import jax.numpy as jnp

    def of_log(u: Array, k: int) -> Array:
        return jnp.log(u) if k == 0 else -math.factorial(k - 1) * (-1 / u) ** k

    def of_stirling(u: Array) -> Array:
        """That of `(u - 1/2) log u`."""
        return (u - 0.5) * of_log(u, order) + (order * of_log(u, order - 1) if order else 0.0)

    @jax.custom_jvp
    def derivative(x: Array) -> Array:
        small, z = jnp.where(x < SHIFT, x, 1.0), jnp.where(x < SHIFT, x + SHIFT, x)
        coefficients = [(-1) ** order * c * math.perm(2 * j + order, order) for j, c in enumerate(SERIES)]
        series = reduce(lambda total, c: total / z / z + c, reversed(coefficients)) * (1 / z) ** (order + 1)
        steps = of_log(small[..., None] + np.arange(SHIFT), order).sum(axis=-1)
        lowered = of_stirling(small + SHIFT) - of_stirling(small) - SHIFT * (order == 0) - steps
        return series + jnp.where(x < SHIFT, lowered, 0.0)

    compiled = jax.jit(derivative)
    derivative.defjvp(lambda x, dx: (compiled(x[0]), _for_jax(order + 1)(x[0]) * dx[0]))
    return compiled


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
