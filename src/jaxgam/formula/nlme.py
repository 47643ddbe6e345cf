"""nlme's way of writing random effects and correlation structures."""

from collections.abc import Mapping
from typing import Any

from gam_core import InputError
from gam_core.errors import suggest
from jaxgam.annotations import Context
from jaxgam.formula.constants import constant
from jaxgam.formula.syntax import Call, Literal, Name, Node, deparse, parse

BARS = {"pdLogChol": "|", "pdSymm": "|", "pdNatural": "|", "pdDiag": "||"}


def _operands(node: Node, operator: str) -> list[Node]:
    if isinstance(node, Call) and node.function == operator and len(node.arguments) == 2:
        return [*_operands(node.arguments[0], operator), *_operands(node.arguments[1], operator)]
    return [node]


def split_form(node: Node) -> tuple[list[str], list[str]]:
    """The terms and the nested groups of `~ x + z | a/b`."""
    if not (isinstance(node, Call) and node.function == "~" and len(node.arguments) == 1):
        raise InputError(f"Expected a one-sided formula such as ~ 1 | g, not {deparse(node)}.")
    left, *right = _operands(node.arguments[0], "|")
    terms = [deparse(term) for term in _operands(left, "+") if term != Literal(1.0)]
    return terms, [deparse(group) for side in right for group in _operands(side, "/")]


def random_terms(random: object) -> tuple[list[str], list[str]]:
    """lme4's spelling of each term, and the grouping factors.

    As in nlme, each is nested in those before it.
    """
    if random is None:
        return [], []
    if isinstance(random, Mapping) and all(isinstance(text, str) for text in random.values()):
        entries = [(deparse(Name(str(name))), parse(text)) for name, text in random.items()]
    elif not isinstance(random, str):
        raise InputError("random must be text such as 'list(g=~1)', or a dict such as {'g': '~1'}.")
    elif isinstance(node := parse(random), Call) and node.function == "list" and all(node.names):
        entries = [(deparse(Name(name)), value) for name, value in node.named.items()]
    else:
        terms, groups = split_form(node)
        if not groups:
            raise InputError(f"random={random!r} names no group. Write 'list(g=~1)' or '~ 1 | g'.")
        entries = [(group, parse("~" + ("+".join(terms) or "1"))) for group in groups]
    bars, groups = [], []
    for name, value in entries:
        bar = "|"
        if isinstance(value, Call) and value.function != "~" and len(value.arguments) == 1:
            if value.function not in BARS:
                raise InputError(f"random cannot use {value.function}(). {suggest(value.function, BARS)}")
            bar, value = BARS[value.function], value.arguments[0]
        terms, inner = split_form(value)
        if inner:
            raise InputError(f"In random, {name} already names the group. Remove the part after the bar.")
        groups += [] if name in groups else [name]
        bars.append(f"({' + '.join(terms) or '1'} {bar} {':'.join(groups[::-1])})")
    return bars, groups


def correlation_call(text: str, context: Context) -> tuple[str, dict[str, Any]]:
    """The name and the arguments of a call such as `corAR1(0.5, form = ~ 1 | g)`."""
    node = parse(text)
    if not isinstance(node, Call) or not node.function[0].isalpha() or len(node.positional) > 2:
        raise InputError(f"correlation must be a call such as 'corAR1(form=~1|g)', not {text!r}.")
    given = (
        dict(zip([name for name in ("value", "form") if name not in node.named], node.positional))
        | node.named
    )
    return node.function, {
        k: deparse(v) if k == "form" else constant(v, context or {}) for k, v in given.items()
    }
