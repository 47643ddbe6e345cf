"""How a block of rows is stored. This is one half of a path; the other is where the rows are."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Generic, TypeVar

from gam_core.problem import Problem, RowBlock
from gam_core.protocols.path import Kernel, Sums

E = TypeVar("E")
B = TypeVar("B")


class Storage(ABC, Generic[E, B]):
    """Rows are evaluated to an E, which is stored as a B once `survey` has seen them all.

    `block_rows` is the size of block that suits it.
    """

    block_rows: int

    def __init__(self, problem: Problem) -> None:
        self.family, self.design = problem.family, problem.design

    @abstractmethod
    def evaluate(self, rows: RowBlock, first: int) -> E:
        """The terms at these rows, which begin at row `first` of the problem."""

    def survey(self, blocks: Iterable[E]) -> None:
        """Fix what all blocks must share, such as a pattern of non-zeros. Reading them may cost a pass."""

    @abstractmethod
    def store(self, evaluated: E) -> B:
        """What `apply` needs of those rows."""

    def apply(self, kernel: Kernel, stored: B, arguments: tuple[object, ...]) -> Sums:
        """One block's share of a pass, as NumPy values. The default takes `stored` for a `Block`."""
        return kernel(self.family, stored, *arguments)

    def notes(self) -> tuple[str, ...]:
        """What the model should report: a back end, or an approximation."""
        return ()
