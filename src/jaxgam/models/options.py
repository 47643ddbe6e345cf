"""Checking what a user passes to a model, and turning it into the engine's terms."""

from collections.abc import Mapping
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


def resolve_family(family: FamilyLike, context: Context = None) -> Family:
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
    method: str,
    optimizer: str = "auto",
    gamma: float = 1.0,
    scale: float | None = None,
    control: Control = None,
) -> Settings:
    """`scale` follows mgcv: positive if known, negative to estimate, 0 or None for the family's rule."""
    method, optimizer = (
        choose("method", method, [*METHODS, "GCV.Cp"]),
        choose("optimizer", optimizer, OPTIMIZERS),
    )
    unknown = isinstance(scale, Real) and float(scale) < 0
    scale = (
        None
        if unknown or scale is None or (isinstance(scale, Real) and scale == 0)
        else positive("scale", scale)
    )
    if method == "GCV.Cp":
        method = "GCV" if unknown or (scale is None and family.has_scale) else "UBRE"
    if not METHODS[method].marginal:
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
