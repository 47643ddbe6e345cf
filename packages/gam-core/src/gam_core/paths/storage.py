"""How a block of rows is stored. This is one half of a path; the other is where the rows are."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Generic, TypeVar

from gam_core.machine import n_threads
from gam_core.problem import Problem, RowBlock
from gam_core.protocols.path import Kernel, Sums
from gam_core.threads import sum_results

B = TypeVar("B")

BLOCK_BYTES = 1 << 25


def chunk_rows(problem: Problem, preferred: int, width: float | None = None) -> int:
    """The rows in a streamed block, each of `width` numbers or a whole row of X.

    `chunk_size` is `("rows", count)`, or `("bytes", count)` for all the blocks in use at once.
    """
    width = problem.design.n_coef if width is None else width
    unit, count = problem.options.get("chunk_size", (None, 0))
    if unit is None:
        return min(preferred, max(int(BLOCK_BYTES / (8 * width)), 256))
    size = count if unit == "rows" else max(int(count / (24 * (width + 4) * n_threads())), 1)
    return min(size, problem.rows.n_rows)


class Storage(ABC, Generic[B]):
    """It makes a B of each block. `block_rows` is the size of block that suits it.

    It is made once for all the rows, and may then be pickled to the processes that have them. So whatever
    blocks must share, such as a pattern of non-zeros, it finds when it is made, by `Rows.fold`.
    """

    block_rows: int

    def __init__(self, problem: Problem) -> None:
        self.family, self.design = problem.family, problem.design

    def prepare(self, problem: Problem, streamed: bool) -> None:
        """Settle `block_rows`, in the process that has the rows of this `problem`."""
        if streamed:
            self.block_rows = chunk_rows(problem, self.block_rows)

    @abstractmethod
    def store(self, rows: RowBlock, first: int) -> B:
        """What `apply` needs of these rows, which begin at row `first` of the problem."""

    def apply(self, kernel: Kernel, stored: B, arguments: tuple[object, ...]) -> Sums:
        """One block's share of a pass. The default takes `stored` for a `Block`."""
        return kernel(self.family, stored, *arguments)

    def sum(self, shares: Iterable[Sums]) -> Sums:
        """The total of what `apply` gave, as NumPy values."""
        return sum_results(shares)

    def adopt(self, sums: Sums) -> Sums:
        """A total that was made in other processes, as if it had been made here."""
        return sums

    def notes(self) -> tuple[str, ...]:
        """What the model should report: a back end, or an approximation."""
        return ()
