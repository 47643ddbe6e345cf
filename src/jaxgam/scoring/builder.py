"""An expression as it is being built: its graph, its inputs, and the curves that it has had to
approximate."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from gam_core import Piecewise
from gam_core.derivatives.graph import Graph, Node, Value
from jaxgam.scoring.curves import Columns, as_pieces
from jaxgam.scoring.expression import Approximation, Input, Lookup, Pieces, total

LABEL_DIGITS = 5e-15
"""Numbers that agree to 15 digits have one label, and so are one level."""


@dataclass(frozen=True, eq=False)
class Curve:
    """Several functions of one value, which have not been made into pieces yet."""

    value: Value
    columns: Columns
    shape: Piecewise

    def times(self, matrix: np.ndarray) -> "Curve":
        return replace(self, columns=lambda x: self.columns(x) @ matrix)

    def sample(self, n: int = 9) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.nan_to_num(self.columns(np.linspace(min(self.shape.knots), max(self.shape.knots), n)))


@dataclass
class Builder:
    """If it is `open`, an unseen group is the population. A curve with more than `most_exact` knots is
    refitted."""

    open: bool
    most_exact: int
    graph: Graph = field(default_factory=Graph)
    inputs: dict[Node, Input] = field(default_factory=dict)
    approximations: dict[str, Approximation] = field(default_factory=dict)

    def input(self, wanted: Input) -> Node:
        wanted = wanted._replace(open=self.open and wanted.levels is not None)
        node = (
            next((node for node, known in self.inputs.items() if known == wanted), None) or self.graph.input()
        )
        self.inputs[node] = wanted
        return node

    def sum(self, values: Sequence[Value]) -> Value:
        kept = [value for value in values if value != 0]
        return self.graph.apply(total, *kept) if len(kept) > 1 else kept[0] if kept else 0.0

    def look_up(self, values: np.ndarray, position: Value) -> Value:
        """One lookup after another becomes a single one."""
        values = np.asarray(values, dtype=float)
        if isinstance(position, Node) and isinstance(inner := position.function, Lookup):
            known = ~np.isnan(inner.values)
            values = np.where(known, values[np.where(known, inner.values, 0).astype(int)], np.nan)
            position = position.arguments[0]
        unchanged = np.array_equal(values, np.arange(len(values)))
        return position if unchanged else self.graph.apply(Lookup(values), position)

    def in_grid(self, positions: Sequence[Value], sizes: Sequence[int]) -> Value:
        """The place in a flat table with these sizes, whose last index changes fastest."""
        apply, place = self.graph.apply, positions[0]
        for position, size in zip(positions[1:], sizes[1:]):
            place = apply(np.add, apply(np.multiply, place, float(size)), position)
        return place

    def steps(self, x: Value, breaks: np.ndarray, values: np.ndarray, closed_above: bool = False) -> Value:
        """`values[j]` between the breaks j - 1 and j."""
        return self.graph.apply(Pieces(breaks, np.zeros(len(values)), values[:, None], closed_above), x)

    def match(self, x: Value, numbers: np.ndarray) -> Value:
        """The position of x among numbers that are levels."""
        apply, order = self.graph.apply, np.argsort(numbers)
        middles = (numbers[order][1:] + numbers[order][:-1]) / 2
        nearest = self.steps(x, middles, order.astype(float))
        level = apply(Lookup(numbers), nearest)
        gap, allowed = apply(np.absolute, apply(np.subtract, x, level)), apply(np.absolute, level)
        is_it = apply(np.less_equal, gap, apply(np.multiply, LABEL_DIGITS, allowed))
        return apply(np.where, is_it, nearest, float(len(order)) if self.open else np.nan)

    def expand(self, label: str, curve: Curve, weights: np.ndarray | None = None) -> list[Value]:
        """Each of its columns as pieces. Their error is that of the columns times `weights`."""
        weights = np.eye(curve.sample(1).shape[1]) if weights is None else weights
        fitted = as_pieces(label, curve.columns, curve.shape, weights, self.most_exact)
        if fitted.error is not None:
            before = self.approximations.get(label, Approximation(label, 0.0, -np.inf, np.inf))
            reach = max(before.low, fitted.low), min(before.high, fitted.high)
            self.approximations[label] = Approximation(label, before.error + fitted.error, *reach)
        x = (
            self._wrapped(curve.value, *np.sort(curve.shape.knots)[[0, -1]])
            if curve.shape.cyclic
            else curve.value
        )
        return [self.graph.apply(pieces, x) for pieces in fitted.columns]

    def _wrapped(self, x: Value, low: float, high: float) -> Value:
        apply = self.graph.apply
        periods = apply(np.floor, apply(np.divide, apply(np.subtract, x, float(low)), float(high - low)))
        return apply(np.subtract, x, apply(np.multiply, periods, float(high - low)))
