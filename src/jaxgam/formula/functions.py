"""The functions that a formula may call, besides those of `summaries`.

Those in `STATEFUL` take a `memory` first: a dict that they fill from the training data and only read
afterwards, so that a row gets the same value alone as in any batch. One that gives a matrix may name its
`columns` there.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import cast

import numpy as np

from jaxgam.formula import factors, regression_bases, times
from jaxgam.formula.memory import Memory
from jaxgam.formula.numpy_names import numpy_ufunc
from jaxgam.formula.operators import OPERATORS, arithmetic
from jaxgam.formula.transforms import TRANSFORMS
from jaxgam.values.vectors import Identifiers, as_number, is_missing, logical


def _unary(name: str, x: object) -> object:
    return cast(np.ufunc, ufunc_of(name))(as_number(x))


def _bind(*columns: object) -> np.ndarray:
    values = [factors.level_numbers(column) for column in columns]
    n = max(len(value) for value in values if value.ndim)
    return np.column_stack([np.full(n, value) if not value.ndim else value for value in values])


def _survival(time: object, event: object, strata: object = 1.0) -> np.ndarray:
    """Three columns, so that it cannot be taken for mgcv's `cbind(time, strata)`."""
    return np.column_stack(np.broadcast_arrays(as_number(time), as_number(strata), as_number(event)))


def _as_numeric(memory: Memory, x: object, units: str | None = None) -> "np.ndarray | Identifiers":
    return factors.numbers(memory, x if units is None else times.in_units(x, units))


def _as_integer(memory: Memory, x: object) -> object:
    found = x if isinstance(x, Identifiers) else factors.numbers(memory, x)
    return found if isinstance(found, Identifiers) else np.trunc(found)


_ELEMENTWISE = "exp exp2 expm1 log1p log2 log10 sqrt abs sign floor trunc sin cos tan sinh cosh tanh"
_RENAMED = {
    "ceiling": np.ceil,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "asinh": np.arcsinh,
    "atanh": np.arctanh,
}
_SPECIAL = {"plogis": "expit", "qlogis": "logit", "pnorm": "ndtr", "qnorm": "ndtri", "lgamma": "gammaln"}


def ufunc_of(name: str) -> np.ufunc | None:
    """The function of NumPy's or SciPy's that a formula has under this name, unchanged."""
    if name in _SPECIAL:
        import scipy.special

        return getattr(scipy.special, _SPECIAL[name])
    return getattr(np, name) if name in _ELEMENTWISE.split() else _RENAMED.get(name) or numpy_ufunc(name)


PURE: dict[str, Callable[..., object]] = {
    **{name: partial(_unary, name) for name in (*_ELEMENTWISE.split(), *_RENAMED, *_SPECIAL)},
    **OPERATORS,
    "(": lambda x: x,
    "I": lambda x: x,
    ":": lambda slow, fast: factors.interaction(fast, slow, sep=":"),
    "atan2": arithmetic(np.arctan2),
    "log": lambda x, base=np.e: np.log(as_number(x)) / np.log(as_number(base)),
    "round": lambda x, digits=0: np.round(as_number(x), int(digits)),
    "pmin": lambda *parts: reduce(np.minimum, map(as_number, parts)),
    "pmax": lambda *parts: reduce(np.maximum, map(as_number, parts)),
    "is.na": lambda x: logical(is_missing(x)),
    "as.logical": lambda x: logical(as_number(x) != 0, is_missing(x)),
    "as.character": factors.as_character,
    "as.Date": times.as_date,
    "as.POSIXct": times.as_moment,
    "difftime": times.difference,
    "relevel": factors.relevel,
    "interaction": factors.interaction,
    "cbind": _bind,
    "Surv": _survival,
}

FACTORS: dict[str, Callable[..., object]] = {
    "factor": factors.factor,
    "as.factor": lambda memory, x: factors.factor(memory, x),
    "ordered": lambda memory, x, levels=None, labels=None: factors.factor(memory, x, levels, labels, True),
    "numFactor": lambda memory, x: factors.factor(memory, as_number(x)),
    "as.ordered": lambda memory, x: factors.factor(memory, x, ordered=True),
    "C": lambda memory, x, levels=None: factors.factor(memory, x, levels),
    "dummy": factors.dummy,
}
"""They learn only which levels there are."""

FITTED: dict[str, Callable[..., object]] = {
    **TRANSFORMS,
    "poly": regression_bases.polynomial,
    "polym": regression_bases.polynomial,
    "bs": regression_bases.b_spline,
    "ns": regression_bases.natural_spline,
}
"""What they learn depends on every row."""

STATEFUL: dict[str, Callable[..., object]] = FACTORS | FITTED
STATEFUL |= {"as.numeric": _as_numeric, "as.double": _as_numeric, "as.integer": _as_integer}
STATEFUL["cut"] = factors.cut
