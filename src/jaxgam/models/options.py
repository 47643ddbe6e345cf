"""Checking what a user passes to a model, and turning it into the engine's terms."""

import inspect
from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import Any

from gam_core import Family, InputError, registry
from gam_core.engine.estimate import Settings
from gam_core.engine.methods import METHODS
from jaxgam.annotations import Context, Control, FamilyLike
from jaxgam.checks import choose, positive, refuse_unknown
from jaxgam.formula.constants import parse_call

OPTIMIZERS = ("auto", "newton", "efs")
CONTROLS = ("tolerance", "max_iter")


LACKING = ("compois", "genpois", "nbinom12", "lognormal", "skewnormal", "ordbeta", "bell")
"""The family with the nearest spelling is no substitute for one of these, so it is not suggested."""


def resolve_family(family: FamilyLike, context: Context = None) -> Family:
    """A family from its name, R's call as text, its class, or itself."""
    if isinstance(family, type) and issubclass(family, Family):
        family = family()
    if isinstance(family, Family):
        if not hasattr(family, "name"):
            raise InputError(f"The family {type(family).__name__} needs a `name`. Set it on the class.")
        return family
    if not isinstance(family, str):
        raise InputError(
            f"family must be a name, text such as 'Gamma(link=log)', or a Family; not {family!r}."
        )
    name, positional, named = parse_call(family, context) if "(" in family else (family.strip(), (), {})
    if name in LACKING and not registry.has("family", name):
        raise InputError(f"jaxgam does not have glmmTMB's family {name!r}. A plugin can add it.")
    build = registry.get("family", name)
    named = _spelled_out({key.replace(".", "_"): value for key, value in named.items()}, build)
    refuse_unknown(named, build)
    if getattr(build, "indexed", False):
        lists = [*positional, *named.values()]
        positional, named = (
            [[resolve_family(f, context) for f in each] for each in lists if isinstance(each, list)],
            {},
        )
    if getattr(build, "wraps", False):
        positional = [resolve_family(inner, context) for inner in (*positional, *named.values())]
        named = {}
    try:
        return build(*positional, **named)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"The arguments in {family!r} do not suit the {name} family: {error}") from error


def _spelled_out(named: Mapping[str, object], build: Callable[..., Family]) -> dict[str, object]:
    """As in R, an argument may be named by the beginning of its name."""
    full, found = list(inspect.signature(build).parameters) if named else [], {}
    for key, value in named.items():
        matches = (
            [key] if key in full else [name for name in full if name.startswith(key) and name not in named]
        )
        if len(matches) > 1 or (matches and matches[0] in found):
            raise InputError(
                f"The family's argument {key!r} could be {' or '.join(matches)}, or repeats it. Spell it out."
            )
        found[matches[0] if matches else key] = value
    return found


def resolve_settings(
    family: Family,
    method: str,
    optimizer: str = "auto",
    gamma: float = 1.0,
    scale: float | None = None,
    control: Control = None,
) -> Settings:
    """`scale` follows mgcv: positive if known, negative to estimate, 0 or None for the family's rule."""
    method, optimizer = (
        choose("method", method, [*METHODS, "GCV.Cp", "GACV.Cp"]),
        choose("optimizer", "efs" if optimizer == "fellner_schall" else optimizer, OPTIMIZERS),
    )
    unknown = isinstance(scale, Real) and float(scale) < 0
    scale = (
        None
        if unknown or scale is None or (isinstance(scale, Real) and scale == 0)
        else positive("scale", scale)
    )
    if method.endswith(".Cp"):
        method = method.removesuffix(".Cp") if unknown or (scale is None and family.has_scale) else "UBRE"
    criterion = METHODS[method]
    if not family.classical and (criterion.pearson or not (criterion.marginal or criterion.leaves_out)):
        raise InputError(f"The {family.name} family has no {method} score. Use method='REML' or 'ML'.")
    if criterion.leaves_out and not family.independent_rows:
        raise InputError(
            f"The rows of the {family.name} family are not independent, so {method} cannot leave any out."
        )
    if optimizer == "efs" and (criterion.pearson or not criterion.marginal):
        raise InputError(f"optimizer='efs' maximizes REML or ML, not {method}. Use optimizer='newton'.")
    if criterion.pearson and criterion.marginal and gamma != 1:
        raise InputError(f"gamma has no effect under {method}. Use method={method[2:]!r}.")
    if not (criterion.marginal or criterion.leaves_out):
        if criterion.free_scale and scale is not None:
            raise InputError(f"{method} estimates the scale. With a known scale, use method='UBRE'.")
        if method == "UBRE" and scale is None and (family.has_scale or unknown):
            raise InputError("UBRE needs a known scale. Give scale=, or use method='GCV'.")
    elif not family.has_scale and (unknown or scale not in (None, 1.0)):
        raise InputError(
            f"The {family.name} family has scale 1 under {method}. For overdispersion use a family "
            "that estimates it, such as quasipoisson, quasibinomial or nb."
        )
    return Settings(method, optimizer, positive("gamma", gamma), scale, **_limits(control))


def _limits(control: Control) -> dict[str, Any]:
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
