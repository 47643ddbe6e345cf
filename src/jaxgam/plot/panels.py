"""One panel, drawn from a tidy table with the columns `.estimate .lower .upper`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.dates import date2num
from numpy.typing import ArrayLike

from jaxgam.annotations import Axes
from jaxgam.plot.layout import FAINT, INK, WASH, label, plain, shown, wrapped

MAX_LEGEND = 10
MAX_TICKS = 40


def curve(
    ax: Axes,
    table: pd.DataFrame,
    x: str,
    title: str,
    y: str,
    rug: np.ndarray | None = None,
    residuals: np.ndarray | None = None,
) -> None:
    """`rug` has the data's values of x, and `residuals` a height for each."""
    ax.fill_between(table[x], table[".lower"], table[".upper"], color=WASH, alpha=0.6, linewidth=0)
    ax.plot(table[x], table[".estimate"], color=INK, zorder=3)
    if residuals is not None:
        ax.scatter(residuals[0], residuals[1], s=7, color=FAINT, alpha=0.45, linewidths=0)
    if rug is not None:
        marks: dict[str, Any] = {
            "marker": "|",
            "linestyle": "",
            "color": FAINT,
            "alpha": 0.5,
            "markersize": 9,
        }
        ax.plot(rug, np.full(len(rug), 0.012), transform=ax.get_xaxis_transform(), **marks)
    label(ax, x, y, title)


def curves(ax: Axes, table: pd.DataFrame, x: str, factors: Sequence[str], title: str, y: str) -> None:
    """A curve for each level. A few also get their bands and a legend."""
    groups = list(table.groupby(list(factors), observed=True))
    few, lines = len(groups) <= MAX_LEGEND, []
    for _, part in groups:
        lines += ax.plot(part[x], part[".estimate"], linewidth=1.5 if few else 0.8, alpha=1 if few else 0.7)
        if few:
            band = part[x], part[".lower"], part[".upper"]
            ax.fill_between(*band, color=lines[-1].get_color(), alpha=0.12, linewidth=0)
    if few:
        names = [(":".join(map(str, key))) for key, _ in groups]
        legend(ax, lines, names, ":".join(factors))
    label(ax, x, y, title)


def legend(ax: Axes, handles: Sequence[Any], names: Sequence[str], title: str, **place: Any) -> None:
    drawn = ax.legend(
        handles, ["level"] * len(handles), fontsize="small", frameon=False, alignment="left", **place
    )
    drawn.set_title(wrapped(title, 28))
    drawn.get_title().set_fontsize("small")
    for text, name in zip(drawn.get_texts(), names):  # a legend would drop names that start with _
        text.set_text(wrapped(name, 32))


def ranges(ax: Axes, table: pd.DataFrame, factors: Sequence[str], title: str, y: str) -> None:
    """A point and an interval for each level."""
    places = np.arange(len(table))
    ax.vlines(places, table[".lower"], table[".upper"], color=WASH, linewidth=3 if len(table) < 50 else 1)
    ax.plot(places, table[".estimate"], "o", color=INK, markersize=5 if len(table) < 50 else 2)
    level_ticks(ax, [":".join(map(shown, row)) for row in table[list(factors)].astype(object).to_numpy()])
    label(ax, ":".join(factors), y, title)


def level_ticks(ax: Axes, names: Sequence[str]) -> None:
    """Flat if they fit, even on several lines; and otherwise slanted."""
    if len(names) > MAX_TICKS:
        return
    room = 40 // len(names)
    if max(len(word) for name in names for word in name.split() or [""]) <= room:
        ax.set_xticks(range(len(names)), [wrapped(name, room) for name in names], fontsize="small")
    else:
        short = [plain(name if len(name) <= 30 else f"{name[:17]}\u2026{name[-12:]}") for name in names]
        size = "small" if len(names) < 16 else "x-small"
        ax.set_xticks(
            range(len(names)), short, rotation=50, ha="right", rotation_mode="anchor", fontsize=size
        )
    ax.set_xlim(-0.5, len(names) - 0.5)


def normal_quantiles(ax: Axes, effects: np.ndarray, title: str) -> None:
    from scipy.special import ndtri

    theory = ndtri((np.arange(len(effects)) + 0.5) / len(effects))
    shown = np.unique(np.linspace(0, len(effects) - 1, min(len(effects), 5000)).astype(int))
    lower, upper = np.quantile(effects, [0.25, 0.75])
    ax.axline((0, (lower + upper) / 2), slope=(upper - lower) / (2 * ndtri(0.75)), color=WASH)
    ax.plot(theory[shown], np.sort(effects)[shown], "o", color=INK, markersize=3.5)
    label(ax, "Normal quantiles", "Effects", title)


def colour_scale(values: ArrayLike, centred: bool) -> dict[str, Any]:
    """Diverging about zero for an effect, and sequential for a response."""
    finite = np.asarray(values)[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if len(finite) else (0.0, 0.0)
    if centred:
        high = max(abs(low), abs(high)) or 1.0
        return {"cmap": "RdBu_r", "vmin": -high, "vmax": high}
    return {"cmap": "viridis", "vmin": low, "vmax": high if high > low else low + 1}


def blank_far(table: pd.DataFrame, x: str, y: str, seen: np.ndarray, too_far: float) -> pd.DataFrame:
    """Without the estimates that lie over that share of the plot from every (x, y) that was `seen`."""
    from scipy.spatial import KDTree

    grid = np.column_stack([as_drawn(table[x]), as_drawn(table[y])])
    if (
        not too_far
        or (seen.min(axis=0) > grid.max(axis=0)).any()
        or (seen.max(axis=0) < grid.min(axis=0)).any()
    ):
        return table
    distance = KDTree(seen / np.ptp(grid, axis=0)).query(grid / np.ptp(grid, axis=0))[0]
    return table.assign(**{".estimate": table[".estimate"].mask(distance > too_far)})


def as_drawn(values: ArrayLike) -> np.ndarray:
    """Numbers, with dates and durations in days."""
    values = np.asarray(values)
    return (
        date2num(values)
        if values.dtype.kind == "M"
        else values / np.timedelta64(1, "D")
        if values.dtype.kind == "m"
        else values.astype(float)
    )


def surface(
    ax: Axes,
    table: pd.DataFrame,
    x: str,
    y: str,
    title: str,
    colours: Mapping[str, Any],
    height: str,
    points: Sequence[np.ndarray] | None = None,
    outlines: Sequence[np.ndarray] = (),
) -> None:
    heights = table.pivot(index=y, columns=x, values=".estimate")
    for axis, name in ((ax.xaxis, x), (ax.yaxis, y)):
        if table[name].dtype.kind == "M":
            axis.axis_date()
    grid = as_drawn(heights.columns), as_drawn(heights.index), np.ma.masked_invalid(heights.to_numpy())
    mesh = ax.pcolormesh(*grid, shading="nearest", rasterized=True, **colours)
    if grid[2].count() > 3 and np.ptp(grid[2].compressed()) > 1e-9 * abs(colours["vmax"]):
        ax.clabel(ax.contour(*grid, levels=7, colors="black", linewidths=0.6), fontsize=7)
    if points is not None:
        ax.scatter(as_drawn(points[0]), as_drawn(points[1]), s=3, color="black", alpha=0.35, linewidths=0)
    for outline in outlines:
        ax.plot(*outline.T, color="black", linewidth=1)
    ax.figure.colorbar(mesh, ax=ax, label=wrapped(height))
    label(ax, x, y, title)


def regions(
    ax: Axes,
    table: pd.DataFrame,
    name: str,
    shapes: Mapping[str, np.ndarray],
    title: str,
    centred: bool,
    height: str,
) -> None:
    from matplotlib.collections import PolyCollection

    loops, values = [], []
    for region, value in zip(table[name], table[".estimate"]):
        points = shapes[region]
        for loop in np.split(points, np.flatnonzero(np.isnan(points[:, 0]))):
            loops.append(loop[~np.isnan(loop[:, 0])])
            values.append(value)
    colours = colour_scale(values, centred)
    patches = PolyCollection(loops, array=values, cmap=colours["cmap"], edgecolor=FAINT, linewidth=0.4)
    patches.set_clim(colours["vmin"], colours["vmax"])
    ax.add_collection(patches)
    ax.autoscale_view()
    ax.set_aspect("equal")
    ax.figure.colorbar(patches, ax=ax, label=wrapped(height))
    label(ax, "", "", title)
