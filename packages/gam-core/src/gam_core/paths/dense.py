"""Dense blocks, which BLAS multiplies on a thread pool: held by `dense`, and streamed by `chunked`."""

from gam_core.machine import n_threads
from gam_core.paths.blocks import DenseBlock as DenseBlock
from gam_core.paths.blocks import SplitBlock
from gam_core.paths.residence import Held, Streamed
from gam_core.paths.storage import Storage, chunk_rows
from gam_core.problem import LONG_ROWS, SCAN_ROWS, Problem, RowBlock
from gam_core.protocols.path import Cost

SPLIT_ROWS = 20
"""From this many rows for each coefficient, it pays to hold indicators apart."""

FLOPS = 3e10
SECONDS_PER_ENTRY = 5e-9
PASSES = 12
FACTORIZATIONS = 40


def block_size(n_rows: int, n_coef: int) -> int:
    """Rows a block: enough to make Python's overhead small, and few enough to share among threads.

    It does not depend on the number of threads, so neither do the sums.
    """
    size = 8192
    while size > 1024 and n_rows < 6 * size and size * n_coef**2 > 2e7:
        size //= 2
    pairs = -(-n_rows // (2 * size))
    return size if n_rows <= size else -(-n_rows // (2 * pairs))


def dense_cost(problem: Problem, n_rows: int | None = None) -> Cost:
    """The time of the passes and factorizations, and the memory of the p-by-p arrays alone."""
    n, p = problem.rows.n_rows if n_rows is None else n_rows, problem.design.n_coef
    passes = 1.5 if problem.family.quadratic else PASSES
    seconds = (passes * n * p * (p + 100) + FACTORIZATIONS * float(p) ** 3) / FLOPS
    return Cost(seconds, 8.0 * p * p * (10 + 3 * n_threads()))


def streaming_seconds(problem: Problem, width: float) -> float:
    """The time that goes into evaluating rows of `width` numbers again on each pass."""
    return (4 if problem.family.quadratic else PASSES) * problem.rows.n_rows * width * SECONDS_PER_ENTRY


def coupled(problem: Problem) -> str | None:
    """Why a path that splits the rows cannot fit this problem, if it cannot."""
    family = problem.family
    return None if family.independent_rows else f"the rows of the {family.name} family are not independent"


class DenseStorage(Storage[DenseBlock | SplitBlock]):
    """A likelihood that couples its rows gets them in one block."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        n, design, independent = problem.rows.n_rows, self.design, self.family.independent_rows
        splits = independent and n > SPLIT_ROWS * design.n_coef and len(design.predictors) == 1
        self._transform = (
            SplitBlock.transform(design) if splits and any(t.split for t in design.terms) else None
        )
        self.block_rows = block_size(n, design.n_coef) if independent else n
        if self._transform is not None:
            self.block_rows = block_size(n, 1) * (4 if n > 200_000 else 1)

    def prepare(self, problem: Problem, streamed: bool) -> None:
        """Evaluating terms takes many short steps, so threads wait for each other unless blocks are long."""
        if streamed and problem.rows.n_rows > LONG_ROWS:
            self.block_rows = 4 * SCAN_ROWS
        super().prepare(problem, streamed)

    def store(self, rows: RowBlock, first: int) -> DenseBlock | SplitBlock:
        if self._transform is None:
            return DenseBlock.evaluate(self.design, rows)
        return SplitBlock.evaluate(self.design, rows, self._transform)


class DensePath(Held):
    """Holds the whole model matrix. Every other path is tested against it."""

    name = "dense"

    @classmethod
    def storage(cls, problem: Problem) -> DenseStorage:
        return DenseStorage(problem)

    @classmethod
    def estimate(cls, problem: Problem) -> Cost | str:
        if not (problem.family.independent_rows or problem.rows.in_memory):
            return f"the {problem.family.name} family needs all rows in memory; read the files into a table"
        seconds, memory = dense_cost(problem)
        copies = 1 if problem.family.independent_rows else 4
        return Cost(seconds, memory + 8.0 * problem.rows.n_rows * (copies * problem.design.n_coef + 4))

    @classmethod
    def holds_matrix(cls, problem: Problem) -> bool:
        return True


class ChunkedPath(Streamed):
    """Holds nothing but the blocks in hand."""

    name = "chunked"
    accepts = frozenset({"chunk_size"})

    @classmethod
    def storage(cls, problem: Problem) -> DenseStorage:
        return DenseStorage(problem)

    @classmethod
    def estimate(cls, problem: Problem) -> Cost | str:
        (seconds, memory), n, p = dense_cost(problem), problem.rows.n_rows, problem.design.n_coef
        seconds += streaming_seconds(problem, p)
        in_hand = chunk_rows(problem, block_size(n, p)) * n_threads()
        return coupled(problem) or Cost(seconds, memory + 24.0 * p * in_hand)
