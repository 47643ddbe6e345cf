"""Checks of the single values that users pass."""

import inspect
import math
from collections.abc import Callable, Collection, Mapping
from numbers import Integral, Real

from gam_core import InputError
from gam_core.errors import suggest


class UnknownArgument(InputError, TypeError):
    """A keyword that the function does not take. Python code expects a `TypeError` for that."""


def refuse_unknown(
    given: Mapping[str, object], *takers: Callable[..., object], without: Collection[str] = ()
) -> None:
    """Raise for any keyword in `given` that none of `takers` names. The first is the one the user called."""
    if not given:
        return
    parameters = [p for taker in takers for p in inspect.signature(taker).parameters.values()]
    valid = [
        p.name
        for p in parameters
        if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL) and p.name not in ("self", *without)
    ]
    for name in given:
        if name not in valid:
            called = takers[0].__qualname__.removesuffix(".__init__")
            as_in_lme4 = name.upper() == "REML" and "method" in valid
            advice = "Write method='ML' or method='REML'." if as_in_lme4 else suggest(name, valid)
            raise UnknownArgument(f"{called}() has no argument {name!r}. {advice}")


def choose(name: str, value: object, valid: Collection[str]) -> str:
    """The member of `valid` that `value` spells, in any letter case."""
    for option in valid:
        if isinstance(value, str) and value.lower() == option.lower():
            return option
    raise InputError(f"{name}={value!r} is not known. {suggest(str(value), valid)}")


def positive(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def count(name: str, value: object, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number from {least}, not {value!r}.")
    return int(value)


def tail_area(level: object) -> float:
    """The probability in each tail beyond an interval."""
    if isinstance(level, bool) or not isinstance(level, Real) or not 0 < float(level) < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95; not {level!r}.")
    return (1 - float(level)) / 2
