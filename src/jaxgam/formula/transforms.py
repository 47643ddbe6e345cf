"""The transforms that formulaic computes for us. It is imported by the first formula that has one.

Each learns from the rows that are not missing, and leaves only numbers, text and arrays in its `memory`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from jaxgam.formula.memory import Memory
from jaxgam.values.vectors import as_number, plain

MAX_COLUMNS = 500
RESCALING = {"scale": 1, "center": 1, "standardize": 0}
"""With what each takes from the number of rows, by default, in the divisor of the variance."""


def formulaic_transform(name: str) -> Callable[..., Any]:
    from formulaic.transforms import TRANSFORMS

    return TRANSFORMS[name]


def rescale(name: str, memory: Memory, x: object, *positional: object, **named: object) -> np.ndarray:
    """`scale`, `center` or `standardize`. A centre or a scale may be given for each column of a matrix."""
    x = as_number(x)
    if "centre" not in memory:
        state: dict[str, Any] = {}
        options = [v if isinstance(v, bool) else as_number(v) for v in (*positional, *named.values())]
        complete = x[~np.isnan(x).reshape(len(x), -1).any(axis=1)]
        keywords = dict(zip(named, options[len(positional) :]))
        formulaic_transform(name)(complete, *options[: len(positional)], **keywords, _state=state)
        memory["centre"] = np.asarray(0.0 if state["center"] is None else state["center"])
        memory["spread"] = np.asarray(1.0 if state["scale"] is None else state["scale"])
    return (x - memory["centre"]) / memory["spread"]


def spline(name: str, memory: Memory, x: object, *positional: object, **named: object) -> np.ndarray:
    """`cr`, `cc`, or `bs` with Python's arguments."""
    x = covariate(x)
    known = ~np.isnan(x)
    keywords = dict(zip(("df", "knots"), positional)) | named
    if len(keywords) < len(positional) + len(named):
        raise TypeError("name its arguments after df and knots, and give each once")
    for key, value in keywords.items():
        if key in ("df", "degree") and value is not None:
            keywords[key] = whole_number(value, key, least=int(key == "df"))
        elif key == "knots" and value is not None:
            keywords[key] = np.sort(np.ravel(as_number(value))).tolist()
        elif not isinstance(value, str | bool | None):
            keywords[key] = as_number(value)[()]
    if not known.any() and "knots" not in memory:
        raise ValueError("it has no values")
    rows = x[known] if known.any() else np.array([memory["lower_bound"]])
    columns = np.column_stack(list(formulaic_transform(name)(rows, **keywords, _state=memory).values()))
    memory["knots"] = np.asarray(memory["knots"], dtype=float)
    found = np.full((len(x), columns.shape[1]), np.nan)
    found[known] = columns[: known.sum()]
    return found


def covariate(x: object) -> np.ndarray:
    if np.ndim(x := as_number(x)) != 1:
        raise TypeError("it takes one covariate")
    return x


def whole_number(value: object, name: str, least: int = 1) -> int:
    if (
        np.ndim(plain(value))
        or not isinstance(value, int | float | np.ndarray)
        or value != int(value)
        or not least <= value <= MAX_COLUMNS
    ):
        raise ValueError(f"its {name} must be a whole number from {least} to {MAX_COLUMNS}")
    return int(value)


TRANSFORMS: dict[str, Callable[..., object]] = {
    **{name: partial(rescale, name) for name in RESCALING},
    **{name: partial(spline, name) for name in ("cr", "cs", "cc")},
}
