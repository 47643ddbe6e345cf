"""Checking what a user passes to a model, and turning it into the engine's terms."""

import inspect
import math
from collections.abc import Callable, Collection, Mapping
from numbers import Integral, Real
from typing import Any

from gam_core import Family, InputError, registry
from gam_core.engine.estimate import Settings
from gam_core.errors import suggest
from jaxgam.formula.constants import parse_call

METHODS = ("REML", "ML", "fREML", "GCV.Cp", "GCV", "UBRE")
OPTIMIZERS = ("auto", "newton", "efs")
CONTROLS = ("tolerance", "max_iter")


def refuse_unknown(
    given: Mapping[str, Any], *takers: Callable[..., Any], without: Collection[str] = ()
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
            raise UnknownArgument(f"{called}() has no argument {name!r}. {suggest(name, valid)}")


class UnknownArgument(InputError, TypeError):
    """A keyword that the function does not take. Python code expects a `TypeError` for that."""


def choose(name: str, value: Any, valid: Collection[str]) -> str:
    """The member of `valid` that `value` spells, in any letter case."""
    for option in valid:
        if isinstance(value, str) and value.lower() == option.lower():
            return option
    raise InputError(f"{name}={value!r} is not known. {suggest(value, valid)}")


def positive(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def count(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number from {least}, not {value!r}.")
    return int(value)


def tail_area(level: Any) -> float:
    """The probability in each tail beyond an interval."""
    if isinstance(level, bool) or not isinstance(level, Real) or not 0 < float(level) < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95; not {level!r}.")
    return (1 - float(level)) / 2


def resolve_family(family: Any, context: Mapping[str, Any] | None = None) -> Family:
    """A family from its name, R's call as text, its class, or itself."""
    if isinstance(family, type) and issubclass(family, Family):
        family = family()
    if isinstance(family, Family):
        return family
    if not isinstance(family, str):
        raise InputError(
            f"family must be a name, text such as 'Gamma(link=log)', or a Family; not {family!r}."
        )
    name, positional, named = parse_call(family, context) if "(" in family else (family.strip(), (), {})
    build = registry.get("family", name)
    named = {key.replace(".", "_"): value for key, value in named.items()}
    refuse_unknown(named, build)
    try:
        return build(*positional, **named)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"The arguments in {family!r} do not suit the {name} family: {error}") from error


def resolve_settings(
    family: Family,
    method: Any,
    optimizer: Any = "auto",
    gamma: Any = 1.0,
    scale: Any = None,
    control: Any = None,
) -> Settings:
    """`scale` follows mgcv: positive if known, negative to estimate, 0 or None for the family's rule."""
    method, optimizer = choose("method", method, METHODS), choose("optimizer", optimizer, OPTIMIZERS)
    unknown = isinstance(scale, Real) and float(scale) < 0
    scale = (
        None
        if unknown or scale is None or (isinstance(scale, Real) and scale == 0)
        else positive("scale", scale)
    )
    if method == "GCV.Cp":
        method = "GCV" if unknown or (scale is None and family.has_scale) else "UBRE"
    if method in ("GCV", "UBRE"):
        if not family.classical:
            raise InputError(f"The {family.name} family has no {method} score. Use method='REML' or 'ML'.")
        if optimizer == "efs":
            raise InputError(f"optimizer='efs' maximizes REML or ML, not {method}. Use optimizer='newton'.")
        if method == "GCV" and scale is not None:
            raise InputError("GCV estimates the scale. With a known scale, use method='UBRE'.")
        if method == "UBRE" and scale is None and (family.has_scale or unknown):
            raise InputError("UBRE needs a known scale. Give scale=, or use method='GCV'.")
    elif not family.has_scale and (unknown or scale not in (None, 1.0)):
        raise InputError(
            f"The {family.name} family has scale 1 under {method}. For overdispersion use a family "
            "that estimates it, such as quasipoisson, quasibinomial or nb."
        )
    return Settings(method, optimizer, positive("gamma", gamma), scale, **_limits(control))


def _limits(control: Any) -> dict[str, Any]:
    if control is None:
        return {}
    if not isinstance(control, Mapping):
        raise InputError(f"control must be a dict with the keys {' or '.join(CONTROLS)}, not {control!r}.")
    limits: dict[str, Any] = {
        choose("control", key, CONTROLS): positive(key, v) for key, v in control.items()
    }
    if "max_iter" in limits:
        if not isinstance(control.get("max_iter", 1), Integral):
            raise InputError(f"max_iter must be a whole number, not {limits['max_iter']!r}.")
        limits["max_iter"] = int(limits["max_iter"])
    return limits
