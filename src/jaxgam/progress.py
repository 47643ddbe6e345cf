"""Progress bars for long fits and bootstraps."""

import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from gam_core import InputError
from gam_core.engine.driver import Progress

QUIET_SECONDS = 2.0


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


@contextmanager
def progress_bar(setting: bool | str) -> Iterator[Progress]:
    """A function to call with the iteration and the gradient."""
    delay, begun, bar = _delay(setting), time.monotonic(), None

    def report(iteration: int, gradient: float) -> None:
        nonlocal bar
        if bar is None and time.monotonic() - begun >= delay:
            from tqdm.auto import tqdm

            bar = tqdm(desc="Fitting", unit=" iterations", leave=False, file=sys.stderr)
        if bar is not None:
            bar.set_postfix_str(f"gradient {gradient:.1e}", refresh=False)
            bar.update(iteration - bar.n)

    try:
        yield report
    finally:
        if bar is not None:
            bar.close()
