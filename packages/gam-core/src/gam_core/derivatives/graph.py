"""One row's arithmetic as a graph, which can be differentiated, and then run on whole columns by NumPy.

A value is a float for a constant, or a `Node`. Equal expressions are one node, and zeros and ones are folded
away, so a derivative costs little more than one that was worked out by hand.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias, cast

import numpy as np
from scipy import special

from gam_core.arrays import expit, log_add_exp


class Node:
    """`function(*arguments)`, or an input if it has no arguments. `inputs` has a bit for each it reads."""

    __slots__ = ("arguments", "function", "inputs", "number")

    def __init__(
        self, number: int, function: "Function", arguments: tuple["Value", ...], inputs: int
    ) -> None:
        self.number, self.function, self.arguments, self.inputs = number, function, arguments, inputs


Value: TypeAlias = Node | float
Column: TypeAlias = np.ndarray
Function: TypeAlias = Callable[..., Any]
Program: TypeAlias = Callable[[Sequence[Column]], list[Column]]
Apply: TypeAlias = Callable[..., Value]
Slopes: TypeAlias = Callable[..., Sequence[Value | None]]
"""From `apply`, a function's value and its arguments, to its derivative in each; None if unknown."""

add, subtract, multiply, divide, negative = np.add, np.subtract, np.multiply, np.divide, np.negative


def _one_plus_square(f: Apply, x: Value) -> Value:
    return f(add, 1.0, f(multiply, x, x))


def _normal_density(f: Apply, x: Value, log_divisor: Value = 0.0) -> Value:
    exponent = f(subtract, f(multiply, -0.5, f(multiply, x, x)), log_divisor)
    return f(multiply, (2 * math.pi) ** -0.5, f(np.exp, exponent))


def _polygamma(order: float, x: Column) -> Column:
    return special.polygamma(int(order), x)


def _gamma_density(f: Apply, shape: Value, x: Value) -> Value:
    powers = f(multiply, f(subtract, shape, 1.0), f(np.log, x))
    return f(np.exp, f(subtract, f(subtract, powers, x), f(special.gammaln, shape)))


SLOPES: dict[Function, Slopes] = {
    np.exp: lambda f, y, x: [y],
    np.expm1: lambda f, y, x: [f(np.exp, x)],
    np.log: lambda f, y, x: [f(divide, 1.0, x)],
    np.log1p: lambda f, y, x: [f(divide, 1.0, f(add, 1.0, x))],
    np.sqrt: lambda f, y, x: [f(divide, 0.5, y)],
    np.power: lambda f, y, x, p: [
        f(multiply, p, f(np.power, x, f(subtract, p, 1.0))),
        f(multiply, y, f(np.log, x)),
    ],
    np.absolute: lambda f, y, x: [f(np.sign, x)],
    np.logaddexp: lambda f, y, a, b: [
        f(special.expit, f(subtract, a, b)),
        f(special.expit, f(subtract, b, a)),
    ],
    np.sin: lambda f, y, x: [f(np.cos, x)],
    np.cos: lambda f, y, x: [f(negative, f(np.sin, x))],
    np.tan: lambda f, y, x: [_one_plus_square(f, y)],
    np.arctan: lambda f, y, x: [f(divide, 1.0, _one_plus_square(f, x))],
    np.arctan2: lambda f, y, a, b: [
        f(divide, top, f(add, f(multiply, a, a), f(multiply, b, b))) for top in (b, f(negative, a))
    ],
    np.sinh: lambda f, y, x: [f(np.cosh, x)],
    np.cosh: lambda f, y, x: [f(np.sinh, x)],
    np.tanh: lambda f, y, x: [f(subtract, 1.0, f(multiply, y, y))],
    np.arcsinh: lambda f, y, x: [f(divide, 1.0, f(np.sqrt, _one_plus_square(f, x)))],
    special.expit: lambda f, y, x: [f(multiply, y, f(special.expit, f(negative, x)))],
    special.logit: lambda f, y, x: [f(divide, 1.0, f(multiply, x, f(subtract, 1.0, x)))],
    special.ndtr: lambda f, y, x: [_normal_density(f, x)],
    special.log_ndtr: lambda f, y, x: [_normal_density(f, x, y)],
    special.gammainc: lambda f, y, a, x: [None, _gamma_density(f, a, x)],
    special.gammaincc: lambda f, y, a, x: [None, f(negative, _gamma_density(f, a, x))],
    special.gammaln: lambda f, y, x: [f(special.digamma, x)],
    special.digamma: lambda f, y, x: [f(_polygamma, 1.0, x)],
    _polygamma: lambda f, y, order, x: [0.0, f(_polygamma, order + 1, x)],
}
STEPS = {np.greater, np.greater_equal, np.less, np.less_equal, np.equal, np.not_equal, np.isfinite, np.isnan}
STEPS |= {np.logical_and, np.logical_or, np.logical_not, np.sign, np.floor, np.ceil, np.rint, np.trunc}
"""The functions whose derivative is zero."""
ARITHMETIC = {add, subtract, multiply, divide, negative, np.where}
QUICKER: dict[Function, Function] = {special.expit: expit, np.logaddexp: log_add_exp}


class Graph:
    def __init__(self) -> None:
        self._nodes: dict[tuple[Function | Value, ...], Node] = {}
        self._inputs: list[Node] = []
        self._slopes: dict[Node, dict[Node, Value]] = {}

    def input(self) -> Node:
        node = Node(-1 - len(self._inputs), np.positive, (), 1 << len(self._inputs))
        self._inputs.append(node)
        return node

    def apply(self, function: Function, *arguments: Value) -> Value:
        inputs = 0
        for argument in arguments:
            inputs |= getattr(argument, "inputs", 0)
        if not inputs:
            with np.errstate(all="ignore"):
                return float(function(*arguments))
        simpler = self._simplify(function, *arguments)
        simpler = self._sign_outside(function, *arguments) if simpler is None else simpler
        if simpler is not None:
            return simpler
        if function in (add, multiply):
            arguments = tuple(sorted(arguments, key=lambda value: getattr(value, "number", -math.inf)))
        key = function, *arguments
        if key not in self._nodes:
            self._nodes[key] = Node(len(self._nodes), function, arguments, inputs)
        return self._nodes[key]

    def _simplify(
        self, function: Function, a: Value, b: Value | None = None, c: Value = 0.0, *_: Value
    ) -> Value | None:
        if function is multiply and b is not None:
            a, b = (b, a) if isinstance(a, Node) else (a, b)
            return 0.0 if a == 0 else b if a == 1 else self.apply(negative, b) if a == -1 else None
        if function is add:
            return b if a == 0 else a if b == 0 else None
        if function is subtract and b is not None:
            return a if b == 0 else self.apply(negative, b) if a == 0 else 0.0 if a is b else None
        if function is divide:
            return a if a == 0 or b == 1 else None
        if function is np.power:
            return 1.0 if b == 0 else a if b == 1 else self.apply(multiply, a, a) if b == 2 else None
        if function is np.where:
            return b if b == c else None if isinstance(a, Node) else b if a else c
        twice_negated = function is negative and isinstance(a, Node) and a.function is negative
        return a.arguments[0] if twice_negated and isinstance(a, Node) else None

    def _sign_outside(self, function: Function, *arguments: Value) -> Value | None:
        """Minus signs move outwards, where most cancel or turn a sum into a difference."""
        negated = [isinstance(value, Node) and value.function is negative for value in arguments]
        if function not in (add, subtract, multiply, divide) or not any(negated):
            return None
        a, b = (cast(Node, value).arguments[0] if flag else value for value, flag in zip(arguments, negated))
        if function in (multiply, divide):
            return (
                self.apply(function, a, b)
                if all(negated)
                else self.apply(negative, self.apply(function, a, b))
            )
        if negated[1] == (function is subtract):  # b is added
            return self.apply(subtract, b, a) if negated[0] else self.apply(add, a, b)
        return self.apply(negative, self.apply(add, a, b)) if negated[0] else self.apply(subtract, a, b)

    def derivative(self, value: Value, by: Node) -> Value:
        known = self._slopes.setdefault(by, {by: 1.0})
        for node in ancestors([value], lambda node: bool(node.inputs & by.inputs) and node not in known):
            known[node] = self._slope(
                node, [known.get(a, 0.0) if isinstance(a, Node) else 0.0 for a in node.arguments]
            )
        return known.get(value, 0.0) if isinstance(value, Node) else 0.0

    def _slope(self, node: Node, moves: Sequence[Value]) -> Value:
        """The chain rule. A branch that `where` leaves out cannot spoil the result, whatever its value."""
        f, function, (a, *others) = self.apply, node.function, node.arguments
        if function in STEPS:
            return 0.0
        if function in (add, subtract, negative):
            return f(function, *moves)
        if function is np.where:
            return f(function, a, *moves[1:])
        if function is divide:
            return f(divide, f(subtract, moves[0], f(multiply, node, moves[1])), others[0])
        slopes = [*others, a] if function is multiply else SLOPES[function](f, node, a, *others)
        total: Value = 0.0
        for slope, move in zip(slopes, moves):
            if move != 0:
                if slope is None:
                    raise TypeError("a derivative that has no formula here")
                total = f(add, total, f(multiply, slope, move))
        return total

    def compile(self, outputs: Sequence[Value]) -> Program:
        """A function from the inputs to the outputs. A column is let go as soon as nothing needs it."""
        nodes = ancestors(outputs, lambda node: bool(node.arguments))
        last_use = {argument: node for node in nodes for argument in node.arguments}
        slots: dict[Value, int] = {node: j for j, node in enumerate(self._inputs)}
        constants = {v for v in (*last_use, *outputs) if not isinstance(v, Node)}
        slots |= {value: j for j, value in enumerate(constants, len(slots))}
        size, free, steps, kept = len(slots), list[int](), [], {*outputs, *slots}
        for node in nodes:
            free += {slots[a] for a in node.arguments if last_use[a] is node and a not in kept}
            slots[node], size = (free.pop(), size) if free else (size, size + 1)
            steps.append(
                (slots[node], QUICKER.get(node.function, node.function), [slots[a] for a in node.arguments])
            )
        start, results = (
            [*constants, *[None] * (size - len(self._inputs) - len(constants))],
            [slots[v] for v in outputs],
        )

        def run(inputs: Sequence[Column]) -> list[Column]:
            held: list[Any] = [*inputs, *start]
            for target, function, sources in steps:
                held[target] = function(*[held[j] for j in sources])
            return [held[j] for j in results]

        return run


def ancestors(values: Iterable[Value], wanted: Callable[[Node], bool]) -> list[Node]:
    """The `wanted` nodes that lead to these values, each after its arguments."""
    found, waiting = set[Node](), list(values)
    while waiting:
        value = waiting.pop()
        if isinstance(value, Node) and value not in found and wanted(value):
            found.add(value)
            waiting += value.arguments
    return sorted(found, key=lambda node: node.number)
