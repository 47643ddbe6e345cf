"""The series of `tweedie_series` for JAX, with a fixed number of terms for each row."""

import jax
import jax.numpy as jnp

from gam_core import Array
from gam_families.base.stirling import log_gamma
from gam_families.continuous.tweedie_terms import BELOW_PEAK, TERMS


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
