"""The functions of a formula that reduce many rows to a few constants. The fit's values are kept for good."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from gam_core import Factor
from jaxgam.formula.numpy_names import PREFIXES
from jaxgam.formula.operators import words
from jaxgam.values.vectors import as_factor, as_number, plain

QUANTILE_TYPES = (
    "inverted_cdf",
    "averaged_inverted_cdf",
    "closest_observation",
    "interpolated_inverted_cdf",
    "hazen",
    "weibull",
    "linear",
    "median_unbiased",
    "normal_unbiased",
)
"""NumPy's names for the nine types of Hyndman and Fan (1996)."""


def _present(*parts: object) -> np.ndarray:
    """Missing values never count, whatever `na.rm` says, as their rows are dropped from the fit."""
    values = np.concatenate([np.ravel(as_number(part)) for part in parts])
    if np.isnan(values).all():
        raise ValueError("it has no values")
    return values[~np.isnan(values)]


def _of_one(function: Callable[[np.ndarray], object]) -> Callable[..., object]:
    return lambda x, *, na_rm=True: function(_present(x))


def _of_all(function: Callable[[np.ndarray], object]) -> Callable[..., object]:
    return lambda *parts, na_rm=True: function(_present(*parts))


def _mean(x: object, trim: float = 0.0, na_rm: bool = True) -> object:
    values = _present(x)
    if not 0 <= trim < 0.5:
        raise ValueError("trim must be from 0 to under 0.5")
    lost = int(len(values) * trim)
    return np.sort(values)[lost:-lost].mean() if lost else values.mean()


def _quantile(
    x: object, probs: object = (0, 0.25, 0.5, 0.75, 1), na_rm: bool = True, names: bool = True, type: int = 7
) -> object:
    if type not in range(1, 10):
        raise ValueError("type must be from 1 to 9")
    method: Any = QUANTILE_TYPES[int(type) - 1]
    return np.quantile(_present(x), as_number(probs), method=method)


def _unique(x: object) -> object:
    return tuple(dict.fromkeys(words(x))) if isinstance(x, Factor) else pd.unique(_present(x))


def _sort(x: object, decreasing: bool = False) -> np.ndarray:
    return np.sort(_present(x))[:: -1 if decreasing else 1]


SUMMARIES: dict[str, Callable[..., object]] = {
    "mean": _mean,
    "median": _of_one(np.median),
    "quantile": _quantile,
    "sd": _of_one(lambda x: np.std(x, ddof=1)),
    "var": _of_one(lambda x: np.var(x, ddof=1)),
    "IQR": _of_one(lambda x: np.ptp(np.quantile(x, [0.25, 0.75]))),
    "min": _of_all(np.min),
    "max": _of_all(np.max),
    "range": _of_all(lambda x: np.array([x.min(), x.max()])),
    "sum": _of_all(np.sum),
    "length": lambda x: float(len(x) if isinstance(x, Factor) else np.size(plain(x))),
    "unique": _unique,
    "sort": _sort,
    "rev": lambda x: x[::-1],
    "levels": lambda x: as_factor(x).levels,
    "nlevels": lambda x: float(len(as_factor(x).levels)),
}
_NUMPY: dict[str, Callable[..., object]] = {
    "std": lambda x, *, ddof=0: np.std(_present(x), ddof=ddof),
    "var": lambda x, *, ddof=0: np.var(_present(x), ddof=ddof),
    "percentile": lambda x, q: np.percentile(_present(x), as_number(q)),
}
SUMMARIES |= {prefix + name: function for prefix in PREFIXES for name, function in _NUMPY.items()}
EXTREMES = ("min", "max", "range")
COUNTING = ("sum", "length", "unique", "sort", "rev")
"""A sample of the rows cannot stand in for all of them here."""
