"""Freezing the parametric terms of one predictor on the rows of the fit."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from gam_core import InputError, warn
from gam_core.arrays import Matrix, triangle_of
from gam_core.covariates import Frame
from gam_core.problem import Rows
from jaxgam.design.coding import (
    Coding,
    code_terms,
    column_names,
    has_one_entry,
    width_of,
)
from jaxgam.design.parametric import MAX_COLUMNS, ParametricTerm, constant_term, marked
from jaxgam.design.whitening import triangle_of_rows, whitening_map
from jaxgam.design.wide_factors import wide_whitening
from jaxgam.formula.terms import Parametric

MAX_LEVELS = 2_000_000
"""`lm` and `glm` may have one factor of so many levels beside those."""
WIDE = 200
"""From so many indicators, they stay as they are, and the model matrix is sparse."""


def freeze_parametric(
    parametric: Parametric,
    rows: Rows,
    *,
    suffix: str = "",
    drop_intercept: bool = False,
    omit_intercept: bool = False,
    penalized: Collection[str] | None = (),
    weighted: bool = False,
    solver: str = "qr",
    dense: bool = False,
) -> ParametricTerm:
    """Code the terms, and find the aliased columns and the whitening from a QR decomposition of all rows.

    With the `solver` svd, the triangle's singular values decide the rank, and give the whitening.
    To `drop_intercept` is to have one that costs no coefficient; to `omit_intercept` is only to code factors
    as if there were one. The columns of `penalized` terms, or of all if that is None, stay as they are. A
    term that must be `dense` is never wide.
    """
    intercept = (parametric.intercept and not omit_intercept) or drop_intercept
    if intercept and not drop_intercept and not parametric.terms:
        return replace(constant_term(marked("(Intercept)", suffix)), suffix=suffix)
    sample = rows.sample()
    codings = [()] * intercept + code_terms(parametric, sample.frame, intercept or omit_intercept)
    plain = penalized is not None and not penalized and solver == "qr" and not drop_intercept and not dense
    widest = max((width_of(term) for term in codings if has_one_entry(term)), default=0)
    _refuse_if_huge(codings, min(widest, MAX_LEVELS) if plain and weighted else 0)
    names = [marked(name, suffix) for term in codings for name in column_names(term)]
    variables = tuple(dict.fromkeys(name for term in parametric.terms for name in term))
    shift, shrink = _centres(codings, sample.frame, intercept)

    labels = [
        marked(":".join(coding.variable for coding in term), suffix).replace(" ", "") for term in codings
    ]
    as_given = (
        np.repeat([penalized is None or label in penalized for label in labels], [*map(width_of, codings)])
        == 1
    )
    as_given[: int(drop_intercept)] = False
    shift[as_given], free = 0, np.flatnonzero(~as_given)
    kept, whiten = np.flatnonzero(as_given), cast(Matrix, np.eye(as_given.sum()))
    if plain and widest >= WIDE and (found := wide_whitening(codings, shift, shrink, rows, weighted)):
        kept, whiten = found
    elif len(free):
        _refuse_if_huge(codings, 0)
        R = triangle_of_rows(codings, shift, rows, weighted, solver == "cholesky")
        R = R if len(free) == len(names) else triangle_of(R[:, free])
        own, inner = whitening_map(R, shift[free], shrink[free], rows.n_rows, solver == "svd")
        kept = np.sort(np.append(kept, free[own]))
        whiten, places = np.eye(len(kept)), np.flatnonzero(~as_given[kept])
        whiten[places[:, None], places] = inner
    if drop_intercept:
        codings, names, kept, shift, whiten = codings[1:], names[1:], kept[1:] - 1, shift[1:], whiten[1:, 1:]
        shift = shift * 0
    term = ParametricTerm(
        marked("parametric", suffix),
        variables,
        len(kept),
        tuple(codings),
        suffix,
        tuple(names),
        kept,
        shift[kept],
        whiten,
    )
    if term.aliased:
        listed = ", ".join(term.aliased[:20]) + (", ..." if len(term.aliased) > 20 else "")
        warn(
            f"{len(term.aliased)} column(s) are aliased with earlier ones, and their coefficients are NaN: "
            f"{listed}."
        )
    return term


def _refuse_if_huge(codings: Sequence[Sequence[Coding]], spared: int) -> None:
    if sum(map(width_of, codings)) - spared > MAX_COLUMNS:
        widest = max(codings, key=width_of)
        raise InputError(
            f"{':'.join(c.variable for c in widest)} needs {width_of(widest):,} columns, and the parametric "
            f"part may have {MAX_COLUMNS:,} in all. If it should be numeric, convert it; otherwise make it "
            "a random effect."
        )


def _centres(
    codings: Sequence[Sequence[Coding]], frame: Frame, intercept: bool
) -> tuple[np.ndarray, np.ndarray]:
    """What to subtract from each column, and by how much to tighten its test for aliasing.

    A covariate far from zero makes any product with it nearly parallel to the product without it,
    though the data tell them apart. Centring cures that only for the covariate's own column.
    """
    shifts, shrinks = [np.zeros(0)], [np.zeros(0)]
    for term in codings:
        numbers = [coding.columns(frame) for coding in term if coding.kind == "number"]
        centred = intercept and len(term) == len(numbers) == 1
        shifts.append(numbers[0].mean(axis=0) if centred else np.zeros(width_of(term)))
        spreads = [] if centred else [x.std() / (np.abs(x).max() or 1) for x in numbers]
        shrinks.append(np.full(width_of(term), math.prod(min(10 * spread, 1.0) or 1.0 for spread in spreads)))
    return np.concatenate(shifts), np.concatenate(shrinks)
