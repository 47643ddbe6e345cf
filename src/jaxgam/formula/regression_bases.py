"""`poly`, `bs` and `ns`: unpenalized bases in the parametric part, with R's columns."""

import math
from typing import TYPE_CHECKING

import numpy as np

from jaxgam.formula.memory import Memory
from jaxgam.values.vectors import as_number, plain

MAX_COLUMNS = 500

if TYPE_CHECKING:
    from scipy.interpolate import BSpline


def polynomial(memory: Memory, x: object, *more: object, degree: object = 1, raw: bool = False) -> np.ndarray:
    """Of several covariates: each product of their own polynomials whose total degree is up to `degree`."""
    if len(more) == 1 and not np.ndim(as_number(more[0])):
        degree, more = more[0], ()
    degree, x = _count(degree, "degree"), as_number(x)
    columns = [*(x.T if x.ndim == 2 else [x]), *more]
    if len(columns) == 1:
        return _powers(memory, _vector(columns[0]), degree, raw)
    _count(math.comb(degree + len(columns), degree) - 1, "number of columns")
    powers = _exponents(len(columns), degree)[1:]
    memory["columns"] = tuple(".".join(map(str, each)) for each in powers)
    found = np.ones((len(x), len(powers)))
    for j, column in enumerate(map(_vector, columns)):
        own = _powers(memory.setdefault(f"covariate {j}", {}), column, degree, raw)
        found *= np.column_stack([1 + 0 * column, own])[:, [each[j] for each in powers]]
    return found


def _exponents(count: int, degree: int) -> list[tuple[int, ...]]:
    """The first changes fastest."""
    if not count:
        return [()]
    return [(*rest, last) for last in range(degree + 1) for rest in _exponents(count - 1, degree - last)]


def _powers(memory: Memory, x: np.ndarray, degree: int, raw: bool) -> np.ndarray:
    """Unless `raw`, they are orthonormal over the training values, by the three-term recurrence."""
    if raw:
        return x[:, None] ** np.arange(1, degree + 1)
    learning, known = "norms" not in memory, ~np.isnan(x)
    if learning:
        if all(len(np.unique(x[known][:count])) <= degree for count in (1000, None)):
            raise ValueError("its degree must be below the number of distinct values")
        memory.update(
            centre=float(x[known].mean()),
            shifts=np.zeros(degree),
            norms=np.full(degree + 1, known.sum() ** 0.5),
        )
    x, shifts, norms = x - memory["centre"], memory["shifts"], memory["norms"]
    columns = [np.zeros(len(x)), np.full(len(x), 1 / norms[0])]
    for j in range(degree):
        if learning:
            shifts[j] = (x * columns[-1] ** 2)[known].sum()
        following = (x - shifts[j]) * columns[-1] - norms[j] * columns[-2]
        if learning:
            norms[j + 1] = np.linalg.norm(following[known])
        columns.append(following / norms[j + 1])
    return np.array(columns[2:]).T


def b_spline(
    memory: Memory,
    x: object,
    df: int | None = None,
    knots: object = None,
    degree: int = 3,
    intercept: bool = False,
    Boundary_knots: object = None,
) -> np.ndarray:
    """B-splines. Beyond the boundary knots they continue as polynomials."""
    x, degree = _vector(x), _count(degree, "degree")
    spline = _spline(
        memory,
        x,
        degree,
        None if df is None else _count(df, "df") - degree - intercept,
        knots,
        Boundary_knots,
    )
    return spline(x)[:, 1 - intercept :]


def natural_spline(
    memory: Memory,
    x: object,
    df: int | None = None,
    knots: object = None,
    intercept: bool = False,
    Boundary_knots: object = None,
) -> np.ndarray:
    """Cubic B-splines, restricted to have no curvature at the boundary knots and to be linear beyond."""
    x = _vector(x)
    spline = _spline(
        memory, x, 3, None if df is None else _count(df, "df") - 1 - intercept, knots, Boundary_knots
    )
    ends = spline.t[[0, -1]]
    inside = np.clip(x, *ends)
    basis = spline(inside) + (x - inside)[:, None] * spline(inside, 1)
    free = np.linalg.qr(spline(ends, 2)[:, 1 - intercept :].T, mode="complete")[0][:, 2:]
    return basis[:, 1 - intercept :] @ free


def _spline(
    memory: Memory, x: np.ndarray, degree: int, n_inner: int | None, knots: object, boundary: object
) -> "BSpline":
    from scipy.interpolate import BSpline

    if "knots" not in memory:
        low, high = (np.nanmin(x), np.nanmax(x)) if boundary is None else sorted(as_number(boundary))
        if knots is None:
            if n_inner is not None and n_inner < 0:
                raise ValueError("its df is too small")
            knots = np.quantile(x[(low <= x) & (x <= high)], np.linspace(0, 1, (n_inner or 0) + 2)[1:-1])
        inner = np.sort(np.ravel(as_number(knots)))
        _count(len(inner) + 1, "number of knots")
        memory["knots"] = np.concatenate([[low] * (degree + 1), inner, [high] * (degree + 1)])
    return BSpline(memory["knots"], np.eye(len(memory["knots"]) - degree - 1), degree)


def _vector(x: object) -> np.ndarray:
    if np.ndim(x := as_number(x)) != 1:
        raise TypeError("it takes one covariate")
    return x


def _count(value: object, name: str) -> int:
    if (
        np.ndim(plain(value))
        or not isinstance(value, int | float | np.ndarray)
        or value != int(value)
        or not 1 <= value <= MAX_COLUMNS
    ):
        raise ValueError(f"its {name} must be a whole number from 1 to {MAX_COLUMNS}")
    return int(value)
