"""Covariates as an index a row into a short list of values."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from gam_core.covariates import Covariate, Factor, Frame, categorical, numeric, take
from gam_core.problem import DEFAULT_BINS, SCAN_ROWS, PathOptions, RowBlock, Rows
from gam_core.threads import ordered_map
from gam_paths.discrete import loops

T = TypeVar("T")
READ_ROWS = 1 << 18
QUANTILE_ROWS = 50_000
MAX_CELLS = 1 << 24
GUIDE_CELLS = 1 << 14
EXACT_MULTIPLE = 8
"""A covariate stays exact unless rounding would shorten its table this many times."""


@dataclass(frozen=True, eq=False)
class Binned:
    """Row i stands at row `index[i]` of `values`. `rounded` counts the values of each inexact variable."""

    index: np.ndarray
    values: dict[str, Covariate]
    counts: np.ndarray
    rounded: dict[str, int]


def index_type(size: int) -> type[np.unsignedinteger]:
    return np.uint16 if size <= 1 << 16 else np.uint32


def bin_edges(distinct: np.ndarray, bins: int, few: int) -> np.ndarray:
    """A bin for each value if they are `few`. Otherwise half are even and half quantiles, for skewed data."""
    values = np.unique(distinct[:: max(len(distinct) // QUANTILE_ROWS, 1)])
    values = values if len(values) > few else np.unique(distinct)
    low, high = distinct.min(), distinct.max()
    if len(values) > few:
        even = np.linspace(low, high, bins - bins // 2, endpoint=False)
        values = np.union1d(even, values[np.linspace(0, len(values), bins // 2 + 2).astype(int)[1:-1]])
    return np.append(values, high + ((high - low) * 1e-9 or 1.0))


class BinnedRows(Rows):
    """The same rows, whose `scan` visits each rounded value once, so that set-up is cheap too."""

    def __init__(self, rows: Rows, bins: int) -> None:
        self._rows, self.n_rows, self._bins = rows, rows.n_rows, bins
        self._known: dict[tuple[tuple[str, ...], int], Binned | None] = {}

    @property
    def in_memory(self) -> bool:
        return self._rows.in_memory

    def blocks(self, size: int) -> Iterator[RowBlock]:
        return self._rows.blocks(size)

    def sample(self) -> RowBlock:
        return self._rows.sample()

    def distinct(self, variables: Sequence[str]) -> Frame:
        """Of a covariate that is rounded anyway, an even sample with both extremes is enough for knots."""
        frame = self._rows.distinct(variables)
        size = len(frame[variables[0]])
        parts = [self.binned([name], self._bins) for name in variables] if size > 2 * READ_ROWS else [None]
        if not all(part and part.rounded for part in parts):
            return frame
        ends = [find(numeric(frame[name])) for name in variables for find in (np.argmin, np.argmax)]
        rows = np.append(np.random.default_rng(0).integers(0, size, READ_ROWS), ends)
        return {name: frame[name][rows] for name in variables}

    def scan(self, variables: Sequence[str], visit: Callable[[Frame, np.ndarray], T]) -> Iterator[T]:
        binned = self.binned(variables, self._bins) if self.n_rows > 4 * SCAN_ROWS else None
        if binned is None:
            return self._rows.scan(variables, visit)
        parts = (slice(first, first + SCAN_ROWS) for first in range(0, len(binned.counts), SCAN_ROWS))
        return ordered_map(lambda part: visit(take(binned.values, part), binned.counts[part]), parts)

    def margin(self, variables: Sequence[str]) -> Binned | None:
        """The covariates of one basis. Several are kept if they take few values together, or share a grid."""
        frame = self.sample().frame
        dimensions = sum(not isinstance(frame[name], Factor) for name in variables)
        if dimensions > 1:
            fine = self.binned(variables, self._bins)
            if fine is not None and len(fine.counts) <= 40 * self._bins:
                return fine
            return (
                self.binned(variables, round((40 * self._bins) ** (1 / dimensions)))
                if dimensions < 4
                else None
            )
        return self.binned(variables, self._bins)

    def binned(self, variables: Sequence[str], bins: int) -> Binned | None:
        """The combinations that occur, or None for a matrix or for too many."""
        key = tuple(variables), bins
        if key not in self._known:
            self._known[key] = self._one(variables[0], bins) if len(variables) == 1 else self._joint(*key)
        return self._known[key]

    def _one(self, name: str, bins: int) -> Binned | None:
        column = self.sample().frame[name]
        if isinstance(column, Factor):
            kind = index_type(len(column.levels))
            index = np.concatenate(
                [categorical(b.frame[name]).codes.astype(kind) for b in self.blocks(READ_ROWS)]
            )
            levels = Factor(np.arange(len(column.levels)), column.levels, column.ordered)
            return Binned(index, {name: levels}, np.bincount(index, minlength=len(levels)).astype(float), {})
        if column.ndim > 1:
            return None
        edges = bin_edges(
            numeric(self._rows.distinct([name])[name]),
            bins,
            EXACT_MULTIPLE * bins if bins == self._bins else bins,
        )
        points = edges[0] + (edges[-1] - edges[0]) * (np.arange(GUIDE_CELLS + 3) - 0.5) / GUIDE_CELLS
        guide = np.clip(np.searchsorted(edges, points, "right") - 1, 0, len(edges) - 2)

        def assign(block: RowBlock) -> tuple[np.ndarray, np.ndarray]:
            index = np.empty(block.n, dtype=index_type(len(edges)))
            return index, loops.assign_bins(
                np.require(block.frame[name], float, ["C", "W"]), edges, guide, index
            )

        indexes, parts = zip(*ordered_map(assign, self.blocks(READ_ROWS)))
        counts, sums, lows, highs = np.array(parts).T
        counts, low, high = counts.sum(axis=1), lows.min(axis=1), highs.max(axis=1)
        means = edges[:-1] + sums.sum(axis=1) / np.maximum(counts, 1)
        rounded = {name: int(np.count_nonzero(counts))} if (low < high).any() else {}
        return Binned(np.concatenate(indexes), {name: np.where(low == high, low, means)}, counts, rounded)

    def _joint(self, variables: tuple[str, ...], bins: int) -> Binned | None:
        parts = [part for name in variables if (part := self.binned([name], bins)) is not None]
        sizes = [len(part.counts) for part in parts]
        if not parts or len(parts) < len(variables) or math.prod(sizes) >= 2**62:
            return None
        cell = np.ravel_multi_index([part.index for part in parts], sizes)
        if math.prod(sizes) <= min(MAX_CELLS, 20 * len(cell)):
            counts = np.bincount(cell)
            cells = np.flatnonzero(counts)
            index, counts = (np.cumsum(counts > 0) - 1).astype(index_type(len(cells)))[cell], counts[cells]
        else:
            cells, index, counts = np.unique(cell, return_inverse=True, return_counts=True)
        values, rounded = dict[str, Covariate](), dict[str, int]()
        for part, places in zip(parts, np.unravel_index(cells, sizes)):
            values |= take(part.values, places)
            rounded |= part.rounded
        return Binned(index.astype(index_type(len(cells)), copy=False), values, counts.astype(float), rounded)


def binned_rows(rows: Rows, options: PathOptions) -> BinnedRows:
    return rows if isinstance(rows, BinnedRows) else BinnedRows(rows, options.get("bins", DEFAULT_BINS))
