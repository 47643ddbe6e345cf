"""The errors and warnings that users see."""

import difflib
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_notes: ContextVar[list[str] | None] = ContextVar("notes", default=None)


class InputError(ValueError):
    """The data, the formula or an argument cannot be used. The message names the cause and the remedy."""


class PluginError(InputError):
    """A plugin is missing, broken, or claims a name that is taken."""


class UnusedArgument(InputError):
    """A smooth was given an `m`, or entries of `xt`, that it has no use for. `usable` are those it has."""

    def __init__(self, message: str, argument: str = "", usable: Iterable[str] = ()) -> None:
        super().__init__(message)
        self.argument, self.usable = argument, tuple(usable)


class FitError(InputError):
    """The model has no usable fit to these data."""


class WorkerError(InputError):
    """A worker of a distributed fit could not start, failed, died or stalled."""


class GAMWarning(UserWarning):
    """The result stands, but something about it needs the user's attention."""


class ConvergenceWarning(GAMWarning):
    """An optimizer stopped short of its tolerance, or the optimum lies at infinity."""


def note(message: str) -> None:
    """Record a fallback or an approximation on the model being fitted, without a warning."""
    notes = _notes.get()
    if notes is not None and message not in notes:
        notes.append(message)


def warn(message: str, category: type[GAMWarning] = GAMWarning) -> None:
    """Warn at the user's own line, and record the message on the model being fitted."""
    note(message)
    level, frame = 2, sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("jaxgam", "gam_")):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def collect_notes() -> Iterator[list[str]]:
    """The list that `note` and `warn` fill on this thread. A nested call shares the outer list."""
    outer = _notes.get()
    notes = [] if outer is None else outer
    token = _notes.set(notes)
    try:
        yield notes
    finally:
        _notes.reset(token)


def suggest(name: str, valid: Iterable[str]) -> str:
    """A sentence that offers the valid name nearest to `name`, or lists them if none is near."""
    by_case = {str(v).lower(): str(v) for v in valid}
    near = difflib.get_close_matches(str(name).lower(), by_case, n=1, cutoff=0.6)
    if near:
        return f"Did you mean {by_case[near[0]]!r}?"
    names = sorted(by_case.values())
    if not names:
        return "There is none to choose from."
    return f"Choose from: {', '.join(names[:40])}{', ...' if len(names) > 40 else ''}."
