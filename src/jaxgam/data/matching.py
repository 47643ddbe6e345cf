"""Matching what the user names to what the data has: rows by their labels, and a file's columns in any
case."""

from collections import Counter
from collections.abc import Collection, Container, Iterable
from typing import Any

import pandas as pd

from gam_core.errors import note, warn


def by_label(given: Any, index: pd.Index | None, name: str) -> Any:
    """A pandas object with the labels of `index` in another order, put in that order. Anything else as it
    is."""
    if index is None or not isinstance(given, pd.Series | pd.DataFrame):
        return given
    own = given.index
    if len(own) != len(index) or own.nlevels != index.nlevels or own.equals(index):
        return given
    if not own.is_unique or not index.is_unique:
        if own.isin(index).all() and index.isin(own).all():
            warn(
                f"{name} has the data's row labels in another order, but some repeat, so it was used by "
                "position. Make it a column of the data before sorting."
            )
        return given
    places = own.get_indexer(index)
    if (places < 0).any():
        return given
    note(f"{name} was matched to the rows of the data by its index, which is in another order.")
    return given.iloc[places]


def respellings(names: Collection[str], wanted: Collection[str], report: bool = False) -> dict[str, str]:
    """For each of `names` that alone differs from an absent `wanted` name only in letter case: that name."""
    absent = set(wanted) - set(names)
    if not absent:
        return {}
    counts = Counter(name.casefold() for name in [*names, *absent])
    by_case = {name.casefold(): name for name in absent if counts[name.casefold()] == 2}
    found = {
        name: by_case[name.casefold()] for name in names if name.casefold() in by_case and name not in wanted
    }
    if found:
        pairs = ", ".join(f"{theirs!r} for {ours!r}" for theirs, ours in found.items())
        (warn if report else note)(
            f"The file's names differ only in letter case, so these were used: {pairs}."
        )
    return found


class AnyCase(Container[str]):
    """Some names, in any letter case."""

    def __init__(self, names: Iterable[str]) -> None:
        self._folded = {name.casefold() for name in names}

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and name.casefold() in self._folded
