"""The progress of long fits and bootstraps, and the time that each stage of a fit took."""

import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar

from gam_core import InputError

QUIET_SECONDS = 2.0
REFRESH_SECONDS = 0.25
STAGES = {
    "read": "reading the data",
    "terms": "building the terms",
    "fit": "optimizing",
    "finish": "finishing",
}

_monitor: ContextVar["Monitor | None"] = ContextVar("monitor", default=None)


def _delay(setting: bool | str) -> float:
    """Under `auto`, only a watched, long job shows a bar."""
    if not isinstance(setting, bool) and setting != "auto":
        raise InputError(f"progress must be True, False or 'auto', not {setting!r}.")
    watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    return 0.0 if setting is True else QUIET_SECONDS if setting and watched else float("inf")


def repeats(n: int, setting: bool | str) -> Iterable[int]:
    from tqdm.auto import tqdm

    delay = _delay(setting)
    return range(n) if delay == float("inf") else tqdm(range(n), "Bootstrap", leave=False, delay=delay)


class Monitor:
    """It times the stages of a fit. The engine calls it with each iteration and its gradient."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self.rows, self._stage, self._since, self._search = 0, "read", time.perf_counter(), ""

    def begin(self, stage: str) -> None:
        """End the present stage."""
        now = time.perf_counter()
        self.seconds[self._stage] = self.seconds.get(self._stage, 0.0) + now - self._since
        self._stage, self._since, self._search = stage, now, ""

    def __call__(self, iteration: int, gradient: float) -> None:
        self._search = f"{iteration} iterations, gradient {gradient:.1e}"

    def __str__(self) -> str:
        read = f"{self.rows:,} rows read in all passes" if self.rows else ""
        return ", ".join(filter(None, (STAGES[self._stage], self._search, read)))


def count_rows(n: int) -> None:
    """Tell the fit in progress that more rows were read."""
    if (monitor := _monitor.get()) is not None:
        monitor.rows += n


def _show(monitor: Monitor, delay: float, ended: threading.Event) -> None:
    """On a thread of its own, so that the clock runs through a long pass."""
    begun = time.monotonic()
    if delay and ended.wait(delay):
        return
    from tqdm.auto import tqdm

    with tqdm(desc="Fitting", bar_format="{desc}", leave=False, file=sys.stderr) as line:
        while True:
            line.set_description_str(f"Fitting [{tqdm.format_interval(time.monotonic() - begun)}]: {monitor}")
            if ended.wait(REFRESH_SECONDS):
                return


@contextmanager
def monitoring(setting: bool | str) -> Iterator[Monitor]:
    delay, monitor = _delay(setting), Monitor()
    with ExitStack() as stack:
        stack.callback(_monitor.reset, _monitor.set(monitor))
        if delay < float("inf"):
            ended = threading.Event()
            (thread := threading.Thread(target=_show, args=(monitor, delay, ended), daemon=True)).start()
            stack.callback(thread.join)
            stack.callback(ended.set)
        yield monitor
