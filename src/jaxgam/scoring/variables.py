"""Lowering the variables of a formula, such as `log(x)`, `poly(x, 3)` or `region == 'north'`.

Whatever is a function of factors alone, or a basis in one number, is not spelled out again here. The model's
own evaluator is run on levels or points that we choose, and its results become lookups or pieces.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gam_core import Factor, InputError, Piecewise
from gam_core.derivatives.graph import Node as Graphed
from gam_core.derivatives.graph import Value
from jaxgam.design.variables import Variables
from jaxgam.formula.evaluate import Evaluator
from jaxgam.formula.functions import FACTORS, FITTED
from jaxgam.formula.regression_bases import polynomial
from jaxgam.formula.syntax import Call, Name, Node, deparse, operands, parse
from jaxgam.formula.transforms import RESCALING
from jaxgam.scoring.arithmetic import Number, lower_call
from jaxgam.scoring.builder import Builder, Curve
from jaxgam.scoring.curves import Columns
from jaxgam.scoring.expression import Input, refuse
from jaxgam.values.levels import LOGICAL, align
from jaxgam.values.vectors import Text, Time, as_number

JOINING = (":", "interaction")
KEEP_POPULATION = {*FACTORS, *JOINING, "relevel", "as.character"} - {"dummy"}
"""Through these, a level that the fit did not see can reach a random effect."""
MAX_GRID = 1_000_000


class Level(NamedTuple):
    """A position among `levels`. One past them is the population."""

    value: Value
    levels: tuple[str, ...]
    ordered: bool = False
    text: bool = False


Lowered: TypeAlias = Number | Level | Curve | list[Value]
"""A list has the columns of a matrix."""


class VariableLowering:
    """`further` has the levels of a variable that a smooth knows, though the fit's rows lacked them."""

    def __init__(self, builder: Builder, variables: Variables, further: Mapping[str, Sequence[str]]) -> None:
        self.builder, self.lowered = builder, dict[str, Lowered]()
        self._variables, self._further = variables, further

    def variable(self, text: str) -> Lowered:
        """A factor has the levels of the fit, and then any `further` ones."""
        if text not in self.lowered:
            node, known = parse(text), self._variables.levels.get(text)
            if isinstance(node, Name) and text in self._variables.widths:
                refuse(text, "it is a matrix, and a table has one value in each row of a column")
            found = self._lower(node, text) if known is None else self._as_factor(node, known, text)
            if isinstance(found, Level):
                found = self.on_levels(found, self.levels_of(text) or found.levels)
            self.lowered[text] = found
        return self.lowered[text]

    def number(self, text: str) -> Value:
        return self._number(self.variable(text), text).value

    def levels_of(self, text: str) -> tuple[str, ...] | None:
        known = self._variables.levels.get(text)
        return known and tuple(dict.fromkeys([*known, *self._further.get(text, ())]))

    def values(self) -> dict[Graphed, str]:
        """Of every variable so far, with its text. A matrix is missing wherever its first column is."""
        found = {own[0] if isinstance(own, list) else own.value: text for text, own in self.lowered.items()}
        return {value: f"value {text}" for value, text in found.items() if isinstance(value, Graphed)}

    def _evaluator(self, given: Mapping[str, Any], n_rows: int = 1) -> Evaluator:
        """It has a copy of the memory, as it may learn nothing from the rows that we make up."""
        known = self._variables
        memory = {call: dict(own) for call, own in known.memory.items()}
        return Evaluator(known.columns, given.__getitem__, n_rows, known.context, memory, given=given)

    def _column(self, name: str) -> Number | Level:
        read = self._variables.columns[name]
        if read.kind != "factor":
            kind = read.kind if read.typed and read.kind != "number" else None
            return Number(self.builder.input(Input(name, read.kind, read.unit)), kind, read.unit)
        further = [own for text, own in self._further.items() if name in self._variables.columns_of(text)]
        levels = tuple(dict.fromkeys([*read.levels, *(level for own in further for level in own)]))
        return Level(self.builder.input(Input(name, read.kind, 1.0, levels)), levels, read.ordered, read.text)

    def _as_factor(self, node: Node, levels: Sequence[str] | None, text: str) -> Level:
        """Numbers are matched with these `levels`, which the fit made of them."""
        read = self._variables.columns.get(node.text) if isinstance(node, Name) else None
        if isinstance(node, Name) and read is not None and read.kind != "factor" and levels is not None:
            levels = tuple(dict.fromkeys([*levels, *self._further.get(text, ())]))
            return Level(self.builder.input(Input(node.text, read.kind, read.unit, levels)), levels)
        found = self._lower(node, text)
        if isinstance(found, Level):
            return found
        if levels is None or not isinstance(found, Number) or found.kind == "date":
            refuse(text, f"it makes levels of {deparse(node)}. Put factor() around a column instead")
        return Level(self.builder.match(found.value, np.array(levels, dtype=float)), tuple(levels))

    def on_levels(self, part: Level, levels: tuple[str, ...]) -> Level:
        if part.levels == levels:
            return part
        codes = align(Factor(np.arange(len(part.levels)), part.levels), levels, False).codes
        places = np.where(codes < len(levels), codes, len(levels) if self.builder.open else np.nan)
        return Level(self.builder.look_up(np.append(places, len(levels)), part.value), levels, part.ordered)

    def _number(self, part: Lowered, text: str) -> Number:
        if isinstance(part, Level) and part.levels == LOGICAL:
            is_read = part.value in self.builder.inputs
            return Number(
                self.builder.look_up(np.array([0, 1, np.nan]), part.value) if is_read else part.value
            )
        if not isinstance(part, Number):
            refuse(text, "it computes with a matrix or a factor, beside numbers. Compute it as a column")
        return part

    def _lower(self, node: Node, text: str) -> Lowered:
        evaluator = self._evaluator({})
        if not evaluator.by_row(node):
            refuse(text, "it does not come from the columns of the table")
        if not isinstance(node, Call):
            return self._column(getattr(node, "text", ""))
        name, first = node.function, node.arguments[0]
        if callable(self._variables.context.get(node.written or name)):
            refuse(text, f"{node.written or name}() is your own function. Compute it as a column")
        if name in ("(", "I", "c") and len(node.arguments) == 1:
            return self._lower(first, text)
        by_row = [argument for argument in operands(node) if evaluator.by_row(argument)]
        if name in FACTORS or name in JOINING:
            levels = self._variables.memory.get(deparse(node), {}).get("levels")
            made = {deparse(argument): self._as_factor(argument, levels, text) for argument in by_row}
            return made[deparse(first)] if name == "numFactor" else self._tabulated(node, made, text)
        if name == "[" and len(node.arguments) == 3 and isinstance(first, Name):
            refuse(text, f"{first.text} is a matrix, and a table has one value in each row of a column")
        parts = {deparse(argument): self._lower(argument, text) for argument in by_row}
        factors = {key: part for key, part in parts.items() if isinstance(part, Level)}
        is_logic = name in ("&", "|", "!", "~", "is.na") and all(
            f.levels == LOGICAL for f in factors.values()
        )
        if len(factors) == len(parts) and not (is_logic or name == "is.na"):
            return self._tabulated(node, factors, text)
        if name in FITTED or name == "cut":
            return self._learned(node, {key: self._number(part, text) for key, part in parts.items()}, text)
        if name == "[" and len(node.arguments) == 3 and len(parts) == 1:
            columns = self._columns(parts[deparse(first)], text)
            kept = self._evaluator({deparse(first): np.arange(len(columns))[None]}).value(node)
            return Number(columns[kept[0]]) if kept.ndim == 1 else [columns[j] for j in kept[0]]
        if name == "cbind" and len(parts) == len(node.arguments):
            return [value for part in parts.values() for value in self._columns(part, text)]
        given = [
            self._number(parts[deparse(a)], text) if deparse(a) in parts else evaluator.value(a)
            for a in node.arguments
        ]
        found, is_truth = lower_call(self.builder.graph, node, given, text)
        return Level(found.value, LOGICAL) if is_truth else found

    def _columns(self, part: Lowered, text: str) -> list[Value]:
        if isinstance(part, Curve):
            return self.builder.expand(text, part)
        return part if isinstance(part, list) else [self._number(part, text).value]

    def _tabulated(self, node: Call, parts: Mapping[str, Level], text: str) -> Any:
        sizes = [len(part.levels) + 1 for part in parts.values()]
        if math.prod(sizes) > MAX_GRID and len(parts) > 1:
            refuse(text, "its factors have too many combinations. Compute it as a column")
        grid = np.indices(sizes).reshape(len(sizes), -1)
        known = (grid < np.array(sizes)[:, None] - 1).all(axis=0)
        given = {
            key: Text(codes, part.levels) if part.text else Factor(codes, part.levels, part.ordered)
            for (key, part), codes in zip(parts.items(), grid[:, known])
        }
        found = self._evaluator(given, int(known.sum())).value(node)
        place = self.builder.in_grid([part.value for part in parts.values()], sizes)

        def spread(values: np.ndarray, population: float = np.nan) -> Value:
            table = np.full(len(known), population, dtype=float)
            table[known] = values
            return self.builder.look_up(table, place)

        if isinstance(found, Factor):
            population = len(found.levels) if node.function in KEEP_POPULATION else np.nan
            value = spread(np.where(found.codes < 0, np.nan, found.codes), population)
            return Level(value, found.levels, found.ordered, isinstance(found, Text))
        reads_words = node.function.startswith("as.") and any(part.text for part in parts.values())
        if isinstance(found, Time) or reads_words:
            refuse(text, f"{node.function}() reads text. Convert the column before the fit")
        numbers = as_number(found)
        return Number(spread(numbers)) if numbers.ndim == 1 else [spread(column) for column in numbers.T]

    def _learned(self, node: Call, parts: Mapping[str, Number], text: str) -> Lowered:
        """A function that keeps constants from the fit, such as `scale`, `cut` or a spline."""
        memory, apply = self._variables.memory[deparse(node)], self.builder.graph.apply
        (key, x), *more = parts.items()
        if node.function in RESCALING:
            centred = apply(np.subtract, x.value, float(np.ravel(memory["centre"])[0]))
            return Number(apply(np.divide, centred, float(np.ravel(memory["spread"])[0])))
        if more:
            return self._products(memory, [part.value for part in parts.values()], text)

        def at(points: np.ndarray) -> Any:
            return self._evaluator({key: Time(points, x.kind, x.unit) if x.kind else points}).value(node)

        if node.function == "cut":
            return self._intervals(x.value, memory["edges"], at)
        if "knots" not in memory:
            return self._polynomials(x.value, at, memory)
        knots, repeats = np.unique(memory["knots"], return_counts=True)
        degree = int(repeats[0]) - 1 if node.function in ("bs", "ns") else 3
        return Curve(x.value, _missing_beyond(at, knots), Piecewise(knots, degree, node.function == "cc"))

    def _polynomials(self, x: Value, at: Columns, memory: Mapping[str, Any]) -> Curve | list[Value]:
        degree = at(np.zeros(1)).shape[1]
        if not memory:  # they are raw
            return [self.builder.graph.apply(np.power, x, power + 1.0) for power in range(degree)]
        ends = memory["centre"] + 2 * memory["norms"][1] * np.array([-1, 1])
        return Curve(x, at, Piecewise(ends, degree))

    def _products(self, memory: Mapping[str, Any], values: Sequence[Value], text: str) -> list[Value]:
        """`poly` of several covariates. The names of its columns are their powers."""
        powers, own = np.array([name.split(".") for name in memory["columns"]], dtype=int), []
        for j, x in enumerate(values):
            kept = memory[f"covariate {j}"]
            at = partial(polynomial, kept, degree=int(powers.max()), raw=not kept)
            own.append([1.0, *self._columns(self._polynomials(x, at, kept), text)])
        multiply = partial(self.builder.graph.apply, np.multiply)
        return [reduce(multiply, (columns[power] for columns, power in zip(own, row))) for row in powers]

    def _intervals(self, x: Value, edges: np.ndarray, at: Callable[[np.ndarray], Any]) -> Number | Level:
        """`cut`, from what it gives at each edge and just above."""
        found, apply = at(np.concatenate([edges, np.nextafter(edges[:-1], np.inf)])), self.builder.graph.apply
        codes = np.where(found.codes < 0, np.nan, found.codes) if isinstance(found, Factor) else found
        on_edges, between = codes[: len(edges)], codes[len(edges) :]
        closed_above = bool(on_edges[1] == between[0])
        value = self.builder.steps(x, edges, np.r_[np.nan, between, np.nan], closed_above)
        if not np.isnan(on_edges[end := 0 if closed_above else -1]):  # include.lowest
            value = apply(np.where, apply(np.equal, x, float(edges[end])), float(on_edges[end]), value)
        return Level(value, found.levels, found.ordered) if isinstance(found, Factor) else Number(value)


def _missing_beyond(at: Columns, knots: np.ndarray) -> Columns:
    """formulaic's splines may refuse to go beyond their knots."""
    try:
        at(np.array([2 * knots[0] - knots[-1], 2 * knots[-1] - knots[0]]))
    except InputError:
        return lambda x: at(np.where((knots[0] <= x) & (x <= knots[-1]), x, np.nan))
    return at
