"""Where the rows are. A path is one of these classes with a `Storage`."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import Any

from gam_core.machine import n_threads
from gam_core.paths.storage import Storage
from gam_core.problem import Problem, RowBlock, Rows
from gam_core.protocols.path import ExecutionPath, Kernel, Sums
from gam_core.threads import ordered_map, sum_results

BLOCK_BYTES = 1 << 25


def chunk_rows(problem: Problem, preferred: int) -> int:
    """`chunk_size` is `("rows", count)`, or `("bytes", count)` for all the blocks in use at once."""
    n, p = problem.rows.n_rows, problem.design.n_coef
    unit, count = problem.options.get("chunk_size", (None, 0))
    if unit is None:
        return min(preferred, max(BLOCK_BYTES // (8 * p), 256))
    return min(count if unit == "rows" else max(count // (24 * (p + 4) * n_threads()), 1), n)


def _numbered(rows: Rows, size: int) -> Iterator[tuple[RowBlock, int]]:
    first = 0
    for block in rows.blocks(size):
        yield block, first
        first += block.n


class StoredPath(ExecutionPath):
    """A path whose blocks are in the form of `storage`."""

    @classmethod
    @abstractmethod
    def storage(cls, problem: Problem) -> Storage[Any, Any]:
        """How to store this problem's blocks."""

    def __init__(self, problem: Problem) -> None:
        self._storage = self.storage(problem)

    def notes(self) -> tuple[str, ...]:
        return self._storage.notes()


class Held(StoredPath):
    """Every block stays in memory."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        storage = self._storage
        pieces = _numbered(problem.rows, storage.block_rows)
        evaluated = list(ordered_map(lambda piece: storage.evaluate(*piece), pieces))
        storage.survey(evaluated)
        self._blocks = list(ordered_map(storage.store, (evaluated.pop(0) for _ in range(len(evaluated)))))

    def total(self, kernel: Kernel, *arguments: object) -> Sums:
        apply = self._storage.apply
        if len(self._blocks) == 1:
            return apply(kernel, self._blocks[0], arguments)
        return sum_results(ordered_map(lambda block: apply(kernel, block, arguments), self._blocks))

    def close(self) -> None:
        self._blocks = []


class Streamed(StoredPath):
    """Each pass reads and evaluates the rows again, so memory does not grow with them."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._rows, self._size = problem.rows, chunk_rows(problem, self._storage.block_rows)
        self._storage.survey(ordered_map(lambda piece: self._storage.evaluate(*piece), self._pieces()))

    def total(self, kernel: Kernel, *arguments: object) -> Sums:
        storage = self._storage

        def visit(piece: tuple[RowBlock, int]) -> Sums:
            return storage.apply(kernel, storage.store(storage.evaluate(*piece)), arguments)

        return sum_results(ordered_map(visit, self._pieces()))

    def _pieces(self) -> Iterator[tuple[RowBlock, int]]:
        return _numbered(self._rows, self._size)
