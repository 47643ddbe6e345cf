"""Where a balanced grid holds each numeric column."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from gam_core import InputError
from gam_core.covariates import numeric
from gam_core.problem import RowBlock
from jaxgam.design.variables import AS_ARRAY, ColumnType, column_key
from jaxgam.fitted.fit import Fit
from jaxgam.fitted.inputs import input_blocks
from jaxgam.inference.prediction import typical
from jaxgam.values.vectors import plain


def centres(fit: Fit) -> dict[str, tuple[float, ...]]:
    """Each column's mean; or, as in emmeans, both values of one that has two. Some may not be known.

    `AS_ARRAY` has the mean of an offset that was given as an array.
    """
    if fit.training is None:
        return fit.row_summaries.centres or {}
    numbers = [name for name, known in typical.columns(fit).items() if known.levels is None]
    found = dict(fit.row_summaries.centres or {})
    as_they_are = [name for name in numbers if name not in found and column_key(name) in fit.variables.names]
    if as_they_are:
        found |= _combined(fit.rows.each(1 << 16, partial(_from_variables, as_they_are)))
    others = [name for name in numbers if name not in found]
    if others or (fit.variables.offset == AS_ARRAY and AS_ARRAY not in found):
        with suppress(InputError):
            found |= _combined(_from_inputs(fit, others))
    fit.row_summaries.centres = found
    return found


class _Part(NamedTuple):
    """One column in one block. `distinct` has up to three of its values."""

    total: np.ndarray
    size: int
    distinct: frozenset[float]

    @classmethod
    def of(cls, values: np.ndarray) -> "_Part":
        known = values[~np.isnan(values).any(axis=tuple(range(1, values.ndim)))]
        return cls(known.sum(axis=0), len(known), frozenset(np.unique(known)[:3].tolist()))


def _from_variables(names: list[str], block: RowBlock) -> dict[str, _Part]:
    return {name: _Part.of(numeric(block.frame[column_key(name)])[block.obs.weights > 0]) for name in names}


def _from_inputs(fit: Fit, names: list[str]) -> Iterator[dict[str, _Part]]:
    for table, counts, offset in input_blocks(fit):
        kinds = {name: fit.variables.columns.get(name, ColumnType("number")) for name in names}
        values = {name: numeric(plain(kinds[name].conform(table.column(name), name))) for name in names}
        values |= {} if offset is None else {AS_ARRAY: offset}
        yield {name: _Part.of(column[counts]) for name, column in values.items()}


def _combined(blocks: Iterable[dict[str, _Part]]) -> dict[str, tuple[float, ...]]:
    parts, found = list(blocks), {}
    for name in parts[0]:
        totals, sizes, distinct = zip(*(part[name] for part in parts))
        values = sorted(frozenset().union(*distinct))
        two = len(values) == 2 and name != AS_ARRAY
        found[name] = tuple(values if two else np.ravel(sum(totals) / sum(sizes)).tolist())
    return found
