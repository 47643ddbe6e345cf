"""The fan of several quantiles, and the shares of rows below them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxgam.annotations import Drawn, Panels
from jaxgam.fitted.fit import Fit
from jaxgam.plot import groups, panels
from jaxgam.plot.layout import FAINT, INK, label, make_axes, shown
from jaxgam.plot.predictions import RESPONSE, some_data


def plot_fan(
    fit: Fit,
    x: pd.Series,
    curves: pd.DataFrame,
    points: bool,
    at: Mapping[str, Any],
    axes: Panels,
) -> Drawn:
    """`curves` has a column for each quantile, in order. A band is darker the nearer it is to the median."""
    figure, made = make_axes(1, None, axes, (0.5, 0))
    ax, shares = made[0], list(curves)
    data = some_data(fit, [str(x.name), *at], True) if points else None
    if data is not None and RESPONSE in data:
        for name in (name for name in at if data[name].dtype == "category"):
            data = data[data[name].astype(str) == str(np.ravel(at[name])[0])]
        ax.scatter(
            data[x.name],
            data[RESPONSE],
            s=6,
            color=FAINT,
            alpha=0.5 if len(data) < 500 else 0.25,
            linewidths=0,
        )
    for low, high in zip(shares, shares[1:]):
        depth = 0.5 - abs((low + high) / 2 - 0.5)
        ax.fill_between(x, curves[low], curves[high], color=INK, alpha=0.08 + 0.6 * depth, linewidth=0)
    last, room = -np.inf, 0.04 * np.ptp(ax.get_ylim())
    for share in shares:
        ax.plot(x, curves[share], color=INK, linewidth=1.8 if share == 0.5 else 0.8)
        last = max(curves[share].iloc[-1], last + room)
        ax.annotate(
            f" {share:g}", (x.iloc[-1], last), va="center", fontsize="small", color=INK, annotation_clip=False
        )
    label(ax, str(x.name), fit.variables.responses[0], "Quantiles")
    return figure, made


def plot_shares(table: pd.DataFrame, axes: Panels) -> Drawn:
    """Each share, on a bar that spans where it should be if the quantile is right."""
    along, parts = table.columns[1], list(table.groupby(".quantile"))
    legend = [f"{share:g}" for share, _ in parts]
    figure, made = make_axes(1, None, axes, (groups.legend_width(legend), 0))
    ax, numeric = made[0], table[along].dtype.kind in "iufM"
    for (share, part), colour in zip(parts, groups.colours(len(parts))):
        places = part[along] if numeric else np.arange(len(part))
        outside = ~part[".share"].between(part[".lower"], part[".upper"])
        ax.axhline(share, color=colour, linewidth=0.8, linestyle="--")
        ax.vlines(places, part[".lower"], part[".upper"], color=colour, alpha=0.3, linewidth=5)
        ax.plot(places, part[".share"], "o", color=colour, markersize=4)
        ax.scatter(places[outside], part[".share"][outside], s=110, facecolors="none", edgecolors="black")
    if not numeric:
        panels.level_ticks(ax, [shown(value) for value in parts[0][1][along]])
    label(ax, along, "Share of rows below the quantile", "")
    groups.name_groups(ax, legend, "quantile")
    return figure, made
