"""Colours and a legend for the groups of one panel."""

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.lines import Line2D

from jaxgam.annotations import Axes
from jaxgam.plot.layout import INK
from jaxgam.plot.panels import legend

MAX_NAMED = 40
PER_COLUMN = 20
DISTINCT = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#8c613c")
"""After Okabe and Ito, for readers with any colour vision."""


def colours(n: int) -> list:
    return (
        [INK]
        if n == 1
        else list(DISTINCT[:n])
        if n <= len(DISTINCT)
        else list(colormaps["turbo"](np.linspace(0.03, 0.97, n)))
    )


def legend_width(names: Sequence[str]) -> float:
    """In inches."""
    if not 1 < len(names) <= MAX_NAMED:
        return 0.0
    return -(-len(names) // PER_COLUMN) * (0.6 + 0.07 * min(max(map(len, names)), 32))


def name_groups(ax: Axes, names: Sequence[str], title: str) -> None:
    if legend_width(names):
        handles = [Line2D([], [], color=colour) for colour in colours(len(names))]
        place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "ncols": -(-len(names) // PER_COLUMN)}
        legend(ax, handles, names, title, labelspacing=0.3, **place)
