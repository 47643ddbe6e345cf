"""Prediction, in blocks of rows so that memory grows with the output alone."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gam_core import InputError
from gam_core.arrays import Matrix, to_dense
from gam_core.covariates import Frame
from gam_core.problem import Design
from gam_core.router import available_memory
from gam_core.threads import ordered_map
from jaxgam.design.linear import block_rows, linear_predictor, predictor_matrix
from jaxgam.design.parametric import ParametricTerm
from jaxgam.models.fit import Fit
from jaxgam.models.options import choose
from jaxgam.models.selection import Omitted, chosen_labels, select

Covariance = Callable[[Matrix, Matrix], np.ndarray]
"""The diagonal of `left V right'`."""


class NewRows(NamedTuple):
    """The complete rows of one block: their places in the output, their covariates, and (K, n) offsets."""

    positions: np.ndarray
    frame: Frame
    offset: np.ndarray

    @property
    def n(self) -> int:
        return len(self.positions)


def evaluate_rows(
    fit: Fit,
    newdata: Any,
    design: Design | None = None,
    *,
    offset: Any = None,
    with_offset: bool = True,
    allow_new_levels: bool = False,
) -> tuple[int, Iterator[NewRows]]:
    """The number of rows in `newdata`, and its blocks as `design` needs them.

    None means the training rows.
    """
    design = design or fit.design
    if newdata is None:
        if offset is not None:
            raise InputError("offset= goes with newdata. The training rows keep the offset of the fit.")
        return fit.rows.n_rows, _training_rows(fit, block_rows(design))
    table = fit.variables.table(newdata, offset)
    names = list(dict.fromkeys(name for term in design.terms for name in term.variables))
    may_be_new = _open_to_new_levels(design, allow_new_levels)
    offsets = fit.variables.offset_values(table, offset) if with_offset else None

    def blocks() -> Iterator[NewRows]:
        size = block_rows(design)
        for first in range(0, table.n_rows, size):
            rows = slice(first, first + size)
            part = table if size >= table.n_rows else table.take(rows)
            frame, complete = fit.variables.evaluate(part, names, new_levels=may_be_new)
            here = np.flatnonzero(complete)
            for term in design.terms if len(here) and not allow_new_levels else ():
                term.refuse_new_levels(frame)
            if len(here):
                shape = len(design.predictors), len(here)
                yield NewRows(
                    first + here, frame, np.zeros(shape) if offsets is None else offsets[:, rows][:, here]
                )

    return table.n_rows, blocks()


def _training_rows(fit: Fit, size: int) -> Iterator[NewRows]:
    first = 0
    for block in fit.rows.blocks(size):
        yield NewRows(np.arange(first, first + block.n), block.frame, block.obs.offset)
        first += block.n


def _open_to_new_levels(design: Design, allowed: bool) -> set[str]:
    """Variables that are read only by terms that can deal with an unseen level."""
    random, fixed = set[str](), set[str]()
    for term in design.terms:
        tolerant = term.open_to_new_levels(allowed)
        random.update(tolerant)
        fixed.update(set(term.variables) - set(tolerant))
    return random - fixed


def row_covariance(fit: Fit, unconditional: bool = False) -> Covariance:
    """By the Bayesian covariance, or by the one corrected for the uncertainty of the smoothing parameters."""
    if not unconditional:
        posterior, scale = fit.posterior, fit.scale
        return lambda left, right: scale * posterior.row_variances(left, right)
    from jaxgam.inference.covariance import corrected_covariance

    V = corrected_covariance(fit)
    return lambda left, right: np.einsum("ij,ij->i", left @ V, to_dense(right))


def predictor_rows(design: Design, rows: NewRows) -> list[Matrix]:
    """For each predictor, the (n, p) matrix that maps all coefficients to it."""
    matrices, first = [], 0
    for terms in design.predictors:
        chosen = [j for j, term in enumerate(terms, first) if not isinstance(term, Omitted)]
        matrices.append(predictor_matrix(design, rows.frame, rows.n, chosen))
        first += len(terms)
    return matrices


def predict(
    fit: Fit,
    newdata: Any,
    pred_type: str,
    se_fit: bool,
    *,
    offset: Any = None,
    terms: Any = None,
    exclude: Any = None,
    unconditional: bool = False,
    allow_new_levels: bool = False,
) -> Any:
    """See `Model.predict`."""
    pred_type = choose("pred_type", pred_type, ("response", "link", "terms"))
    whole = terms is None and exclude is None
    labels = [] if whole and pred_type != "terms" else chosen_labels(fit.design, terms, exclude)
    design = fit.design if whole else select(fit.design, labels)
    covariance = row_covariance(fit, unconditional) if se_fit else None
    n, blocks = evaluate_rows(
        fit,
        newdata,
        design,
        offset=offset,
        with_offset=pred_type != "terms",
        allow_new_levels=allow_new_levels,
    )
    if pred_type == "terms":
        intercepts = (
            {t.kept_names[0] for t, _ in fit.parametric if t.has_intercept} if terms is None else set()
        )
        labels = [label for label in labels if label not in intercepts]
        parts = [select(fit.design, [label]) for label in labels]
        filled = _fill(n, len(labels), se_fit, blocks, lambda rows: _by_term(fit, parts, rows, covariance))
        index = newdata.index if isinstance(newdata, pd.DataFrame) else None
        results = [pd.DataFrame(values, index=index, columns=labels) for values in filled]
    else:
        on_link = pred_type == "link"
        width = len(fit.family.links) if on_link else _response_width(fit)
        filled = _fill(n, width, se_fit, blocks, lambda rows: _by_row(fit, design, rows, covariance, on_link))
        results = [values[:, 0] if width == 1 else values for values in filled]
    return tuple(results) if se_fit else results[0]


def _fill(
    n: int,
    width: int,
    se_fit: bool,
    blocks: Iterator[NewRows],
    compute: Callable[[NewRows], list[np.ndarray]],
) -> list[np.ndarray]:
    outputs = [np.full((n, width), np.nan) for _ in range(2 if se_fit else 1)]
    with np.errstate(all="ignore"):
        for positions, results in ordered_map(lambda rows: (rows.positions, compute(rows)), blocks):
            for output, values in zip(outputs, results):
                output[positions] = values.reshape(len(positions), width)
    return outputs


def _response_width(fit: Fit) -> int:
    with np.errstate(all="ignore"):
        return np.size(fit.family.predict(np.ones((fit.family.n_predictors, 1)), fit.estimate.theta))


def _by_row(
    fit: Fit, design: Design, rows: NewRows, covariance: Covariance | None, on_link: bool
) -> list[np.ndarray]:
    family, b, theta = fit.family, fit.estimate.coefficients, fit.estimate.theta
    shown = len(family.links)
    if covariance is None:
        eta = linear_predictor(design, rows.frame, rows.n, b) + rows.offset
        return [eta[:shown].T if on_link else family.predict(eta, theta)]
    matrices = predictor_rows(design, rows)
    eta = np.array([X @ b for X in matrices]) + rows.offset
    if on_link:
        values, variance = eta[:shown].T, np.array([covariance(X, X) for X in matrices[:shown]]).T
    else:
        values, jacobian = family.predict(eta, theta), family.predict_jacobian(eta, theta)
        joint = np.array([[covariance(left, right) for right in matrices] for left in matrices])
        variance = np.einsum("jkn,kln,jln->nj", jacobian, joint, jacobian)
    return [values, np.where(np.isnan(eta).any(axis=0)[:, None], np.nan, np.sqrt(np.maximum(variance, 0)))]


def _by_term(fit: Fit, parts: list[Design], rows: NewRows, covariance: Covariance | None) -> list[np.ndarray]:
    values, variances = np.zeros((2, rows.n, len(parts)))
    for j, part in enumerate(parts):
        chosen = [i for i, term in enumerate(part.terms) if not isinstance(term, Omitted)]
        X = predictor_matrix(part, rows.frame, rows.n, chosen)
        values[:, j] = X @ fit.estimate.coefficients
        if covariance is not None:
            variances[:, j] = covariance(X, X)
    return [values, np.sqrt(np.maximum(variances, 0))]


def predict_matrix(fit: Fit, newdata: Any, allow_new_levels: bool = False) -> np.ndarray:
    """See `Model.predict_matrix`."""
    n, blocks = evaluate_rows(fit, newdata, with_offset=False, allow_new_levels=allow_new_levels)
    reported = fit.reported_positions
    if 8.0 * n * len(fit.coefficient_names) > available_memory():
        raise InputError(
            f"A {n:,} by {len(fit.coefficient_names):,} matrix does not fit in memory. Pass fewer rows."
        )
    X = np.full((n, len(fit.coefficient_names)), np.nan)
    for rows in blocks:
        block = np.zeros((rows.n, X.shape[1]))
        for term, columns in zip(fit.design.terms, fit.design.term_slices):
            evaluate = term.user_matrix if isinstance(term, ParametricTerm) else term.matrix
            block[:, reported[columns]] = to_dense(evaluate(rows.frame, rows.n))
        X[rows.positions] = block
    return X
