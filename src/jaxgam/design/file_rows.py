"""The input layer for rows that stay in files: two passes of set-up, then blocks on demand."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np

from gam_core import Factor, Family, InputError, warn
from gam_core.covariates import Frame
from gam_core.errors import note, suggest
from gam_core.problem import MemoryRows, RowBlock, Rows
from jaxgam.design.autoregression import SERIES, series_numbers
from jaxgam.design.frame import Prepared, parse_formulas, prepare, variables_of
from jaxgam.design.survey import SAMPLE_ROWS, Survey
from jaxgam.design.variables import Variables, column_key
from jaxgam.formula.constants import BUILT_IN
from jaxgam.formula.evaluate import Evaluator
from jaxgam.formula.functions import STATEFUL
from jaxgam.formula.syntax import Call, Node, deparse, names_in, parse
from jaxgam.formula.values import drop_unused, is_missing
from jaxgam.io.files import Files, Place
from jaxgam.io.table import Table, as_table

READ_ROWS = 1 << 17
FACTORS = ("factor", "as.factor", "ordered", "as.ordered")

Everywhere = Callable[[Callable[[Files], Any]], list[Any]]
"""Calls a function on each share of the files, wherever that share is held."""


@contextmanager
def _naming(place: Place) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


class FileRows(Rows):
    """Every pass reads the files again, and refuses any that has changed. `series` names an `ar_start`."""

    def __init__(
        self,
        files: Files,
        variables: Variables,
        family: Family,
        n_rows: int,
        sample: RowBlock,
        distinct: Mapping[tuple[str, ...], Frame],
    ) -> None:
        self.files, self._variables, self._family, self.n_rows = files, variables, family, n_rows
        self._sample, self._distinct = sample, dict(distinct)
        self.series: str | None = None

    def share(self, files: Files, n_rows: int) -> "FileRows":
        """Some of the files, without what only set-up needs."""
        first = self._sample.take([0])
        return FileRows(files, self._variables, self._family, n_rows, first, {})

    def blocks(self, size: int) -> Iterator[RowBlock]:
        columns, begun = _columns(self._variables, self.series), 0.0
        for place, table in self.files.tables(columns, max(READ_ROWS // size, 1) * size):
            if not table.n_rows:
                continue
            with _naming(place):
                (frame, obs), complete = self._variables.row_block(table, self._family)
                if self.series:
                    numbers = begun + series_numbers(table, self.series)
                    frame, begun = {**frame, SERIES: numbers[complete]}, numbers[-1]
            yield from MemoryRows(frame, obs).blocks(size)

    def sample(self) -> RowBlock:
        return self._sample

    def distinct(self, variables: Sequence[str]) -> Frame:
        holders = [frame for group, frame in self._distinct.items() if set(variables) <= set(group)]
        return min(holders, key=len, default=self._sample.frame)

    def forget_distinct(self) -> None:
        """Release the distinct values, once the knots are placed."""
        self._distinct = {}


def _columns(variables: Variables, series: str | None = None) -> list[str]:
    arguments = filter(None, (variables.weights, variables.offset, series))
    return list(dict.fromkeys([*variables.columns, *arguments]))


def _calls(node: Node) -> Iterator[Call]:
    if isinstance(node, Call):
        yield node
        for argument in node.arguments:
            yield from _calls(argument)


def survey_columns(
    columns: Sequence[str], factors: Sequence[str], context: Mapping[str, Any], files: Files
) -> Survey:
    """The first pass: the types, levels and ranges of the columns themselves."""
    survey = Survey()
    for place, table in files.tables(columns, READ_ROWS):
        with _naming(place):
            read = {name: table.column(name) for name in columns}
            values = {column_key(name): column.values for name, column in read.items()}
            evaluator = Evaluator(columns, lambda name, own=read: own[name].values, table.n_rows, context, {})  # type: ignore[misc]
            values |= {text: evaluator.variable(text) for text in factors if table.n_rows}
        survey.note_kinds(
            {n: (c.kind, place.path) for n, c in read.items() if not is_missing(c.values).all()}
        )
        survey.add(place, table, values, np.ones(table.n_rows, dtype=bool))
    return survey


def survey_variables(
    variables: Variables, groups: Sequence[tuple[str, ...]], missing: str, files: Files
) -> Survey:
    """The second pass: the model's variables, on its complete rows."""
    survey = Survey(groups)
    for place, table in files.tables(_columns(variables), READ_ROWS):
        if not table.n_rows:
            continue
        with _naming(place):
            values, _, _, complete = variables.complete_values(table)
            if missing == "raise" and not complete.all():
                gaps = [name for name in table.names if is_missing(table.column(name).values).any()]
                raise InputError(f"There are missing values (NaN) in {', '.join(gaps) or 'a variable'}.")
        survey.add(place, table, values, complete)
    return survey


def prepare_files(
    formula: Any,
    files: Files,
    family: Family,
    everywhere: Everywhere,
    *,
    weights: Any,
    offset: Any,
    context: Mapping[str, Any] | None,
    missing: str,
) -> tuple[Prepared, list[tuple[int, int]]]:
    """As `prepare`, but `table` is a sample of the complete rows.

    Also each share's rows, read and complete.
    """
    names = everywhere(attrgetter("names"))[0]
    arguments = [given for given in (weights, offset) if given is not None]
    for given in arguments:
        if not isinstance(given, str):
            raise InputError("With files as data, weights= and offset= must be the names of columns.")
        if given not in names:
            raise InputError(f"The data has no column {given!r}. {suggest(given, names)}")
    formulas = parse_formulas(formula, [n for n in names if n not in arguments], family, context)
    texts = [*variables_of(formulas), *(t for f in formulas for t in (*f.offsets, f.response) if t)]
    words = {word for text in texts for word in names_in(parse(text))} | set(arguments)
    for word in sorted(words - {*names, *(context or ()), *BUILT_IN}):
        raise InputError(f"The data has no column {word!r}. {suggest(word, names)}")
    calls = [call for text in texts for call in _calls(parse(text))]
    factors = [deparse(c) for c in calls if c.function in FACTORS and not _learned([*_calls(c)])]
    columns = [name for name in names if name in words]
    first = Survey.merge(everywhere(partial(survey_columns, columns, factors, context or {})))
    if not first.n_read:
        raise InputError("The data has no rows.")
    _report_learned(_learned(calls), first.n_read)
    options = {"weights": weights, "offset": offset, "context": context}
    variables = prepare(formula, first.sample(), family, missing=missing, **options).variables

    not_plain = variables.levels.keys() | variables.widths.keys()
    groups = {c.variables: None for f in formulas for c in f.smooths if not not_plain & set(c.variables)}
    shares = everywhere(partial(survey_variables, variables, list(groups), missing))
    counts = [(share.n_read, share.n_complete) for share in shares]
    second = Survey.merge(shares)
    table = as_table(second.sample())
    variables = _with_levels(variables, table)
    sample = variables.row_block(table, family)[0]
    if not sample.obs.weights.any():
        raise InputError("Every weight is zero, so there is nothing to fit.")
    rows = FileRows(files, variables, family, second.n_complete, sample, _distinct_frames(second, sample))
    return Prepared(formulas, variables, rows, table, np.ones(table.n_rows, dtype=bool)), counts


def _learned(calls: Sequence[Call]) -> list[Call]:
    """Calls whose constants depend on all the rows, beyond their levels and extremes."""
    return [c for c in calls if c.function in STATEFUL and c.function not in (*FACTORS, "min", "max", "cut")]


def _report_learned(calls: Sequence[Call], n_rows: int) -> None:
    if calls and n_rows > SAMPLE_ROWS:
        listed = ", ".join(dict.fromkeys(map(deparse, calls)))
        if any(call.function == "sum" for call in calls):
            raise InputError(f"{listed}: sum() is not available for data in files. Write in the number.")
        warn(f"{listed} took centres, scales or knots from {SAMPLE_ROWS:,} rows spread over all the files.")


def _with_levels(variables: Variables, sample: Table) -> Variables:
    """The levels of the complete rows. A two-level response keeps both."""
    values = variables.complete_values(sample)[0]
    kept = {name for name in variables.responses if len(variables.levels.get(name, ())) == 2}
    found = {n: drop_unused(v).levels for n, v in values.items() if isinstance(v, Factor) and n not in kept}
    return replace(variables, levels={**variables.levels, **found})


def _distinct_frames(survey: Survey, sample: RowBlock) -> dict[tuple[str, ...], Frame]:
    frames: dict[tuple[str, ...], Frame] = {}
    for group, distinct in survey.distinct.items():
        rows, own = distinct.rows(), np.column_stack([sample.frame[name] for name in group])
        if distinct.sampled:
            note(
                f"Knots for {', '.join(group)} came from {len(rows):,} distinct values spread over all the "
                "data."
            )
            rows = np.vstack([rows, own[own.argmin(axis=0)], own[own.argmax(axis=0)]])
        frames[group] = dict(zip(group, np.ascontiguousarray(rows.T)))
    return frames
