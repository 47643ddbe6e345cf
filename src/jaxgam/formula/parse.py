"""From the tree of a formula to its terms, by the algebra of Wilkinson and Rogers (1973) as R applies it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from gam_core import InputError, registry
from jaxgam.annotations import Context
from jaxgam.formula.constants import constant, is_constant
from jaxgam.formula.syntax import (
    Call,
    Literal,
    Name,
    Node,
    call,
    deparse,
    names_in,
    operator_of,
    parse,
    shallow,
)
from jaxgam.formula.terms import STRUCTURED, Formula, Parametric, RandomTerm, SmoothCall

SMOOTH_FUNCTIONS = ("s", "te", "ti", "t2")
MAX_TERMS = 5000
BARS = ("|", "||")
UNSUPPORTED = ("exp", "gau", "mat", "rr", "propto", "equalto")
"""glmmTMB's other covariance structures. They must not be read as functions of a logical `or`."""

Terms = list[frozenset[str]]


def parse_formula(text: str, columns: Sequence[str] = (), context: Context = None) -> Formula:
    """One formula. `.` stands for every one of `columns` that the response does not use."""
    if not isinstance(text, str):
        raise InputError(f"A formula is text, such as 'y ~ s(x)'; not {text!r}.")
    tree = parse(text)
    if not isinstance(tree, Call) or tree.function != "~":
        raise InputError(f"The formula {text[:80]!r} has no `~`. Write it as 'response ~ terms'.")
    left = tree.arguments[0] if len(tree.arguments) == 2 else None
    used = set() if left is None else set(names_in(left))
    shared = () if left is None or used else _predictor_numbers(left)
    if left is not None and (not (used or shared) or (isinstance(left, Call) and left.function == "~")):
        raise InputError(
            f"The left side of {text[:80]!r} must be one response, or the numbers of two or more predictors "
            "that share its terms, as in 1 + 2."
        )
    response = None if left is None or shared else deparse(left)
    algebra = _Algebra([name for name in columns if name not in used])
    terms = algebra.ordered(algebra.expand(tree.arguments[-1]))

    ordinary, smooths, random, offsets = [], [], [], []
    for term in terms:
        special = [node for name in term if _is_special(node := algebra.nodes[name])]
        if not special:
            ordinary += [term] if term != (response,) else []
            continue
        node = special[0]
        assert isinstance(node, Call)
        if len(term) > 1:
            raise InputError(
                f"{deparse(node)} cannot be part of an interaction. For a smooth, use by= or te()."
            )
        if node.function == "offset":
            if len(node.arguments) != 1:
                raise InputError(f"{deparse(node)}: offset() takes one argument.")
            offsets.append(deparse(node.arguments[0]))
        elif node.function in SMOOTH_FUNCTIONS:
            smooths.append(_smooth_call(node, context or {}))
        elif node.function in BARS:
            random.extend(_random_terms(node))
        else:
            random.extend(_structured_terms(node, context or {}))
    parametric = Parametric(algebra.intercept, tuple(ordinary))
    return Formula(text.strip(), response, parametric, tuple(smooths), tuple(random), tuple(offsets), shared)


def _predictor_numbers(left: Node) -> tuple[int, ...]:
    words = deparse(left).split(" + ")
    numbers = {int(word) - 1 for word in words if word.isdigit() and int(word)}
    return tuple(sorted(numbers)) if len(numbers) == len(words) > 1 else ()


def _is_special(node: Node) -> bool:
    if not isinstance(node, Call) or node.written:
        return False
    if node.function in (*SMOOTH_FUNCTIONS, "offset", *BARS):
        return True
    around_bar = any(isinstance(first, Call) and first.function in BARS for first in node.arguments[:1])
    return around_bar and (node.function in UNSUPPORTED or registry.has("covariance", node.function))


def _structured_terms(node: Call, context: Mapping[str, object]) -> list[RandomTerm]:
    """Such as `ar1(0 + time | g, hom=FALSE)`."""
    bar, *others = node.positional or [node]
    if node.function in UNSUPPORTED and not registry.has("covariance", node.function):
        known = ", ".join(entry.name for entry in registry.entries("covariance"))
        raise InputError(f"There is no covariance structure called {node.function!r}. There are: {known}.")
    assert isinstance(bar, Call)
    if others or bar.function != "|" or not all(map(is_constant, node.named.values())):
        raise InputError(
            f"{deparse(node)} must have one single bar, and then only named constants, such as hom=TRUE."
        )
    terms, arguments = _random_terms(bar), tuple((k, constant(v, context)) for k, v in node.named.items())
    if node.function == "us" and not arguments:
        return terms
    return [replace(term, structure=node.function, arguments=arguments) for term in terms]


class _Algebra:
    """Expands operators into terms, each a set of variables.

    `nodes` has the variables in order of appearance.
    """

    def __init__(self, dot: Sequence[str] = ()) -> None:
        self.nodes: dict[str, Node] = {}
        self.intercept = True
        self._dot = dot

    def ordered(self, terms: Terms) -> list[tuple[str, ...]]:
        place = {name: i for i, name in enumerate(self.nodes)}
        return [tuple(sorted(term, key=place.__getitem__)) for term in sorted(terms, key=len)]

    def expand(self, node: Node, adding: bool = True) -> Terms:
        summands = []
        while isinstance(node, Call) and operator_of(node) in ("+", "-") and len(node.arguments) == 2:
            summands.append((node.function == "+", node.arguments[1]))
            node = node.arguments[0]
        terms: dict[frozenset[str], None] = {}
        for plus, summand in [(True, node), *reversed(summands)]:
            while (
                isinstance(summand, Call)
                and operator_of(summand) in ("+", "-")
                and len(summand.arguments) == 1
            ):
                plus, summand = plus == (summand.function == "+"), summand.arguments[0]
            for term in self._factor(summand, adding == plus):
                if plus:
                    terms[term] = None
                else:
                    terms.pop(term, None)
            _bounded(len(terms))
        return list(terms)

    def _factor(self, node: Node, adding: bool) -> Terms:
        if isinstance(node, Literal):
            if isinstance(node.value, str) or node.value not in (0, 1):
                raise InputError(
                    f"{deparse(node)} is not a term. Only 0 and 1 may stand alone; put arithmetic in I()."
                )
            self.intercept = bool(node.value) == adding
            return []
        if node == Name("."):
            return [self._variable(Name(name)) for name in self._dot]
        if isinstance(node, Call) and node.function == "(":
            return self.expand(node.arguments[0], adding)
        if isinstance(node, Call) and node.function == "~":
            raise InputError("A formula has one `~`. For several predictors, give a list of formulas.")
        if not isinstance(node, Call) or operator_of(node) not in (":", "*", "/", "%in%", "^"):
            return [self._variable(node)]
        shallow(node)
        left = self.expand(node.arguments[0], adding)
        if node.function == "^":
            return self._power(left, node)
        right = self.expand(node.arguments[1], adding)
        match node.function:
            case ":":
                return _cross(left, right)
            case "*":
                return left + right + _cross(left, right)
            case "/":
                return left + _cross([frozenset().union(*left)], right)
        return _cross(left, [frozenset().union(*right)])

    def _power(self, base: Terms, node: Call) -> Terms:
        power = node.arguments[1]
        if not (
            isinstance(power, Literal)
            and isinstance(power.value, float)
            and power.value.is_integer()
            and power.value
        ):
            raise InputError(
                f"In {deparse(node)}, ^ crosses terms and needs a whole number. For a power, use I()."
            )
        terms = base
        for _ in range(min(int(power.value), len(base)) - 1):
            terms = _cross(base, terms)
        return terms

    def _variable(self, node: Node) -> frozenset[str]:
        text = deparse(node)
        self.nodes.setdefault(text, node)
        return frozenset([text])


def _cross(left: Terms, right: Terms) -> Terms:
    _bounded(len(left) * len(right) // 20)
    terms = list(dict.fromkeys(a | b for a in left for b in right))
    _bounded(len(terms))
    return terms


def _bounded(count: int) -> None:
    if count > MAX_TERMS:
        raise InputError(f"The formula expands to more than {MAX_TERMS:,} terms. Cross fewer variables.")


def _smooth_call(node: Call, context: Mapping[str, object]) -> SmoothCall:
    variables, named = tuple(deparse(argument) for argument in node.positional), node.named
    if not variables or any(
        isinstance(argument, Literal) or argument == Name(".") for argument in node.positional
    ):
        raise InputError(
            f"{deparse(node)}: list the covariates by name, and name every other argument, as in k=10."
        )
    if any(operator_of(argument) in ("cr", "cs", "cc") for argument in node.positional):
        raise InputError(
            f"{deparse(node)} is patsy's tensor product, but {node.function}() is a penalized smooth here. "
            "Write te(x, z, bs='cr') for that, or cr(x, df=4):cr(z, df=4) for unpenalized columns."
        )
    if len(set(variables)) < len(variables):
        raise InputError(f"{deparse(node)} names a covariate twice.")
    by = named.pop("by", None)
    absent = by is None or deparse(by) in ("NA", "NULL")
    arguments = {name: constant(value, context) for name, value in named.items() if is_constant(value)}
    pending = {name: deparse(value) for name, value in named.items() if name not in arguments}
    return SmoothCall(
        node.function, variables, None if absent or by is None else deparse(by), arguments, pending
    )


def _random_terms(node: Call) -> list[RandomTerm]:
    inner, outer = _Algebra(), _Algebra()
    left, structure = node.arguments[0], None
    if (
        isinstance(left, Call)
        and left.function in STRUCTURED
        and len(left.arguments) == 1
        and node.function == "|"
    ):
        structure, left = left.function, left.arguments[0]
    terms = inner.ordered(inner.expand(left))
    groups = outer.ordered(outer.expand(node.arguments[1]))
    if (
        not groups
        or not (terms or inner.intercept)
        or any(map(_is_special, [*inner.nodes.values(), *outer.nodes.values()]))
    ):
        raise InputError(
            f"({deparse(node)}) must have ordinary terms before the bar, and a grouping factor after it."
        )
    if node.function == "|":
        effects = [Parametric(inner.intercept, tuple(terms))]
    else:
        effects = [Parametric(True, ())] * inner.intercept + [Parametric(False, (term,)) for term in terms]
    nested = isinstance(node.arguments[1], Call) and node.arguments[1].function == "/"
    return [
        RandomTerm(part, group[::-1] if nested else group, structure) for group in groups for part in effects
    ]


def update_formula(old: str, new: str, columns: Sequence[str], alone: bool = False) -> str:
    """R's `update`: on each side of `new`, a dot stands for that side of `old`.

    If the right side is to stand `alone`, the response and the offsets of `old` are left out.
    """
    before, after = parse(old), parse(new)
    if not isinstance(after, Call) or after.function != "~":
        raise InputError(f"The formula {new[:80]!r} has no `~`. Write it as '. ~ . + x'.")
    assert isinstance(before, Call)
    left = after.arguments[0] if len(after.arguments) == 2 else Name(".")
    response = deparse(_filled(left, before.arguments[0])) if len(before.arguments) == 2 and not alone else ""
    dot = [name for name in columns if name not in names_in(before.arguments[0]) or not response]
    algebra, node = _Algebra(dot), after.arguments[-1]
    right = _filled(node, call("(", [before.arguments[-1]]))
    terms = algebra.ordered(algebra.expand(right))
    offsets = {name for name in algebra.nodes if name.startswith("offset(")}
    terms = [term for term in terms if len(term) == 1 or offsets.isdisjoint(term)]
    terms = [term for term in terms if not (alone and term[0] in offsets and term[0] not in deparse(node))]
    while isinstance(right, Call) and operator_of(right) in ("+", "-") and len(right.arguments) == 2:
        removed = set(_Algebra(dot).expand(right.arguments[1])) if right.function == "-" else set()
        if removed and removed.isdisjoint(_Algebra(dot).expand(right.arguments[0])):
            raise InputError(
                f"There is no term {deparse(right.arguments[1])} to remove. Write it as in {old!r}."
            )
        right = right.arguments[0]
    bars = {name for name, node in algebra.nodes.items() if operator_of(node) in BARS}
    written = [":".join(f"({name})" if name in bars else name for name in term) for term in terms]
    return f"{response} ~ {' + '.join(['0'] * (not algebra.intercept) + written) or '1'}".strip()


def _filled(node: Node, dot: Node) -> Node:
    if isinstance(node, Call):
        if "." not in names_in(node):
            return node
        shallow(node)
        filled = call(node.function, [_filled(part, dot) for part in node.arguments], list(node.names))
        return replace(filled, package=node.package, written=node.written)
    return dot if node == Name(".") else node
