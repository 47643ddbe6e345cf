"""The `chunked` path: each pass evaluates X a block at a time, so memory does not grow with the rows."""

from collections.abc import Callable
from functools import partial
from typing import Any

from gam_core.machine import n_threads
from gam_core.paths.dense import PASSES, DenseBlock, block_size, dense_cost
from gam_core.problem import Design, Problem, RowBlock
from gam_core.protocols.family import Family
from gam_core.protocols.path import Cost, ExecutionPath
from gam_core.threads import sum_results

BLOCK_BYTES = 1 << 25
SECONDS_PER_ENTRY = 5e-9


def chunk_rows(problem: Problem) -> int:
    """`chunk_size` is `("rows", count)`, or `("bytes", count)` for all the blocks in use at once."""
    n, p = problem.rows.n_rows, problem.design.n_coef
    unit, count = problem.options.get("chunk_size", (None, 0))
    if unit is None:
        return min(block_size(n, p), max(BLOCK_BYTES // (8 * p), 256))
    return min(count if unit == "rows" else max(count // (24 * (p + 4) * n_threads()), 1), n)


def _visit(kernel: Callable[..., Any], family: Family, design: Design, arguments: Any, rows: RowBlock) -> Any:
    return kernel(family, DenseBlock.evaluate(design, rows), *arguments)


class ChunkedPath(ExecutionPath):
    """Holds nothing but the blocks in hand."""

    name = "chunked"
    accepts = frozenset({"chunk_size"})

    @classmethod
    def estimate(cls, problem: Problem) -> Cost | str:
        if not problem.family.independent_rows:
            return f"the rows of the {problem.family.name} family are not independent"
        (seconds, memory), p = dense_cost(problem), problem.design.n_coef
        seconds += (4 if problem.family.quadratic else PASSES) * problem.rows.n_rows * p * SECONDS_PER_ENTRY
        return Cost(seconds, memory + 24.0 * p * chunk_rows(problem) * n_threads())

    def __init__(self, problem: Problem) -> None:
        self._problem, self._size = problem, chunk_rows(problem)

    def total(self, kernel: Callable[..., tuple[Any, ...]], *arguments: Any) -> tuple[Any, ...]:
        visit = partial(_visit, kernel, self._problem.family, self._problem.design, arguments)
        return sum_results(self._problem.rows.each(self._size, visit))
