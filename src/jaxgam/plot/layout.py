"""Figures, and text that matplotlib must not read as mathematics."""

import math
import textwrap

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.figure import Figure

from gam_core import InputError
from jaxgam.annotations import Axes, Panels
from jaxgam.checks import count

MAX_PANELS = 120
INK, WASH, FAINT = "#1f4e79", "#9dbfdf", "#666666"


def plain(text: object) -> str:
    return str(text).replace("$", r"\$")


def make_axes(
    n_panels: int, ncols: int | None, axes: Panels, extra: tuple[float, float] = (0, 0)
) -> tuple["Figure", np.ndarray]:
    """The user's axes, or those of a new figure, in a flat array. Each panel gets `extra` inches."""
    if axes is not None:
        given = np.ravel(np.array(axes, dtype=object))
        if len(given) < n_panels or not all(hasattr(ax, "figure") for ax in given):
            raise InputError(f"This plot needs {n_panels} matplotlib axes. Give more, or choose with terms=.")
        return given[0].figure, given[:n_panels]
    if n_panels > MAX_PANELS:
        raise InputError(f"The plot would have {n_panels} panels; the limit is {MAX_PANELS}. Use terms=.")
    import matplotlib.pyplot as plt

    usual = n_panels if n_panels < 4 else min(math.ceil(math.sqrt(n_panels)), 6)
    ncols = usual if ncols is None else min(count("ncols", ncols), n_panels)
    nrows = math.ceil(n_panels / ncols)
    size = (6.0, 4.4) if n_panels == 1 else (4.2 * ncols, 3.4 * nrows)
    figure = plt.figure(
        figsize=(size[0] + extra[0] * ncols, size[1] + extra[1] * nrows), layout="constrained"
    )
    return figure, np.array([figure.add_subplot(nrows, ncols, i + 1) for i in range(n_panels)], dtype=object)


def wrapped(text: object, width: int = 38) -> str:
    return "\n".join(textwrap.fill(line, width) for line in plain(text).split("\n"))


def shown(value: object) -> str:
    """A level, a number or a date, as a label."""
    if isinstance(value, pd.Timestamp):
        return str(value.date() if value == value.normalize() else value.round("min"))
    return (
        f"{value:.4g}"
        if isinstance(value, float) and not value.is_integer()
        else str(value).removesuffix(".0")
    )


def label(ax: Axes, x: str, y: str, title: str) -> None:
    for axis in (ax.xaxis, ax.yaxis):
        if isinstance(axis.get_major_locator(), dates.DateLocator):
            axis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=7))
            axis.set_major_formatter(dates.ConciseDateFormatter(locator))
    ax.set_xlabel(wrapped(x))
    ax.set_ylabel(wrapped(y))
    ax.set_title(wrapped(title), fontsize="medium")
    ax.spines[["top", "right"]].set_visible(False)
