"""`plot`: a table for each term, and the panels that suit its shape."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gam_core import Factor, InputError, warn
from gam_core.covariates import Frame, categorical, numeric, take
from gam_core.problem import RowBlock
from jaxgam.annotations import Axes, Drawn, Labels, Panels
from jaxgam.checks import choose
from jaxgam.design.parametric import ParametricTerm
from jaxgam.design.random_term import grouped
from jaxgam.design.smooth_term import SmoothTerm, unroll
from jaxgam.fitted.fit import Fit
from jaxgam.fitted.selection import chosen_labels
from jaxgam.inference.diagnostics.residuals import some_rows
from jaxgam.inference.prediction import typical
from jaxgam.inference.prediction.intervals import mapped_band
from jaxgam.inference.terms import curves
from jaxgam.inference.terms.partial import partial_contrast, predictor_of, response_map, setting_of
from jaxgam.plot import panels
from jaxgam.plot.layout import make_axes, shown

Panel = Callable[[Axes], None]
MAX_MARKS = 5000
MAX_CURVES = 200
BY_HEIGHT = (panels.curve, panels.curves, panels.ranges)
ESTIMATES = [".estimate", ".lower", ".upper"]


class Style(NamedTuple):
    """The arguments of `Model.plot`."""

    scale: str
    residuals: bool
    rug: bool
    band: curves.Band
    with_mean: bool
    n: int
    too_far: float
    share_y: bool = False


def plot_terms(
    fit: Fit, terms: Labels, parametric: bool, style: Style, ncols: int | None, axes: Panels
) -> Drawn:
    style = style._replace(scale=choose("scale", style.scale, ("link", "response")))
    if not isinstance(style.too_far, Real) or not style.too_far >= 0:
        raise InputError(f"too_far must be a number from 0, not {style.too_far!r}.")
    if style.residuals and (fit.family.n_predictors > 1 or not fit.family.independent_rows):
        raise InputError(f"The {fit.family.name} family has no partial residuals. Use check().")
    labels, painter = chosen_labels(fit.design, terms, None), _Painter(fit, style)
    drawn = [p for term, own in fit.smooths if term.label in labels for p in painter.smooth(term, own)]
    for grouping, own in grouped(fit.design):
        effects = fit.estimate.coefficients[own].reshape(-1, grouping.tied) @ grouping.to_user.T
        names = grouping.effects.kept_names
        if grouping.neighbours is not None:  # all times share one distribution, and so one panel
            names, effects = (grouping.label,), effects.reshape(-1, 1)
        for name, values in zip(names, effects.T) if grouping.label in labels else ():
            title = name if name == grouping.label else f"{name} | {':'.join(grouping.group)}"
            drawn.append(partial(panels.normal_quantiles, effects=values, title=title))
    if parametric or terms is not None or not fit.smooths:
        for term, own in fit.parametric:
            for name, variables, positions in term.assign:
                if name in labels and len(positions):
                    drawn += painter.parametric(term, own, name, variables)
    if not drawn:
        raise InputError("The model has no term to draw besides its intercept.")
    figure, axes = make_axes(len(drawn), ncols, axes)
    for panel, ax in zip(drawn, axes):
        panel(ax)
    heights = [
        ax for panel, ax in zip(drawn, axes) if getattr(panel, "func", None) in BY_HEIGHT and style.share_y
    ]
    limits = [ax.get_ylim() for ax in heights]
    for ax in heights:
        ax.set_ylim(np.min(limits), np.max(limits))
    return figure, axes


def natural(fit: Fit, name: str, values: "np.ndarray | pd.Series") -> np.ndarray:
    """Dates as dates, and durations in their unit."""
    kind, values = fit.variables.columns.get(name), np.asarray(values)
    if kind is not None and values.dtype.kind == "m":
        return values / np.timedelta64(1, "s") / kind.unit
    if kind is None or kind.kind != "date" or values.dtype.kind == "M":
        return values
    return pd.to_datetime(values * kind.unit, unit="s").to_numpy()


class _Painter:
    def __init__(self, fit: Fit, style: Style) -> None:
        self.fit, self.style, self.on_link = fit, style, style.scale == "link"
        self.height = "Partial effect"
        self.rows: RowBlock | None = None
        if fit.training is not None or style.residuals:
            self.rows, self.eta = some_rows(fit, MAX_MARKS, np.random.default_rng(0))

    def smooth(self, term: SmoothTerm, columns: slice) -> Iterator[Panel]:
        fit, style, display = self.fit, self.style, term.smooth.display
        title = f"{term.label}, edf {fit.edf(columns):.2f}"
        if display == "random":
            yield partial(panels.normal_quantiles, effects=fit.estimate.coefficients[columns], title=title)
            return
        axes = curves.term_axes(fit, term, style.n)
        for name, axis in axes.items():
            if display == "levels" and isinstance(axis, Factor) and len(axis) > MAX_CURVES:
                axes[name] = axis[np.linspace(0, len(axis) - 1, MAX_CURVES).astype(int)]
                title += f" ({MAX_CURVES} of {len(axis):,} levels)"
        points = curves.cross(axes)
        if self.on_link:
            table = curves.term_table(fit, term, columns, points, style.band, style.with_mean)
        else:
            setting = setting_of(fit, term)
            table = self._response(points, points, columns, setting)
            title += f", at {term.by} = 1" if setting and term.by_level is None else ""
        if display == "map" and term.smooth.outlines():
            shapes: dict[str, Any] = {"name": term.covariates[0], "shapes": term.smooth.outlines()}
            yield partial(
                panels.regions, table=table, title=title, centred=self.on_link, height=self.height, **shapes
            )
            return
        names = term.covariates[::-1] if display == "sphere" else term.covariates
        data, residuals = self._data(term, columns)
        yield from self._by_shape(table, names, title, data, residuals, list(term.smooth.outlines().values()))

    def parametric(
        self, term: ParametricTerm, columns: slice, name: str, variables: Sequence[str]
    ) -> Iterator[Panel]:
        """Against the columns of the data, so that `poly(x, 3)` is a curve in x."""
        fit, known = self.fit, typical.columns(self.fit)
        inputs = list(dict.fromkeys(column for v in variables for column in fit.variables.columns_of(v)))
        if not inputs or not set(inputs) <= known.keys():
            warn(f"{name} is a matrix, or is not made from columns of the data, so it was not drawn.")
            return
        n_numbers = sum(known[column].levels is None for column in inputs)
        slices = {
            c: typical.spread_over(known[c].span or (), 5)[1::2]
            for c in inputs[2:]
            if known[c].levels is None
        }
        vary = [column for column in inputs if column not in slices]
        grid = typical.grid(fit, vary, self.style.n // max(n_numbers, 1), slices, population=False)
        along = [v for v in term.variables if set(fit.variables.columns_of(v)) <= set(inputs)]
        frame, complete = fit.variables.evaluate(fit.variables.table(grid), along)
        if self.on_link:
            X = term.term_matrix(name, frame, int(complete.sum()))
            table = curves.evaluate(fit, {}, [(columns, X)], self.style.band)
        else:
            table = self._response({}, frame, columns, {})
        for column in inputs:
            values = grid[column][complete].reset_index(drop=True)
            table[column] = values if known[column].levels is None else values.astype("category")
        data = self.rows.frame if self.rows and set(inputs) <= self.rows.frame.keys() else None
        yield from self._by_shape(table, inputs, name, data, None, [])

    def _response(self, shown: Frame, points: Frame, columns: slice, setting: Frame) -> pd.DataFrame:
        """The prediction at `points`, in a table that begins with the columns that are `shown`."""
        fit, k, n = self.fit, predictor_of(self.fit, columns), len(next(iter(points.values())))
        table = curves.evaluate(
            fit, dict(shown), partial_contrast(fit, k, points, n, setting), self.style.band
        )
        response, self.height = response_map(fit, k, points, n, setting)
        with np.errstate(all="ignore"):
            table[ESTIMATES] = mapped_band(response, *table[ESTIMATES].to_numpy().T).T
        return table

    def _data(self, term: SmoothTerm, columns: slice) -> tuple[Frame | None, np.ndarray | None]:
        """The covariates of the rows that the term applies to, and their partial residuals."""
        if self.rows is None:
            return None, None
        (frame, obs), fit, rows = self.rows, self.fit, np.arange(self.rows.n)
        if term.by is not None and term.by_level is not None:
            rows = np.flatnonzero(categorical(frame[term.by]).codes_in((term.by_level,)) == 0)
        frame = take(frame, rows)
        data = dict(zip(term.covariates, unroll([frame[name] for name in term.covariates])))
        pointwise = len(data[term.covariates[0]]) == len(rows) and (not term.by or term.by_level)
        if not (self.style.residuals and pointwise):
            return data, None
        theta, b = fit.estimate.theta, fit.estimate.coefficients
        root = np.sqrt(np.abs(fit.family.expected_information(obs, self.eta, theta)[0, 0]))
        working = fit.family.residuals(obs, self.eta, theta, "working") * root / root.mean()
        heights = working[rows] + term.matrix(frame, len(rows)) @ b[columns]
        if not self.on_link:
            where = predictor_of(fit, columns), data, len(rows), setting_of(fit, term)
            contrast = partial_contrast(fit, *where)
            with np.errstate(all="ignore"):
                heights = response_map(fit, *where)[0](working[rows] + sum(X @ b[own] for own, X in contrast))
        return data, heights

    def _by_shape(
        self,
        table: pd.DataFrame,
        names: Sequence[str],
        title: str,
        data: Frame | None,
        residuals: np.ndarray | None,
        outlines: Sequence[np.ndarray],
    ) -> Iterator[Panel]:
        factors = [name for name in names if isinstance(table[name].dtype, pd.CategoricalDtype)]
        numbers = [name for name in names if name not in factors]
        if len(numbers) > 1:
            yield from self._surfaces(table, numbers, factors, title, data, outlines)
            return
        common: dict[str, Any] = {"title": title, "y": self.height}
        if not numbers:
            yield partial(panels.ranges, table=table, factors=factors, **common)
            return
        x = numbers[0]
        table = table.assign(**{x: natural(self.fit, x, table[x])})
        if factors:
            yield partial(panels.curves, table=table, x=x, factors=factors, **common)
            return
        seen = None if data is None else natural(self.fit, x, numeric(data[x]))
        marks: dict[str, Any] = {"rug": seen[:MAX_MARKS] if seen is not None and self.style.rug else None}
        marks["residuals"] = None if residuals is None else (seen, residuals)
        yield partial(panels.curve, table=table, x=x, **marks, **common)

    def _surfaces(
        self,
        table: pd.DataFrame,
        numbers: list[str],
        factors: list[str],
        title: str,
        data: Frame | None,
        outlines: Sequence[np.ndarray],
    ) -> Iterator[Panel]:
        (x, y), rest = numbers[:2], numbers[2:] + factors
        table = table.assign(**{name: natural(self.fit, name, table[name]) for name in numbers})
        seen = None if data is None else [natural(self.fit, name, numeric(data[name])) for name in (x, y)]
        if seen is not None and not outlines:
            table = panels.blank_far(
                table, x, y, np.column_stack([*map(panels.as_drawn, seen)]), self.style.too_far
            )
        points = seen if self.style.rug and not rest else None
        shared: dict[str, Any] = {
            "colours": panels.colour_scale(table[".estimate"], self.on_link),
            "outlines": outlines,
            "height": self.height,
        }
        for key, part in table.groupby(rest, observed=True) if rest else [((), table)]:
            at = ", ".join(f"{n} = {shown(v)}" for n, v in zip(rest, key))
            heading = f"{title}\n{at}".strip()
            yield partial(panels.surface, table=part, x=x, y=y, title=heading, points=points, **shared)
