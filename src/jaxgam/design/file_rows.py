"""The input layer for rows that stay in files: two passes of set-up, then blocks on demand."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from operator import attrgetter

import numpy as np

from gam_core import Factor, Family, InputError
from gam_core.covariates import Frame, as_points
from gam_core.errors import note, suggest
from gam_core.problem import RowBlock, Rows, evened
from gam_core.spool import spooled
from jaxgam.annotations import Context, Formulas, PerRow
from jaxgam.data.source import Place, Source
from jaxgam.data.table import Table
from jaxgam.design.autoregression import SERIES, series_numbers
from jaxgam.design.frame import Prepared, expressions_of, parse_formulas, prepare
from jaxgam.design.learned import Everywhere, NeedsAllRows, from_all_rows, learned
from jaxgam.design.survey import READ_ROWS, SAMPLE_ROWS, Survey
from jaxgam.design.variables import Variables, column_key, group_key
from jaxgam.formula.constants import BUILT_IN
from jaxgam.formula.evaluate import Evaluator
from jaxgam.formula.functions import FACTORS
from jaxgam.formula.syntax import calls_in, deparse, names_in, parse
from jaxgam.progress import count_rows
from jaxgam.values.levels import drop_unused
from jaxgam.values.vectors import DAY, Time, is_missing, plain


@contextmanager
def _naming(place: Place) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(str(error) if place.name in str(error) else f"{place}: {error}") from None


class FileRows(Rows):
    """A pass that reads the files refuses any that has changed. `series` names an `ar_start`."""

    def __init__(
        self,
        files: Source,
        variables: Variables,
        family: Family,
        n_rows: int,
        sample: RowBlock,
        distinct: Mapping[tuple[str, ...], Frame],
    ) -> None:
        self.files, self._variables, self._family, self.n_rows = files, variables, family, n_rows
        self._sample, self._distinct = sample, dict(distinct)
        self.series: str | None = None

    def share(self, files: Source, n_rows: int) -> "FileRows":
        """Some of the files, without what only set-up needs."""
        first = self._sample.take(np.array([0]))
        return FileRows(files, self._variables, self._family, n_rows, first, {})

    def blocks(self, size: int) -> Iterator[RowBlock]:
        for block in evened(spooled(self, self._decoded), size):
            yield block
            count_rows(block.n)

    def _decoded(self) -> Iterator[RowBlock]:
        columns, begun, count = _columns(self._variables, self.series), 0.0, 0
        for place, table in self.files.tables(columns, READ_ROWS):
            if not table.n_rows:
                continue
            with _naming(place):
                (frame, obs), complete = self._variables.row_block(table, self._family)
                if self.series:
                    numbers = begun + series_numbers(table, self.series)
                    frame, begun = {**frame, SERIES: numbers[complete]}, numbers[-1]
            count += len(obs.weights)
            if len(obs.weights) and count <= self.n_rows:
                yield RowBlock(frame, obs)
        if count != self.n_rows:
            raise InputError(
                f"The data had {self.n_rows:,} complete rows when it was first read, and now has {count:,}. "
                "It must be the same on every pass: write it to Parquet, and fit the model again."
            )

    def sample(self) -> RowBlock:
        return self._sample

    def distinct(self, variables: Sequence[str]) -> Frame:
        holders = [frame for group, frame in self._distinct.items() if set(variables) <= set(group)]
        return min(holders, key=len, default=self._sample.frame)

    def forget_distinct(self) -> None:
        """Release the distinct values, once the knots are placed."""
        self._distinct = {}


def _columns(variables: Variables, series: str | None = None) -> list[str]:
    return list(dict.fromkeys([*variables.inputs, *filter(None, [series])]))


def survey_columns(
    columns: Sequence[str], factors: Sequence[str], context: Mapping[str, object], files: Source
) -> Survey:
    """The first pass: the types, levels and ranges of the columns themselves."""
    survey = Survey()
    for place, table in files.tables(columns, READ_ROWS):
        with _naming(place):
            read = {name: table.column(name) for name in columns}
            values = {column_key(name): plain(column) for name, column in read.items()}
            # Its largest time of day decides the unit of a time.
            values |= {f"{n} %% day": v.numbers % DAY for n, v in read.items() if isinstance(v, Time)}
            typed = {n: v.in_own_unit() if isinstance(v, Time) else v for n, v in read.items()}
            evaluator = Evaluator(columns, typed.__getitem__, table.n_rows, context, {})
            complete = not any(is_missing(column).all() for column in read.values())
            values |= {text: evaluator.variable(text) for text in factors if complete}
        for name, column in read.items():
            survey.kinds.note(place, name, column)
        survey.add(place, table, values, np.ones(table.n_rows, dtype=bool))
        count_rows(table.n_rows)
    return survey


def survey_variables(
    variables: Variables, groups: Sequence[tuple[str, ...]], missing: str, files: Source
) -> Survey:
    """The second pass: the model's variables, on its complete rows."""
    survey = Survey(groups)
    for place, table in files.tables(_columns(variables), READ_ROWS):
        if not table.n_rows:
            continue
        with _naming(place):
            values, _, _, complete = variables.complete_values(table)
            if missing == "raise" and not complete.all():
                gaps = [name for name in table.names if is_missing(table.column(name)).any()]
                raise InputError(f"There are missing values (NaN) in {', '.join(gaps) or 'a variable'}.")
        survey.add(place, table, values, complete)
        count_rows(table.n_rows)
    return survey


def prepare_files(
    formula: Formulas,
    files: Source,
    family: Family,
    everywhere: Everywhere,
    weights: PerRow,
    offset: PerRow,
    context: Context,
    missing: str,
    exact: bool = False,
) -> tuple[Prepared, list[tuple[int, int]]]:
    """As `prepare`, but `table` is a sample of the complete rows.

    Also each share's rows, read and complete. If `exact`, a constant that only a sample gives is an error.
    """
    names = everywhere(attrgetter("names"))[0]
    if not isinstance(weights, str | None) or not isinstance(offset, str | None):
        raise InputError("With files as data, weights= and offset= must be the names of columns.")
    arguments = [given for given in (weights, offset) if given is not None]
    for given in arguments:
        if given not in names:
            raise InputError(f"The data has no column {given!r}. {suggest(given, names)}")
    formulas = parse_formulas(formula, [n for n in names if n not in arguments], family, context)
    texts = expressions_of(formulas)
    words = {word for text in texts for word in names_in(parse(text))} | set(arguments)
    for word in sorted(words - {*names, *(context or ()), *BUILT_IN}):
        raise InputError(f"The data has no column {word!r}. {suggest(word, names)}")
    columns = [name for name in names if name in words]
    calls = [call for text in texts for call in calls_in(parse(text))]
    by_row = Evaluator(columns, Table({}, 0).column, 0, context or {}, {})
    factors = [
        group_key(deparse(call.arguments[0]))
        for call in calls
        if call.function in FACTORS and call.arguments and not learned([*calls_in(call)], by_row)
    ]
    first = Survey.merge(everywhere(partial(survey_columns, columns, factors, context or {})))
    if not first.n_read:
        raise InputError("The data has no rows.")
    table, sampled = first.sample(), first.n_read > SAMPLE_ROWS
    del first
    from_sample = partial(prepare, formula, table, family, weights, offset, context, missing)
    try:
        formulas, variables, *_ = from_sample()
    except InputError as error:
        if sampled and any(deparse(call) in str(error) for call in learned(calls, by_row)):
            raise NeedsAllRows(f"{error} That was judged on {SAMPLE_ROWS:,} of the rows.") from None
        raise
    if sampled and (known := from_all_rows(learned(calls, by_row), variables, table, everywhere, exact)):
        formulas, variables, *_ = from_sample(known=known)

    not_plain = variables.levels.keys() | variables.widths.keys()
    groups = {c.variables: None for f in formulas for c in f.smooths if not not_plain & set(c.variables)}
    shares = everywhere(partial(survey_variables, variables, list(groups), missing))
    counts = [(share.n_read, share.n_complete) for share in shares]
    second = Survey.merge(shares)
    table = second.sample()
    variables = _with_levels(variables, table)
    sample = variables.row_block(table, family)[0]
    if not sample.obs.weights.any():
        raise InputError("Every weight is zero, so there is nothing to fit.")
    rows = FileRows(files, variables, family, second.n_complete, sample, _distinct_frames(second, sample))
    return Prepared(formulas, variables, rows, table, np.ones(table.n_rows, dtype=bool)), counts


def _with_levels(variables: Variables, sample: Table) -> Variables:
    """The levels of the complete rows. A two-level response keeps both."""
    values = variables.complete_values(sample)[0]
    kept = {name for name in variables.responses if len(variables.levels.get(name, ())) == 2}
    found = {n: drop_unused(v).levels for n, v in values.items() if isinstance(v, Factor) and n not in kept}
    return replace(variables, levels={**variables.levels, **found})


def _distinct_frames(survey: Survey, sample: RowBlock) -> dict[tuple[str, ...], Frame]:
    frames: dict[tuple[str, ...], Frame] = {}
    for group, distinct in survey.distinct.items():
        rows, own = distinct.rows(), as_points(sample.frame[name] for name in group)
        if distinct.sampled:
            note(
                f"Knots for {', '.join(group)} came from {len(rows):,} distinct values spread over all the "
                "data."
            )
            rows = np.vstack([rows, own[own.argmin(axis=0)], own[own.argmax(axis=0)]])
        frames[group] = dict(zip(group, np.ascontiguousarray(rows.T)))
    return frames
