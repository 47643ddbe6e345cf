"""The series in the Tweedie density (Dunn and Smyth 2005, Statistics and Computing 15).

    W = sum over j >= 1 of z^j / (j! Gamma(j a)),      a = (2 - p) / (p - 1)

The terms form a bell about `j = y^(2-p) / ((2-p) phi)`, of variance `j (p-1)`. A wide bell is summed at
every h-th term: with h at most half its standard deviation, that is exact to rounding, so a fixed
number of terms serves any y, p and phi.
"""

import jax
import jax.numpy as jnp

from gam_core import Array
from gam_families.stirling import log_gamma

TERMS = 80
BELOW_PEAK = 35


def _terms(log_z: Array, a: Array) -> tuple[Array, Array]:
    """The indexes j, and the logs of their terms times the stride."""
    peak = jax.lax.stop_gradient(jnp.exp((log_z - a * jnp.log(a)) / (1 + a)))
    stride = jax.lax.stop_gradient(jnp.maximum(jnp.floor(jnp.sqrt(peak / (1 + a)) / 2), 1))
    j = jnp.maximum(jnp.round(peak) - BELOW_PEAK * stride, 1) + stride * jnp.arange(TERMS)[:, None]
    return j, j * log_z - log_gamma(j + 1) - log_gamma(j * a) + jnp.log(stride)


@jax.custom_jvp
def log_series(log_z: Array, a: Array) -> Array:
    """`log W` for a vector `log_z`."""
    return jax.nn.logsumexp(_terms(log_z, a)[1], axis=0)


@log_series.defjvp
def _log_series_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """A mean over the terms. The rule is itself differentiable, which gives every higher order."""
    (_, logs), (_, slopes) = jax.jvp(_terms, primals, tangents)
    total = jax.nn.logsumexp(logs, axis=0)
    return total, (jax.nn.softmax(logs, axis=0) * slopes).sum(axis=0)


def saturated(y: Array, power: Array, log_scale: Array) -> Array:
    """The log density at `mu = y`."""
    log_y, a = jnp.log(jnp.where(y > 0, y, 1.0)), jnp.asarray((2 - power) / (power - 1))
    log_z = a * (log_y - jnp.log(power - 1)) - (1 + a) * log_scale - jnp.log(2 - power)
    exponent = jnp.exp((2 - power) * log_y - log_scale) / ((1 - power) * (2 - power))
    return jnp.where(y > 0, log_series(log_z, a) - log_y + exponent, 0.0)
