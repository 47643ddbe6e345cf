"""Pieces of one table put together, with the types and levels that the table has when it is held whole."""

from collections.abc import Sequence

import pandas as pd

from gam_core import InputError, warn
from jaxgam.values.levels import StatedOrder
from jaxgam.values.vectors import EXACT_BELOW


class Joiner:
    """`note` every piece, even one of which no row is kept. Then `join` any of their rows."""

    def __init__(self) -> None:
        self._orders: dict[str, StatedOrder] = {}

    def note(self, frame: pd.DataFrame) -> None:
        for name, dtype in frame.dtypes.items():
            if isinstance(dtype, pd.CategoricalDtype):
                self._orders.setdefault(name, StatedOrder()).add(dtype)

    def merge(self, other: "Joiner") -> None:
        for name, order in other._orders.items():
            self._orders.setdefault(name, StatedOrder()).merge(order)

    def join(self, frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
        columns = {name: self.column(name, [frame[name] for frame in frames]) for name in frames[0]}
        return pd.DataFrame(columns, index=pd.RangeIndex(sum(map(len, frames))), copy=False)

    def column(self, name: str, parts: Sequence[pd.Series]) -> pd.Series:
        if name not in self._orders:
            return stack(parts).reset_index(drop=True)
        order = self._orders[name]
        present = {value for part in parts for value in part.dropna().unique().tolist()}
        categories, settled = order.categories(present)
        if not settled and order.ordered:
            raise InputError(
                f"The column {name!r} is ordered, and its files do not agree on one order. "
                "Write each with the whole list of categories."
            )
        if not settled:
            warn(f"The files list the categories of {name!r} in different orders, so they were sorted.")
        index = pd.Index(categories)
        codes = [
            part.cat.set_categories(index).cat.codes
            if isinstance(part.dtype, pd.CategoricalDtype)
            else pd.Series(index.get_indexer(part))
            for part in parts
        ]
        return pd.Series(pd.Categorical.from_codes(pd.concat(codes), index, order.ordered))


def join_frames(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    joiner = Joiner()
    for frame in frames:
        joiner.note(frame)
    return joiner.join(frames)


def stack(parts: Sequence[pd.Series]) -> pd.Series:
    """One after another. Where types differ, large integers do not become floats."""
    parts = [part for part in parts if len(part)] or parts[:1]
    known = next((part for part in parts if part.notna().any()), parts[0])
    if known.dtype.kind not in "iub":  # a piece with no value has no type of its own
        parts = [part if part.notna().any() else known[:0].reindex(part.index) for part in parts]
    if any(part.dtype != parts[0].dtype for part in parts) and any(
        part.dtype.kind in "iu" and (part.abs() >= EXACT_BELOW).any() for part in parts
    ):
        parts = [part.astype(object) for part in parts]
    return pd.concat(parts)
