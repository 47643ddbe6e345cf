"""NumPy's functions in a formula, under `np.` or `numpy.`.

The parser reads one that R has too as R's, so that nothing after it needs two names for one function.
"""

import math
from collections.abc import Callable
from functools import reduce

import numpy as np

from jaxgam.values.vectors import as_number, logical

PREFIXES = ("np.", "numpy.")
CONSTANTS = {
    prefix + name: value
    for prefix in PREFIXES
    for name, value in {"pi": math.pi, "e": math.e, "nan": math.nan, "inf": math.inf}.items()
}


def _pairs(text: str) -> dict[str, str]:
    return {word.partition(":")[0]: word.rpartition(":")[2] for word in text.split()}


_IN_R = {
    1: _pairs(
        "exp expm1 log log1p log2 log10 sqrt abs absolute:abs fabs:abs sign floor ceil:ceiling trunc "
        "round around:round rint:round sin cos tan sinh cosh tanh arcsin:asin arccos:acos arctan:atan "
        "arcsinh:asinh arctanh:atanh negative:- logical_not:! isnan:is.na array:c asarray:c "
        "mean nanmean:mean median nanmedian:median min nanmin:min max nanmax:max sum nansum:sum"
    ),
    2: _pairs(
        "add:+ subtract:- multiply:* divide:/ true_divide:/ power:^ pow:^ mod:%% remainder:%% "
        "floor_divide:%/% minimum:pmin maximum:pmax arctan2:atan2 round around:round isin:%in% "
        "equal:== not_equal:!= less:< less_equal:<= greater:> greater_equal:>= logical_and:& logical_or:| "
        "quantile nanquantile:quantile"
    ),
    3: _pairs("where:ifelse"),
}
"""By the number of arguments. With more of them, as in `np.max(x, 0)`, the two languages mean other
things."""

_NOT_UFUNCS: dict[str, Callable[..., object]] = {
    "clip": lambda x, a_min=None, a_max=None: np.clip(x, a_min, a_max),
    "round": lambda x, decimals: np.round(x, int(decimals)),
    "sinc": np.sinc,
    "nan_to_num": lambda x, nan=0.0: np.nan_to_num(x, nan=nan),
    "digitize": lambda x, bins, right=False: np.digitize(x, bins, bool(right)) + 0 * x,
    "linspace": lambda start, stop, num=50: np.linspace(start, stop, min(int(num), 100_000)),
}


def numpy_name(function: str) -> str | None:
    """`log` for `np.log`, and None for a name that is not NumPy's."""
    return next((function.removeprefix(p) for p in PREFIXES if function.startswith(p)), None)


def in_r(function: str, n_arguments: int) -> str | None:
    """R's name for a call of NumPy's with so many unnamed arguments."""
    return _IN_R.get(n_arguments, {}).get(numpy_name(function) or "")


def numpy_ufunc(function: str) -> np.ufunc | None:
    """Only those that give one value for each element."""
    found = vars(np).get(numpy_name(function) or "")
    return found if isinstance(found, np.ufunc) and found.nout == 1 and found.signature is None else None


def elementwise(function: str) -> Callable[..., object] | None:
    """Any other of NumPy's functions that works on each row alone. Nothing else of NumPy's is reachable."""
    found = _NOT_UFUNCS.get(numpy_name(function) or "") or numpy_ufunc(function)
    if found is None:
        return None

    def apply(*positional: object, **named: object) -> object:
        if isinstance(found, np.ufunc) and (named or len(positional) != found.nin):
            raise TypeError(f"it takes {found.nin} unnamed argument(s)")
        if isinstance(found, np.ufunc) and not any(types.startswith("d") for types in found.types):
            raise TypeError(
                "it is for whole numbers, and columns here are floats. For logic, use the operators"
            )
        numbers = [None if value is None else as_number(value) for value in positional]
        result = np.asarray(
            found(*numbers, **{k: v if v is None else as_number(v) for k, v in named.items()})
        )
        if result.dtype != bool:
            return result
        return logical(result, reduce(np.logical_or, (np.isnan(x) for x in numbers if x is not None)))

    return apply
