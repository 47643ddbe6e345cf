"""The processes of one `jax.distributed` program. Each runs the whole fit, on sums that all of them share.

They exchange pickles, as they already run each other's code.
"""

import pickle
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather

from gam_core import InputError
from gam_core.errors import WorkerError
from gam_core.problem import Blocks, Rows
from gam_core.protocols.cluster import Peers
from gam_distributed.spread import SpreadRows, Team

T = TypeVar("T")

RESULT, NO_ROWS, FAILED, ENDED = range(4)


def _gather(value: object) -> list[Any]:
    """Every process's value. Lengths are rounded up to a power of two, so that few shapes are compiled."""
    content = np.frombuffer(pickle.dumps(value, protocol=4), dtype=np.uint8)
    bits = process_allgather(np.array(len(content).bit_length(), dtype=np.int32)).max()
    padded = np.pad(content, (0, 2 ** max(int(bits), 12) - len(content)))
    return [pickle.loads(part.tobytes()) for part in process_allgather(padded)]


class JaxPeers(Peers, Team):
    def __init__(self) -> None:
        self.rank, self.count, self._in_step = jax.process_index(), jax.process_count(), True

    def call(self, function: Callable[..., T]) -> list[T]:
        return self._exchange(RESULT, function(self.share))

    def hold(self, whole: Rows, shares: Sequence[Rows]) -> Rows:
        self._rows, self._counts = shares[self.rank], [share.n_rows for share in shares]
        return SpreadRows(self, whole)

    def on_rows(self, function: Callable[[Rows], T]) -> list[T]:
        return self._on(self._rows if self._rows.n_rows else None, function)

    def on_blocks(self, hold: Callable[[Rows], Blocks]) -> Callable[[Callable[[Blocks], Any]], list[Any]]:
        return partial(self._on, hold(self._rows) if self._rows.n_rows else None)

    def describe(self, streams: Sequence[bool]) -> str:
        shares = zip(filter(None, self._counts), streams)
        listed = "; ".join(f"{'streamed' if flag else 'held'} {n:,} rows" for n, flag in shares)
        return f"{self.count} processes {listed}."

    def close(self) -> None:
        if self._in_step:
            self._exchange(ENDED, None)

    def __exit__(self, *error: object) -> None:
        """The others are waiting in an exchange, or soon will be. They learn there that this one failed."""
        failure = error[1]
        if failure is None:
            self.close()
        elif self._in_step and isinstance(failure, Exception):
            _gather((FAILED, str(failure) if isinstance(failure, InputError) else repr(failure)))

    def _on(self, own: object, function: Callable[[Any], T]) -> list[T]:
        return self._exchange(NO_ROWS, None) if own is None else self._exchange(RESULT, function(own))

    def _exchange(self, state: int, value: object) -> list[Any]:
        self._in_step = False
        states, values = zip(*_gather((state, value)))
        if FAILED in states:
            raise WorkerError(f"Process {states.index(FAILED)}: {values[states.index(FAILED)]}")
        if 0 < states.count(ENDED) < self.count:
            raise WorkerError(
                "The processes took different steps. Give each the same call, versions and kind of processor."
            )
        self._in_step = True
        return [value for state, value in zip(states, values) if state == RESULT]
