"""Checks of a response and of a family's arguments."""

from numbers import Real

import numpy as np

from gam_core import Covariate, Factor, InputError


def require(valid: np.ndarray, y: np.ndarray, family: str, needs: str, remedy: str = "") -> None:
    """Refuse the response unless every row is `valid`."""
    if not valid.all():
        raise InputError(
            f"The {family} family needs {needs}, and {(~valid).sum():,} value(s) are not, "
            f"such as {y[~valid][0]:g}. {remedy or 'Correct them, or choose another family.'}"
        )


def require_counts(y: np.ndarray, family: str) -> None:
    require((y >= 0) & (y == np.round(y)), y, family, "whole numbers from 0")


def class_codes(response: Covariate, first: int, count: int, family: str) -> np.ndarray:
    """A factor or whole numbers, as `count` classes that are numbered from `first`."""
    if isinstance(response, Factor):
        if len(response.levels) != count:
            raise InputError(
                f"The {family} family was given {count} classes, "
                f"and the response has {len(response.levels)} levels."
            )
        return response.codes + float(first)
    if response.ndim != 1:
        raise InputError(f"The {family} family needs one column of classes.")
    require(
        np.isin(response, np.arange(first, first + count)),
        response,
        family,
        f"whole numbers from {first} to {first + count - 1}",
    )
    return response


def require_every_class(
    y: np.ndarray, weights: np.ndarray, count: int, family: str, first: int = 0
) -> np.ndarray:
    """The share of each class."""
    totals = np.bincount(y.astype(int) - first, weights, count)
    if not totals.all():
        raise InputError(
            f"No row has class {np.argmin(totals) + first}, so the {family} family cannot estimate it. "
            "Merge or renumber the classes."
        )
    return totals / totals.sum()


def number(value: object, name: str, family: str, lower: float = -np.inf, upper: float = np.inf) -> float:
    """An argument that must lie strictly between two bounds."""
    if isinstance(value, bool) or not isinstance(value, Real) or not lower < float(value) < upper:
        raise InputError(
            f"The {family} family needs {name} to be a number between {lower:g} and {upper:g}, not {value!r}."
        )
    return float(value)


def whole(value: object, name: str, family: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or not least <= value <= 1000:
        raise InputError(
            f"The {family} family needs {name}, a whole number from {least} to 1,000; it got {value!r}."
        )
    return int(value)
