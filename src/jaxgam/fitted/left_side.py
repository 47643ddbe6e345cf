"""The left side of a formula as a chain of monotone steps, such as `+ 1` and then `log`, and the way back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gam_core import InputError
from jaxgam.data.table import Table
from jaxgam.design.variables import Variables
from jaxgam.formula.functions import PURE
from jaxgam.formula.syntax import Call, Name, Node, calls_in, deparse, names_in, parse

Inverse = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""The values of an inverse function, and its slopes."""


class Step(NamedTuple):
    """`kind` is "log" for the natural logarithm, "unit" for a constant multiple, and otherwise "other"."""

    kind: str
    inverse: Inverse


def _linear(slope: float, intercept: float = 0.0) -> Step:
    """The inverse of `slope * y + intercept`."""
    return Step("other" if intercept else "unit", lambda z: ((z - intercept) / slope, 0 * z + 1 / slope))


def _logarithm(base: float) -> Step:
    return Step("log" if base == np.e else "other", lambda z: (base**z, np.log(base) * base**z))


def _power(exponent: float) -> Step:
    """Only an odd power is taken to have negative values. The inverse of another stops at zero."""

    def inverse(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        size = np.abs(z) if exponent % 2 == 1 else np.maximum(z, 0)
        sign = np.where(z < 0, -1, 1) ** (exponent % 2 == 1)
        return sign * size ** (1 / exponent), size ** (1 / exponent - 1) / exponent

    return Step("other", inverse)


def _arcsine(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    inside = np.clip(z, -np.pi / 2, np.pi / 2)
    return np.sin(inside), np.cos(inside)


def _logistic(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    p = 1 / (1 + np.exp(-z))
    return p, p * (1 - p)


FUNCTIONS = {
    "log": _logarithm(np.e),
    "log2": _logarithm(2),
    "log10": _logarithm(10),
    "sqrt": _power(0.5),
    "log1p": Step("other", lambda z: (np.expm1(z), np.exp(z))),
    "exp": Step("other", lambda z: (np.log(np.maximum(z, 0)), 1 / z)),
    "asinh": Step("other", lambda z: (np.sinh(z), np.cosh(z))),
    "atanh": Step("other", lambda z: (np.tanh(z), np.cosh(z) ** -2)),
    "asin": Step("other", _arcsine),
    "qlogis": Step("other", _logistic),
    "qnorm": Step("other", lambda z: (np.asarray(PURE["pnorm"](z)), np.exp(-z * z / 2) / np.sqrt(2 * np.pi))),
    "-": _linear(-1),
    "+": _linear(1),
    "(": _linear(1),
    "I": _linear(1),
}


@dataclass(frozen=True)
class LeftSide:
    """`text` is `original` after the `steps`, of which the first is the outermost.

    It is `whole` if `original` is a column, a condition, or a plain function of several, as a rate is.
    """

    text: str
    original: str
    steps: tuple[Step, ...]
    whole: bool

    @classmethod
    def of(cls, variables: Variables, text: str) -> "LeftSide":
        node, steps = parse(text), list[Step]()
        while isinstance(node, Call) and (found := _outermost(variables, node)):
            steps.append(found[0])
            node = found[1]
        calls = [call.function for call in calls_in(node)]
        joins = calls[:1] == ["cbind"] or len(variables.columns_of(deparse(node))) > 1
        bends = any(name == "^" or (name in FUNCTIONS and name not in "+-(I") for name in calls)
        whole = isinstance(node, Name) or text in variables.levels or (joins and not bends)
        return cls(text, deparse(node), tuple(steps), whole)

    @property
    def kinds(self) -> list[str]:
        """Those of the steps that matter to a ratio. A change of unit before any other step does not."""
        kinds = [step.kind for step in self.steps if step not in (FUNCTIONS["("], FUNCTIONS["I"])]
        while kinds[-1:] == ["unit"]:
            kinds.pop()
        return kinds

    def undo(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The original's values, and their slopes."""
        if not self.whole:
            raise InputError(
                f"scale='original' cannot undo {self.original}. It knows logs, roots, powers that are not "
                "even, arithmetic with constants, scale(), qlogis, qnorm, asin, asinh and atanh. Use "
                "scale='response'."
            )
        slopes = np.ones(values.shape)
        for step in self.steps:
            values, own = step.inverse(values)
            slopes = slopes * own
        return values, slopes


def _outermost(variables: Variables, node: Call) -> tuple[Step, Node] | None:
    """The step that a call takes from its one argument that reads the data, and that argument."""
    evaluator = variables.evaluator(Table({}, 0))
    reading = [j for j, part in enumerate(node.arguments) if evaluator.by_row(part)]
    if len(reading) != 1 or callable(variables.context.get(node.written or node.function)):
        return None
    name, inner, first = node.function, node.arguments[reading[0]], reading[0] == 0
    if name == "scale" and first:
        known = variables.memory[deparse(node)]
        if np.size(known["centre"]) == np.size(known["spread"]) == 1:
            centre, spread = (np.ravel(known[key])[0] for key in ("centre", "spread"))
            return _linear(1 / spread, -centre / spread), inner
    if len(node.arguments) == 1:
        return (FUNCTIONS[name], inner) if name in FUNCTIONS else None
    if len(node.arguments) > 2 or name not in ("+", "-", "*", "/", "^", "log"):
        return None
    other = node.arguments[1 - reading[0]]
    if any(
        word not in variables.columns and np.asarray(variables.context.get(word)).size > 1
        for word in names_in(other)
    ):
        return None
    c = evaluator.number(other)
    if name == "^" and first and c % 2 == 0:  # it has two roots
        return None
    steps = {
        "+": lambda: _linear(1, c),
        "-": lambda: _linear(1, -c) if first else _linear(-1, c),
        "*": lambda: _linear(c),
        "/": lambda: _linear(1 / c) if first else Step("other", lambda z: (c / z, -c / z**2)),
        "^": lambda: (
            _power(c) if first else Step("other", lambda z: (np.log(z) / np.log(c), 1 / (z * np.log(c))))
        ),
        "log": lambda: _logarithm(c),
    }
    return steps[name](), inner
