"""Telling a slow Ray worker from a stalled one: the first answers, and uses the processor."""

import time
from collections.abc import Sequence
from contextlib import suppress

import ray
from ray.actor import ActorHandle

POLL_SECONDS = 0.5
BUSY_SHARE = 0.2


class Watch:
    """For as long as one call takes."""

    def __init__(self, actors: Sequence[ActorHandle]) -> None:
        self._actors, self._asked = actors, dict[int, ray.ObjectRef]()
        self._begun = self._busy_at = time.monotonic()
        self._heard: dict[int, tuple[float, float]] = {}

    def progressed(self) -> None:
        self._busy_at = time.monotonic()

    def stalled(self, ranks: list[int], timeout: float) -> list[int]:
        now = time.monotonic()
        if now - self._begun < POLL_SECONDS:
            return []
        for rank in ranks:
            task = self._asked.get(rank)
            if task is not None and not ray.wait([task], timeout=0)[0]:
                continue
            with suppress(ray.exceptions.RayError):
                if task is not None:
                    used, (then, before) = ray.get(task), self._heard.get(rank, (now, 0.0))
                    self._busy_at = now if used - before > BUSY_SHARE * (now - then) else self._busy_at
                    self._heard[rank] = now, used
            self._asked[rank] = self._actors[rank].pulse.remote()
        silent = [rank for rank in ranks if now - self._heard.get(rank, (self._begun,))[0] > timeout]
        return silent or (ranks if now - self._busy_at > timeout + 4 * POLL_SECONDS else [])
