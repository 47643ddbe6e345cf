"""Slopes: central differences of marginal means, with a step of its own for each row."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from gam_core import Factor, InputError, warn
from gam_core.covariates import numeric
from jaxgam.data.table import Table
from jaxgam.design.variables import ColumnType, column_key
from jaxgam.effects.means import Means
from jaxgam.fitted.fit import Fit
from jaxgam.inference.intervals.quantities import Quantities
from jaxgam.inference.prediction import typical
from jaxgam.values.vectors import plain

STEP = 1e-6
"""As a share of the column's range; or of ten times the value, if that is less and the column is positive."""


def slopes(means: Means, name: str) -> Quantities:
    """Of the means in one column, per unit of it."""
    fit, known = means.fit, typical.columns(means.fit)[name]
    if known.levels is not None or known.span is None:
        raise InputError(f"{name} is a factor in the model, so it has no slope. Use contrasts.")
    if name not in means.layout.reads:
        raise InputError(f"Only random effects or excluded terms read {name}, so its mean slope is zero.")
    derived = [
        variable
        for variable in (*fit.variables.names, *sum(fit.variables.offsets, ()))
        if variable != column_key(name) and name in (columns := fit.variables.columns_of(variable))
        if set(columns) <= set(means.layout.reads)
    ]
    for variable in set(derived) & fit.variables.levels.keys():
        warn(
            f"{variable} jumps as {name} changes, and a slope leaves jumps out. contrasts with at= "
            "counts them."
        )
    stencil = _Stencil(fit, name, *known.span, derived)
    above, below = (means.quantities(partial(stencil.side, sign)) for sign in (1, -1))
    return replace(
        above,
        values=above.values - below.values,
        jacobian=above.jacobian - below.jacobian,
        gaps=(above.gaps - below.gaps) * stencil.span,
        extra=None if above.extra is None or below.extra is None else above.extra - below.extra,
        rounding=1e-14 / STEP,
    )


@dataclass(frozen=True, eq=False)
class _Stencil:
    """`derived` are the variables that are computed from the column."""

    fit: Fit
    name: str
    low: float
    high: float
    derived: list[str]

    @property
    def span(self) -> float:
        return max(self.high - self.low, 1e-4 * abs(self.high)) or 1.0

    def side(self, sign: int, table: Table) -> tuple[Table, np.ndarray]:
        """The rows on one side, and one over the distance between the sides. Both keep clear of any jump."""
        kind = self.fit.variables.columns.get(self.name, ColumnType("number"))
        x = numeric(plain(kind.conform(table.column(self.name), self.name)))
        step = STEP * np.where((x > 0) & (self.low > 0), np.minimum(10 * x, self.span), self.span)
        if self.derived:
            left, right = (self._jumps(table, x, towards * step) for towards in (-1, 1))
            x = x + 2 * step * np.where(left, 1, -1 * right)
        return self._at(table, x + sign * step), 0.5 / step

    def _at(self, table: Table, x: np.ndarray) -> Table:
        return table.assign({self.name: pd.Series(typical.restored(self.fit, self.name, x))}, table.names)

    def _jumps(self, table: Table, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Where a variable changes much more in one half of the step than in the other, or ends."""
        found, tables = (
            np.zeros(len(x), dtype=bool),
            [self._at(table, x + share * step) for share in (0, 0.5, 1)],
        )
        for variable in self.derived:
            values = np.array([self._numbers(moved, variable) for moved in tables])
            less, more = np.sort(np.abs(np.diff(values, axis=0)), axis=0)
            found |= ~(more <= 5 * less + 1e-10 * np.abs(values[0])).all(axis=1)
        return found

    def _numbers(self, table: Table, variable: str) -> np.ndarray:
        frame, complete = self.fit.variables.evaluate(table, [variable], new_levels=[variable])
        value, numbers = (
            frame[variable],
            np.full((table.n_rows, self.fit.variables.widths.get(variable, 1)), np.nan),
        )
        numbers[complete] = (value.codes if isinstance(value, Factor) else value).reshape(
            -1, numbers.shape[1]
        )
        return numbers
