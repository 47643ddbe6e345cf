"""Figures, and text that matplotlib must not read as mathematics."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from gam_core import InputError
from jaxgam.annotations import Axes
from jaxgam.checks import count

MAX_PANELS = 120
INK, WASH, FAINT = "#1f4e79", "#9dbfdf", "#666666"


def plain(text: object) -> str:
    return str(text).replace("$", r"\$")


def make_axes(n_panels: int, ncols: int | None, axes: "Sequence[Axes] | None") -> tuple["Figure", np.ndarray]:
    """The user's axes, or those of a new figure, in a flat array."""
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
    figure = plt.figure(figsize=size, layout="constrained")
    return figure, np.array([figure.add_subplot(nrows, ncols, i + 1) for i in range(n_panels)], dtype=object)


def label(ax: Axes, x: str, y: str, title: str) -> None:
    ax.set_xlabel(plain(x))
    ax.set_ylabel(plain(y))
    ax.set_title(plain(title), fontsize="medium")
    ax.spines[["top", "right"]].set_visible(False)
