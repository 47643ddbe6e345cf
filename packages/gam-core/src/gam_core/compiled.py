"""Scalar loops compiled by Numba. Importing this module imports Numba, so do it on first use.

A plugin that uses it depends on `gam-core[numba]`.
"""

from collections.abc import Callable
from typing import TypeVar

import numba

F = TypeVar("F", bound=Callable[..., object])


def compile_loop(function: F) -> F:
    """It runs without the GIL and without bounds checks, and is cached on disk if a folder can be written."""
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:
        return numba.njit(function, **options)
