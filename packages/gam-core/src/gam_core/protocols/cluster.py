"""An execution path whose rows stay with other processes, from set-up onwards."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Self, TypeVar

from gam_core.problem import Rows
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


class ClusterPath(ExecutionPath):
    """It fits only rows that its own `Workers.hold` returned."""

    automatic = False

    @classmethod
    @abstractmethod
    def start_workers(cls, shares: Sequence[object], timeout: float) -> Workers:
        """A worker for each share. One that is silent for `timeout` seconds has failed."""
