"""What set-up must know of rows that do not fit in memory, in summaries that are bounded and can be merged.

Chance plays no part: a row or a value is sampled if its hash is among the least.
"""

from collections.abc import Iterable, Sequence
from itertools import compress

import numpy as np
import pandas as pd

from gam_core import Factor
from gam_core.covariates import Frame, as_points
from jaxgam.data.source import Kinds, Place
from jaxgam.data.table import Table
from jaxgam.values.joining import Joiner

READ_ROWS = 1 << 17
SAMPLE_ROWS = 100_000
DISTINCT_VALUES = 4_000_000
"""Shared among the smooths, but no more than a quarter to one."""


def mix(bits: np.ndarray) -> np.ndarray:
    """The finalizer of SplitMix64 (Steele, Lea and Flood 2014)."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


class Distinct:
    """The distinct rows of a matrix: all, or a uniform sample of `capacity` (Bar-Yossef et al. 2002)."""

    def __init__(self, capacity: int) -> None:
        self._capacity, self._limit = capacity, np.uint64(2**64 - 1)
        self._parts: list[np.ndarray] = []
        self.sampled = False

    def add(self, rows: np.ndarray) -> None:
        self._parts.append(rows[self._hashes(rows) <= self._limit] if self.sampled else rows)
        if sum(map(len, self._parts[1:])) > self._capacity // 2:
            self.rows()

    def rows(self) -> np.ndarray:
        rows = np.concatenate(self._parts)
        hashes, first = np.unique(self._hashes(rows), return_index=True)
        if len(first) > self._capacity:
            self.sampled, self._limit = True, hashes[self._capacity - 1]
        self._parts = [rows[first[: self._capacity]]]
        return self._parts[0]

    @staticmethod
    def _hashes(rows: np.ndarray) -> np.ndarray:
        hashes = np.ones(len(rows), dtype=np.uint64)
        for column in rows.T:
            hashes = mix(hashes ^ (column + 0.0).view(np.uint64))
        return hashes


class _Seen:
    """The labels of one factor that have occurred."""

    def __init__(self) -> None:
        self._labels: set[str] = set()
        self._levels: tuple[str, ...] | None = None

    def first_rows(self, factor: Factor) -> np.ndarray:
        """Where each level first occurs, if it is new."""
        if factor.levels is not self._levels:
            self._levels, self._met = factor.levels, np.append(np.zeros(len(factor.levels), dtype=bool), True)
        rows = np.flatnonzero(~self._met[factor.codes])
        codes, first = np.unique(factor.codes[rows], return_index=True)
        self._met[codes] = True
        labels = [*map(factor.levels.__getitem__, codes.tolist())]
        new = ~np.fromiter(map(self._labels.__contains__, labels), bool, len(labels))
        self._labels.update(compress(labels, new.tolist()))
        return rows[first[new]]

    def __getstate__(self) -> dict[str, object]:
        """A survey is sent only when it is complete."""
        return {"_labels": set(), "_levels": None}


class Survey:
    """Counts; a sample of input rows, with a witness for each level and extreme; and distinct values."""

    def __init__(self, groups: Sequence[tuple[str, ...]] = ()) -> None:
        self.n_read = self.n_complete = 0
        self.distinct = {group: Distinct(DISTINCT_VALUES // max(len(groups), 4)) for group in groups}
        self.kinds, self._joiner = Kinds(), Joiner()
        self._drawn: list[pd.DataFrame] = []  # indexed by their positions, as are the witnesses
        self._limit = np.uint64(2**64 - 1)
        self._witnesses: list[pd.DataFrame] = []
        self._levels: dict[str, _Seen] = {}
        self._extremes: dict[tuple[str, int], tuple[float, pd.DataFrame]] = {}

    def add(self, place: Place, table: Table, values: Frame, complete: np.ndarray) -> None:
        """`values` are variables at the `complete` rows of a block that begins at `place`."""
        self.n_read, self.n_complete = self.n_read + table.n_rows, self.n_complete + int(complete.sum())
        rows, source = np.flatnonzero(complete), table.to_pandas()
        self._joiner.note(source)
        if not len(rows):
            return
        positions = rows.astype(np.uint64) + np.uint64((place.number << 40) + place.row + 1)

        def pick(chosen: np.ndarray) -> pd.DataFrame:
            return source.iloc[rows[chosen]].set_axis(positions[chosen])

        self._draw(pick(mix(positions) <= self._limit))
        for name, value in values.items():
            if isinstance(value, Factor):
                new = self._levels.setdefault(name, _Seen()).first_rows(value)
                self._witnesses += [pick(new)] if len(new) else []
            elif not np.isnan(value).all():
                for sign, find in ((-1, np.nanargmin), (1, np.nanargmax)):
                    at = np.unravel_index(find(value), value.shape)
                    if sign * value[at] > self._extremes.get((name, sign), (-np.inf,))[0]:
                        self._extremes[name, sign] = sign * value[at], pick(np.array(at[:1]))
        for group, distinct in self.distinct.items():
            distinct.add(as_points(values[name] for name in group))

    @classmethod
    def merge(cls, surveys: Iterable["Survey"]) -> "Survey":
        first, *others = surveys
        for other in others:
            first.kinds.merge(other.kinds.found)
            first._joiner.merge(other._joiner)
            first.n_read, first.n_complete = first.n_read + other.n_read, first.n_complete + other.n_complete
            first._drawn += other._drawn
            first._witnesses += [*other._witnesses, *(row for _, row in other._extremes.values())]
            for group, distinct in other.distinct.items() if other.n_complete else ():
                first.distinct[group].add(distinct.rows())
                first.distinct[group].sampled |= distinct.sampled
        return first

    def sample(self) -> Table:
        """In the order of the files, with the types and levels that all the rows have."""
        self._draw(None)
        parts = [*self._drawn, *self._witnesses, *(row for _, row in self._extremes.values())]
        first = np.unique(np.concatenate([part.index for part in parts]), return_index=True)[1]
        return Table(self._joiner.join(parts).iloc[first].reset_index(drop=True), len(first))

    def _draw(self, rows: pd.DataFrame | None) -> None:
        self._drawn += [] if rows is None or not len(rows) else [rows]
        count = sum(map(len, self._drawn))
        if count > SAMPLE_ROWS * (1 if rows is None else 2):
            hashes = [mix(part.index.to_numpy()) for part in self._drawn]
            self._limit = np.sort(np.concatenate(hashes))[SAMPLE_ROWS - 1]
            kept = [part[own <= self._limit] for part, own in zip(self._drawn, hashes)]
            self._drawn = [part for part in kept if len(part)]
