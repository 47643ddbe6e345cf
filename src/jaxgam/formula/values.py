"""The values of expressions: float arrays and factors. What is missing is NaN, or the code -1.

A logical vector is a factor with the levels FALSE and TRUE, which arithmetic turns into 0 and 1.
"""

import math
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from gam_core import Factor
from jaxgam.formula.syntax import format_number

LOGICAL = ("FALSE", "TRUE")


def logical(truth: np.ndarray, missing: Any = False) -> Factor:
    return Factor(np.where(missing, -1, np.asarray(truth, dtype=np.intp)), LOGICAL)


def is_missing(value: Any) -> np.ndarray:
    if isinstance(value, Factor):
        return value.codes < 0
    return np.isnan(value).any(axis=1) if np.ndim(value) == 2 else np.isnan(value)


def as_number(value: Any) -> Any:
    """An array or a scalar of floats. Of factors, only logical ones will do."""
    if isinstance(value, Factor):
        if value.levels != LOGICAL:
            raise TypeError(f"it needs numbers, and got text such as {next(iter(value.levels), '')!r}")
        return np.where(value.codes < 0, np.nan, value.codes)
    if isinstance(value, str) or value is None:
        raise TypeError(f"it needs numbers, and got {value!r}")
    return np.asarray(value, dtype=float)


def label(value: Any) -> str:
    """The name of a level."""
    if isinstance(value, bool | np.bool_):
        return LOGICAL[bool(value)]
    if isinstance(value, float | np.floating):
        whole = math.isfinite(value) and value == int(value) and abs(float(value)) < 1e17
        return str(int(value)) if whole else format_number(float(f"{value:.15g}"))
    return str(value)


def text_order(text: str) -> tuple[Any, ...]:
    """Sorts as R does in an English locale: by letters, then accents, then lower case first."""
    folded = text.casefold()
    if not text.isascii():
        folded = "".join(c for c in unicodedata.normalize("NFD", folded) if not unicodedata.combining(c))
    return folded, text.casefold(), text.swapcase()


def factorize(values: Any) -> Factor:
    """A factor with sorted levels: numbers by size, and text as R sorts it."""
    codes, distinct = pd.factorize(values)
    distinct = np.asarray(distinct)
    labels = [label(value) for value in distinct.tolist()]
    if distinct.dtype.kind in "iufb":
        ordered = [labels[i] for i in np.argsort(distinct)]
    else:
        ordered = sorted(labels, key=text_order)
    levels = tuple(dict.fromkeys(ordered))
    return Factor(Factor(codes, tuple(labels)).codes_in(levels), levels)


def as_factor(value: Any) -> Factor:
    if isinstance(value, Factor):
        return value
    if np.ndim(value) != 1:
        raise TypeError("a factor needs one value a row")
    return factorize(value)


def drop_unused(factor: Factor) -> Factor:
    used = np.bincount(factor.codes + 1, minlength=len(factor.levels) + 1)[1:] > 0
    if used.all():
        return factor
    levels = tuple(level for level, keep in zip(factor.levels, used) if keep)
    return Factor(np.append(np.cumsum(used) - 1, -1)[factor.codes], levels, factor.ordered)


def align(factor: Factor, levels: tuple[str, ...], ordered: bool) -> Factor:
    """`factor` on known `levels`, matched by label. Any other level that occurs is appended to them."""
    if factor.levels == levels:
        return Factor(factor.codes, levels, ordered)
    factor = drop_unused(factor)
    place = pd.Index(levels, dtype=object).get_indexer(pd.Index(factor.levels, dtype=object))
    strangers = np.flatnonzero(place < 0)
    if len(strangers):
        meanings = _by_meaning(levels)
        place[strangers] = [meanings.get(_meaning(factor.levels[j]), -1) for j in strangers]
        strangers = np.flatnonzero(place < 0)
        place[strangers] = len(levels) + np.arange(len(strangers))
        levels = levels + tuple(factor.levels[j] for j in strangers)
    return Factor(np.append(place, -1)[factor.codes], levels, ordered)


def _by_meaning(levels: Sequence[str]) -> dict[Any, int]:
    """Where each level stands, by what it means. If two mean the same, as 1 and 01 do, neither is matched."""
    found: dict[Any, int] = {}
    for i, level in enumerate(levels):
        key = _meaning(level)
        found[key] = -1 if key in found else i
    return found


def _meaning(text: str) -> Any:
    """What a label has in common with its spelling in another type: 1.0 and 1, or True and TRUE."""
    try:
        return int(text) if text.isdecimal() else float(text)
    except ValueError:
        return {"true": 1, "false": 0}.get(text.lower(), unicodedata.normalize("NFC", text))
