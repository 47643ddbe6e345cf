"""glmmTMB's `ziformula` and `dispformula`: a wrapper around the family, and one more formula, for each."""

from typing import cast

from gam_core import Family, InputError, registry
from jaxgam.annotations import Formulas
from jaxgam.formula.parse import update_formula
from jaxgam.formula.syntax import Call, Literal, names_in, parse


def with_parts(
    family: Family, formula: Formulas, ziformula: str | None, dispformula: str | None
) -> tuple[Family, Formulas]:
    """As in glmmTMB, `~ 0` asks for no extra zeros, and `~ 1` for the family's usual dispersion."""
    zeros = _one_sided("ziformula", ziformula, formula, unchanged=0)
    dispersion = _one_sided("dispformula", dispformula, formula, unchanged=1)
    if zeros is None and dispersion is None:
        return family, formula
    if dispersion is not None:
        if "".join(dispersion.split()) in ("~0", "~-1"):
            raise InputError(
                "dispformula='~ 0' would leave the errors no variance, and is not offered. For a covariance "
                "of the errors themselves, use gamm with correlation= and weights=."
            )
        family = registry.get("family", "dispersed")(family)
    if zeros is not None:
        family = registry.get("family", "zero_inflated")(family)
    first = list(formula) if isinstance(formula, list | tuple) else [cast(str, formula)]
    return family, [*first, *filter(None, [zeros, dispersion])]


def _one_sided(argument: str, text: str | None, formula: Formulas, unchanged: int) -> str | None:
    """A dot stands for the terms of the main formula, without its offsets."""
    if text is None:
        return None
    tree = parse(text) if isinstance(text, str) else None
    if not isinstance(tree, Call) or tree.function != "~" or len(tree.arguments) != 1:
        raise InputError(f"{argument} must be a formula with no left side, such as '~ x'; not {text!r}.")
    if tree.arguments[0] == Literal(float(unchanged)):
        return None
    if "." not in names_in(tree):
        return text
    main = formula[0] if isinstance(formula, list | tuple) else cast(str, formula)
    if "." in names_in(parse(main)):
        raise InputError(f"The formula and {argument} cannot both have a dot. Write the terms of one out.")
    return update_formula(main, text, (), alone=True)
