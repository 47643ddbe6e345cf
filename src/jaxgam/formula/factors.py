"""The functions of a formula that make factors, or read them."""

from functools import reduce
from typing import cast

import numpy as np

from gam_core import Factor
from jaxgam.formula.memory import Memory
from jaxgam.formula.operators import words
from jaxgam.values.levels import LOGICAL, align, drop_unused, text_order
from jaxgam.values.vectors import (
    Identifiers,
    Text,
    Time,
    as_factor,
    as_number,
    is_missing,
    on_levels,
    read_numbers,
)

MAX_INTERVALS = 10_000


def level_numbers(x: object) -> np.ndarray:
    """R's rule: a factor gives the position of its level."""
    if isinstance(x, Factor) and x.levels != LOGICAL:
        return np.where(x.codes < 0, np.nan, x.codes + 1.0)
    return as_number(x)


def numbers(memory: Memory, x: object) -> "np.ndarray | Identifiers":
    """`as.numeric`: the numbers that text spells, but the positions of a factor's levels."""
    if isinstance(x, str):
        return np.array(float(x))
    if isinstance(x, Text) and x.levels != LOGICAL:
        found = read_numbers(x)
        if not memory and is_missing(found).all() and not is_missing(x).all():
            raise ValueError(
                f"{x.levels[0]!r} is no number. For the positions of levels, put factor() inside"
            )
        memory["read"] = True
        return found
    if isinstance(x, Factor):
        _refuse_unseen(memory, x)
    return level_numbers(x)


def _refuse_unseen(memory: Memory, x: Factor) -> None:
    known = memory.setdefault("n_levels", len(x.levels))
    if (x.codes >= known).any():
        raise ValueError(f"the fit did not see the level {x.levels[x.codes.max()]!r}")


def as_character(x: object) -> Text:
    factor = as_factor(x)
    return Text.of(align(factor, tuple(sorted(factor.levels, key=text_order)), False))


def dummy(memory: Memory, f: object, levelsToKeep: object = None) -> np.ndarray:
    """lme4's indicators of some levels, by default of all but the first."""
    f = factor(memory, f)
    _refuse_unseen(memory, f)
    memory.setdefault("columns", f.levels[1:] if levelsToKeep is None else words(levelsToKeep))
    kept = memory["columns"]
    for name in kept:
        if name not in memory["levels"]:
            raise ValueError(f"{name!r} is not a level")
    columns = np.where(is_missing(f)[:, None], np.nan, f.codes[:, None] == list(map(f.levels.index, kept)))
    return columns[:, 0] if len(kept) == 1 else columns


def relevel(x: object, ref: str | float) -> Factor:
    if not isinstance(x, Factor) or x.ordered:
        raise TypeError("it needs an unordered factor")
    first = x.levels[int(ref) - 1] if not isinstance(ref, str) and 1 <= ref <= len(x.levels) else ref
    if first not in x.levels:
        raise ValueError(f"{ref!r} is not a level")
    levels = (first, *(level for level in x.levels if level != first))
    return Factor(x.codes_in(levels), levels)


def interaction(*parts: object, sep: str = ".", drop: bool = True) -> Factor:
    """The combinations of levels that occur, with the first factor varying fastest."""

    def combine(fast: Factor, slow: Factor) -> Factor:
        size = len(fast.levels)
        keys = np.where(
            is_missing(fast) | is_missing(slow), -1, fast.codes + size * slow.codes.astype(np.int64)
        )
        distinct, codes = np.unique(np.append(keys, -1), return_inverse=True)
        levels = tuple(
            f"{fast.levels[key % size]}{sep}{slow.levels[key // size]}" for key in distinct[1:].tolist()
        )
        if len(set(levels)) < len(levels):
            raise ValueError(f"two combinations have the same label, because levels contain {sep!r}")
        return Factor(codes[:-1] - 1, levels)

    return reduce(combine, map(as_factor, parts))


def factor(
    memory: Memory, x: object, levels: object = None, labels: object = None, ordered: object = None
) -> Factor:
    is_ordered = getattr(x, "ordered", False) if ordered is None else bool(ordered)
    if "levels" not in memory and levels is None:
        x = drop_unused(as_factor(x))
        memory["levels"] = x.levels
    elif "levels" not in memory:
        memory["levels"] = words(levels)
    known = memory["levels"]
    found = on_levels(x, known, is_ordered)
    if levels is not None:
        found = Factor(np.where(found.codes < len(known), found.codes, -1), known, is_ordered)
    if labels is None:
        return found
    names = words(labels)
    if len(names) != len(known) or len(set(names)) < len(names):
        raise ValueError(f"it needs {len(known)} different labels")
    return Factor(found.codes, names + found.levels[len(known) :], is_ordered)


def cut(
    memory: Memory,
    x: object,
    breaks: object,
    labels: object = None,
    include_lowest: bool = False,
    right: bool | None = None,
    dig_lab: int = 3,
    ordered_result: bool = False,
) -> Factor | np.ndarray:
    """As in R, intervals of dates are closed on the left, and are named for their first day."""
    values, of_dates = as_number(x), isinstance(x, Time) and x.kind == "date"
    right = not of_dates if right is None else right
    if "edges" not in memory:
        memory["edges"] = _edges(values, np.sort(np.ravel(as_number(breaks))))
    edges = memory["edges"]
    codes = np.searchsorted(edges, values, "left" if right else "right") - 1
    if include_lowest:
        codes = np.where(values == edges[0 if right else -1], 0 if right else len(edges) - 2, codes)
    codes = np.where(np.isnan(values) | (codes >= len(edges) - 1), -1, codes)
    if labels is False:
        return np.where(codes < 0, np.nan, codes + 1.0)
    if labels is not None:
        names = words(labels)
    elif of_dates:
        names = words(Time(np.ceil(edges[:-1]), "date", cast(Time, x).unit))
    else:
        names = _interval_names(edges, right, include_lowest, int(dig_lab))
    if len(set(names)) != len(edges) - 1:
        raise ValueError(f"it needs {len(edges) - 1} different labels")
    return Factor(codes, names, bool(ordered_result))


def _edges(x: np.ndarray, breaks: np.ndarray) -> np.ndarray:
    if len(breaks) > 1:
        return breaks
    if not 2 <= breaks[0] <= MAX_INTERVALS:
        raise ValueError(f"it needs from 2 to {MAX_INTERVALS:,} intervals")
    low, high = np.nanmin(x), np.nanmax(x)
    edges = np.linspace(low, high, int(breaks[0]) + 1)
    edges[[0, -1]] += np.array([-1, 1]) * (high - low) / 1000
    return edges


def _interval_names(edges: np.ndarray, right: bool, closed: bool, digits: int) -> tuple[str, ...]:
    """With the fewest digits, from `digits`, that tell the edges apart."""
    spellings = ([f"{v:.{d}g}".replace("inf", "Inf") for v in edges] for d in range(digits, 16))
    ends = next((found for found in spellings if len(set(found)) == len(edges)), None)
    if ends is None:
        raise ValueError("its breaks are not distinct")
    names = [f"({a},{b}]" if right else f"[{a},{b})" for a, b in zip(ends, ends[1:])]
    if closed and right:
        names[0] = "[" + names[0][1:]
    elif closed:
        names[-1] = names[-1][:-1] + "]"
    return tuple(names)
