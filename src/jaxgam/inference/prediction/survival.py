"""Survival curves of a proportional hazards model (Klein and Moeschberger 2003, section 8.8)."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gam_core import InputError
from gam_core.arrays import to_dense
from gam_core.protocols.family import Baseline, HazardFamily
from jaxgam.checks import tail_area
from jaxgam.design.variables import column_key
from jaxgam.fitted.fit import Fit
from jaxgam.fitted.scenario import Scenario
from jaxgam.formula.syntax import Call, deparse, names_in, parse
from jaxgam.inference.uncertainty.row_covariance import row_covariance


def baseline(fit: Fit) -> Baseline:
    family = fit.family
    if not isinstance(family, HazardFamily):
        raise InputError(f"The {family.name} family has no hazard. Fit with family='cox.ph'.")
    if fit.row_summaries.baseline is None:
        block, eta = next(fit.fitted_blocks())
        fit.row_summaries.baseline = tuple(
            family.baseline(block.obs, eta, fit.design.matrix(block.frame, block.n))
        )
    return Baseline(*fit.row_summaries.baseline)


def baseline_table(fit: Fit) -> pd.DataFrame:
    base = baseline(fit)
    variance = base.variance + fit.posterior.row_variances(base.slope, base.slope)
    return pd.DataFrame(
        {"stratum": base.stratum, "time": base.time, "hazard": base.hazard, "std_error": np.sqrt(variance)}
    )


def _response_part(scenario: Scenario, part: str) -> np.ndarray:
    """The `time` or the `stratum` of each row, NaN where it is missing."""
    fit, table = scenario.fit, scenario.table
    if table is None:
        obs = fit.rows.sample().obs
        return obs.y if part == "time" else obs.own[:, 1]
    node = parse(fit.variables.responses[0])
    pieces = [node]
    if isinstance(node, Call) and node.function in ("Surv", "cbind"):
        pieces = [a for j, a in enumerate(node.arguments) if node.function == "cbind" or j != 1]
    whole = column_key(deparse(node)) in fit.variables.widths and len(pieces) == 1
    if part == "stratum" and len(pieces) == 1 and not whole:
        return np.ones(table.n_rows)
    name = deparse(pieces[0 if part == "time" or whole else 1])
    if part == "time" and not set(names_in(parse(name))) & {*table.names}:
        raise InputError(
            "A Cox model predicts the chance of surviving to each row's own time, and the data has no "
            f"{name}. For the log hazard ratio use pred_type='link', and for whole curves survival()."
        )
    values = fit.variables.raw(table, name)
    return values if values.ndim == 1 else values[:, int(whole and part == "stratum")]


def _hazards(scenario: Scenario, times: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
    """For blocks of rows and each column of `times`: positions, column, cumulative hazard and variance."""
    fit, strata = scenario.fit, _response_part(scenario, "stratum")
    base, covariance = baseline(fit), row_covariance(fit, scenario.unconditional)
    known = np.isin(strata, base.stratum) | np.isnan(strata)
    if scenario.table is not None and not known.all():
        raise InputError(f"The fit saw no event in stratum {strata[~known][0]:g}, so it has no hazard there.")
    keys = base.stratum + 1j * base.time  # complex numbers sort by their real part first
    for rows in scenario.blocks():
        X, stratum = to_dense(scenario.matrices(rows)[0]), strata[rows.positions]
        risk = np.exp(X @ fit.estimate.coefficients + rows.offset[0])
        for j, time in enumerate(times[rows.positions].T):
            last = np.searchsorted(keys, stratum + 1j * time, "right") - 1
            begun = np.where(np.isnan(time + stratum), np.nan, (last >= 0) & (base.stratum[last] == stratum))
            slope = base.hazard[last, None] * X - base.slope[last]
            variance = base.variance[last] + covariance(slope, slope)
            yield rows.positions, np.array(j), begun * risk * base.hazard[last], begun * risk**2 * variance


def _survival(scenario: Scenario, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cumulative hazard and its standard error, shaped like `times`."""
    hazard, variance = np.full((2, *times.shape), np.nan)
    for positions, j, *values in _hazards(scenario, times):
        hazard[positions, j], variance[positions, j] = values
    return hazard, np.sqrt(variance)


def predict_survival(scenario: Scenario, se_fit: bool) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
    """As in mgcv: the probability of surviving to each row's own time."""
    hazard, error = _survival(scenario, _response_part(scenario, "time")[:, None])
    survival = np.exp(-hazard[:, 0])
    return (survival, survival * error[:, 0]) if se_fit else survival


def survival_curves(scenario: Scenario, times: ArrayLike | None, level: float) -> pd.DataFrame:
    """The band is symmetric in the log of the cumulative hazard, so it stays between 0 and 1."""
    from scipy.special import ndtri

    base = baseline(scenario.fit)
    try:
        times = np.unique(base.time) if times is None else np.ravel(np.asarray(times, dtype=float))
    except (TypeError, ValueError):
        raise InputError(f"times must be numbers, not {times!r}.") from None
    grid = np.tile(times, (scenario.n_rows, 1))
    hazard, error = (part.ravel() for part in _survival(scenario, grid))
    factor = np.exp(-ndtri(tail_area(level)) * error / np.where(hazard > 0, hazard, 1.0))
    curves = {
        "survival": np.exp(-hazard),
        "std_error": np.exp(-hazard) * error,
        "lower": np.exp(-hazard * factor),
        "upper": np.exp(-hazard / factor),
    }
    return pd.DataFrame(
        {"row": np.repeat(np.arange(scenario.n_rows), len(times)), "time": grid.ravel(), **curves}
    )


def score_residuals(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """Each row's weighted score, and each event's Schoenfeld residual, in the internal coefficients.

    The events are by stratum and then by time.
    """
    base, (block, eta) = baseline(fit), next(fit.fitted_blocks())
    (event, stratum), obs, X = block.obs.own.T, block.obs, fit.design.matrix(block.frame, block.n)
    last = np.searchsorted(base.stratum + 1j * base.time, stratum + 1j * obs.y, "right") - 1
    begun, follows = (
        (last >= 0) & (base.stratum[last] == stratum),
        np.append(False, np.diff(base.stratum) == 0),
    )
    totals = np.column_stack([base.hazard, base.slope])
    jumps = totals - follows[:, None] * np.roll(totals, 1, axis=0)
    at_event = X - jumps[last, 1:] / jumps[last, :1]
    expected = (begun * np.exp(eta[0]))[:, None] * (base.hazard[last, None] * X - base.slope[last])
    events = np.flatnonzero((event > 0) & (obs.weights > 0))
    order = events[np.lexsort((obs.y[events], stratum[events]))]
    return obs.weights[:, None] * (event[:, None] * at_event - expected), at_event[order]
