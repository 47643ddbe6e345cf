"""nlme's way of writing random effects and correlation structures."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from gam_core import InputError
from gam_core.errors import suggest
from jaxgam.annotations import Context
from jaxgam.formula.constants import constant
from jaxgam.formula.syntax import Call, Literal, Name, Node, deparse, parse
from jaxgam.formula.terms import STRUCTURED

GENERAL = ("pdLogChol", "pdSymm", "pdNatural")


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
        groups += [] if name in groups else [name]
        bars += [f"({effects} | {':'.join(groups[::-1])})" for effects in _blocks(value, name)]
    return bars, groups


def _blocks(value: Node, group: str, structure: str = GENERAL[0]) -> list[str]:
    """The left side of the bar, for each independent block of effects."""
    if not isinstance(value, Call) or value.function == "~":
        terms, inner = split_form(value)
        if inner:
            raise InputError(f"In random, {group} already names the group. Remove the part after the bar.")
        effects = " + ".join(terms) or "1"
        if structure not in (*GENERAL, *STRUCTURED):
            raise InputError(
                f"random cannot use {structure}. {suggest(structure, (*GENERAL, *STRUCTURED, 'pdBlocked'))}"
            )
        return [effects if structure in GENERAL else f"{structure}({effects})"]
    blocked, named = value.function == "pdBlocked", value.named
    classes, given = named.pop("pdClass", None) if blocked else None, [*value.positional, *named.values()]
    if len(given) != 1 or named.keys() - {"form", "value"}:
        raise InputError(
            f"In random, {value.function}() takes only {'a list of blocks' if blocked else 'a formula'}."
        )
    if not blocked:
        return _blocks(given[0], group, value.function)
    if not isinstance(given[0], Call) or given[0].function != "list" or not given[0].arguments:
        raise InputError("pdBlocked takes a list, as in pdBlocked(list(pdIdent(~1), pdIdent(~f - 1))).")
    parts, kinds = given[0].arguments, GENERAL[0] if classes is None else constant(classes, {})
    kinds = kinds if isinstance(kinds, tuple) else (kinds,) * len(parts)
    if len(kinds) != len(parts):
        raise InputError("The pdClass of pdBlocked needs one name, or one for each block.")
    return [effects for part, kind in zip(parts, kinds) for effects in _blocks(part, group, str(kind))]


def structure_call(node: Node, context: Context, role: str, example: str) -> tuple[str, dict[str, Any]]:
    """The name and the arguments of a call such as `corAR1(0.5, form = ~ 1 | g)`."""
    if not isinstance(node, Call) or not node.function[0].isalpha() or len(node.positional) > 2:
        raise InputError(f"{role} must be a call such as '{example}', not {deparse(node)!r}.")
    given = (
        dict(zip([name for name in ("value", "form") if name not in node.named], node.positional))
        | node.named
    )
    if "form" not in given and isinstance(first := given.get("value"), Call) and first.function == "~":
        given["form"] = given.pop("value")
    return node.function, {
        k: deparse(v) if k == "form" else constant(_keeping_names(v), context or {}) for k, v in given.items()
    }


def _keeping_names(node: Node) -> Node:
    return (
        replace(node, function="list")
        if isinstance(node, Call) and node.function == "c" and any(node.names)
        else node
    )
