"""A progress bar for long fits."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from gam_core import InputError
from gam_core.engine.driver import Progress

QUIET_SECONDS = 2.0


@contextmanager
def progress_bar(setting: bool | str) -> Iterator[Progress]:
    """A function to call with the iteration and the gradient.

    Under `auto`, only a watched, long fit shows.
    """
    if not isinstance(setting, bool) and setting != "auto":
        raise InputError(f"progress must be True, False or 'auto', not {setting!r}.")
    watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    delay = 0.0 if setting is True else QUIET_SECONDS if setting and watched else float("inf")
    begun, bar = time.monotonic(), None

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
