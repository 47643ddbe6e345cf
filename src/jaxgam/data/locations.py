"""From a path, a folder, a pattern or an address to the files that it stands for, on any file system."""

import fnmatch
import os
import posixpath
import re
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

import pyarrow as pa
from pyarrow.fs import FileInfo, FileSelector, FileSystem, FileType, LocalFileSystem

from gam_core import InputError, warn

SUFFIXES = (".parquet", ".pq", ".csv", ".tsv", ".gz", ".xlsx")
PARQUET = b"PAR1"
END_BYTES = 1 << 16
_ADDRESS = re.compile(r"([A-Za-z][\w+.-]+://)([^/@]*@)?([^?]*)")
_WILDCARD = re.compile(r"[*?[]")


class File(NamedTuple):
    """One file as it was when first seen. `name` is for messages, and so holds no credentials.

    It is known again by its size, and by when it was `modified` or else by a `checksum`.
    """

    system: FileSystem
    path: str
    name: str
    size: int
    modified: int | None
    checksum: int | None = None

    @classmethod
    def of(cls, system: FileSystem, info: FileInfo, scheme: str) -> "File":
        return cls(system, info.path, scheme + info.path, info.size, info.mtime_ns)

    @property
    def identity(self) -> str:
        """The same for every way to reach it."""
        return os.path.realpath(self.path) if isinstance(self.system, LocalFileSystem) else self.name

    @contextmanager
    def open(self) -> Iterator[pa.NativeFile]:
        with _reading(self.name), self.system.open_input_file(self.path) as stream:
            yield stream

    def head(self, size: int) -> bytes:
        with self.open() as stream:
            return stream.read(size)

    def for_other_nodes(self) -> "File":
        """Each node may have its own copy, with its own time."""
        return self._replace(checksum=self._checksum()) if isinstance(self.system, LocalFileSystem) else self

    def checked(self) -> "File":
        """The file as this node knows it, if it has not changed."""
        with _reading(self.name):
            info = self.system.get_file_info(self.path)
        if info.type == FileType.NotFound and self.checksum is not None:
            raise InputError(
                f"{self.name} is not on this node. Every node needs the files at the same paths."
            )
        same = self._same_time(info) if self.checksum is None else self._checksum() == self.checksum
        if info.size != self.size or not same:
            raise InputError(f"{self.name} has changed since it was first read. Fit the model again.")
        return self._replace(modified=info.mtime_ns, checksum=None)

    def _same_time(self, info: FileInfo) -> bool:
        """An object store may list times to the millisecond, and give one object's to the second."""
        if isinstance(self.system, LocalFileSystem) or info.mtime_ns is None or self.modified is None:
            return info.mtime_ns == self.modified
        return abs(info.mtime_ns - self.modified) < 1e9

    def _checksum(self) -> int:
        """Of both ends. A Parquet file's end has the sizes and extremes of all its parts."""
        with self.open() as stream:
            head = stream.read(END_BYTES)
            stream.seek(max(stream.size() - END_BYTES, 0))
            return zlib.crc32(head + stream.read())


@contextmanager
def _reading(name: object) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot read {name}: {os.strerror(error.errno) if error.errno else error}."
        ) from error


def same_file(first: str, second: str) -> bool:
    return os.path.realpath(first) == os.path.realpath(second)


def locate(item: str | PathLike[str]) -> tuple[list[File], str]:
    """The files in order, and the folder below which `key=value` folders give them columns."""
    system, path, scheme = _resolve(os.fspath(item))
    name = scheme + path if scheme else item
    with _reading(name):
        info, root, pattern = system.get_file_info(path), path, ["**"]
        if info.type == FileType.File:
            return [File.of(system, info, scheme)], posixpath.dirname(path)
        if info.type != FileType.Directory:
            parts = path.split("/")
            first = next((j for j, part in enumerate(parts) if _WILDCARD.search(part)), None)
            if first is None:
                raise InputError(f"Cannot read {name}: {_absence(info)}.")
            root, pattern = "/".join(parts[:first]) or "/", parts[first:]
        files = _matching(system, root, pattern, scheme)
    if not files:
        raise InputError(f"{name} has no Parquet, CSV, TSV or xlsx file.")
    return files, root


def content_at(address: str) -> bytes:
    """The whole of one file."""
    system, path, scheme = _resolve(address)
    with _reading(scheme + path):
        info = system.get_file_info(path)
    if info.type != FileType.File:
        raise InputError(f"Cannot read {scheme}{path}: {_absence(info)}.")
    return File.of(system, info, scheme).head(info.size)


def _absence(info: FileInfo) -> str:
    return "No such file or directory" if info.type == FileType.NotFound else "it is not an ordinary file"


def _resolve(text: str) -> tuple[FileSystem, str, str]:
    address = _ADDRESS.match(text)
    if not address:
        return LocalFileSystem(), Path(text).expanduser().absolute().as_posix(), ""
    try:
        system, path = FileSystem.from_uri(quote(text, safe="%/:?#@!$&'()*+,;="))
    except (pa.ArrowException, ImportError, OSError, ValueError) as error:
        raise InputError(
            f"Cannot open the address (URI) {address[1]}{address[3]}: pyarrow has no file system for it "
            f"here ({type(error).__name__}). Copy it to a local file."
        ) from None
    return system, path.rstrip("/") or "/", "" if isinstance(system, LocalFileSystem) else address[1]


def _matching(system: FileSystem, root: str, pattern: Sequence[str], scheme: str) -> list[File]:
    """A file that the pattern names is read, whatever it is. Of a folder, only the tables are."""
    files, others = [], []
    for info in sorted(_listing(system, root, pattern), key=lambda info: info.path.split("/")):
        parts = posixpath.relpath(info.path, root).split("/")
        named = pattern[-1] not in ("*", "**") and _matches(parts, pattern)
        if not named and not _matches(parts, [*pattern, "**"]):
            continue
        if "_delta_log" in parts:
            raise InputError(
                f"{scheme}{root} has a Delta table, whose files may hold deleted rows. Export it."
            )
        hidden = any(part[0] in "._" and "=" not in part and not _spelt_out(part, pattern) for part in parts)
        known = info.path.lower().endswith(SUFFIXES)
        if info.type != FileType.File:
            if info.type != FileType.Directory and not hidden:
                raise InputError(f"Cannot read {scheme}{info.path}: {_absence(info)}.")
            continue
        file = File.of(system, info, scheme)
        if not hidden and (named or known or file.head(4) == PARQUET):
            files.append(file)
        elif (known and parts[-1][0] != ".") or not hidden:
            others.append("/".join(parts))
    if others and files:
        listed = ", ".join(others[:5]) + (f" and {len(others) - 5:,} more" if len(others) > 5 else "")
        warn(f"In {scheme}{root}, these are hidden or are not tables, and were left out: {listed}.")
    return files


def _listing(system: FileSystem, root: str, pattern: Sequence[str]) -> Iterator[FileInfo]:
    """Everything that could match. Arrow passes over a link that leads nowhere, so those are added."""
    found = system.get_file_info(FileSelector(root, allow_not_found=True, recursive=pattern[0] == "**"))
    folders = [info.path for info in found if info.type == FileType.Directory]
    yield from found
    if isinstance(system, LocalFileSystem) and os.path.isdir(root):
        for folder in [root, *folders] if pattern[0] == "**" else [root]:
            links = [entry.path for entry in os.scandir(folder) if entry.is_symlink()]
            yield from (FileInfo(link, FileType.NotFound) for link in links if not os.path.exists(link))
    for folder in folders if pattern[0] != "**" else ():
        if fnmatch.fnmatchcase(posixpath.basename(folder), pattern[0]):
            yield from _listing(system, folder, pattern[1:] or ["**"])


def _matches(parts: Sequence[str], pattern: Sequence[str]) -> bool:
    """`**` stands for any number of folders."""
    if not pattern or (not parts and pattern[0] != "**"):
        return not parts and not pattern
    if pattern[0] == "**":
        return any(_matches(parts[j:], pattern[1:]) for j in range(len(parts) + 1))
    return fnmatch.fnmatchcase(parts[0], pattern[0]) and _matches(parts[1:], pattern[1:])


def _spelt_out(part: str, pattern: Sequence[str]) -> bool:
    """Whether the pattern asks for this hidden name."""
    return any(piece[0] == part[0] and fnmatch.fnmatchcase(part, piece) for piece in pattern)
