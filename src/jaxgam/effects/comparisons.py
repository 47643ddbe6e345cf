"""Contrasts: weighted sums of marginal means, or of their slopes."""

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from functools import reduce
from itertools import product
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from gam_core import InputError, warn
from gam_core.arrays import Sparse
from gam_core.errors import suggest
from jaxgam.checks import choose
from jaxgam.effects.layout import MAX_CELLS
from jaxgam.effects.means import Means
from jaxgam.effects.slopes import slopes
from jaxgam.inference.intervals.quantities import Quantities, as_ratios
from jaxgam.inference.significance.multiplicity import ADJUSTMENTS
from jaxgam.values.levels import format_number

Method: TypeAlias = "str | Mapping[str, ArrayLike | Mapping[Any, float]]"
USUAL_ADJUSTMENT = {
    "pairwise": "tukey",
    "reference": "mvt",
    "consecutive": "mvt",
    "poly": "none",
    "effect": "fdr",
}
DEGREES = ("linear", "quadratic", "cubic", "quartic", "degree 5", "degree 6")


class Weights(NamedTuple):
    """A row for each contrast, and a column for each level."""

    names: list[str]
    matrix: Sparse


def adjustment(method: "Method | Sequence[Method]", adjust: str | None, interaction: bool) -> str:
    """As in emmeans, the user's own contrasts and differences of differences have none unless it is asked
    for."""
    named = choose("method", method, USUAL_ADJUSTMENT) if isinstance(method, str) and not interaction else ""
    adjust = USUAL_ADJUSTMENT.get(named, "none") if adjust is None else choose("adjust", adjust, ADJUSTMENTS)
    if adjust == "tukey" and named != "pairwise":
        raise InputError("Tukey's adjustment is for all pairs. Use 'dunnett' or 'holm'.")
    return adjust


def contrasts(
    means: Means,
    method: "Method | Sequence[Method]",
    exponentiate: bool,
    interaction: bool,
    slope: str | None,
) -> tuple[Quantities, int]:
    """In the order of emmeans, and how many there are in each group."""
    composed = None if means.on_link or slope or not exponentiate else means.link
    if exponentiate and not means.on_link and composed is None:
        raise InputError(
            "exponentiate=True turns differences on the link scale into ratios. Use scale='link'."
        )
    found, of = means.quantities() if slope is None else slopes(means, slope), list(means.of)
    found = found if composed is None else found.through(composed)
    axes = [means.layout.values(name) for name in of]
    k, sign = math.prod(map(len, axes)), " / " if exponentiate else " - "
    if interaction:
        weights = _crossed(method, axes, sign, len(found.values) // k)
    else:
        levels = axes[0] if len(axes) == 1 else found.where[of][:k].apply(_as_text).agg(" ".join, axis=1)
        weights = _weights(method, levels, sign, len(found.values) // k)
    size, starts = len(weights.names), np.arange(0, len(found.values), k)
    where = found.where.drop(columns=of).iloc[starts.repeat(size)].reset_index(drop=True)
    where.insert(0, "contrast", np.tile(np.array(weights.names, object), len(starts)), True)
    sums = sparse.csr_array(sparse.kron(sparse.eye_array(len(starts)), weights.matrix))
    sums.eliminate_zeros()  # a mean that has no weight need not be estimable
    combined = found.combined(sums, where)
    return as_ratios(combined, means.part) if exponentiate else combined, size


def _crossed(
    method: "Method | Sequence[Method]", axes: Sequence[pd.Series], sign: str, n_groups: int
) -> Weights:
    """Each contrast of one column, contrasted in the next. The first changes fastest."""
    methods: list[Any] = list(method) if isinstance(method, list | tuple) else [method] * len(axes)
    if len(axes) < 2 or len(methods) != len(axes):
        raise InputError(
            "interaction=True needs two or more columns in `of`, and one method or one for each."
        )
    parts = [_weights(own, levels, sign, n_groups) for own, levels in zip(methods, axes)][::-1]
    if n_groups * math.prod(len(part.names) for part in parts) > MAX_CELLS:
        raise InputError(f"There would be over {MAX_CELLS:,} contrasts. Choose some levels with at=.")
    names = [
        " x ".join(f"({name})" for name in own[::-1]) for own in product(*(part.names for part in parts))
    ]
    return Weights(names, reduce(sparse.kron, (part.matrix for part in parts)))


def _as_text(levels: pd.Series) -> pd.Series:
    return levels.map(format_number) if levels.dtype.kind == "f" else levels.astype(str)


def _weights(method: Any, levels: pd.Series, sign: str, n_groups: int) -> Weights:
    k, names = len(levels), _as_text(levels).to_numpy(object)
    if k < 2:
        raise InputError(
            "A contrast needs two or more values of `of`. For a number, give them in at=, or use slopes."
        )
    if isinstance(method, Mapping) and method:
        rows = [_own_weights(name, given, levels) for name, given in method.items()]
        return Weights(list(map(str, method)), sparse.csr_array(np.array(rows)))
    method = choose("method", method, USUAL_ADJUSTMENT)
    if method == "effect":
        return Weights([f"{name} effect" for name in names], sparse.csr_array(np.eye(k) - 1 / k))
    if method == "poly":
        gaps = np.diff(levels.to_numpy(float)) if levels.dtype.kind in "iuf" else np.ones(1)
        if np.ptp(gaps) > 1e-9 * np.abs(gaps).max():
            warn(
                "Polynomial contrasts take the values to be in order and evenly spaced, and these are not. "
                "Sort them, or give your own weights."
            )
        return Weights(list(DEGREES[: k - 1]), sparse.csr_array(_whole_polynomials(k)))
    if method == "pairwise" and n_groups * k * (k - 1) > 2 * MAX_CELLS:
        raise InputError(
            f"{k:,} levels have too many pairs. Choose some with at=, or use method='reference'."
        )
    later, each = np.arange(1, k), sparse.eye_array(k, format="csr")
    plus, minus = (
        np.triu_indices(k, 1) if method == "pairwise" else (later, (later - 1) * (method != "reference"))
    )
    return Weights(list(names[plus] + sign + names[minus]), each[plus] - each[minus])


def _own_weights(name: str, given: Any, levels: pd.Series) -> np.ndarray:
    """A weight for each level in order; or weights by level, with zero for the others."""
    names = list(_as_text(levels))
    if isinstance(given, Mapping) or (
        isinstance(given, pd.Series) and not isinstance(given.index, pd.RangeIndex)
    ):
        places = {level: j for j, pair in enumerate(zip(levels, names)) for level in pair}
        by_level, given = dict(given.items()), [0.0] * len(names)
        for level, weight in by_level.items():
            if (j := places.get(level, places.get(str(level)))) is None:
                raise InputError(f"The contrast {name!r} names no level: {level!r}. {suggest(level, names)}")
            given[j] = weight
    try:
        weights = np.array(given, dtype=float)
    except (TypeError, ValueError):
        weights = np.zeros(0)
    if weights.shape != (len(names),) or not np.isfinite(weights).all() or not weights.any():
        raise InputError(
            f"The contrast {name!r} needs {len(names)} finite weights, not all zero, for the levels "
            f"{', '.join(names[:10])}{', ...' if len(names) > 10 else ''}."
        )
    return weights


def _whole_polynomials(k: int) -> np.ndarray:
    """Orthogonal polynomials on k evenly spaced points, each in the smallest whole numbers, as tables have
    them."""
    x, rows = np.array([Fraction(2 * j - k + 1) for j in range(k)]), [np.full(k, Fraction(1))]
    for _ in DEGREES[: k - 1]:
        row = x * rows[-1]
        row = row - sum(before * (row @ before) / (before @ before) for before in rows[-2:])
        row = row * math.lcm(*(value.denominator for value in row))
        rows.append(row / math.gcd(*map(int, row)))
    return np.array(rows[1:], dtype=float)
