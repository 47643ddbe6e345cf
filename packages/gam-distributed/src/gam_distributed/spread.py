"""Rows that several processes share. A pass goes to each of them, and only its sums come back."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from operator import methodcaller
from typing import Any, TypeVar

from gam_core import InputError
from gam_core.covariates import Frame
from gam_core.problem import Blocks, Combine, RowBlock, Rows
from gam_core.protocols.cluster import Workers
from gam_core.protocols.path import Kernel, Sums
from gam_core.threads import add_results, sum_results

T = TypeVar("T")


class Team(Workers):
    """Both methods pass over a process that has no rows, and give the others' results in order."""

    on_gpus = False

    @abstractmethod
    def on_rows(self, function: Callable[[Rows], T]) -> list[T]:
        """`function` of each process's rows."""

    @abstractmethod
    def on_blocks(self, hold: Callable[[Rows], Blocks]) -> Callable[[Callable[[Blocks], Any]], list[Any]]:
        """What calls a function on each process's `hold(rows)`, which that process keeps between calls."""

    @abstractmethod
    def describe(self, streams: Sequence[bool]) -> str:
        """A note on the processes with rows, each of which streamed them or held them."""


class SpreadRows(Rows):
    """`whole` has the merged summaries of all the rows."""

    spread = True

    def __init__(self, team: Team, whole: Rows) -> None:
        self.team, self._whole, self.n_rows, self.on_gpus = team, whole, whole.n_rows, team.on_gpus

    def blocks(self, size: int) -> Iterator[RowBlock]:
        raise InputError("This needs all the rows in one process, and they are spread over several.")

    def sample(self) -> RowBlock:
        return self._whole.sample()

    def distinct(self, variables: Sequence[str]) -> Frame:
        return self._whole.distinct(variables)

    def each(self, size: int, visit: Callable[[RowBlock], T]) -> Iterator[T]:
        return (result for own in self.team.on_rows(partial(_listed, size, visit)) for result in own)

    def fold(self, size: int, visit: Callable[[RowBlock], T], combine: Combine[T] = add_results) -> T:
        return reduce(combine, self.team.on_rows(methodcaller("fold", size, visit, combine)))

    def place(self, hold: Callable[[Rows], Blocks]) -> Blocks:
        return _SpreadBlocks(self.team, hold)


def _listed(size: int, visit: Callable[[RowBlock], T], rows: Rows) -> list[T]:
    return list(rows.each(size, visit))


def _state(blocks: Blocks) -> tuple[bool, tuple[str, ...]]:
    return blocks.streams, blocks.notes()


class _SpreadBlocks:
    streams = True

    def __init__(self, team: Team, hold: Callable[[Rows], Blocks]) -> None:
        self._team, self._call = team, team.on_blocks(hold)

    def total(self, kernel: Kernel, arguments: tuple[object, ...]) -> Sums:
        return sum_results(self._call(methodcaller("total", kernel, arguments)))

    def notes(self) -> tuple[str, ...]:
        streams, notes = zip(*self._call(_state))
        return self._team.describe(streams), *dict.fromkeys(sum(notes, ()))

    def close(self) -> None:
        """A process lets go of its blocks when it is given others, or ends."""
        del self._call
