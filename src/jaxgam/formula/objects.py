"""The text of a `formulaic.Formula`."""

import re
from typing import Any

from gam_core import InputError
from jaxgam.formula.syntax import Call, Name, deparse, parse


def as_text(formula: Any) -> Any:
    """A formula object as text, alone or in a list. Anything else is returned as it is."""
    if isinstance(formula, list | tuple) and any(map(is_formula_object, formula)):
        return [as_text(part) for part in formula]
    if not is_formula_object(formula):
        return formula
    left, right = getattr(formula, "lhs", None), getattr(formula, "rhs", formula)
    responses, terms = [] if left is None else _terms(left), _terms(right)
    if len(responses) > 1:
        raise InputError(f"The formula has {len(responses)} responses. Give one, or use fit_many.")
    written = ["0"] * ("1" not in terms) + [term for term in terms if term != "1"]
    return f"{''.join(responses)} ~ {' + '.join(written) or '1'}".strip()


def is_formula_object(value: object) -> bool:
    return any(kind.__module__ == "formulaic.formula" for kind in type(value).__mro__)


def _terms(side: Any) -> list[str]:
    terms = list(side)
    if not all(hasattr(term, "factors") for term in terms):
        raise InputError(
            "The formula object has several parts on one side. For a random effect such as (1 | g), give the "
            "formula as text. For several linear predictors, give a list of formulas."
        )
    return [":".join(map(_factor, term.factors)) for term in terms]


def _factor(factor: Any) -> str:
    """formulaic has dropped the backticks around a name, and the braces around arithmetic."""
    if factor.eval_method.value == "lookup":
        return deparse(Name(factor.expr))
    node = parse(factor.expr)
    is_arithmetic = isinstance(node, Call) and not re.match(r"\w", node.written or node.function)
    return f"I({factor.expr})" if is_arithmetic else factor.expr
