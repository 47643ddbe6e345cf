"""Decoded rows in a temporary file, so that only the first pass pays for parsing them.

The file has no name, so the system removes it however the process ends.
"""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from io import BufferedRandom
from typing import IO, NamedTuple, cast

import numpy as np

from gam_core.covariates import Covariate, Factor
from gam_core.errors import note
from gam_core.machine import temporary_room
from gam_core.observations import Observations
from gam_core.problem import RowBlock, Rows

_spools: ContextVar["dict[Rows, Spool | None] | None"] = ContextVar("spools", default=None)


@contextmanager
def spooling() -> Iterator[None]:
    """Within it, `spooled` keeps what it reads. It is also a decorator. A nested one shares the outer's."""
    if _spools.get() is not None:
        yield
        return
    spools: dict[Rows, Spool | None] = {}
    token = _spools.set(spools)
    try:
        yield
    finally:
        with suppress(ValueError):  # a worker's is closed when its process ends, in another context
            _spools.reset(token)
        for spool in filter(None, spools.values()):
            spool.close()


def spooled(rows: Rows, decode: Callable[[], Iterator[RowBlock]]) -> Iterator[RowBlock]:
    """The blocks of `decode()`, from a copy if an earlier pass over these `rows` made one."""
    spools = _spools.get()
    if spools is not None and rows not in spools:
        return _copying(rows, decode(), spools)
    spool = spools and spools[rows]
    return spool.blocks() if spool else decode()


def _copying(
    rows: Rows, blocks: Iterator[RowBlock], spools: "dict[Rows, Spool | None]"
) -> Iterator[RowBlock]:
    spool, room, complete = Spool(), temporary_room(), False
    copying = room > 0
    try:
        for block in blocks:
            if copying and not spool.add(block, room * block.n / rows.n_rows):
                copying = False
                spool.close()
                note(
                    "The decoded rows had no room in the temporary folder, or within JAXGAM_CACHE_BYTES, "
                    "so each pass read the data again."
                )
            yield block
        complete = rows not in spools
        spools.setdefault(rows, spool if copying else None)
    finally:
        if not complete:
            spool.close()


class _Place(NamedTuple):
    """Where an array is in the file, and as what type; or the one value that it has throughout."""

    shape: tuple[int, ...]
    start: int
    kind: np.dtype
    constant: float | None = None


class _Block(NamedTuple):
    """`empty` has the block's columns with no rows, for their levels."""

    empty: RowBlock
    columns: list[_Place]
    obs: list[_Place | None]


class Spool:
    def __init__(self) -> None:
        self._blocks: list[_Block] = []
        self._file: IO[bytes] | None = None
        self._end = 0

    def add(self, block: RowBlock, allowance: float) -> bool:
        """Whether it was written in no more than `allowance` bytes."""
        before = self._end
        with suppress(OSError):
            columns = [
                self._write(c.codes.astype(np.int32) if isinstance(c, Factor) else c)
                for c in block.frame.values()
            ]
            obs = [None if part is None else self._write(part) for part in block.obs]
            self._blocks.append(_Block(block.take(np.zeros(0, dtype=int)), columns, obs))
            return self._end - before <= allowance
        return False

    def blocks(self) -> Iterator[RowBlock]:
        for empty, columns, obs in self._blocks:
            frame = {
                name: _like(like, self._read(place))
                for (name, like), place in zip(empty.frame.items(), columns)
            }
            yield RowBlock(frame, Observations._make(place and self._read(place) for place in obs))

    def close(self) -> None:
        if self._file is not None:
            with suppress(OSError):  # a full disk cannot take what is buffered
                self._file.close()

    def _write(self, values: np.ndarray) -> _Place:
        place = _Place(values.shape, self._end, values.dtype)
        if values.size and values.min() == values.max():
            return place._replace(constant=values.flat[0])
        self._file = self._file or tempfile.TemporaryFile(prefix="jaxgam-")  # noqa: SIM115
        self._end += self._file.write(np.ascontiguousarray(values).data)
        self._file.flush()
        return place

    def _read(self, place: _Place) -> np.ndarray:
        if place.constant is not None:
            return np.full(place.shape, place.constant, place.kind)
        values, file = np.empty(place.shape, place.kind), cast(BufferedRandom, self._file)
        file.seek(place.start)
        if file.readinto(values.data) != values.nbytes:
            raise OSError("The temporary copy of the rows is incomplete.")
        return values


def _like(column: Covariate, values: np.ndarray) -> Covariate:
    return (
        Factor(values.astype(np.intp), column.levels, column.ordered)
        if isinstance(column, Factor)
        else values
    )
