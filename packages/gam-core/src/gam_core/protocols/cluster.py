"""Execution paths whose rows stay with other processes, from set-up onwards."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Self, TypeVar

from gam_core.problem import PathOptions, Rows
from gam_core.protocols.path import ExecutionPath

T = TypeVar("T")


class Workers(ABC):
    """Processes that each hold one share of the input. Leaving the `with` block ends them."""

    @abstractmethod
    def call(self, function: Callable[..., T]) -> list[T]:
        """`function(share)` on every worker, in order."""

    @abstractmethod
    def hold(self, whole: Rows, shares: Sequence[Rows]) -> Rows:
        """Give each worker its rows. The result is `whole`, except that its passes run on the workers."""

    @abstractmethod
    def close(self) -> None:
        """End every process."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()


class Peers(Workers):
    """The `count` processes of one program, which all make the same calls. This one is number `rank`.

    An error in one is raised in all, when they leave the `with` block or sooner.
    """

    rank: int
    count: int
    share: object
    """This process's input."""


class PeerPath(ExecutionPath):
    """A path whose options may say that other processes bring rows to the same fit."""

    @classmethod
    @abstractmethod
    def peers(cls, options: PathOptions) -> Peers | None:
        """None if this process is alone."""


class ClusterPath(ExecutionPath):
    """It fits only rows that its own `Workers.hold` returned."""

    automatic = False

    @classmethod
    @abstractmethod
    def start_workers(cls, shares: Sequence[object], timeout: float) -> Workers:
        """A worker for each share. One that is silent for `timeout` seconds has failed."""
