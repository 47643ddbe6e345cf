"""R expressions as trees: a tokenizer, a precedence parser, and R's way of printing them.

Python's spellings give the same trees: `**` is `^`, `[1, 2]` is `c(1, 2)`, `{x + 1}` is `I(x + 1)`, and
`Q('a b')` is a name.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple, NoReturn, TypeAlias

from gam_core import InputError
from jaxgam.formula.numpy_names import in_r
from jaxgam.values.levels import format_number

MAX_LENGTH = 200_000
MAX_DEPTH = 60


@dataclass(frozen=True)
class Name:
    text: str


@dataclass(frozen=True)
class Literal:
    """A float (NaN for NA), an integer that no float holds, text, a boolean, or None for NULL."""

    value: str | float | bool | None


@dataclass(frozen=True, eq=False, repr=False)
class Call:
    """A function call or an operator; brackets are a call of `(`, and a subscript of `[`.

    An argument's name may be None. `package` is what stood before `::`. `written` is NumPy's name for the
    function, if the formula used that.
    """

    function: str
    arguments: tuple["Node", ...]
    names: tuple[str | None, ...]
    depth: int
    package: str = ""
    written: str = ""

    @property
    def positional(self) -> list["Node"]:
        return [node for node, name in zip(self.arguments, self.names) if name is None]

    @property
    def named(self) -> dict[str, "Node"]:
        return {name: node for node, name in zip(self.arguments, self.names) if name is not None}


Node: TypeAlias = Name | Literal | Call
EVERY = Name("")
"""The subscript that is left empty in `X[, 1]`."""

CONSTANTS = {"TRUE": True, "True": True, "FALSE": False, "False": False, "NULL": None, "None": None}
CONSTANTS_OF_NUMBER = {"NA": math.nan, "NaN": math.nan, "Inf": math.inf}
# How tightly each operator binds, as in R's ?Syntax.
BINARY = {"~": 1, "|": 2, "||": 2, "&": 3, "&&": 3, "+": 6, "-": 6, "*": 7, "/": 7, ":": 9, "^": 11, "$": 12}
BINARY |= dict.fromkeys(("==", "!=", "<", ">", "<=", ">="), 5) | dict.fromkeys(("%in%", "%%", "%/%"), 8)
BINARY |= dict.fromkeys(("%", "//"), BINARY["*"])  # Python's, which bind less tightly than R's %% and %/%
BINDING = BINARY | {"[": BINARY["$"]}
UNARY = {"~": 1, "!": 4, "-": 10, "+": 10}
PACKAGES = ("base", "stats", "splines", "mgcv", "lme4", "nlme", "survival")
"""Those whose functions a formula has."""
UNSPACED = ("/", "^", ":", "$", "%%", "%/%")

HINTS = {
    "{": " For a dict, write R's list(name=value).",
    ".": " A formula has no attributes or methods. Use a function, such as as.numeric(x) or mean(x).",
}

_NAME = r"(?:[^\W\d]|\.(?!\d))[\w.\u0300-\u036f]*"
_TOKEN = re.compile(
    r"(?P<space>\s+|#[^\n]*)|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?L?)"
    rf"|(?P<name>{_NAME})|(?P<quoted>`(?:[^`\\]|\\.)+`)"
    r"""|(?P<text>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')"""
    r"|(?P<symbol>:::?|%in%|%%|%/%|%(?![^\s%\d(]+%)|\*\*|//|\|\||&&|[=!<>]=|[-+*/^:~|&!<>=$(),\[\]{}])"
)


class _Token(NamedTuple):
    kind: str
    text: str
    position: int


def call(function: str, arguments: list[Node], names: list[str | None] | None = None) -> Call:
    depth = 1 + max((node.depth for node in arguments if isinstance(node, Call)), default=0)
    return Call(function, tuple(arguments), tuple(names or [None] * len(arguments)), depth)


@lru_cache(maxsize=512)
def parse(text: str) -> Node:
    """The tree of one expression, or an `InputError` that points at the fault."""
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"The formula has {len(text):,} characters; the limit is {MAX_LENGTH:,}. "
            "Use `.` for many columns."
        )
    parser = _Parser(text)
    node = parser.expression(0, 0)
    if parser.token.kind != "end":
        parser.fail(f"unexpected {parser.token.text!r}")
    return node


class _Parser:
    def __init__(self, text: str) -> None:
        self._text, self._index = text, 0
        self._tokens = [*self._scan(), _Token("end", "the end", len(text))]

    @property
    def token(self) -> _Token:
        return self._tokens[self._index]

    def fail(self, problem: str, position: int | None = None) -> NoReturn:
        at = self.token.position if position is None else position
        hint = HINTS.get(self._text[at : at + 1], "")
        raise InputError(
            f"Cannot read the formula: {problem} at character {at + 1}, "
            f"in {self._text[max(at - 30, 0) : at + 30]!r}.{hint}"
        )

    def expression(self, power: int, depth: int) -> Node:
        if depth > MAX_DEPTH:
            self.fail(f"it is nested more than {MAX_DEPTH} deep")
        left = self._operand(depth)
        while self.token.kind == "symbol" and BINDING.get(self.token.text, 0) > power:
            operator = self._next().text
            if operator == "[":
                left = call("[", [left, *self._subscripts(depth)])
                continue
            right = self.expression(BINARY[operator] - (operator == "^"), depth + 1)
            left = call(operator, [left, right])
        return left

    def _scan(self) -> Iterator[_Token]:
        position = 0
        while position < len(self._text):
            found = _TOKEN.match(self._text, position)
            if found is None:
                character = self._text[position]
                self.fail(
                    "an unclosed quotation" if character in "`'\"" else f"unexpected {character!r}", position
                )
            if found.lastgroup != "space":
                yield _Token(str(found.lastgroup), "^" if found[0] == "**" else found[0], position)
            position = found.end()

    def _next(self) -> _Token:
        self._index += 1
        return self._tokens[self._index - 1]

    def _accept(self, symbol: str) -> bool:
        found = self.token[:2] == ("symbol", symbol)
        self._index += found
        return found

    def _operand(self, depth: int) -> Node:
        if self._accept("("):
            inner = self._call("(", ")", depth)
            if not inner.arguments or any(inner.names):
                self.fail("brackets with no expression")
            return inner if len(inner.arguments) == 1 else call("c", list(inner.arguments))
        if self._accept("["):
            return self._call("c", "]", depth)
        kind, text, position = self.token
        if self._accept("{"):
            inner = self._call("I", "}", depth)
            pair = inner.arguments and getattr(inner.arguments[0], "function", None) == ":"
            if pair or inner.names != (None,):
                self.fail("braces hold one expression, as in {x + 1},", position)
            return inner
        if kind == "end" or (kind == "symbol" and text not in UNARY):
            self.fail(f"expected a name or a number before {text if kind == 'end' else repr(text)}")
        self._next()
        if kind == "symbol":
            return call(text, [self.expression(UNARY[text], depth + 1)])
        if kind == "number":
            digits = text.rstrip("L")
            rounds = digits.isdecimal() and len(digits) < 40 and int(digits) != float(digits)
            return Literal(int(digits) if rounds else float(digits))
        if kind == "text":
            return Literal(_unquote(text))
        if kind == "name" and (self._accept("::") or self._accept(":::")):
            return self._from_package(text, depth)
        if kind == "name" and self._accept("("):
            return _from_python(self._call(text, ")", depth))
        if text in CONSTANTS or text in CONSTANTS_OF_NUMBER:
            return Literal(CONSTANTS.get(text, CONSTANTS_OF_NUMBER.get(text)))
        return Name(_unquote(text) if kind == "quoted" else text)

    def _from_package(self, package: str, depth: int) -> Node:
        if self.token.kind != "name":
            self.fail(f"expected a name after {package}::")
        name = self._next().text
        return replace(self._call(name, ")", depth), package=package) if self._accept("(") else Name(name)

    def _subscripts(self, depth: int) -> list[Node]:
        found: list[Node] = []
        while not found or self._accept(","):
            found.append(EVERY if self.token.text in (",", "]") else self.expression(0, depth + 1))
        if not self._accept("]"):
            self.fail("a missing ']'")
        return found

    def _call(self, function: str, closer: str, depth: int) -> Call:
        arguments: list[Node] = []
        names: list[str | None] = []
        while not self._accept(closer):
            if self.token.kind == "end":
                self.fail(f"a missing {closer!r}")
            name = None
            if self.token.kind in ("name", "quoted", "text") and self._tokens[self._index + 1][:2] == (
                "symbol",
                "=",
            ):
                name = self.token.text if self.token.kind == "name" else _unquote(self.token.text)
                if name in names:
                    self.fail(f"{name} is given twice")
                self._index += 2
            names.append(name)
            arguments.append(self.expression(0, depth + 1))
            if not self._accept(",") and self.token[:2] != ("symbol", closer):
                self.fail(f"expected ',' or {closer!r}")
        return call(function, arguments, names)


def _from_python(node: Call) -> Node:
    if any(node.names):
        return node
    first = node.arguments[0] if len(node.arguments) == 1 else None
    if node.function == "Q" and isinstance(first, Literal) and isinstance(first.value, str) and first.value:
        return Name(first.value)
    function = in_r(node.function, len(node.arguments))
    return node if function is None else replace(node, function=function, written=node.function)


def _unquote(text: str) -> str:
    return re.sub(r"\\(.)", r"\1", text[1:-1])


def _quote(text: str, mark: str) -> str:
    return mark + text.replace("\\", "\\\\").replace(mark, "\\" + mark) + mark


def shallow(node: Node) -> Node:
    """`node`, if it is shallow enough to walk by recursion.

    Only a formula's own sum of terms may be deeper.
    """
    if isinstance(node, Call) and node.depth > 2 * MAX_DEPTH:
        raise InputError(
            f"An expression chains more than {2 * MAX_DEPTH} operations. Compute it as a column instead."
        )
    return node


def deparse(node: Node) -> str:
    """The text that R prints for `node`. Parsing it gives the same tree."""
    if isinstance(node, Name):
        plain = re.fullmatch(f"{_NAME}|", node.text) and node.text not in CONSTANTS | CONSTANTS_OF_NUMBER
        return node.text if plain else _quote(node.text, "`")
    if isinstance(node, Literal):
        if isinstance(node.value, str):
            return _quote(node.value, '"')
        if type(node.value) is int:
            return str(node.value)
        return (
            format_number(node.value)
            if isinstance(node.value, float)
            else "NULL"
            if node.value is None
            else str(node.value).upper()
        )
    shallow(node)
    parts = [deparse(argument) for argument in node.arguments]
    if node.written:
        return f"{node.written}({', '.join(parts)})"
    if node.function in BINARY and len(parts) == 2:
        return (node.function if node.function in UNSPACED else f" {node.function} ").join(parts)
    if node.function == "[":
        return f"{parts[0]}[{', '.join(parts[1:])}]"
    if node.function in UNARY:
        return node.function + parts[0]
    listed = ", ".join(
        part if name is None else f"{deparse(Name(name))} = {part}" for name, part in zip(node.names, parts)
    )
    return f"{node.package}{'::' if node.package else ''}{node.function.rstrip('(')}({listed})"


def operands(node: Call) -> tuple[Node, ...]:
    """The arguments that are values. An entry's name after `$` is none, and nor is the contrast of `C`."""
    if node.function not in ("$", "C"):
        return node.arguments
    return (*node.arguments[:1], *filter(None, [node.named.get("levels")]))


def operator_of(node: Node) -> str | None:
    """The function of a call, as the algebra of terms sees it: to that, `np.add(x, z)` is one variable."""
    return (node.written or node.function) if isinstance(node, Call) else None


def names_in(node: Node) -> Iterator[str]:
    """Every name that `node` reads."""
    return (part.text for part in _parts(node) if isinstance(part, Name) and part != EVERY)


def calls_in(node: Node) -> Iterator[Call]:
    """`node` if it is a call, and every call inside it."""
    return (part for part in _parts(node) if isinstance(part, Call))


def _parts(node: Node) -> Iterator[Node]:
    """From the left. It does not recurse, as a formula's sum of terms may be thousands deep."""
    waiting = [node]
    while waiting:
        yield (part := waiting.pop())
        waiting += reversed(operands(part)) if isinstance(part, Call) else ()
