"""Prediction, in blocks of rows so that memory grows with the output alone."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from gam_core import InputError
from gam_core.arrays import to_dense
from gam_core.machine import fits_in_memory
from gam_core.protocols.family import HazardFamily
from gam_core.threads import ordered_map
from jaxgam.design.linear import linear_predictor, predictor_matrix
from jaxgam.fitted.scenario import NewRows, Scenario, of_type
from jaxgam.fitted.selection import Omitted
from jaxgam.inference.prediction.integration import integrated_variances, over_groups, response
from jaxgam.inference.prediction.survival import predict_survival
from jaxgam.inference.uncertainty.extra_parameters import NUDGE, Moves, extra_moves
from jaxgam.inference.uncertainty.row_covariance import Covariance, row_covariance

Predicted: TypeAlias = "np.ndarray | pd.DataFrame | tuple[np.ndarray | pd.DataFrame, ...]"


def predict(scenario: Scenario, pred_type: str, se_fit: bool) -> Predicted:
    """On the scale of the `link` or the `response`, by `terms`, or of one part."""
    fit, (scenario, pred_type) = scenario.fit, of_type(scenario, pred_type, "terms")
    between = integrated_variances(scenario) if pred_type == "response" else None
    if isinstance(fit.family, HazardFamily) and pred_type == "response":
        return predict_survival(scenario, se_fit)
    n = scenario.n_rows
    covariance = row_covariance(fit, scenario.unconditional) if se_fit else None
    if pred_type == "terms":
        intercepts = {
            t.kept_names[0] for t, _ in fit.parametric if t.has_intercept and scenario.terms is None
        }
        labels = [label for label in scenario.labels if label not in intercepts]
        parts = [replace(scenario, terms=[label], exclude=None) for label in labels]
        blocks = scenario.blocks(with_offset=False)
        filled = _fill(n, len(labels), se_fit, blocks, lambda rows: _by_term(parts, rows, covariance))
        results = [pd.DataFrame(values, index=scenario.index, columns=labels) for values in filled]
    else:
        on_link, blocks = pred_type == "link", scenario.blocks()
        width = scenario.n_linked if on_link else _response_width(scenario)
        counts_theta = se_fit and not (on_link or fit.family.theta_is_orthogonal)
        moves = extra_moves(fit, scenario.family) if counts_theta else None
        filled = _fill(
            n,
            width,
            se_fit,
            blocks,
            lambda rows: _by_row(scenario, rows, covariance, on_link, between, moves),
        )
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


def _response_width(scenario: Scenario) -> int:
    family, theta = scenario.family, scenario.fit.estimate.theta
    with np.errstate(all="ignore"):
        return np.size(family.predict(np.ones((family.n_predictors, 1)), theta))


def _by_row(
    scenario: Scenario,
    rows: NewRows,
    covariance: Covariance | None,
    on_link: bool,
    between: np.ndarray | None,
    moves: Moves | None,
) -> list[np.ndarray]:
    fit, shown = scenario.fit, scenario.n_linked
    family, b, theta = scenario.family, fit.estimate.coefficients, fit.estimate.theta
    if covariance is None:
        eta = linear_predictor(scenario.design, rows.frame, rows.n, b) + rows.offset
        if between is not None:
            return [response(scenario, eta, between[:, rows.positions])[0].T]
        return [eta[:shown].T if on_link else family.predict(eta, theta)]
    matrices = scenario.matrices(rows)
    eta = np.array([X @ b for X in matrices]) + rows.offset
    if on_link:
        values, variance = eta[:shown].T, np.array([covariance(X, X) for X in matrices[:shown]]).T
    else:
        values, jacobian = response(scenario, eta, None if between is None else between[:, rows.positions])
        values = values.T
        joint = np.array([[covariance(left, right) for right in matrices] for left in matrices])
        variance = np.einsum("jkn,kln,jln->nj", jacobian, joint, jacobian)
        if moves is not None:  # the covariance has how b follows theta, but not what theta does by itself
            predict = over_groups(family.predict, between, rows.positions)
            through_b = np.einsum("kn,knt->tn", jacobian[0], np.array([X @ moves.b for X in matrices]))
            ends = [(predict(eta, theta + h), predict(eta, theta - h)) for h in NUDGE * moves.theta.T]
            direct = np.array([(up - down) / (2 * NUDGE) for up, down in ends])
            variance[:, 0] += (direct * (direct + 2 * through_b)).sum(axis=0)
    return [values, np.where(np.isnan(eta).any(axis=0)[:, None], np.nan, np.sqrt(np.maximum(variance, 0)))]


def _by_term(parts: list[Scenario], rows: NewRows, covariance: Covariance | None) -> list[np.ndarray]:
    values, variances = np.zeros((2, rows.n, len(parts)))
    for j, part in enumerate(parts):
        own = [k for k, term in enumerate(part.design.terms) if not isinstance(term, Omitted)]
        X = predictor_matrix(part.design, rows.frame, rows.n, own)
        values[:, j] = X @ part.fit.estimate.coefficients
        variances[:, j] = 0 if covariance is None else covariance(X, X)
    return [values, np.sqrt(np.maximum(variances, 0))]


def predict_matrix(scenario: Scenario) -> np.ndarray:
    """See `Model.predict_matrix`."""
    fit, n, reported = scenario.fit, scenario.n_rows, scenario.fit.reported_positions
    if not fits_in_memory(8.0 * n * len(fit.coefficient_names)):
        raise InputError(
            f"A {n:,} by {len(fit.coefficient_names):,} matrix does not fit in memory. Pass fewer rows."
        )
    X = np.full((n, len(fit.coefficient_names)), np.nan)
    for rows in scenario.blocks(with_offset=False):
        block = np.zeros((rows.n, X.shape[1]))
        for term, columns in zip(scenario.design.terms, fit.design.term_slices):
            evaluate = getattr(term, "user_matrix", term.matrix)
            block[:, reported[columns]] = to_dense(evaluate(rows.frame, rows.n))
        X[rows.positions] = block
    return X
