"""Where the rows are: held in memory, or read again on each pass. A path pairs that with a `Storage`."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from gam_core.machine import fits_in_memory
from gam_core.paths.storage import Storage
from gam_core.problem import LONG_ROWS, Blocks, Problem, RowBlock, Rows
from gam_core.protocols.path import ExecutionPath, Kernel, Sums
from gam_core.threads import as_long_job, ordered_map

HELD_FROM_FILES = 256e6
"""The most bytes that one process holds of rows that are in files, unless `chunk_size` says otherwise."""

HELD_SHARE = 0.4
"""The share of the available memory that held blocks may take."""


def has_room(problem: Problem, size: float, free: float | None = None) -> bool:
    """Whether blocks of `size` bytes may be held. `free` is the memory of a device that has its own."""
    unit, count = problem.options.get("chunk_size", (None, 0))
    if unit == "rows" or (unit == "bytes" and size > count):
        return False
    if free is not None:
        return size <= 2 * HELD_SHARE * free
    if unit is None and not problem.rows.in_memory and size > HELD_FROM_FILES:
        return False
    return fits_in_memory(size, HELD_SHARE)


class LocalBlocks:
    """This process's rows. If it `streams` them, each pass evaluates them again, and none is kept."""

    def __init__(self, storage: Storage[Any], problem: Problem, streams: bool) -> None:
        storage.prepare(problem, streams)
        self._storage, self._rows, self.streams = storage, problem.rows, streams
        self._held = [] if streams else list(ordered_map(lambda piece: storage.store(*piece), self._pieces()))

    def total(self, kernel: Kernel, arguments: tuple[object, ...]) -> Sums:
        storage = self._storage

        if self.streams and not getattr(kernel, "needs_matrix", True):
            return self._rows.fold(storage.block_rows, lambda rows: kernel(storage.family, rows, *arguments))

        def visit(block: Any) -> Sums:
            return storage.apply(kernel, storage.store(*block) if self.streams else block, arguments)

        if len(self._held) == 1:
            return storage.sum([visit(self._held[0])])
        run = as_long_job(visit) if self._rows.n_rows > LONG_ROWS else visit
        return storage.sum(ordered_map(run, self._pieces() if self.streams else self._held))

    def notes(self) -> tuple[str, ...]:
        return self._storage.notes()

    def close(self) -> None:
        self._held = []

    def _pieces(self) -> Iterator[tuple[RowBlock, int]]:
        first = 0
        for block in self._rows.blocks(self._storage.block_rows):
            yield block, first
            first += block.n


def _take(storage: Storage[Any], holds: Callable[[Problem], bool], problem: Problem, rows: Rows) -> Blocks:
    own = replace(problem, rows=rows)
    return LocalBlocks(storage, own, not holds(own))


class StoredPath(ExecutionPath):
    """A path whose blocks are in the form of `storage`. Each process holds its own if there is room."""

    @classmethod
    @abstractmethod
    def storage(cls, problem: Problem) -> Storage[Any]:
        """How to store this problem's blocks."""

    @classmethod
    def held_bytes(cls, problem: Problem) -> float:
        """The size of all the blocks."""
        return 8.0 * problem.rows.n_rows * (problem.design.n_coef + 4)

    @classmethod
    def holds(cls, problem: Problem) -> bool:
        """Whether the blocks stay in memory between passes."""
        return has_room(problem, cls.held_bytes(problem))

    def __init__(self, problem: Problem) -> None:
        self._storage, rows = self.storage(problem), problem.rows
        without_rows = replace(problem, rows=None)  # type: ignore[arg-type]
        self._blocks = rows.place(partial(_take, self._storage, self.holds, without_rows))
        self.streams, self._is_spread = self._blocks.streams, rows.spread

    def total(self, kernel: Kernel, *arguments: object) -> Sums:
        sums = self._blocks.total(kernel, arguments)
        return self._storage.adopt(sums) if self._is_spread else sums

    def notes(self) -> tuple[str, ...]:
        by_size = self.streams and not self._is_spread and not isinstance(self, Streamed)
        return (*self._blocks.notes(), *["The rows were streamed, a block at a time."] * by_size)

    def close(self) -> None:
        self._blocks.close()


class Held(StoredPath):
    """Every block stays in memory."""

    @classmethod
    def holds(cls, problem: Problem) -> bool:
        return True


class Streamed(StoredPath):
    """No block stays in memory."""

    @classmethod
    def holds(cls, problem: Problem) -> bool:
        return False
