"""Pictures of single tables: differences and derivatives, survival, random effects, influence,
autocorrelation."""

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from jaxgam.annotations import Axes, Drawn, Panels
from jaxgam.checks import tail_area
from jaxgam.fitted.fit import Fit
from jaxgam.plot import groups, panels
from jaxgam.plot.layout import FAINT, INK, WASH, label, make_axes, plain, shown
from jaxgam.plot.terms import MAX_MARKS, natural

MARK = "#d55e00"
MAX_COEFFICIENTS = 8
KEYS = (".smooth", ".wrt", ".by", ".level_1", ".level_2")


def plot_against_zero(
    fit: Fit, table: pd.DataFrame, ncols: int | None, axes: Panels, order: int = 1
) -> Drawn:
    """Of `differences` or `derivatives`. On a surface, what does not exclude zero is veiled."""
    keys, drawn = [name for name in KEYS if name in table], []
    for key, whole in table.groupby(keys, sort=False):
        named, whole = dict(zip(keys, key)), whole.dropna(axis=1, how="all")
        covariates = [name for name in whole.loc[:, :".estimate"].columns[:-1] if name not in KEYS]
        numbers = [name for name in covariates if whole[name].dtype.kind == "f"][:2]
        rest = [name for name in covariates if name not in numbers]
        whole = whole.assign(**{name: natural(fit, name, whole[name]) for name in numbers})
        if ".wrt" in named:
            title, height = (
                named[".smooth"],
                f"{'Slope' if order == 1 else 'Second derivative'} in {named['.wrt']}",
            )
        else:
            title, height = (
                f"{named['.level_1']} \u2212 {named['.level_2']}",
                f"Difference in {named['.smooth']}",
            )
        for at, part in whole.groupby(rest, observed=True) if rest and numbers else [((), whole)]:
            heading = "\n".join([title, *(f"{name} = {shown(value)}" for name, value in zip(rest, at))])
            drawn.append((part, numbers, rest, heading, height))
    figure, made = make_axes(len(drawn), ncols, axes)
    for (part, numbers, rest, title, height), ax in zip(drawn, made):
        if len(numbers) == 2:
            _veiled_surface(ax, part, numbers, title, height)
            continue
        ax.axhline(0, color=FAINT, linewidth=0.8)
        if not numbers:
            panels.ranges(ax, part, rest, title, height)
            continue
        part = part.sort_values(x := numbers[0])
        panels.curve(ax, part, x, title, height)
        for clear in (part[".lower"] > 0, part[".upper"] < 0):
            ax.plot(part[x], part[".estimate"].where(clear), color=MARK, linewidth=2.5, zorder=4)
            ax.fill_between(
                part[x], 0, 0.025, where=clear, color=MARK, linewidth=0, transform=ax.get_xaxis_transform()
            )
    return figure, made


def _veiled_surface(ax: Axes, table: pd.DataFrame, numbers: list[str], title: str, height: str) -> None:
    panels.surface(
        ax, table, numbers[0], numbers[1], title, panels.colour_scale(table[".estimate"], True), height
    )
    margin = table.assign(margin=np.maximum(table[".lower"], -table[".upper"]))
    grid = margin.pivot(index=numbers[1], columns=numbers[0], values="margin")
    if (grid.to_numpy() < 0).any():
        where = panels.as_drawn(grid.columns), panels.as_drawn(grid.index)
        ax.contourf(*where, grid, [-np.inf, 0], colors="white", alpha=0.6, hatches=["////"])


def plot_survival(table: pd.DataFrame, rows: pd.DataFrame, steps: bool, axes: Panels) -> Drawn:
    differing = [name for name in rows if rows[name].nunique() > 1]
    names = [", ".join(map(shown, row)) for row in rows[differing].astype(object).to_numpy()]
    figure, made = make_axes(1, None, axes, (groups.legend_width(names), 0))
    for (_, part), colour in zip(table.groupby("row"), groups.colours(len(rows))):
        part = part.sort_values("time")
        if steps and part["time"].iloc[0] > 0:
            part = pd.concat(
                [pd.DataFrame({"time": [0.0], "survival": 1.0, "lower": 1.0, "upper": 1.0}), part]
            )
        if len(rows) <= len(groups.DISTINCT):
            band = part["time"], part["lower"], part["upper"]
            made[0].fill_between(*band, step="post" if steps else None, color=colour, alpha=0.18, linewidth=0)
        made[0].plot(
            part["time"], part["survival"], color=colour, drawstyle="steps-post" if steps else "default"
        )
    made[0].set_ylim(0, 1.02)
    groups.name_groups(made[0], names, ", ".join(map(str, differing)))
    label(made[0], "Time", "Survival", "")
    return figure, made


def plot_random_effects(table: pd.DataFrame, level: float, ncols: int | None, axes: Panels) -> Drawn:
    from scipy.special import ndtri

    parts, z = list(table.groupby(["group", "term"], sort=False)), -ndtri(tail_area(level))
    named = [part["level"] for _, part in parts if len(part) <= groups.MAX_NAMED]
    longest, most = max((own.str.len().max() for own in named), default=0), max(map(len, named), default=0)
    figure, made = make_axes(len(parts), ncols, axes, (0.06 * max(longest - 8, 0), max(0.16 * most - 2.6, 0)))
    for ((group, term), part), ax in zip(parts, made):
        ranks = np.unique(np.linspace(0, len(part) - 1, min(len(part), MAX_MARKS)).astype(int))
        few, part = len(part) <= groups.MAX_NAMED, part.sort_values("estimate").iloc[ranks]
        half = z * part["std_error"]
        ax.axvline(0, color=FAINT, linewidth=0.8)
        ax.hlines(
            ranks + 1,
            part["estimate"] - half,
            part["estimate"] + half,
            color=WASH,
            linewidth=2.5 if few else 0.8,
        )
        ax.plot(part["estimate"], ranks + 1, "o", color=INK, markersize=4 if few else 1.5)
        if few:
            ax.set_yticks(ranks + 1, [plain(name) for name in part["level"]], fontsize="small")
        label(ax, "Effect", group if few else f"{group}, by rank", term)
    return figure, made


def plot_influence(table: pd.DataFrame, ncols: int | None, axes: Panels) -> Drawn:
    """The groups of most influence, and the coefficients that they move most. Dotted lines are at the usual
    marks for a second look: 4 / n for Cook's distance, and 2 / sqrt(n) for a coefficient."""
    n, unit, changes = len(table), table.index.name or "row", table.filter(like=".dfbetas.")
    largest = changes.abs().max().nlargest(MAX_COEFFICIENTS).index
    columns = [".cooksd", *(name for name in changes if name in largest)]
    table = table.sort_values(".cooksd", na_position="last").iloc[-groups.MAX_NAMED :]
    names, places = [plain(name) for name in table.index], np.arange(len(table))
    extra = 0.06 * max(max(map(len, names)) - 8, 0), max(0.16 * len(names) - 2.6, 0)
    figure, made = make_axes(len(columns), ncols, axes, extra)
    for column, ax in zip(columns, made):
        values, limit = table[column].to_numpy(), 4 / n if column == ".cooksd" else 2 / np.sqrt(n)
        colours = np.where(np.abs(values) > limit, MARK, INK)
        ax.axvline(0, color=FAINT, linewidth=0.8)
        for side in [limit] if column == ".cooksd" else [-limit, limit]:
            ax.axvline(side, color=FAINT, linewidth=0.8, linestyle=":")
        ax.hlines(places, 0, values, color=WASH, linewidth=2.5)
        ax.scatter(values, places, s=16, c=colours, zorder=3)
        for place in places[np.isnan(values)]:
            ax.text(0, place, " no fit without it", color=MARK, fontsize="small", va="center")
        ax.set_yticks(places, names, fontsize="small")
        ax.set_ylim(-1, len(names))
        heading = unit if n == len(table) else f"{unit}: the {len(table)} of {n:,} with most influence"
        if column == ".cooksd":
            label(ax, "Cook's distance", heading, "All coefficients")
        else:
            label(ax, "Change, in standard errors", "", column.removeprefix(".dfbetas."))
    return figure, made


def plot_autocorrelation(table: pd.DataFrame, kind: str, axes: Panels) -> Drawn:
    figure, made = make_axes(1, None, axes)
    ax = made[0]
    ax.bar(table["lag"], 2 * table["upper"], 1, table["lower"], color=WASH, alpha=0.5, linewidth=0)
    ax.axhline(0, color=FAINT, linewidth=0.8)
    ax.vlines(table["lag"], 0, table["estimate"], color=INK)
    ax.plot(table["lag"], table["estimate"], "o", color=INK, markersize=4)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.use_sticky_edges = False
    label(ax, "Lag, in rows", f"Autocorrelation of {kind.lower()} residuals", "")
    return figure, made
