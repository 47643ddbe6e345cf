"""One table in one or more files. Folders named `key=value` give it further columns."""

import posixpath
from collections.abc import Collection, Container, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from os import PathLike
from typing import NamedTuple
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from gam_core import InputError
from gam_core.errors import suggest
from gam_core.lazy import cached_property
from jaxgam.data import formats
from jaxgam.data.column_types import Reading, type_columns
from jaxgam.data.delimited import Cells
from jaxgam.data.locations import File, locate, same_file
from jaxgam.data.matching import AnyCase, respellings
from jaxgam.data.source import WHOLE, Place, Source, join_tables
from jaxgam.data.table import Table

NO_KEY = "__HIVE_DEFAULT_PARTITION__"


class Part(NamedTuple):
    """A file, and its position among all the files."""

    file: File
    number: int


@dataclass(frozen=True, eq=False)
class Files(Source):
    """`keys` has a row for each file, with the columns that its folders give it.

    A column whose name differs from one of the `spellings` only in letter case takes that name.
    """

    parts: tuple[Part, ...]
    keys: Table
    reading: Reading
    spellings: tuple[str, ...] = ()

    @classmethod
    def find(cls, items: Sequence[str | PathLike[str]], reading: Reading | None = None) -> "Files":
        located = [locate(item) for item in items]
        files, seen = [file for own, _ in located for file in own], dict[str, str]()
        for file in files:
            if file.identity in seen:
                raise InputError(
                    f"{file.name} is listed twice, first as {seen[file.identity]}, so its rows would "
                    "count twice."
                )
            seen[file.identity] = file.name
        shared = len(posixpath.commonprefix([root.rstrip("/").split("/") for _, root in located]))
        keys = _keys(files, [file.path.split("/")[shared:-1] for file in files], reading or Reading())
        return cls(tuple(map(Part, files, range(len(files)))), keys, reading or Reading())

    @cached_property
    def small(self) -> bool:
        return len(self.parts) == 1 and not formats.streams(self.parts[0].file)

    @cached_property
    def _first(self) -> Table:
        """The first block. That is all of a small file, which is then not read again."""
        return next(formats.blocks(self.parts[0].file, self.reading, 1, None))

    @property
    def names(self) -> list[str]:
        """The columns of the first file."""
        names = list(dict.fromkeys([*self._first.names, *self.keys.names]))
        changed = respellings(names, self.spellings)
        return [changed.get(name, name) for name in names]

    def spelt_as(self, wanted: Collection[str]) -> "Files":
        respellings(self.names, wanted, report=True)
        files = replace(self, spellings=tuple(dict.fromkeys([*self.spellings, *wanted])))
        vars(files)["_first"] = self._first
        return files

    def includes(self, path: str) -> bool:
        return any(same_file(path, part.file.path) for part in self.parts)

    def divide(self, count: int) -> list["Files"]:
        """Runs of files, of about equal size."""
        if count > len(self.parts):
            raise InputError(f"{count} workers need at least {count} files, and there are {len(self.parts)}.")
        ends, cuts = list(accumulate(part.file.size for part in self.parts)), [0]
        for k in range(1, count):
            allowed = range(cuts[-1] + 1, len(ends) - count + k + 1)
            cuts.append(min(allowed, key=lambda cut: abs(ends[cut - 1] - ends[-1] * k / count)))
        parts = tuple(Part(file.for_other_nodes(), number) for file, number in self.parts)
        return [replace(self, parts=parts[a:b]) for a, b in zip(cuts, [*cuts[1:], len(ends)])]

    def read(self, wanted: Collection[str]) -> Table:
        """With every column, so that `augment` can show them."""
        return join_tables(list(self._blocks(None, WHOLE)))

    def tables(self, columns: Sequence[str], rows: int) -> Iterator[tuple[Place, Table]]:
        for place, table in self._blocks(columns, rows):
            for name in columns:
                if name not in table.names:
                    raise InputError(f"{place.name} has no column {name!r}. {suggest(name, self.names)}")
            yield place, replace(table, source=table.to_pandas()[list(columns)])

    def _blocks(self, columns: Sequence[str] | None, rows: int) -> Iterator[tuple[Place, Table]]:
        orders: dict[str, tuple[bool, str]] = {}
        wanted = None if columns is None else AnyCase(columns)
        for listed, number in self.parts:
            file, first = listed.checked(), 0
            if self.small:
                blocks: Iterator[Table] = iter([self._first])
            else:
                blocks = formats.blocks(file, self.reading, rows, wanted)
            for table in blocks:
                table = self._with_keys(_with_one_order(table, file.name, orders), number, wanted)
                yield Place(file.name, number, first), table.renamed(respellings(table.names, self.spellings))
                first += table.n_rows
            file.checked()

    def _with_keys(self, table: Table, number: int, columns: Container[str] | None) -> Table:
        keys = self.keys
        names = [n for n in keys.names if n not in table.names and (columns is None or n in columns)]
        if not names:
            return table
        rows = np.full(table.n_rows, number)
        return Table(
            table.to_pandas().assign(
                **{name: keys.to_pandas()[name].iloc[rows].reset_index(drop=True) for name in names}
            ),
            table.n_rows,
            {**keys.problems, **table.problems},
            {**table.written, **{name: keys.written[name].take(rows) for name in names}},
        )


def _with_one_order(table: Table, file: str, orders: dict[str, tuple[bool, str]]) -> Table:
    """A column whose dates have another order than they had in earlier blocks becomes a problem."""
    problems = dict(table.problems)
    for name, dayfirst in table.dayfirst.items():
        first, where = orders.setdefault(name, (dayfirst, file))
        if first != dayfirst:
            day, month = (where, file) if first else (file, where)
            problems[name] = (
                f"The column {name!r} has the day first in {day}, and the month first in {month}. "
                "Write dates as 2020-12-31."
            )
    return replace(table, problems=problems)


def _keys(files: Sequence[File], folders: Sequence[Sequence[str]], reading: Reading) -> Table:
    """They get their types as the columns of a text file do."""
    parts = [[name.partition("=") for name in own if "=" in name] for own in folders]
    pairs = [{unquote(key): unquote(value) for key, _, value in own} for own in parts]
    names = list(dict.fromkeys(name for own in pairs for name in own))
    columns = [pa.chunked_array([[own.get(name, "").replace(NO_KEY, "") for own in pairs]]) for name in names]
    keys = type_columns(Cells(names, columns, lambda row: files[row].name), reading._replace(decimal="."))
    absent = {
        name: f"{file.name} is in no folder {name}=..., as other files are."
        for name in names
        for file, own in zip(files, pairs)
        if name not in own
    }
    return replace(keys, n_rows=len(files), problems={**keys.problems, **absent})
