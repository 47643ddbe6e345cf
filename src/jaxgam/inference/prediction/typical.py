"""The ranges and typical values of a model's inputs, and grids of new data made from them."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gam_core import Factor, InputError, warn
from gam_core.arrays import to_dense
from gam_core.covariates import Frame
from gam_core.errors import suggest
from jaxgam.checks import count
from jaxgam.data.table import Table
from jaxgam.design.variables import POPULATION, ColumnType, Variables, column_key
from jaxgam.fitted.extras import ColumnSummary, Span
from jaxgam.fitted.fit import Fit
from jaxgam.fitted.scenario import read_only_as
from jaxgam.values.vectors import Identifiers, as_factor, plain

MAX_GRID = 10_000_000


def spread_over(limits: Sequence[float], n: int) -> np.ndarray:
    return np.linspace(limits[0], limits[1], n)


def ranges(fit: Fit) -> dict[str, Span]:
    """The extremes of each numeric variable."""
    if fit.row_summaries.ranges is None:
        numbers = {name: x for name, x in fit.rows.sample().frame.items() if not isinstance(x, Factor)}
        fit.row_summaries.ranges = {name: (float(x.min()), float(x.max())) for name, x in numbers.items()}
    return fit.row_summaries.ranges


def column_means(fit: Fit) -> np.ndarray:
    """The mean row of the model matrix."""
    terms = fit.design.terms

    def sums(frame: Frame, counts: np.ndarray) -> np.ndarray:
        return np.concatenate(
            [np.ravel(to_dense(counts @ term.matrix(frame, len(counts)))) for term in terms]
        )

    if fit.row_summaries.column_means is None:
        fit.row_summaries.column_means = fit.rows.fold_scan(fit.variables.names, sums) / fit.rows.n_rows
    return fit.row_summaries.column_means


def describe_columns(variables: Variables, table: Table, kept: np.ndarray) -> dict[str, ColumnSummary]:
    """Each input column but the response."""
    names = [*variables.names, *(name for terms in variables.offsets for name in terms)]
    coded = {column for name in names if name in variables.levels for column in variables.columns_of(name)}
    types = {column: variables.columns[column] for name in names for column in variables.columns_of(name)}
    types |= {variables.offset: ColumnType("number")} if variables.offset else {}
    found: dict[str, ColumnSummary] = {}
    for column, kind in types.items():
        values = kind.conform(table.column(column), column)[kept]
        values = as_factor(values) if isinstance(values, Identifiers) and column in coded else plain(values)
        if isinstance(values, Factor):
            counts = np.bincount(values.codes[values.codes >= 0])
            levels = variables.levels.get(column_key(column)) or tuple(
                values.levels[j] for j in np.flatnonzero(counts)
            )
            found[column] = ColumnSummary(values.levels[counts.argmax()], levels)
        elif values.ndim == 1:
            values = np.sort(values[~np.isnan(values)])
            most = max(map(len, variables.levels.values())) if column in coded else 0
            distinct = np.unique(values) if most else values
            median, span = float(values[(len(values) - 1) // 2]), (values[0], values[-1])
            found[column] = ColumnSummary(median, distinct if len(distinct) <= most else None, span)
    return found


def columns(fit: Fit) -> dict[str, ColumnSummary]:
    if fit.row_summaries.columns is None:
        training = fit.training
        assert training is not None and training.table is not None and training.kept is not None
        fit.row_summaries.columns = describe_columns(fit.variables, training.table, training.kept)
    return fit.row_summaries.columns


def grid(
    fit: Fit, vary: Sequence[Any], n: int, values: Mapping[str, Any], population: bool = True
) -> pd.DataFrame:
    """Without `population`, groups are at their commonest level, as other factors are."""
    if fit.variables.widths.keys() & set(fit.variables.columns) & set(fit.variables.names):
        raise InputError(
            "The model has matrix covariates, which a table cannot hold. Build a dict of arrays."
        )
    known, given = columns(fit), dict(values)
    names: list[str] = []
    for item in vary:
        given |= item if isinstance(item, Mapping) else {}
        names += [] if isinstance(item, Mapping) else [item] if isinstance(item, str) else list(item)
    for name in [*names, *given]:
        if name not in known:
            raise InputError(f"The model reads no column {name!r}. {suggest(name, known)}")

    def spread(name: str) -> ArrayLike:
        levels, span = known[name].levels, known[name].span
        return spread_over(span or (), count("n", n, 2)) if levels is None else levels

    axes = {name: restored(fit, name, spread(name)) for name in names}
    axes |= {name: value if np.ndim(value) else [value] for name, value in given.items()}
    axes |= {
        name: [POPULATION] for name in (_group_columns(fit, axes) if population else ()) if name not in axes
    }
    axes |= {name: restored(fit, name, [entry.typical]) for name, entry in known.items() if name not in axes}
    if math.prod(map(np.size, axes.values())) > MAX_GRID:
        raise InputError(f"The grid would have more than {MAX_GRID:,} rows. Lower n, or vary fewer columns.")
    if not axes:
        return pd.DataFrame(index=range(1))
    return pd.MultiIndex.from_product(list(axes.values()), names=list(axes)).to_frame(index=False)


def restored(fit: Fit, name: str, stored: ArrayLike) -> ArrayLike:
    """Values of a column, from the form of its summary to that of the user's table."""
    kind, known = fit.variables.columns.get(name, ColumnType("number")), columns(fit)[name]
    if kind.kind in ("date", "duration"):
        return (pd.to_datetime if kind.kind == "date" else pd.to_timedelta)(
            np.array(stored) * kind.unit, unit="s"
        )
    return pd.Categorical(stored, known.levels, kind.ordered) if isinstance(known.typical, str) else stored


def typical_row(fit: Fit) -> pd.DataFrame:
    return grid(fit, (), 2, {}, population=False)


def _group_columns(fit: Fit, named: Collection[str]) -> list[str]:
    """The columns that only say which group a row is in."""
    variables, terms = fit.variables, [*fit.design.terms, *fit.integrated]
    groups = read_only_as(terms, map(fit.groups_of, terms))
    others = [
        *(name for t in terms for name in t.variables if name not in groups),
        *sum(variables.offsets, ()),
    ]
    shared = {column for name in others for column in variables.columns_of(name)}
    found: list[str] = []
    for term in terms:
        own = [column for name in fit.groups_of(term) for column in variables.columns_of(name)]
        found += [column for column in own if column not in shared]
        if own and set(own) <= shared and not set(own) <= set(named):
            warn(
                f"Other terms read {', '.join(own)} too, so the grid is at one group of {term.label}. "
                "For the population, predict with varying='exclude'."
            )
    return list(dict.fromkeys(found))
