"""Assertions that say which promise was broken."""

import dataclasses
import pickle
from collections.abc import Callable, Mapping
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from gam_core import Family, Link, Penalty, Smooth
from gam_core.state import SAVEABLE


class ContractError(AssertionError):
    """A plugin does not do what its protocol promises."""


def expect(holds: object, promise: str) -> None:
    if not holds:
        raise ContractError(f"Broken promise: {promise}.")


def expect_close(
    found: ArrayLike, wanted: ArrayLike, promise: str, tolerance: float = 1e-8, floor: float = 0.0
) -> None:
    """To a `tolerance` relative to the largest wanted value, or to `floor` if that is larger."""
    found, wanted = np.asarray(found, dtype=float), np.asarray(wanted, dtype=float)
    expect(found.shape == wanted.shape, f"{promise} (the shape is {found.shape}, not {wanted.shape})")
    error = np.abs(found - wanted).max(initial=0)
    expect(error <= tolerance * max(np.abs(wanted).max(initial=0), floor), f"{promise} (off by {error:.3g})")


def difference(function: Callable[[float], ArrayLike], step: float = 1e-5) -> np.ndarray:
    """The derivative at zero."""
    return (np.asarray(function(step)) - np.asarray(function(-step))) / (2 * step)


def expect_saveable(value: object) -> None:
    _expect_plain(value)
    expect(
        "<locals>" not in type(value).__qualname__, "its class is at the top of a module, so that it pickles"
    )
    expect(type(pickle.loads(pickle.dumps(value))) is type(value), "it can be pickled")


def _expect_plain(value: object) -> None:
    name = type(value).__name__
    if isinstance(value, Smooth | Family | Link | Penalty) or type(value) in SAVEABLE.values():
        expect(
            getattr(getattr(value, "__dataclass_params__", None), "frozen", False),
            f"{name} is a frozen dataclass",
        )
        inner = [getattr(value, field.name) for field in dataclasses.fields(cast(Any, value))]
    elif isinstance(value, Mapping | tuple | list):
        inner = [*value, *value.values()] if isinstance(value, Mapping) else list(value)
    else:
        plain = value is None or np.isscalar(value) or hasattr(value, "tocsr")
        expect(
            plain or (isinstance(value, np.ndarray) and not value.dtype.hasobject),
            f"fields can be saved, unlike a {name}",
        )
        inner = []
    for item in inner:
        _expect_plain(item)
