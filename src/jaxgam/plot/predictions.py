"""`plot_predictions`: the table of `predictions`, over the data."""

import warnings
from collections.abc import Sequence
from numbers import Real

import numpy as np
import pandas as pd

from gam_core import Factor, InputError
from jaxgam.annotations import Axes, Drawn, Panels
from jaxgam.design.variables import ColumnType
from jaxgam.fitted.fit import Fit
from jaxgam.fitted.inputs import input_blocks
from jaxgam.fitted.left_side import LeftSide
from jaxgam.fitted.parts import PART_NAMES
from jaxgam.inference.prediction import typical
from jaxgam.plot import groups, panels
from jaxgam.plot.layout import FAINT, label, make_axes, shown
from jaxgam.plot.terms import MAX_MARKS, natural
from jaxgam.values.vectors import as_factor, plain

RESPONSE = ".response"
OUTPUTS = ("output", "predictor")


def plot_predictions(
    fit: Fit,
    table: pd.DataFrame,
    x: list[str],
    scale: str,
    points: bool,
    too_far: float,
    ncols: int | None,
    axes: Panels,
) -> Drawn:
    if not isinstance(too_far, Real) or not too_far >= 0:
        raise InputError(f"too_far must be a number from 0, not {too_far!r}.")
    known, on_link = typical.columns(fit), scale.lower() == "link"
    part = None
    if "part" in table and "part" not in known:
        part, table = table["part"].iloc[0], table.drop(columns="part")
    where = list(table.columns[: table.columns.get_loc("estimate")])
    names = dict(zip([*x, *where[len(x) :]], where))
    table = table.rename(columns={"estimate": ".estimate", "lower": ".lower", "upper": ".upper"})
    table = table.rename(columns={own: name for name, own in names.items()})
    outputs = [name for name in names if name in OUTPUTS and name not in known]
    x = sorted(x, key=lambda name: known[name].levels is not None)
    is_surface = len(x) == 2 and all(known[name].levels is None for name in x)
    by = [name for name in names if name not in (*(x if is_surface else x[:1]), *outputs)]
    table = table.assign(
        **{name: natural(fit, name, table[name]) for name in x if known[name].levels is None}
    )
    left = LeftSide.of(fit.variables, fit.variables.responses[0])
    undone = scale.lower() == "original" and not fit.family.classes
    height = (
        "Linear predictor"
        if on_link
        else "Probability"
        if fit.family.classes
        else left.original
        if undone
        else left.text
    )
    height = (
        "Prediction"
        if height.startswith(("cbind(", "Surv("))
        or (outputs and height not in ("Probability", "Linear predictor"))
        else height
    )
    if part is not None:
        height = f"Linear predictor of the {PART_NAMES[part]}" if on_link else PART_NAMES[part].capitalize()
    data = some_data(fit, [name for name in names if name in known], not (on_link or outputs or part))
    if undone and data is not None and RESPONSE in data:
        data[RESPONSE] = left.undo(data[RESPONSE].to_numpy())[0]
    split = outputs + by * is_surface
    parts = list(table.groupby(split, observed=True, sort=False)) if split else [((), table)]
    levels = [] if is_surface or not by else [key for key, _ in table.groupby(by, observed=True, sort=False)]
    legend = [", ".join(map(shown, key)) for key in levels]
    figure, made = make_axes(len(parts), ncols, axes, (groups.legend_width(legend) / len(parts), 0))
    for (key, rows), ax in zip(parts, made):
        title = ", ".join(f"{name} = {shown(value)}" for name, value in zip(split, key))
        title = title.replace("output = ", "Class " if fit.family.classes else "") if outputs else title
        if is_surface:
            own = data if data is None else _within(fit, data, by, key[len(outputs) :])
            seen = None if own is None or own.empty else [own[name].to_numpy() for name in x]
            colours = panels.colour_scale((rows if outputs else table)[".estimate"], False)
            if seen is not None:
                rows = panels.blank_far(rows, *x, np.column_stack([*map(panels.as_drawn, seen)]), too_far)
            panels.surface(ax, rows, *x, title, colours, height, seen if points else None)
        else:
            _curves(ax, fit, rows, x[0], by, data if points else None)
            label(ax, x[0], height, title)
    groups.name_groups(made[-1], legend, ", ".join(by))
    return figure, made


def some_data(fit: Fit, names: list[str], with_response: bool) -> pd.DataFrame | None:
    """Some of the rows, if the model has them. The response is left out where it is not the mean's."""
    if fit.training is None or fit.training.origin is None:
        return None
    family, variables, rng, parts = fit.family, fit.variables, np.random.default_rng(0), []
    comparable = family.independent_rows and not (
        family.censored or variables.offset is not None or any(variables.offsets)
    )
    for table, counts, _ in input_blocks(fit):
        rows = np.flatnonzero(counts & (rng.random(len(counts)) < MAX_MARKS / fit.rows.n_rows))
        part = pd.DataFrame(index=rows)
        for name in names:
            values = variables.columns.get(name, ColumnType("number")).conform(table.column(name), name)[rows]
            values = (
                as_factor(values) if isinstance(typical.columns(fit)[name].typical, str) else plain(values)
            )
            part[name] = (
                pd.Categorical.from_codes(values.codes, values.levels)
                if isinstance(values, Factor)
                else natural(fit, name, values)
            )
        if with_response and comparable:
            with warnings.catch_warnings(action="ignore"):
                part[RESPONSE] = variables.row_block(table, family, np.ones(table.n_rows))[0].obs.y[rows]
        parts.append(part)
    return pd.concat(parts)


def _within(fit: Fit, data: pd.DataFrame, by: Sequence[str], key: Sequence[object]) -> pd.DataFrame:
    """The rows at these levels. A number splits no rows."""
    for name, value in zip(by, key):
        if typical.columns(fit)[name].levels is not None:
            data = data[data[name].map(shown).astype(str) == shown(value)]
    return data


def _curves(
    ax: Axes, fit: Fit, table: pd.DataFrame, x: str, by: list[str], data: pd.DataFrame | None
) -> None:
    parts = list(table.groupby(by, observed=True, sort=False)) if by else [((), table)]
    known, rng = typical.columns(fit), np.random.default_rng(0)
    ticks = None if known[x].levels is None else pd.Index([shown(value) for value in parts[0][1][x]])
    splits = all(known[name].levels is not None for name in by)
    for j, ((key, part), colour) in enumerate(zip(parts, groups.colours(len(parts)))):
        shift = 0.6 * ((j + 0.5) / len(parts) - 0.5)
        if data is not None and RESPONSE in data and (splits or not j):
            own = _within(fit, data, by if splits else [], key)
            places = own[x] if ticks is None else ticks.get_indexer(own[x].map(shown)).astype(float)
            if ticks is not None:
                places = np.where(
                    places < 0, np.nan, places + shift + rng.uniform(-0.15, 0.15, len(own)) / len(parts)
                )
            ax.scatter(
                places,
                own[RESPONSE],
                s=8,
                color=colour if by and splits else FAINT,
                alpha=0.55 if len(data) < 500 else 0.25,
                linewidths=0,
            )
        if ticks is not None:
            places = np.arange(len(part)) + shift
            ax.vlines(places, part[".lower"], part[".upper"], color=colour, linewidth=1.8)
            ax.plot(places, part[".estimate"], "o", color=colour, markersize=5)
            continue
        if len(parts) <= len(groups.DISTINCT):
            ax.fill_between(part[x], part[".lower"], part[".upper"], color=colour, alpha=0.18, linewidth=0)
        ax.plot(part[x], part[".estimate"], color=colour, linewidth=1.6 if len(parts) < 9 else 1, zorder=3)
    if ticks is not None:
        panels.level_ticks(ax, list(ticks))
