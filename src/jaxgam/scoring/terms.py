"""Lowering a model's terms.

Every term is a product of margins, summed against an array of coefficients with an axis for each margin. A
margin is a factor's coding, the columns of a matrix, a basis in one covariate, or a surface.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import TypeAlias

import numpy as np

from gam_core import Factor, Piecewise, Smooth
from gam_core.arrays import Matrix, to_dense
from gam_core.derivatives.graph import Value
from gam_core.problem import Term
from jaxgam.design.coding import INDICATING, Coding, width_of
from jaxgam.design.parametric import ParametricTerm
from jaxgam.design.random_term import GroupedTerm
from jaxgam.design.serial_term import SerialTerm
from jaxgam.design.smooth_term import SmoothTerm, as_matrix
from jaxgam.scoring.arithmetic import Number
from jaxgam.scoring.builder import Curve
from jaxgam.scoring.expression import Cell, Surface, pick, refuse
from jaxgam.scoring.separation import separated
from jaxgam.scoring.variables import Level, VariableLowering

MOST_WEIGHTS = 200


@dataclass(frozen=True, eq=False)
class Rows:
    """A row of `matrix` for each level. The population's is zeros in a `random` effect, and else missing."""

    position: Value
    matrix: Matrix
    random: bool = False


@dataclass(frozen=True, eq=False)
class Sheet:
    """A basis in several values, which JAX evaluates as it stands."""

    values: tuple[Value, ...]
    surface: Surface

    def times(self, matrix: np.ndarray) -> "Sheet":
        return Sheet(self.values, replace(self.surface, matrix=self.surface.matrix @ matrix))


Margin: TypeAlias = Rows | Curve | Sheet | list[Value]


@dataclass
class TermLowering:
    """`ranges` has the extremes of each variable. `traces` says whether a basis of so many covariates runs in
    JAX; it is None for SQL."""

    variables: VariableLowering
    ranges: Mapping[str, tuple[float, float]]
    traces: Callable[[Smooth, int], bool] | None

    def lower(self, term: Term, coefficients: np.ndarray, in_one_group: bool = False) -> Value:
        """Not for a parametric term. With `in_one_group`, a random smooth is at its first level."""
        if isinstance(term, SmoothTerm):
            return self._smooth(term, coefficients, in_one_group)
        if not isinstance(term, GroupedTerm):
            refuse(term.label, "it is not a term of a formula")
        cell = self._cell(term)
        if isinstance(term, SerialTerm):
            time = Rows(self._level(term.time).value, _identity(len(term.times)))
            return self._contract(term.label, [cell, time], coefficients * term.to_user[0, 0])
        effects = coefficients.reshape(len(term.cells), -1) @ term.to_user.T
        return self.variables.builder.sum([v for _, v in self.parametric(term.effects, effects, [cell])])

    def parametric(
        self,
        term: ParametricTerm,
        user: np.ndarray,
        before: Sequence[Rows] = (),
        only: Sequence[str] | None = None,
    ) -> Iterator[tuple[str, Value]]:
        """Each of R's terms by its label. The last axis of `user` has the coefficients of the kept
        columns."""
        whole, start = np.zeros((*user.shape[:-1], len(term.names))), 0
        whole[..., term.kept] = user
        for codings in term.codings:
            label = term.marked(":".join(c.variable for c in codings)) if codings else term.names[0]
            own, start = whole[..., start : start + width_of(codings)], start + width_of(codings)
            if only is None or label in only:
                yield label, self._contract(label, [*before, *map(self._coded, reversed(codings))], own)

    def _level(self, name: str) -> Level:
        found = self.variables.variable(name)
        assert isinstance(found, Level)
        return found

    def _coded(self, coding: Coding) -> Margin:
        found = self.variables.variable(coding.variable)
        if not isinstance(found, Level):
            return [found.value] if isinstance(found, Number) else found
        if coding.kind in INDICATING:
            return Rows(
                found.value, _identity(len(found.levels), len(coding.suffixes), coding.kind == "treatment")
            )
        n_known = len(coding.suffixes) + 1 if coding.matrix is None else len(coding.matrix)
        return Rows(found.value, coding.columns({coding.variable: Factor(np.arange(n_known), found.levels)}))

    def _cell(self, term: GroupedTerm) -> Rows:
        builder, rows = self.variables.builder, _identity(len(term.cells))
        parts = [
            self.variables.on_levels(self._level(name), own) for name, own in zip(term.groups, term.levels)
        ]
        if len(parts) == 1 and len(term.cells) == len(term.levels[0]):
            return Rows(parts[0].value, rows, True)
        cell = Cell(tuple(map(len, term.levels)), term.cells, builder.open)
        return Rows(builder.graph.apply(cell, *(part.value for part in parts)), rows, True)

    def _smooth(self, term: SmoothTerm, coefficients: np.ndarray, in_one_group: bool) -> Value:
        builder, parts = self.variables.builder, term.parts()
        if term.constraint is not None:
            coefficients = term.constraint @ coefficients
        if len(parts) == 1 and len(term.covariates) == 2 and (shapes := term.smooth.pieces()) is not None:
            pair = separated(term.smooth, coefficients, shapes)
            values = [self.variables.number(name) for name in term.covariates]
            margins: list[Margin] = [Curve(*fields) for fields in zip(values, pair, shapes)]
            coefficients = np.eye(pair[0](np.array(shapes[0].knots[:1])).shape[1])
        else:
            margins = [self._margin(term, part, own, in_one_group) for part, own in parts]
        value = self._contract(term.label, margins, coefficients)
        if term.by is None:
            return value
        if term.by_level is None:
            return builder.graph.apply(np.multiply, self.variables.number(term.by), value)
        by = self._level(term.by)
        indicator = builder.look_up(np.append(np.array(by.levels) == term.by_level, np.nan), by.value)
        return builder.graph.apply(np.where, indicator, value, 0.0)

    def _margin(
        self, term: SmoothTerm, smooth: Smooth, positions: Sequence[int], in_one_group: bool
    ) -> Margin:
        names = [term.covariates[j] for j in positions]
        if (levels := self.variables.levels_of(names[0])) is not None and len(names) == 1:
            matrix = as_matrix(smooth.basis([Factor(np.arange(len(levels)), levels)]))
            random = names[0] in term.groups
            return Rows(0.0 if random and in_one_group else self._level(names[0]).value, matrix, random)
        if any(self.variables.levels_of(name) for name in names):
            refuse(
                term.label, "its basis mixes a factor with other covariates, and does not declare its margins"
            )
        values, shapes = tuple(map(self.variables.number, names)), smooth.pieces()
        is_polynomial = len(names) == 1 and shapes is not None and shapes[0].degree is not None
        if not is_polynomial and self.traces is not None and self.traces(smooth, len(names)):
            middle = [np.array([np.mean(self.ranges[name])]) for name in names]
            return Sheet(values, Surface(smooth, np.eye(smooth.basis(middle).shape[1])))
        if len(names) > 1 and self.traces is None:
            refuse(term.label, "SQL has no surfaces. Use te() of single covariates, to_jax, or exclude=")
        if len(names) > 1:
            refuse(term.label, "its basis does not run in JAX. Write it with gam_core.namespace")
        shape = Piecewise(np.zeros(0)) if shapes is None else shapes[0]
        if shape.degree is None or len(shape.knots) < 2:
            low, high = self.ranges[names[0]]
            ends = [low, high + (low == high)]
            shape = replace(
                shape, knots=np.r_[shape.knots, ends, _round_numbers(*ends) if shapes is None else []]
            )
        return Curve(values[0], lambda x: to_dense(smooth.basis([x])), shape)

    def _contract(self, label: str, margins: Sequence[Margin], coefficients: np.ndarray) -> Value:
        builder = self.variables.builder
        table = coefficients.reshape([_width(margin) for margin in margins])
        place, table = self._by_level(margins, table)
        rest = [margin for margin in margins if not isinstance(margin, Rows)]
        if place is None and rest and isinstance(last := rest[-1], Curve | Sheet):
            # With no lookups, the coefficients go into the last basis, which then has fewer columns.
            rest[-1], shape = last.times(table.reshape(-1, table.shape[-1]).T), table.shape[1:-1]
            table = np.eye(math.prod(shape)).reshape(1, *shape, -1)
            *columns, leaves = (self._expand(label, rest, j, table) for j in range(len(rest)))
        else:
            columns = [self._expand(label, rest, j, table) for j in range(len(rest))]
            flat = table.reshape(len(table), -1).T
            leaves = [float(own[0]) if place is None else builder.look_up(own, place) for own in flat]
        for own in reversed(columns):
            products = [builder.graph.apply(np.multiply, own[j % len(own)], v) for j, v in enumerate(leaves)]
            leaves = [builder.sum(products[j : j + len(own)]) for j in range(0, len(leaves), len(own))]
        return leaves[0]

    def _by_level(self, margins: Sequence[Margin], table: np.ndarray) -> tuple[Value | None, np.ndarray]:
        """The factors' axes become one, which comes first; and a row's place on it, if it has any."""
        axes = [j for j, margin in enumerate(margins) if isinstance(margin, Rows)]
        factors = [margin for margin in margins if isinstance(margin, Rows)]
        table = np.moveaxis(table, axes, range(len(axes)))
        for j, factor in enumerate(factors):
            moved = np.moveaxis(table, j, 0)
            rows = factor.matrix @ moved.reshape(len(moved), -1)
            if isinstance(factor.position, float):
                rows = rows[[int(factor.position)]]
            else:
                rows = np.vstack([rows, np.full(rows.shape[1], 0.0 if factor.random else np.nan)])
            table = np.moveaxis(rows.reshape(-1, *moved.shape[1:]), 0, j)
        sizes = table.shape[: len(axes)]
        place = self.variables.builder.in_grid([f.position for f in factors], sizes) if factors else 0.0
        return None if isinstance(place, float) else place, table.reshape(-1, *table.shape[len(axes) :])

    def _expand(self, label: str, margins: Sequence[Margin], j: int, table: np.ndarray) -> list[Value]:
        """A curve's error is weighed by what multiplies it: the coefficients, and a sample of other
        curves."""
        margin, builder = margins[j], self.variables.builder
        if isinstance(margin, Sheet):
            surface = builder.graph.apply(margin.surface, *margin.values)
            return [builder.graph.apply(pick, float(k), surface) for k in range(_width(margin))]
        if not isinstance(margin, Curve):
            return margin  # type: ignore[return-value]
        samples = [
            (k + 1, other.sample()) for k, other in enumerate(margins) if isinstance(other, Curve) and k != j
        ]
        table = reduce(lambda t, s: np.moveaxis(np.tensordot(s[1], t, (1, s[0])), 0, s[0]), samples, table)
        weights = np.nan_to_num(np.moveaxis(table, j + 1, 0).reshape(table.shape[j + 1], -1))
        largest = np.argsort(-np.abs(weights).sum(axis=0))[:MOST_WEIGHTS]
        return builder.expand(label, margin, weights[:, largest])


def _round_numbers(low: float, high: float) -> np.ndarray:
    """Some hundreds between these. A basis that declares nothing is likeliest to single out such a value."""
    digits = 2 - math.floor(math.log10(high - low))
    found = np.round(np.arange(math.ceil(low * 10.0**digits), high * 10.0**digits) / 10.0**digits, digits)
    return found[(low < found) & (found < high)]


def _identity(n_rows: int, n_columns: int | None = None, skipped: int = 0) -> Matrix:
    """Indicators, but for the first `skipped` levels."""
    from scipy import sparse

    return sparse.eye_array(n_rows, n_columns, k=-skipped, format="csr")


def _width(margin: Margin) -> int:
    if isinstance(margin, Rows):
        return margin.matrix.shape[1]
    if isinstance(margin, Curve):
        return margin.sample(1).shape[1]
    return margin.surface.matrix.shape[1] if isinstance(margin, Sheet) else len(margin)
