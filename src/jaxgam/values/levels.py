"""The names and the order of a factor's levels. This is the only place that decides either.

An order counts only if the user stated it. Otherwise numbers sort by size and text as R sorts it, so that
neither the container, nor the order of rows or files, can change a reference level or a sign.
"""

import heapq
import math
import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from decimal import Decimal
from itertools import compress
from numbers import Real
from typing import Any, cast

import numpy as np
import pandas as pd

from gam_core import Factor, scratch
from gam_core.lazy import cached_property

LOGICAL = ("FALSE", "TRUE")
MANY_LEVELS = 2000
"""From here on, it pays to keep Python from visiting each level in each block."""


class Digits(str):
    """A whole number as a file spells it, where that spelling may be an identifier's."""

    __slots__ = ()


def is_padded(text: str) -> bool:
    """Whether it is a whole number with a leading zero."""
    return len(text) > 1 and text[0] == "0" and text.isdecimal()


def format_number(value: float) -> str:
    """A number as R prints it: the shorter of the fixed and the scientific form."""
    if not math.isfinite(value):
        return "NA" if math.isnan(value) else "Inf" if value > 0 else "-Inf"
    fixed = np.format_float_positional(value + 0.0, trim="-")
    scientific = np.format_float_scientific(value, trim="-", exp_digits=2)
    return fixed if len(fixed) <= len(scientific) else scientific


def label(value: object) -> str:
    """The name of a level."""
    if isinstance(value, bool | np.bool_):
        return LOGICAL[bool(value)]
    if isinstance(value, Decimal):
        value = int(value) if value.is_finite() and value == int(value) else float(value)
    if isinstance(value, float | np.floating):
        whole = math.isfinite(value) and value == int(value)
        return str(int(value)) if whole else format_number(float(f"{value:.15g}"))
    return str(value)


def text_order(text: str) -> tuple[str, str, str]:
    """Sorts as R does in an English locale: by letters, then accents, then lower case first."""
    folded = text.casefold()
    if not text.isascii():
        folded = "".join(c for c in unicodedata.normalize("NFD", folded) if not unicodedata.combining(c))
    return folded, text.casefold(), text.swapcase()


def in_order(distinct: Iterable[Any]) -> list[Any]:
    """Values in the order of their levels, where none was stated. A leading zero makes them all text."""
    values = list(distinct)
    if all(isinstance(v, Real | Decimal) or (isinstance(v, Digits) and not is_padded(v)) for v in values):
        return sorted(values, key=lambda value: int(value) if isinstance(value, Digits) else value)
    return sorted(values, key=lambda value: text_order(label(value)))


def factorize(values: Any) -> Factor:
    """A factor whose order nobody stated."""
    codes, distinct = pd.factorize(values)
    if len(distinct) > MANY_LEVELS and (found := _quickly_sorted(distinct)):
        return Factor(np.append(np.argsort(found[0]), -1)[codes], found[1])
    distinct = np.asarray(distinct)
    labels = [label(value) for value in distinct.tolist()]
    if distinct.dtype.kind in "iufb":
        ordered = [labels[i] for i in np.argsort(distinct)]
    else:
        ordered = [label(value) for value in in_order(distinct.tolist())]
    levels = tuple(dict.fromkeys(ordered))
    return Factor(Factor(codes, tuple(labels)).codes_in(levels), levels)


def _quickly_sorted(distinct: Any) -> tuple[np.ndarray, tuple[str, ...]] | None:
    """The order and the sorted labels of whole numbers or of ASCII text, as `in_order` has them."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if distinct.dtype.kind in "iuf":
        order = np.argsort(distinct := np.asarray(distinct))
        whole = (
            distinct.dtype.kind != "f"
            or ((distinct == np.round(distinct)) & (np.abs(distinct) < 2**62)).all()
        )
        values = distinct.astype(np.int64) if whole and distinct.dtype.kind == "f" else distinct
        return (order, tuple(map(str, values[order].tolist()))) if whole else None
    if not isinstance(distinct.dtype, pd.StringDtype):
        return None
    text = pa.array(distinct)
    if not pc.all(pc.string_is_ascii(text)).as_py():
        return None
    keys = pa.table({"letters": pc.ascii_lower(text), "case": pc.ascii_swapcase(text)})
    order = pc.sort_indices(keys, [(name, "ascending") for name in keys.column_names]).to_numpy()
    return order, tuple(text.take(order).to_numpy(zero_copy_only=False))


def codes_among(values: Any, levels: tuple[str, ...]) -> np.ndarray | None:
    """The codes of a series of text or an array of floats, if each value is missing or exactly a level.

    It is a short cut to `align`, for long columns of many levels. None says to take the long way.
    """
    if min(len(levels), len(values)) <= MANY_LEVELS:
        return None
    known = cast(_Lookup | None, scratch.kept(levels))
    if known is None:
        scratch.keep(levels, known := _Lookup(levels))
    if isinstance(values, np.ndarray):
        codes = known.numbers.get_indexer(values) if values.dtype == float and values.ndim == 1 else None
    elif isinstance(values.dtype, pd.StringDtype):
        codes = known.labels.get_indexer(pd.Index(values.to_numpy(object), dtype=object))
    elif isinstance(values.dtype, pd.CategoricalDtype) and isinstance(
        values.cat.categories.dtype, pd.StringDtype
    ):
        own, used = pd.factorize(values.array.codes)
        labels = pd.Index(values.cat.categories.take(used).to_numpy(object), dtype=object)
        codes = np.where(used < 0, -1, known.labels.get_indexer(labels))[own]
    else:
        return None
    return codes if codes is not None and np.array_equal(codes < 0, pd.isna(values)) else None


class _Lookup:
    def __init__(self, levels: tuple[str, ...]) -> None:
        self._levels = levels

    @cached_property
    def labels(self) -> pd.Index:
        return pd.Index(self._levels, dtype=object)

    @cached_property
    def numbers(self) -> pd.Index:
        """Empty, unless every level is a whole number that a float holds and `label` spells so."""
        try:
            whole = [*map(int, self._levels)]
        except ValueError:
            whole = []
        exact = whole and max(map(abs, whole)) < 2**53 and tuple(map(str, whole)) == self._levels
        return pd.Index(whole if exact else [], dtype=float)


class StatedOrder:
    """What the pieces of one column, such as its files, each say of the order of its categories."""

    def __init__(self) -> None:
        self.ordered = False
        self._values: set[Hashable] = set()
        self._steps: set[tuple[Hashable, Hashable]] = set()
        self._last = pd.Index([])

    def add(self, dtype: pd.CategoricalDtype) -> None:
        self.ordered |= bool(dtype.ordered)
        if not dtype.categories.equals(self._last):
            self._last, values = dtype.categories, dtype.categories.tolist()
            self._values.update(values)
            self._steps.update(zip(values, values[1:]))

    def merge(self, other: "StatedOrder") -> None:
        self.ordered |= other.ordered
        self._values |= other._values
        self._steps |= other._steps

    def categories(self, present: Iterable[Hashable]) -> tuple[list[Hashable], bool]:
        """The order that contradicts no piece, with ties sorted; and whether there is such an order.

        If there is none, they are sorted. Ties in an ordered factor do not count as settled, unless the
        result is the sorted order.
        """
        plain = in_order(self._values.union(present))
        rank = {value: j for j, value in enumerate(plain)}
        later: list[list[int]] = [[] for _ in plain]
        waiting = [0] * len(plain)
        for first, second in self._steps:
            later[rank[first]].append(rank[second])
            waiting[rank[second]] += 1
        ready, found, tied = [j for j, count in enumerate(waiting) if not count], [], False
        while ready:
            tied |= len(ready) > 1
            found.append(heapq.heappop(ready))
            for j in later[found[-1]]:
                waiting[j] -= 1
                if not waiting[j]:
                    heapq.heappush(ready, j)
        if len(found) < len(plain) or (self.ordered and tied and found != sorted(found)):
            return plain, False
        return [plain[j] for j in found], True


def drop_unused(factor: Factor) -> Factor:
    used = np.bincount(factor.codes.ravel() + 1, minlength=len(factor.levels) + 1)[1:] > 0
    if used.all():
        return factor
    levels = tuple(compress(factor.levels, used.tolist()))
    return Factor(np.append(np.cumsum(used) - 1, -1)[factor.codes], levels, factor.ordered)


def align(factor: Factor, levels: tuple[str, ...], ordered: bool, from_numbers: bool = False) -> Factor:
    """`factor` on known `levels`, matched by label. Any other level that occurs is appended to them.

    7 and 007 are one level only if the factor was made `from_numbers`, which cannot keep their zeros.
    """
    if factor.levels == levels:
        return Factor(factor.codes, levels, ordered)
    factor = drop_unused(factor)
    place = pd.Index(levels, dtype=object).get_indexer(pd.Index(factor.levels, dtype=object))
    strangers = np.flatnonzero(place < 0)
    if len(strangers):
        meanings = _by_meaning(levels, from_numbers)
        place[strangers] = [meanings.get(_meaning(factor.levels[j], from_numbers), -1) for j in strangers]
        strangers = np.flatnonzero(place < 0)
        place[strangers] = len(levels) + np.arange(len(strangers))
        levels = levels + tuple(factor.levels[j] for j in strangers)
    return Factor(np.append(place, -1)[factor.codes], levels, ordered)


def _by_meaning(levels: Sequence[str], from_numbers: bool) -> dict[Hashable, int]:
    """Where each level stands, by what it means. Two that mean the same, as 1 and 1.0, match neither."""
    found: dict[Hashable, int] = {}
    for i, level in enumerate(levels):
        key = _meaning(level, from_numbers)
        found[key] = -1 if key in found else i
    return found


def _meaning(text: str, from_numbers: bool) -> Hashable:
    """What a label has in common with its spelling in another type: 1.0 and 1, or True and TRUE."""
    if is_padded(text) and not from_numbers:
        return text
    try:
        return int(text) if text.removeprefix("-").isdecimal() else float(text)
    except ValueError:
        return {"true": 1, "false": 0}.get(text.lower(), unicodedata.normalize("NFC", text))
