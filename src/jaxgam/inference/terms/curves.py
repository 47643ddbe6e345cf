"""Smooths, their derivatives and their differences, as tidy tables with bands."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from gam_core import Covariate, Factor, InputError
from gam_core.arrays import Matrix, to_dense
from gam_core.covariates import numeric
from gam_core.errors import suggest
from jaxgam.annotations import Labels, NewData
from jaxgam.checks import count, tail_area
from jaxgam.design.smooth_term import SmoothTerm
from jaxgam.fitted.fit import Fit
from jaxgam.fitted.selection import chosen_labels
from jaxgam.inference.prediction import typical
from jaxgam.inference.prediction.simulation import normal_draws
from jaxgam.inference.uncertainty.covariance import corrected_covariance
from jaxgam.inference.uncertainty.row_covariance import row_covariance

DRAWS = 10_000
MAX_SIMULTANEOUS = 3000
SLICES = 4

Points = dict[str, Covariate]
Contrast = Sequence[tuple[slice, Matrix]]
"""A linear function of the coefficients, as a matrix for each of some disjoint runs of them."""


class Band(NamedTuple):
    level: float
    simultaneous: bool
    unconditional: bool
    seed: int


def evaluate(fit: Fit, points: Points, contrast: Contrast, band: Band) -> pd.DataFrame:
    """The contrast at each point.

    A simultaneous band is that of Ruppert, Wand and Carroll (2003, section 6.5).
    """
    from scipy.sparse import csr_array, hstack
    from scipy.special import ndtri

    p, tail = fit.design.n_coef, tail_area(band.level)
    used = np.concatenate([np.arange(columns.start, columns.stop) for columns, _ in contrast])
    V = np.empty((0, 0))
    if len(used) <= MAX_SIMULTANEOUS and len(used) * p < 3e7:
        X, unit = np.hstack([to_dense(part) for _, part in contrast]), np.zeros((p, len(used)))
        unit[used, np.arange(len(used))] = 1
        V = (
            corrected_covariance(fit)[used][:, used]
            if band.unconditional
            else fit.scale * fit.spread.solve(unit)[used]
        )
        errors = np.sqrt(np.maximum(np.einsum("ij,ij->i", X @ V, X), 0))
    elif band.simultaneous:
        raise InputError(f"A simultaneous band is for terms of up to {MAX_SIMULTANEOUS:,} coefficients.")
    else:
        X = hstack([csr_array(part) for _, part in contrast], "csr")
        placed = csr_array((X.data, used[X.indices], X.indptr), (X.shape[0], p))
        errors = np.sqrt(row_covariance(fit, band.unconditional)(placed, placed))
    critical = -ndtri(tail)
    if band.simultaneous and (varies := errors > 1e-9 * np.nanmax(errors)).any():
        draws, scaled = (
            normal_draws(V, DRAWS, np.random.default_rng(band.seed)),
            X[varies] / errors[varies, None],
        )
        largest = [
            np.abs(scaled @ part).max(axis=0)
            for part in np.array_split(draws, 1 + len(scaled) // 200, axis=1)
        ]
        critical = np.quantile(np.concatenate(largest), band.level)
    estimate = X @ fit.estimate.coefficients[used]
    shown = {
        name: pd.Categorical.from_codes(x.codes, x.levels) if isinstance(x, Factor) else x
        for name, x in points.items()
    }
    return pd.DataFrame(
        shown
        | {
            ".estimate": estimate,
            ".se": errors,
            ".lower": estimate - critical * errors,
            ".upper": estimate + critical * errors,
        }
    )


def cross(axes: Mapping[str, Covariate]) -> Points:
    """Every combination, with the last axis changing fastest."""
    places = np.indices([len(axis) for axis in axes.values()]).reshape(len(axes), -1)
    return {name: axis[place] for (name, axis), place in zip(axes.items(), places)}


def term_axes(fit: Fit, term: SmoothTerm, n: int) -> Points:
    """Every level of each factor, and an even spread of each number.

    Numbers after the second get a few slices.
    """
    numbers = [name for name in term.covariates if name not in fit.variables.levels]
    limits, outlines, axes = dict(typical.ranges(fit)), term.smooth.outlines(), dict[str, Covariate]()
    if outlines and len(numbers) == 2:
        edges = np.vstack(list(outlines.values()))
        limits |= dict(zip(numbers, zip(np.nanmin(edges, axis=0), np.nanmax(edges, axis=0))))
    for name in term.covariates:
        if name not in numbers:
            levels = (
                tuple(outlines) if outlines and term.smooth.display == "map" else fit.variables.levels[name]
            )
            axes[name] = Factor(np.arange(len(levels)), levels)
        elif term.smooth.display == "random":
            axes[name] = np.ones(1)
        elif numbers.index(name) < 2:
            axes[name] = typical.spread_over(
                limits[name], count("n", n, 2) if len(numbers) == 1 else max(n // 2, 2)
            )
        else:
            axes[name] = typical.spread_over(limits[name], 2 * (SLICES if len(numbers) == 3 else 2) + 1)[1::2]
    return axes


def _points(fit: Fit, term: SmoothTerm, newdata: NewData, n: int) -> Points:
    if newdata is None:
        return cross(term_axes(fit, term, n))
    table = fit.variables.table(newdata)
    frame, complete = fit.variables.evaluate(
        table, term.covariates, new_levels=term.open_to_new_levels(False)
    )
    if not complete.all() or any(x.ndim > 1 for x in frame.values()):
        raise InputError(f"{term.label}: newdata must have a complete vector for each covariate.")
    return frame


def _basis(term: SmoothTerm, points: Points) -> Matrix:
    return term.shape_matrix([points[name] for name in term.covariates])


def chosen_smooths(fit: Fit, terms: Labels) -> list[tuple[SmoothTerm, slice]]:
    smooths = {term.label: (term, columns) for term, columns in fit.smooths}
    labels = list(smooths) if terms is None else chosen_labels(fit.design, terms, None)
    if not labels or not set(labels) <= smooths.keys():
        raise InputError(f"This is for smooths, and the model has {', '.join(smooths) or 'none'}.")
    return [smooths[label] for label in labels]


def mean_of_the_rest(fit: Fit, columns: slice, n: int) -> list[tuple[slice, Matrix]]:
    """The other terms of the same predictor, at their mean over the data."""
    design, means = fit.design, typical.column_means(fit)
    own = [(design.terms[j], design.term_slices[j]) for j in design.terms_of[design.rows_fed_by(columns)[0]]]
    few = sum(term.n_coef for term, _ in own) <= MAX_SIMULTANEOUS  # many random effects average to nothing
    sides = [c for t, c in own if c != columns and (few or t.n_coef <= t.nonzeros_per_row())]
    return [(side, np.broadcast_to(means[side], (n, side.stop - side.start))) for side in sides]


def term_table(
    fit: Fit, term: SmoothTerm, columns: slice, points: Points, band: Band, with_mean: bool
) -> pd.DataFrame:
    """With `with_mean`, the band is that of Marra and Wood (2012, Scand J Stat 39)."""
    X = _basis(term, points)
    if not with_mean or term.constraint is None:
        return evaluate(fit, points, [(columns, X)], band)
    table = evaluate(fit, points, [(columns, X), *mean_of_the_rest(fit, columns, X.shape[0])], band)
    shift = table[".estimate"] - X @ fit.estimate.coefficients[columns]
    return table.assign(**{name: table[name] - shift for name in (".estimate", ".lower", ".upper")})


def _stack(tables: Sequence[tuple[Mapping[str, str], pd.DataFrame]]) -> pd.DataFrame:
    """One table, with its labels first and its estimates last."""
    whole = pd.concat([table.assign(**labels) for labels, table in tables], ignore_index=True)
    first, last = list(tables[0][0]), [".estimate", ".se", ".lower", ".upper"]
    return whole[[*first, *(name for name in whole if name not in first + last), *last]]


def smooth_estimates(
    fit: Fit, terms: Labels, newdata: NewData, n: int, band: Band, with_mean: bool
) -> pd.DataFrame:
    chosen = chosen_smooths(fit, terms)
    return _stack(
        [
            ({".smooth": t.label}, term_table(fit, t, c, _points(fit, t, newdata, n), band, with_mean))
            for t, c in chosen
        ]
    )


def derivatives(
    fit: Fit, terms: Labels, newdata: NewData, n: int, band: Band, order: int, wrt: str | None
) -> pd.DataFrame:
    """By central differences of the basis."""
    if order not in (1, 2):
        raise InputError(f"order must be 1 or 2, not {order!r}.")
    tables = []
    for term, columns in chosen_smooths(fit, terms):
        numbers = [
            name
            for name in term.covariates
            if name not in fit.variables.levels and term.smooth.display != "random"
        ]
        name = numbers[0] if wrt is None and len(numbers) == 1 else wrt
        if name is None or name not in numbers:
            if terms is not None:
                raise InputError(
                    f"{term.label}: wrt must name one of its numeric covariates "
                    f"({', '.join(numbers) or 'none'})."
                )
            continue
        points = _points(fit, term, newdata, n)
        step = float(np.ptp(typical.ranges(fit)[name])) * (1e-5 if order == 1 else 2e-4)
        high, low = numeric(points[name]) + step, numeric(points[name]) - step
        above, below = _basis(term, points | {name: high}), _basis(term, points | {name: low})
        half = ((high - low) / 2)[:, None]
        X = (
            (above - below) * (0.5 / half)
            if order == 1
            else (above + below - 2 * _basis(term, points)) * half**-2
        )
        tables.append(({".smooth": term.label, ".wrt": name}, evaluate(fit, points, [(columns, X)], band)))
    if not tables:
        raise InputError("No smooth has just one numeric covariate. Name one with wrt=.")
    return _stack(tables)


def differences(
    fit: Fit, label: str | None, newdata: NewData, n: int, band: Band, group_means: bool
) -> pd.DataFrame:
    groups: dict[tuple[str, str], dict[str, tuple[SmoothTerm, slice]]] = {}
    for term, columns in fit.smooths:
        if term.by is not None and term.by_level is not None:
            stem = term.label.removesuffix(f":{term.by}{term.by_level}")
            groups.setdefault((stem, term.by), {})[term.by_level] = term, columns
    chosen = {
        key: group
        for key, group in groups.items()
        if label is None
        or str(label).replace(" ", "") in (key[0].replace(" ", ""), ":".join(key).replace(" ", ""))
    }
    if not chosen:
        hint = suggest(str(label), [stem for stem, _ in groups]) if groups else "Add one, such as s(x, by=g)."
        raise InputError(f"The model has no smooth {label or ''} with a factor by=. {hint}")
    tables = []
    for (stem, by), group in chosen.items():
        term, first_columns = next(iter(group.values()))
        points = _points(fit, term, newdata, n)
        size = len(points[term.covariates[0]])
        for pair in combinations(fit.variables.levels[by], 2):
            signed = [(sign, *group[level]) for sign, level in zip((1, -1), pair) if level in group]
            contrast = [(columns, sign * _basis(own, points)) for sign, own, columns in signed]
            contrast += [_main_effect(fit, by, pair, first_columns, size)] if group_means else []
            tables.append(
                (
                    {".smooth": stem, ".by": by, ".level_1": pair[0], ".level_2": pair[1]},
                    evaluate(fit, points, contrast, band),
                )
            )
    return _stack(tables)


def _main_effect(fit: Fit, by: str, pair: Sequence[str], near: slice, size: int) -> tuple[slice, Matrix]:
    term, columns = [(term, columns) for term, columns in fit.parametric if columns.start <= near.start][-1]
    uses = [variables for _, variables, _ in term.assign if by in variables]
    if uses != [(by,)]:
        raise InputError(f"group_means needs {by} as a main effect that is in no parametric interaction.")
    levels = fit.variables.levels[by]
    X = term.term_matrix(
        term.marked(by), {by: Factor(np.array([levels.index(level) for level in pair]), levels)}, 2
    )
    return columns, np.tile(X[0] - X[1], (size, 1))
