"""Tables that are read a block at a time: Parquet files, folders of them, and large CSV files."""

import glob
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

import pandas as pd

from gam_core import InputError
from gam_core.errors import suggest
from gam_core.lazy import cached_property
from jaxgam.io.read import read_leniently
from jaxgam.io.table import Table

WHOLE_BYTES = 1 << 24
SUFFIXES = (".parquet", ".pq", ".csv", ".tsv", ".gz")


class Place(NamedTuple):
    """Where a block begins: a file, its position among all the files, and the rows before it in that file."""

    path: str
    number: int
    row: int

    def __str__(self) -> str:
        return f"{self.path}, after row {self.row:,}" if self.row else self.path


class Part(NamedTuple):
    """One file as it was when first seen. `keys` are the columns that its `name=value` folders give it."""

    path: str
    size: int
    modified: int
    keys: dict[str, Any]

    def check(self) -> None:
        if _stamp(self.path) != (self.size, self.modified):
            raise InputError(f"{self.path} has changed since it was first read. Fit the model again.")

    @property
    def kind(self) -> str:
        """`parquet`, `large` for text to stream, or `small` for a file to read whole."""
        try:
            with open(self.path, "rb") as stream:
                mark = stream.read(4)
        except OSError as error:
            raise InputError(f"Cannot read {self.path}: {error.strerror}.") from error
        if mark == b"PAR1" or self.path.lower().endswith(SUFFIXES[:2]):
            return "parquet"
        return "small" if self.size < WHOLE_BYTES or mark == b"PK\x03\x04" else "large"

    def tables(
        self, rows: int, wanted: Sequence[str] | None
    ) -> Iterator[tuple[pd.DataFrame, dict[str, str]]]:
        """At least one block, with those of the `wanted` columns that the file has."""
        if self.kind == "parquet":
            yield from ((frame, {}) for frame in _parquet_blocks(self.path, rows, wanted))
        elif self.kind == "small":
            yield read_leniently(self.path)
        else:
            from jaxgam.io.large_text import text_blocks

            yield from text_blocks(self.path, wanted)


def _stamp(path: str) -> tuple[int, int]:
    try:
        status = os.stat(path)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    return status.st_size, status.st_mtime_ns


def _parquet_blocks(path: str, rows: int, wanted: Sequence[str] | None) -> Iterator[pd.DataFrame]:
    import pyarrow as pa
    import pyarrow.parquet

    try:
        options = {"buffer_size": 1 << 20, "pre_buffer": False, "page_checksum_verification": True}
        with pyarrow.parquet.ParquetFile(path, **options) as file:
            names = [name for name in file.schema_arrow.names if wanted is None or name in wanted]
            empty = [] if file.metadata.num_rows else [file.schema_arrow.empty_table().select(names)]
            for batch in empty or file.iter_batches(rows, columns=names, use_threads=False):
                yield batch.to_pandas(date_as_object=False, ignore_metadata=True, use_threads=False)
    except (pa.ArrowException, OSError, ValueError) as error:
        raise InputError(f"{path} is not readable Parquet: {error}") from error


def is_files(source: Any) -> bool:
    """Whether `source` is a path, a pattern, or a list of them."""
    items = source if isinstance(source, list | tuple) else [source]
    return bool(items) and all(isinstance(item, str | PathLike) for item in items)


@dataclass(frozen=True, eq=False)
class Files:
    """One table in several files, in a fixed order."""

    parts: tuple[Part, ...]
    first_number: int = 0

    @classmethod
    def find(cls, source: Any) -> "Files":
        if not is_files(source):
            raise InputError(f"Expected a file, a folder or a list of files, not {type(source).__name__}.")
        parts = []
        for item in source if isinstance(source, list | tuple) else [source]:
            path = Path(item).expanduser()
            if path.is_dir():
                inside = [file.relative_to(path) for file in sorted(path.rglob("*")) if file.is_file()]
                shown = [f for f in inside if not any(piece.startswith((".", "_")) for piece in f.parts)]
                found = [(path / f, _keys(f)) for f in shown if f.suffix.lower() in SUFFIXES]
                if not found:
                    raise InputError(f"The folder {item} has no Parquet, CSV or TSV file.")
            else:
                matches = [] if path.exists() else sorted(glob.glob(str(path)))
                found = [(Path(match), {}) for match in matches or [str(path)]]
            parts += [Part(str(file.resolve()), *_stamp(str(file)), keys) for file, keys in found]
        if len({part.path for part in parts}) < len(parts):
            raise InputError("A file is listed twice, so its rows would count twice.")
        for name in {name for part in parts for name in part.keys}:
            own = [part.keys for part in parts if part.keys.get(name) is not None]
            if all(keys[name].lstrip("-").isdigit() for keys in own):
                for keys in own:
                    keys[name] = int(keys[name])
        return cls(tuple(parts))

    def divide(self, count: int) -> list["Files"]:
        """That many runs of files, of about equal size."""
        if count > len(self.parts):
            raise InputError(f"{count} workers need at least {count} files, and there are {len(self.parts)}.")
        ends, cuts = list(accumulate(part.size for part in self.parts)), [0]
        for k in range(1, count):
            allowed = range(cuts[-1] + 1, len(ends) - count + k + 1)
            cuts.append(min(allowed, key=lambda cut: abs(ends[cut - 1] - ends[-1] * k / count)))
        return [Files(self.parts[a:b], a) for a, b in zip(cuts, [*cuts[1:], len(ends)])]

    @cached_property
    def names(self) -> list[str]:
        """The columns of the first file."""
        first = self.parts[0]
        names = [*map(str, next(first.tables(1, None))[0].columns), *first.keys]
        return [name for name in dict.fromkeys(names) if not name.startswith("__index_level_")]

    def tables(self, columns: Sequence[str], rows: int) -> Iterator[tuple[Place, Table]]:
        """Each block of `columns`, after the place where it begins."""
        for number, part in enumerate(self.parts, self.first_number):
            part.check()
            first = 0
            for frame, problems in part.tables(rows, columns):
                frame = frame.assign(**{k: v for k, v in part.keys.items() if k not in frame})
                for name in columns:
                    if name not in frame:
                        raise InputError(
                            f"{part.path} has no column {name!r}. {suggest(name, frame.columns)}"
                        )
                yield Place(part.path, number, first), Table(frame[list(columns)], len(frame), problems)
                first += len(frame)
            part.check()


def _keys(relative: Path) -> dict[str, Any]:
    pairs = (unquote(folder).split("=", 1) for folder in relative.parts[:-1] if "=" in folder)
    return {name: None if value == "__HIVE_DEFAULT_PARTITION__" else value for name, value in pairs}
