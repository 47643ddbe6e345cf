"""The frozen recipe that turns any table into a model's covariates, offsets and response."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
import pandas as pd

from gam_core import Factor, Family, InputError
from gam_core.covariates import Covariate, Frame, categorical, numeric, take
from gam_core.errors import suggest
from gam_core.problem import RowBlock
from jaxgam.annotations import Data, PerRow, Values
from jaxgam.data.containers import as_table
from jaxgam.data.table import Table, own
from jaxgam.formula.evaluate import Evaluator
from jaxgam.formula.memory import Memory
from jaxgam.formula.syntax import Name, deparse, names_in, parse
from jaxgam.values.levels import LOGICAL, align, codes_among, drop_unused
from jaxgam.values.read import read_dates, read_vector
from jaxgam.values.vectors import (
    Identifiers,
    Text,
    Time,
    Vector,
    as_factor,
    as_number,
    is_missing,
    kind_of,
    on_levels,
    plain,
    read_numbers,
)

AS_ARRAY = ""
"""In place of a column's name: the fit was given an array."""
POPULATION = "(population)"
"""In new data, in place of a group: no group in particular, so that its random effects are zero."""


@dataclass(frozen=True)
class ColumnType:
    """How a column was read for the fit. `unit` is the seconds in one unit of a date or a duration.

    The first release computed on plain numbers and factors, and its models are not `typed`, so that they
    predict as they were fitted. In numbers that are `padded`, 7 and 007 are different levels.
    """

    kind: str
    unit: float = 1.0
    levels: tuple[str, ...] = ()
    ordered: bool = False
    text: bool = False
    typed: bool = False
    padded: bool = False

    @classmethod
    def of(cls, values: Vector) -> "ColumnType":
        if isinstance(values, Factor):
            return cls("factor", 1.0, values.levels, values.ordered, isinstance(values, Text), True)
        unit = values.in_own_unit().unit if isinstance(values, Time) else 1.0
        return cls(
            kind_of(values), unit, typed=True, padded=isinstance(values, Identifiers) and values.zeros_matter
        )

    def conform(self, values: Vector, name: str) -> Vector:
        """The values as the fit would have seen them."""
        try:
            found = self._convert(values)
        except ValueError:
            found = None
        if found is None:
            given = (
                f"text such as {values.levels[0]!r}" if isinstance(values, Factor) else f"a {kind_of(values)}"
            )
            raise InputError(
                f"The column {name!r} was a {self.kind} in the fit, and here it is {given}. Convert it."
            )
        found = found.in_unit(self.unit) if isinstance(found, Time) else found
        found = found.without_zeros() if isinstance(found, Identifiers) and not self.padded else found
        return found if self.typed else plain(found)

    def recognize(self, table: Table, name: str) -> Factor | None:
        """A short cut to `conform`, for a column that has only the fit's own levels."""
        values = table.values(name) if self.levels else None
        if not isinstance(values, pd.Series) or len(values) != table.n_rows:
            return None
        if (codes := codes_among(values, self.levels)) is None:
            return None
        return (
            Text(codes, self.levels) if self.text and self.typed else Factor(codes, self.levels, self.ordered)
        )

    def _convert(self, values: Vector) -> Vector | None:
        kind = kind_of(values)
        if self.kind == "factor":
            factor = on_levels(values, self.levels, self.ordered)
            return Text.of(factor) if self.text else factor
        if kind == self.kind:
            return values
        if is_missing(values).all():
            gaps = np.full(len(values), np.nan)
            return gaps if self.kind == "number" else Time(gaps, self.kind)
        if not isinstance(values, Factor) or self.kind == "duration":
            return None
        if self.kind == "date":
            return read_dates(values)
        numbers = as_number(values) if values.levels == LOGICAL else read_numbers(values)
        return None if (is_missing(numbers) & ~is_missing(values)).any() else numbers


@dataclass(frozen=True, eq=False)
class Variables:
    """`columns` and `memory` fix how variables are computed; `levels` and `widths` what may come out.

    `offsets` has the `offset()` variables of each predictor. `offset` and `weights` are the column that
    the fit was given as that argument, `AS_ARRAY`, or None. `times` has the kind and unit of each variable
    that is a date or a duration. Only the `unbounded` responses may be infinite.
    """

    names: tuple[str, ...]
    responses: tuple[str, ...]
    offsets: tuple[tuple[str, ...], ...]
    offset: str | None
    weights: str | None
    columns: Mapping[str, ColumnType]
    memory: Memory
    levels: Mapping[str, tuple[str, ...]]
    widths: Mapping[str, int]
    context: Mapping[str, object] = field(default_factory=dict)
    times: Mapping[str, tuple[str, float]] = field(default_factory=dict)
    unbounded: tuple[str, ...] = ()

    @property
    def inputs(self) -> list[str]:
        """Every column that the model may read."""
        return list(dict.fromkeys([*self.columns, *filter(None, (self.weights, self.offset))]))

    def table(self, data: Data, *arguments: PerRow) -> Table:
        """New rows in memory. Any of `arguments` that is text names a further column."""
        return as_table(data, [*self.inputs, *(name for name in arguments if isinstance(name, str))])

    def with_context(self, context: Mapping[str, object]) -> "Variables":
        return replace(self, context=own(context))

    def columns_of(self, name: str) -> list[str]:
        """The columns that a variable reads."""
        return list(dict.fromkeys(column for column in names_in(parse(name)) if column in self.columns))

    def evaluate(
        self,
        table: Table,
        names: Collection[str],
        *,
        new_levels: Collection[str] = (),
        groups: Collection[str] = (),
    ) -> tuple[dict[str, Covariate], np.ndarray]:
        """The variables on the complete rows, and which those are.

        Only `new_levels` may have unseen levels, and only `groups` may be at `POPULATION`.
        """
        marked: dict[str, np.ndarray] = {}
        evaluator = self.evaluator(table, marked)
        values = {name: evaluator.variable(name) for name in names}
        for name in names if marked else ():
            if masks := [marked[column] for column in self.columns_of(name) if column in marked]:
                if name not in groups:
                    raise InputError(
                        f"{name} is not only a random effect's group, so it cannot be {POPULATION}."
                    )
                factor = as_factor(values[name])
                codes = np.where(np.any(masks, axis=0), len(factor.levels), factor.codes)
                values[name] = Factor(codes, (*factor.levels, POPULATION))
        complete = complete_rows(values, table.n_rows)
        return self._conform(
            values if complete.all() else take(values, complete), new_levels, POPULATION
        ), complete

    def raw(self, table: Table, name: str) -> np.ndarray:
        """A numeric variable on every row, with NaN where it is missing."""
        return as_number(self.evaluator(table).variable(name))

    def offset_values(self, table: Table, offset: PerRow = None) -> np.ndarray:
        """The (K, n) offsets, NaN where missing."""
        if offset is None and self.offset == AS_ARRAY:
            raise InputError("The fit was given its offset as an array. Give offset= for these rows too.")
        return total_offsets(
            self.evaluator(table), table, self.offsets, self.offset if offset is None else offset
        )

    def weight_values(self, table: Table, weights: PerRow = None) -> np.ndarray:
        """The prior weights, NaN where missing."""
        if weights is None and self.weights == AS_ARRAY:
            raise InputError("The fit was given its weights as an array. Give weights= for these rows too.")
        return prior_weights(table, self.weights if weights is None else weights)

    def row_block(
        self, table: Table, family: Family, weights: PerRow = None, offset: PerRow = None
    ) -> tuple[RowBlock, np.ndarray]:
        """Further rows to fit, and which rows of `table` they are."""
        values, weights, offsets, complete = self.complete_values(table, weights, offset)
        return self.assemble(self._conform(values, ()), family, weights, offsets), complete

    def complete_values(
        self, table: Table, weights: PerRow = None, offset: PerRow = None
    ) -> tuple[dict[str, Covariate], np.ndarray, np.ndarray, np.ndarray]:
        """Every variable, the weights and the offsets on the complete rows; and which those are."""
        evaluator = self.evaluator(table)
        values = {name: evaluator.variable(name) for name in dict.fromkeys(self.names + self.responses)}
        weights, offsets = self.weight_values(table, weights), self.offset_values(table, offset)
        complete = complete_rows(
            values | {"weights": weights, "offset": offsets.T}, table.n_rows, self.unbounded
        )
        if not complete.all():
            values, weights, offsets = take(values, complete), weights[complete], offsets[:, complete]
        return values, weights, offsets, complete

    def assemble(self, values: Frame, family: Family, weights: np.ndarray, offsets: np.ndarray) -> RowBlock:
        """Complete rows, with the response checked and encoded by the family."""
        try:
            obs = family.observations([values[name] for name in self.responses], weights, offsets)
        except InputError as error:
            raise InputError(f"{', '.join(self.responses)}: {error}") from None
        return RowBlock({name: values[name] for name in self.names}, obs)

    def evaluator(self, table: Table, marked: dict[str, np.ndarray] | None = None) -> Evaluator:
        """With `marked`, it reads `POPULATION` as missing, and lists there where each column has it."""

        @cache
        def read(name: str) -> Vector:
            if name not in table.names:
                raise InputError(
                    f"The data has no column {name!r}, which the model needs. {suggest(name, table.names)}"
                )
            kind = self.columns[name]
            if (known := kind.recognize(table, name)) is not None:
                return known
            values = table.column(name)
            if (
                marked is not None
                and POPULATION in getattr(values, "levels", ())
                and POPULATION not in kind.levels
            ):
                marked[name] = in_population({name: as_factor(values)}, [name])
                values = drop_unused(
                    replace(as_factor(values), codes=np.where(marked[name], -1, as_factor(values).codes))
                )
            return kind.conform(values, name)

        return Evaluator(self.columns, read, table.n_rows, beside(table, self.context), self.memory)

    def _conform(
        self, values: dict[str, Covariate], new_levels: Collection[str], special: str | None = None
    ) -> dict[str, Covariate]:
        for name, value in values.items():
            if name in self.levels:
                known = self.levels[name]
                if len(value) and value.shape[1:] != ((self.widths[name],) if name in self.widths else ()):
                    raise InputError(f"{name} must have {self.widths.get(name, 1)} column(s), as in the fit.")
                factor = values[name] = align(as_factor(value), known, getattr(value, "ordered", False))
                unseen = [level for level in factor.levels[len(known) :] if level != special]
                if unseen and name not in new_levels:
                    raise InputError(
                        f"{name} has the level {', '.join(map(repr, unseen[:5]))}, which the fit did not "
                        f"see. {suggest(unseen[0], known[:1000])} In a prediction with a random effect, "
                        "allow_new_levels=True gives the population level."
                    )
            elif len(value) and (
                isinstance(value, Factor)
                or value.shape[1:] != ((self.widths[name],) if name in self.widths else ())
            ):
                raise InputError(
                    f"{name} must be numeric with {self.widths.get(name, 1)} column(s), as in the fit."
                )
        return values


def beside(
    table: Table, context: Mapping[str, object], used: Collection[str] | None = None
) -> dict[str, object]:
    """`context`, with any Series of a value for each row in the order of the table's rows."""
    return {k: table.in_row_order(v, k) if used is None or k in used else v for k, v in context.items()}


def complete_rows(values: Frame, n_rows: int, unbounded: Collection[str] = ()) -> np.ndarray:
    """The rows with no missing value. An infinite value among them is an error, unless `unbounded`."""
    complete, doubtful = np.ones(n_rows, dtype=bool), []
    for name, value in values.items():
        if isinstance(value, Factor) or not np.isfinite(value).all():
            complete &= ~is_missing(value)
            doubtful += [] if isinstance(value, Factor) or name in unbounded else [name]
    for name in doubtful:
        infinite = np.flatnonzero(complete & np.isinf(numeric(values[name])).reshape(n_rows, -1).any(axis=1))
        if len(infinite):
            raise InputError(
                f"{name} is infinite in {len(infinite):,} row(s), first at position {infinite[0]}. "
                "Remove those rows or set them to NaN; the log of zero is a common cause."
            )
    return complete


def read_argument(table: Table, given: "str | Values", name: str) -> np.ndarray:
    """`weights` or `offset`, as a column's name or an array."""
    if isinstance(given, str) and given not in table.names:
        raise InputError(f"{name}={given!r} is not a column of the data. {suggest(given, table.names)}")
    if not isinstance(given, str) and (np.ndim(given) == 0 or len(given) != table.n_rows):
        found = "one value" if np.ndim(given) == 0 else f"{len(given):,} values"
        raise InputError(
            f"{name} has {found}, and the data has {table.n_rows:,} rows. Give one for each row."
        )
    values = (
        table.column(given) if isinstance(given, str) else read_vector(table.in_row_order(given, name), name)
    )
    try:
        if isinstance(values, Time):
            raise TypeError(f"it needs numbers, and got a {values.kind}")
        return np.array(as_number(values))
    except TypeError as error:
        raise InputError(f"Cannot use {name}: {error}.") from None


def prior_weights(table: Table, given: PerRow) -> np.ndarray:
    if given is None:
        return np.ones(table.n_rows)
    weights = read_argument(table, given, "weights")
    if weights.ndim != 1:
        raise InputError("weights must be a vector.")
    if (weights < 0).any():
        first = int(np.argmax(weights < 0))
        raise InputError(
            f"weights must not be negative, and the one at position {first} is {weights[first]:g}."
        )
    return weights


def total_offsets(
    evaluator: Evaluator, table: Table, terms: tuple[tuple[str, ...], ...], given: PerRow
) -> np.ndarray:
    """The sum of each predictor's `offset()` terms and of the argument, which goes to the first predictor."""
    offsets = np.zeros((len(terms), table.n_rows))
    for k, names in enumerate(terms):
        for name in names:
            value = evaluator.variable(name)
            if isinstance(value, Factor) or value.ndim != 1:
                raise InputError(f"offset({name}) must be one number a row.")
            offsets[k] += value
    if given is not None:
        values = np.atleast_2d(read_argument(table, given, "offset").T)
        if len(values) > len(terms):
            raise InputError(
                f"offset has {len(values)} columns, and the model has {len(terms)} linear predictor(s)."
            )
        offsets[: len(values)] += values
    return offsets


def in_population(frame: Frame, groups: Collection[str]) -> np.ndarray:
    """Which rows have `POPULATION` for any of these factors."""
    return np.any([categorical(frame[name]).codes_in((POPULATION,)) == 0 for name in groups], axis=0)


def group_key(name: str) -> str:
    """The variable that holds `name` as a grouping factor, whether or not it is numeric."""
    return f"as.factor({name})"


def column_key(column: str) -> str:
    """The variable that is just this column."""
    return deparse(Name(column))
