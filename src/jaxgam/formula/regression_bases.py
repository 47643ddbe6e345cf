"""`poly`, `bs` and `ns`: unpenalized bases in the parametric part, with R's columns."""

import math
from typing import TYPE_CHECKING

import numpy as np

from jaxgam.formula.memory import Memory
from jaxgam.formula.transforms import covariate, formulaic_transform, spline, whole_number
from jaxgam.values.vectors import as_number

if TYPE_CHECKING:
    from scipy.interpolate import BSpline


def polynomial(memory: Memory, x: object, *more: object, degree: object = 1, raw: bool = False) -> np.ndarray:
    """Of several covariates: each product of their own polynomials whose total degree is up to `degree`."""
    if len(more) == 1 and not np.ndim(as_number(more[0])):
        degree, more = more[0], ()
    degree, x = whole_number(degree, "degree"), as_number(x)
    columns = [*(x.T if x.ndim == 2 else [x]), *more]
    if len(columns) == 1:
        return _powers(memory, covariate(columns[0]), degree, raw)
    whole_number(math.comb(degree + len(columns), degree) - 1, "number of columns")
    powers = _exponents(len(columns), degree)[1:]
    memory["columns"] = tuple(".".join(map(str, each)) for each in powers)
    found = np.ones((len(x), len(powers)))
    for j, column in enumerate(map(covariate, columns)):
        own = _powers(memory.setdefault(f"covariate {j}", {}), column, degree, raw)
        found *= np.column_stack([1 + 0 * column, own])[:, [each[j] for each in powers]]
    return found


def _exponents(count: int, degree: int) -> list[tuple[int, ...]]:
    """The first changes fastest."""
    if not count:
        return [()]
    return [(*rest, last) for last in range(degree + 1) for rest in _exponents(count - 1, degree - last)]


def _powers(memory: Memory, x: np.ndarray, degree: int, raw: bool) -> np.ndarray:
    """Unless `raw`, they are orthonormal over the training values.

    `memory` has the three-term recurrence of the orthonormal polynomials in x less its `centre`. formulaic
    works with monic ones, which would overflow unless x were standardized first.
    """
    if raw:
        return x[:, None] ** np.arange(1, degree + 1)
    if "norms" not in memory:
        known, state = x[~np.isnan(x)], dict[str, dict[int, float]]()
        if all(len(np.unique(known[:count])) <= degree for count in (1000, None)):
            raise ValueError("its degree must be below the number of distinct values")
        centre, unit = float(known.mean()), known.std()
        columns = formulaic_transform("poly")((x - centre) / unit, degree, _state=state)
        shifts, squares = (np.array([v for _, v in sorted(state[k].items())]) for k in ("alpha", "norms2"))
        norms = np.append(squares[0] ** 0.5, unit * np.sqrt(squares[1:] / squares[:-1]))
        memory.update(centre=centre, shifts=unit * shifts, norms=norms)
        return np.asarray(columns)
    (first, *norms), unit = memory["norms"], memory["norms"][1]
    learned = {"alpha": memory["shifts"] / unit, "norms2": np.cumprod([first, *(norms / unit)]) ** 2}
    return np.asarray(formulaic_transform("poly")((x - memory["centre"]) / unit, degree, _state=learned))


def b_spline(
    memory: Memory,
    x: object,
    df: int | None = None,
    knots: object = None,
    degree: int = 3,
    intercept: bool = False,
    Boundary_knots: object = None,
    **python: object,
) -> np.ndarray:
    """B-splines. Beyond the boundary knots they continue as polynomials, unless Python's arguments say not.

    R's spelling stays with SciPy, which is three times as fast as formulaic, and shares its knots with `ns`.
    """
    if python or degree == 0:
        if intercept or Boundary_knots is not None:
            raise TypeError("R's intercept and Boundary.knots do not go with Python's arguments")
        return spline("bs", memory, x, df, knots, degree=degree, **python)
    x, degree = covariate(x), whole_number(degree, "degree")
    basis = _spline(
        memory,
        x,
        degree,
        None if df is None else whole_number(df, "df") - degree - intercept,
        knots,
        Boundary_knots,
    )
    return basis(x)[:, 1 - intercept :]


def natural_spline(
    memory: Memory,
    x: object,
    df: int | None = None,
    knots: object = None,
    intercept: bool = False,
    Boundary_knots: object = None,
) -> np.ndarray:
    """Cubic B-splines, restricted to have no curvature at the boundary knots and to be linear beyond."""
    x = covariate(x)
    basis = _spline(
        memory, x, 3, None if df is None else whole_number(df, "df") - 1 - intercept, knots, Boundary_knots
    )
    ends = basis.t[[0, -1]]
    inside = np.clip(x, *ends)
    columns = basis(inside) + (x - inside)[:, None] * basis(inside, 1)
    free = np.linalg.qr(basis(ends, 2)[:, 1 - intercept :].T, mode="complete")[0][:, 2:]
    return columns[:, 1 - intercept :] @ free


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
        whole_number(len(inner) + 1, "number of knots")
        memory["knots"] = np.concatenate([[low] * (degree + 1), inner, [high] * (degree + 1)])
    return BSpline(memory["knots"], np.eye(len(memory["knots"]) - degree - 1), degree)
