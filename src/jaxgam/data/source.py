"""A table that is read a block at a time, as often as need be."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from gam_core import InputError
from gam_core.errors import suggest
from jaxgam.data.table import Table
from jaxgam.values.joining import Joiner
from jaxgam.values.read import as_series
from jaxgam.values.vectors import Vector, is_missing, kind_of

WHOLE = 1 << 22
"""The rows in a block, where all the blocks will be joined."""


MAX_FILES = 1 << 24
"""A row's position has 24 bits for its file, and 40 within it."""


class Place(NamedTuple):
    """Where a block begins: a file, its position among all the files, and the rows before it in that file."""

    name: str
    number: int
    row: int

    def __str__(self) -> str:
        return f"{self.name}, after row {self.row:,}" if self.row else self.name


class Kinds:
    """Each column's kind, with a place that has it. All places must agree."""

    def __init__(self) -> None:
        self.found: dict[str, tuple[str, str]] = {}

    def note(self, place: Place, name: str, values: Vector) -> None:
        if not is_missing(values).all():
            self.merge({name: (kind_of(values), place.name)})

    def merge(self, found: Mapping[str, tuple[str, str]]) -> None:
        for name, (kind, place) in found.items():
            known, where = self.found.setdefault(name, (kind, place))
            if known != kind:
                raise InputError(f"The column {name!r} is a {known} in {where}, and a {kind} in {place}.")


class Source(ABC):
    """Files, an Arrow dataset or a lazy frame."""

    @property
    @abstractmethod
    def names(self) -> list[str]:
        """Its columns."""

    @abstractmethod
    def tables(self, columns: Sequence[str], rows: int) -> Iterator[tuple[Place, Table]]:
        """At least one block of about so many `rows`, each after the place where it begins."""

    @property
    def small(self) -> bool:
        """Whether reading it in blocks would save nothing."""
        return False

    def spelt_as(self, wanted: Collection[str]) -> "Source":
        """With the `wanted` names for those columns of files that differ from them only in letter case."""
        return self

    def longer_than(self, n_rows: int) -> bool:
        """It reads one column, no further than it must."""
        counts = (table.n_rows for _, table in self.tables(self.names[:1], 1 << 17))
        return any(total > n_rows for total in accumulate(counts))

    def divide(self, count: int) -> Sequence["Source"]:
        """That many shares, which other processes can read."""
        raise InputError("Workers read their own files. Give a folder, a pattern or a list of files as data.")

    def includes(self, path: str) -> bool:
        """Whether it is known to read this local file."""
        return False

    def read(self, wanted: Collection[str]) -> Table:
        """All rows, with those of the `wanted` columns that there are."""
        names = [name for name in self.names if name in wanted] or self.names[:1]
        return join_tables(list(self.tables(names, WHOLE)))


@dataclass(frozen=True, eq=False)
class OwnShare(Source):
    """The data of one of `count` processes. Its places come after those of the lower ranks."""

    data: Table | Source
    rank: int
    count: int

    @property
    def names(self) -> list[str]:
        return self.data.names

    def tables(self, columns: Sequence[str], rows: int) -> Iterator[tuple[Place, Table]]:
        data, first = self.data, self.rank * (MAX_FILES // self.count)
        if isinstance(data, Source):
            yield from (
                (place._replace(number=first + place.number), table)
                for place, table in data.tables(columns, rows)
            )
            return
        if any(np.ndim(as_series(data.values(name), name)) > 1 for name in columns if name in data.names):
            raise InputError("A fit by several processes takes no matrix columns.")
        for name in set(columns) - set(data.names):
            raise InputError(f"The data has no column {name!r}. {suggest(name, data.names)}")
        whole = Table(data.assign({}, columns).to_pandas(), data.n_rows)
        for row in range(0, max(data.n_rows, 1), rows):
            yield Place(f"the data of process {self.rank}", first, row), whole.take(slice(row, row + rows))


def join_tables(blocks: Sequence[tuple[Place, Table]]) -> Table:
    """One table. A column that the blocks disagree on becomes one of its `problems`."""
    if len(blocks) == 1:
        return Table(blocks[0][1].source, blocks[0][1].n_rows, blocks[0][1].problems)
    frames, joiner = [table.to_pandas() for _, table in blocks], Joiner()
    for frame in frames:
        joiner.note(frame)
    columns, problems, n_rows = {}, {}, sum(table.n_rows for _, table in blocks)
    for name in dict.fromkeys(name for frame in frames for name in frame):
        try:
            _check_agreement(blocks, name, len({str(f[name].dtype) for f in frames if name in f}) > 1)
            columns[name] = joiner.column(name, [frame[name] for frame in frames])
        except InputError as error:
            columns[name], problems[name] = [None] * n_rows, str(error)
    return Table(columns, n_rows, problems)


def _check_agreement(blocks: Sequence[tuple[Place, Table]], name: str, types_differ: bool) -> None:
    kinds = Kinds()
    for place, table in blocks:
        if name not in table.names:
            raise InputError(f"{place.name} has no column {name!r}, which other files have.")
        if types_differ or name in table.problems:
            kinds.note(place, name, table.column(name))
