"""`fit_many`: one formula for many responses."""

import copy
import os
import time
import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Unpack

import numpy as np
import pandas as pd

from gam_core import Family, GAMWarning, InputError, warn
from gam_core.errors import collect_notes, note, suggest
from gam_core.machine import n_threads
from gam_core.problem import Design
from jaxgam.annotations import Context, Data, FamilyLike, Formulas, PerRow, Values
from jaxgam.checks import count, refuse_unknown
from jaxgam.data.containers import open_data
from jaxgam.data.table import Table, own
from jaxgam.design.frame import Prepared, column_words, expressions_of, parse_formulas
from jaxgam.design.variables import column_key
from jaxgam.formula.constants import BUILT_IN
from jaxgam.formula.objects import as_text
from jaxgam.formula.syntax import names_in, parse
from jaxgam.models.gam import GAM
from jaxgam.models.keywords import ManyOptions, lists_options
from jaxgam.pipeline.freeze import Freeze
from jaxgam.pipeline.pipeline import Pipeline

PLACEHOLDER = "the.response"
START_SECONDS = 2.0
"""Fewer fits than would take this long do not repay the start of other processes."""
BATCH_SECONDS = 0.5
TESTS = ["estimate", "std_error", "edf", "ref_df", "statistic", "p_value"]

Response = tuple[Hashable, object]
"""Its name and its values."""


@dataclass(eq=False)
class _SharedDesign:
    """Terms depend on which rows are complete, and not on the response. It keeps those of the most rows."""

    freeze: Freeze
    kept: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=bool))
    design: Design | None = None
    notes: tuple[str, ...] = ()

    def __call__(self, prepared: Prepared, family: Family) -> Design:
        if self.design is not None and np.array_equal(self.kept, prepared.kept):
            for message in self.notes:
                note(message)
            return self.design
        with collect_notes() as notes:
            before = len(notes)
            design = self.freeze(prepared, family)
        if prepared.kept.sum() > self.kept.sum():
            self.kept, self.design, self.notes = prepared.kept, design, tuple(notes[before:])
        return design


class _Result(NamedTuple):
    statistics: dict[str, object]
    terms: list[str]
    tests: np.ndarray


@dataclass(frozen=True, eq=False)
class _Job:
    """All that the fits share. In the formula, `name` stands for the response."""

    template: GAM
    pipeline: Pipeline
    columns: Mapping[str, object]
    name: str
    weights: PerRow
    offset: PerRow
    notes: tuple[str, ...]

    @property
    def taken(self) -> set[str]:
        """Names that have another meaning in the formula."""
        return {*self.columns, *BUILT_IN, *(self.template.context or ())}

    def model(self, response: Response) -> GAM:
        """If the formula has no left side, the response stands there under its own name."""
        (key, values), name, formula = response, self.name, self.template.formula
        if name == PLACEHOLDER and isinstance(key, str) and key and key not in self.taken:
            first, *others = [formula] if isinstance(formula, str) else formula
            name, first = key, column_key(key) + first.removeprefix(PLACEHOLDER)
            formula = [first, *others] if others else first
        pipeline = replace(self.pipeline, reader=replace(self.pipeline.reader, formula=formula))
        fit, model = (
            pipeline.run({**self.columns, name: values}, self.weights, self.offset),
            copy.copy(self.template),
        )
        model.formula, model._result = formula, replace(fit, notes=(*self.notes, *fit.notes))
        return model

    def results(self, responses: Sequence[Response]) -> list[_Result]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", GAMWarning)
            return [self._result(response) for response in responses]

    def _result(self, response: Response) -> _Result:
        try:
            summary = self.model(response).summary()
        except (InputError, np.linalg.LinAlgError) as error:
            return _Result({"converged": False, "error": str(error)}, [], np.zeros((0, len(TESTS))))
        first, second = summary.parametric, summary.smooth
        first = first.drop(columns="df") if "df" in first else first
        tests = np.full((len(first) + len(second), len(TESTS)), np.nan)
        tests[: len(first), [TESTS.index(name) for name in first]] = first.to_numpy()
        tests[len(first) :, [TESTS.index(name) for name in second]] = second.to_numpy()
        statistics = {**summary.statistics, "error": None, "notes": " ".join(summary.notes)}
        return _Result(statistics, [*first.index, *second.index], tests)


@dataclass(frozen=True, eq=False)
class ManyFits:
    """What `fit_many` returns.

    Attributes
    ----------
    statistics : DataFrame
        A row for each response: the statistics of its summary, its `notes`, and the `error` that stopped
        it, if any. `converged` is False if it failed or did not converge.
    tests : DataFrame
        A row for each coefficient and smooth of each fit: `response term estimate std_error edf ref_df
        statistic p_value converged`.
    """

    statistics: pd.DataFrame
    tests: pd.DataFrame
    _job: _Job
    _responses: Mapping[Hashable, object]

    def model(self, response: Hashable) -> GAM:
        """Give the whole model of one response. It is fitted again, so that thousands need no memory.

        Parameters
        ----------
        response : str or int
            Its name, or its position in a matrix.

        Returns
        -------
        GAM
            The fitted model.

        Raises
        ------
        InputError
            If there is no such response, or its fit fails.

        Examples
        --------
        >>> jaxgam.fit_many("~ s(x)", jaxgam.example_data(), ["y", "count"]).model("y")
        <GAM y ~ s(x); gaussian; 300 rows>
        """
        if response not in self._responses:
            raise InputError(
                f"There is no response {response!r}. {suggest(str(response), map(str, self._responses))}"
            )
        return self._job.model((response, self._responses[response]))

    def __repr__(self) -> str:
        return f"<{len(self.statistics):,} fits, of which {self.statistics['converged'].sum():,} converged>"


@lists_options(GAM.__init__)
def fit_many(
    formula: Formulas,
    data: Data,
    responses: "Sequence[str] | Mapping[Hashable, Values] | pd.DataFrame | np.ndarray",
    family: FamilyLike = "gaussian",
    *,
    method: str = "REML",
    weights: PerRow = None,
    offset: PerRow = None,
    workers: int | None = None,
    **options: Unpack[ManyOptions],
) -> ManyFits:
    """Fit one formula to each of many responses, on every core.

    A fit that fails is marked, and the rest go on.

    Parameters
    ----------
    formula : str or list of str
        With no left side, such as "~ s(x)"; or with one in which a name that is no column stands for
        each response, such as "log(y) ~ s(x)".
    data : table or path
        As in `gam`.
    responses : list of str, table or array
        Names of columns of `data`; or a table, a dict or a matrix with a column for each response.
    family, weights, offset
        As in `gam`.
    workers : int, optional
        The most processes to use.
    method, sp, select, gamma, knots, drop_intercept, paraPen, H, min_sp, in_out
        As in `gam`.
    optimizer, scale, nei, contrasts, context, missing, execution_path, device, mesh, control
        As in `gam`.

    Returns
    -------
    ManyFits
        Tables of the fits' statistics and tests.

    Raises
    ------
    InputError
        If the formula or the responses cannot be used, or every fit fails for the same reason.

    Examples
    --------
    >>> jaxgam.fit_many("~ s(x)", jaxgam.example_data(), ["y", "count"])
    <2 fits, of which 2 converged>
    """
    refuse_unknown(options, fit_many)
    formula = as_text(formula)
    workers, source = n_threads() if workers is None else count("workers", workers), open_data(data)
    named = isinstance(responses, list | tuple | pd.Index) and all(
        isinstance(name, str) for name in responses
    )
    right = [text.rpartition("~")[2] for text in np.ravel(np.array(formula, object)) if isinstance(text, str)]
    words = column_words([f"~ {text}" for text in right], options.get("context"), weights, offset)
    source = source.spelt_as([*words, *(responses if named else ())])
    covariates = [name for name in source.names if not named or name not in set(responses)]
    formula, name = _with_response(formula, covariates, options.get("context"))
    template = GAM(formula, family, method, progress=False, **options)
    pipeline, arguments = (
        template._pipeline(),
        [given for given in (weights, offset) if isinstance(given, str)],
    )
    parsed = parse_formulas(
        formula, [c for c in covariates if c not in arguments], pipeline.family, template.context
    )
    used = {*arguments, *(word for text in expressions_of(parsed) for word in names_in(parse(text)))} - {name}
    for word in sorted(used - {*covariates, *(template.context or ()), *BUILT_IN}):
        raise InputError(f"The data has no column {word!r} beside the responses. {suggest(word, covariates)}")
    table = source.read({*used, *(responses if named else ())})
    with collect_notes() as matched:
        given = _named(table, responses) if named else _columns(responses, table)
        weights, offset = table.in_row_order(weights, "weights"), table.in_row_order(offset, "offset")
    if not given:
        raise InputError("responses is empty, so there is nothing to fit.")
    columns = {column: table.values(column) for column in covariates if column in used}
    job = _Job(
        template,
        replace(pipeline, freeze=_SharedDesign(pipeline.freeze)),
        columns,
        name,
        own(weights),
        own(offset),
        tuple(matched),
    )
    results = list(_run(job, list(given.items()), workers))
    return ManyFits(*_tables(list(given), results), job, given)


def _with_response(formula: Formulas, columns: Sequence[str], context: Context) -> tuple[Formulas, str]:
    """The formulas with a left side, and the name in it that stands for the response."""
    first, *others = formula if isinstance(formula, list | tuple) and formula else [formula]
    if not isinstance(first, str) or "~" not in first:
        raise InputError(f"formula must be text such as '~ s(x)', not {first!r}.")
    left = first.partition("~")[0].strip()
    words = list(dict.fromkeys(names_in(parse(left)))) if left else [PLACEHOLDER]
    free = words if len(words) == 1 else [w for w in words if w not in columns and w not in (context or ())]
    if len(free) != 1:
        raise InputError(
            f"In {left}, exactly one name must be no column of the data. It stands for each response."
        )
    first = first if left else f"{PLACEHOLDER} {first.strip()}"
    return [first, *others] if others else first, free[0]


def _named(table: Table, names: Any) -> dict[Hashable, object]:
    for name in set(names) - set(table.names):
        raise InputError(f"responses names {name!r}, which is not a column. {suggest(name, table.names)}")
    if len(set(names)) < len(names):
        raise InputError("responses names a column twice.")
    return {name: table.values(name) for name in names}


def _columns(responses: Any, data: Table) -> dict[Hashable, object]:
    n_rows = data.n_rows
    if isinstance(responses, np.ndarray) and responses.ndim == 2:
        responses = dict(enumerate((responses.A if isinstance(responses, np.matrix) else responses).T))
    wanted = "responses must be a list of column names, a table, or a matrix with a column for each"
    if isinstance(responses, str | list | tuple | np.ndarray):
        raise InputError(f"{wanted}.")
    try:
        source = open_data(responses)
    except InputError as error:
        raise InputError(f"{wanted}. This {type(responses).__name__} cannot be read as one.") from error
    table = source.read(source.names)
    if table.names and table.n_rows != n_rows:
        raise InputError(
            f"responses has {table.n_rows:,} rows, and the data has {n_rows:,}. Each response is a column."
        )
    keys = list(responses) if isinstance(responses, Mapping | pd.DataFrame) else table.names
    if len(set(map(str, keys))) < len(keys):
        raise InputError("responses has two columns of one name.")
    return {key: data.in_row_order(table.values(str(key)), "responses") for key in keys}


def _run(job: _Job, responses: Sequence[Response], workers: int) -> Iterator[_Result]:
    """The first fits run here: one freezes the design, and the next shows how long the rest will take."""
    yield from job.results(responses[:1])
    begun = time.perf_counter()
    yield from job.results(responses[1:2])
    each, rest = time.perf_counter() - begun, responses[2:]
    if workers == 1 or each * len(rest) < START_SECONDS:
        yield from job.results(rest)
        return
    import joblib

    size = max(round(BATCH_SECONDS / each), 1)
    batches = [rest[first : first + size] for first in range(0, len(rest), size)]
    with joblib.parallel_config("loky", inner_max_num_threads=1):
        done = joblib.Parallel(workers, max_nbytes=None)(
            joblib.delayed(_in_worker)(job, batch) for batch in batches
        )
    for batch, results in zip(batches, done):
        for response, result in zip(batch, results):
            # A worker lacks any plugin that was registered by hand, so a failure is confirmed here.
            yield job.results([response])[0] if result.statistics["error"] else result


def _in_worker(job: _Job, responses: Sequence[Response]) -> list[_Result]:
    os.environ["JAXGAM_NUM_THREADS"] = "1"
    return job.results(responses)


def _tables(keys: list[Hashable], results: list[_Result]) -> tuple[pd.DataFrame, pd.DataFrame]:
    errors = [result.statistics["error"] for result in results]
    if all(errors) and len(set(errors)) == 1:
        raise InputError(str(errors[0]))
    statistics = pd.DataFrame(
        [result.statistics for result in results], pd.Index(keys, name="response", tupleize_cols=False)
    )
    statistics = statistics.drop(columns="formula", errors="ignore")
    owner = np.repeat(np.arange(len(keys)), [len(result.terms) for result in results])
    tests = pd.DataFrame(np.vstack([result.tests for result in results]), columns=TESTS)
    tests.insert(0, "term", [term for result in results for term in result.terms])
    tests.insert(0, "response", statistics.index[owner])
    tests["converged"] = statistics["converged"].to_numpy()[owner]
    failed, noted = sum(map(bool, errors)), sum(bool(result.statistics.get("notes")) for result in results)
    if not statistics["converged"].all():
        stopped = (~statistics["converged"]).sum() - failed
        warn(f"Of {len(keys):,} fits, {failed:,} failed and {stopped:,} did not converge. See `statistics`.")
    elif noted:
        warn(f"{noted:,} of {len(keys):,} fits have notes. See `statistics`.")
    return statistics, tests
