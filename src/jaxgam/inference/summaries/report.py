"""A summary as text in R's layout, as HTML, and as plain data."""

import html
import math
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd

STARS = ((0.001, "***"), (0.01, "**"), (0.05, "*"), (0.1, "."))
LEGEND = "Signif. codes:  0 '***' 0.001 '**' 0.01 '*' 0.05 '.' 0.1 ' ' 1"


class Section(NamedTuple):
    """A table, and the heading of each column to show."""

    title: str
    table: pd.DataFrame
    headings: Mapping[str, str]

    def cells(self) -> list[list[str]]:
        """The heading row and the body, with the index first and any stars last."""
        columns = [["", *map(str, self.table.index)]]
        for name, heading in self.headings.items():
            columns.append([heading, *(_format(value, name) for value in self.table[name])])
        if "p_value" in self.headings:
            columns.append(
                ["", *(next((s for limit, s in STARS if p < limit), "") for p in self.table["p_value"])]
            )
        return [list(row) for row in zip(*columns)]


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """`parametric` and `smooth` are the tables of tests, `statistics` the single numbers, by name."""

    parametric: pd.DataFrame
    smooth: pd.DataFrame
    statistics: Mapping[str, object]
    notes: Sequence[str]
    parts: Sequence[str | Section]

    def __str__(self) -> str:
        blocks = [part if isinstance(part, str) else _as_text(part) for part in self._shown()]
        notes = "\n".join(textwrap.fill(f"Note: {note}", 100, subsequent_indent="  ") for note in self.notes)
        return "\n\n".join([*blocks, notes]).rstrip()

    __repr__ = __str__

    def _repr_html_(self) -> str:
        parts = [*self._shown(), *(f"Note: {note}" for note in self.notes)]
        shown = (
            f"<p>{'<br>'.join(map(html.escape, p.splitlines()))}</p>" if isinstance(p, str) else _as_html(p)
            for p in parts
        )
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(shown)}</div>'

    def to_dict(self) -> dict[str, object]:
        """Give the summary as plain data for JSON.

        Returns
        -------
        dict
            The statistics by name, with `parametric`, `smooth` and `notes`. A number that is not finite
            is None.

        Examples
        --------
        >>> model = jaxgam.gam("y ~ s(x)", jaxgam.example_data())
        >>> list(model.summary().to_dict()["smooth"])
        ['s(x)']
        """
        tables = {"parametric": self.parametric, "smooth": self.smooth}
        rows = {
            key: {name: _plain(row) for name, row in table.to_dict("index").items()}
            for key, table in tables.items()
        }
        return _plain(self.statistics) | rows | {"notes": list(self.notes)}

    def _shown(self) -> list[str | Section]:
        return [part for part in self.parts if len(part if isinstance(part, str) else part.table)]


def _plain(row: Mapping[str, object]) -> dict[str, object]:
    return {key: None if isinstance(v, float) and not math.isfinite(v) else v for key, v in row.items()}


def _format(value: str | float, column: str) -> str:
    if isinstance(value, str):
        return value
    if math.isnan(value):
        return "NA"
    if column == "p_value":
        return "<2e-16" if value < 2e-16 else f"{value:.3g}"
    return (
        f"{value:.3f}"
        if column in ("edf", "df", "ref_df", "statistic") and abs(value) < 1e7
        else f"{value:.6g}"
    )


def _as_text(section: Section) -> str:
    rows, starred = section.cells(), "p_value" in section.headings
    widths = [max(map(len, column)) for column in zip(*rows)]
    left = {0, len(widths) - 1} if starred else {0}
    lines = [
        " ".join(
            c.ljust(w) if j in left else c.rjust(w) for j, (c, w) in enumerate(zip(row, widths))
        ).rstrip()
        for row in rows
    ]
    legend = ["---", LEGEND] if starred and any(row[-1] for row in rows) else []
    return "\n".join([f"{section.title}:", *lines, *legend])


def _as_html(section: Section) -> str:
    def line(cells: list[str], tag: str) -> str:
        rest = "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells[1:])
        return f"<tr><th>{html.escape(cells[0])}</th>{rest}</tr>"

    head, *body = section.cells()
    rows = "".join(line(row, "td") for row in body)
    caption = f"<caption>{html.escape(section.title)}</caption>"
    return f"<table>{caption}<thead>{line(head, 'th')}</thead><tbody>{rows}</tbody></table>"
