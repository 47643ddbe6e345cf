"""JAX as jaxgam runs it: in float64, and without touching the user's settings."""

from contextlib import AbstractContextManager

import jax


def scope() -> AbstractContextManager[object]:
    """Float64, on this thread alone."""
    return jax.enable_x64(True)
