"""The errors and warnings that users see."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """The data, the formula or an argument cannot be used. The message names the cause and the remedy."""


class PluginError(InputError):
    """A plugin is missing, broken, or claims a name that is taken."""


class FitError(InputError):
    """The model has no usable fit to these data."""


class GAMWarning(UserWarning):
    """The result stands, but something about it needs the user's attention."""


class ConvergenceWarning(GAMWarning):
    """An optimizer stopped short of its tolerance, or the optimum lies at infinity."""


def suggest(name: str, valid: Iterable[str]) -> str:
    """A sentence that offers the valid name nearest to `name`, or lists them if none is near."""
    by_case = {str(v).lower(): str(v) for v in valid}
    near = difflib.get_close_matches(str(name).lower(), by_case, n=1, cutoff=0.6)
    if near:
        return f"Did you mean {by_case[near[0]]!r}?"
    names = sorted(by_case.values())
    return f"Choose from: {', '.join(names[:40])}{', ...' if len(names) > 40 else ''}."
