"""Where a balanced grid holds each numeric column."""

from collections.abc import Iterable, Iterator
from contextlib import suppress

import numpy as np

from gam_core import InputError
from gam_core.covariates import numeric
from jaxgam.design.variables import AS_ARRAY, ColumnType, column_key
from jaxgam.fitted.fit import Fit
from jaxgam.fitted.inputs import input_blocks
from jaxgam.inference import typical
from jaxgam.values.vectors import plain


def centres(fit: Fit) -> dict[str, tuple[float, ...]]:
    """Each column's mean; or, as in emmeans, both values of one that has two. Some may not be known.

    `AS_ARRAY` has the mean of an offset that was given as an array.
    """
    if fit.training is None:
        return fit.stored.centres or {}
    numbers = [name for name, known in typical.columns(fit).items() if known.levels is None]
    found = dict(fit.stored.centres or {})
    as_they_are = [name for name in numbers if name not in found and column_key(name) in fit.variables.names]
    if as_they_are:
        found |= _summarize(
            {name: numeric(frame[column_key(name)])[obs.weights > 0] for name in as_they_are}
            for frame, obs in fit.rows.blocks(1 << 16)
        )
    others = [name for name in numbers if name not in found]
    if others or (fit.variables.offset == AS_ARRAY and AS_ARRAY not in found):
        with suppress(InputError):
            found |= _summarize(_from_inputs(fit, others))
    fit.stored.centres = found
    return found


def _from_inputs(fit: Fit, names: list[str]) -> Iterator[dict[str, np.ndarray]]:
    for table, counts, offset in input_blocks(fit):
        kinds = {name: fit.variables.columns.get(name, ColumnType("number")) for name in names}
        values = {name: numeric(plain(kinds[name].conform(table.column(name), name))) for name in names}
        values |= {} if offset is None else {AS_ARRAY: offset}
        yield {name: column[counts] for name, column in values.items()}


def _summarize(blocks: Iterable[dict[str, np.ndarray]]) -> dict[str, tuple[float, ...]]:
    sums, sizes, distinct = dict[str, np.ndarray](), dict[str, int](), dict[str, set[float]]()
    for block in blocks:
        for name, values in block.items():
            sums[name] = sums.get(name, 0.0) + np.nansum(values, axis=0)
            sizes[name] = sizes.get(name, 0) + int((~np.isnan(values)).sum()) // np.size(sums[name])
            seen = distinct.setdefault(name, set())
            if len(seen) < 3 and name != AS_ARRAY:
                seen.update(np.unique(values[~np.isnan(values)])[:3].tolist())
    return {
        name: tuple(
            sorted(distinct[name]) if len(distinct[name]) == 2 else np.ravel(total / sizes[name]).tolist()
        )
        for name, total in sums.items()
    }
