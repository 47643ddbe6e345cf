"""Residuals, leverage and influence, computed from the rows when they are asked for."""

import numpy as np
import pandas as pd

from gam_core import Array, InputError, Observations
from gam_core.problem import RowBlock
from gam_core.protocols.family import HazardFamily
from jaxgam.checks import choose, count, tail_area
from jaxgam.fitted.fit import Fit
from jaxgam.fitted.inputs import with_table
from jaxgam.fitted.scenario import NewRows, Scenario
from jaxgam.inference.prediction.survival import score_residuals

KINDS = ("deviance", "pearson", "working", "response", "quantile")
OF_HAZARDS = ("martingale", "score", "schoenfeld")
ENVELOPE_ROWS = 10_000


def residuals_at(
    fit: Fit, obs: Observations, eta: np.ndarray, kind: str, rng: np.random.Generator
) -> np.ndarray:
    """The quantile residual is that of Dunn and Smyth (1996, JCGS 5)."""
    from scipy.special import ndtri

    with np.errstate(all="ignore"):
        if kind != "quantile":
            return fit.family.residuals(obs, eta, fit.estimate.theta, kind)
        lower, upper = fit.family.cdf(obs, eta, fit.estimate.theta, fit.scale)
    return ndtri(np.clip(lower + rng.random(len(lower)) * (upper - lower), 1e-300, 1 - 1e-16))


def residuals(fit: Fit, kind: str, seed: int = 0) -> np.ndarray:
    kind, rng = choose("kind", kind, (*KINDS, "normalized", *OF_HAZARDS)), np.random.default_rng(seed)
    if kind in OF_HAZARDS and not isinstance(fit.family, HazardFamily):
        raise InputError(f"The {fit.family.name} family has no {kind} residuals. They are for cox.ph.")
    if kind == "normalized":
        return _normalized(fit)
    if kind == "schoenfeld":
        return _by_user_column(fit, score_residuals(fit)[1])
    if kind in OF_HAZARDS:  # as in R, these two are for a row of weight 1
        found = (
            residuals(fit, "response")
            if kind == "martingale"
            else _by_user_column(fit, score_residuals(fit)[0])
        )
        weights = fit.rows.sample().obs.weights
        return (found.T / np.where(weights > 0, weights, np.nan)).T
    return np.concatenate(
        [residuals_at(fit, fit.observed(block, eta), eta, kind, rng) for block, eta in fit.fitted_blocks()]
    )


def _normalized(fit: Fit) -> np.ndarray:
    if fit.averaged is not None:
        if fit.trained_on.normalized is None:
            raise InputError("This gamm was saved without its normalized residuals. Fit it again.")
        return fit.trained_on.normalized.copy()
    errors = residuals(fit, "pearson") / np.sqrt(fit.scale)
    if fit.errors is None:
        return errors
    series = fit.series_and_use()[0]
    rho = fit.errors.values[0] * np.append(False, np.diff(series) == 0)
    return (errors - rho * np.roll(errors, 1)) / np.sqrt(1 - rho**2)


def _by_user_column(fit: Fit, scores: np.ndarray) -> np.ndarray:
    for term, own in fit.parametric:
        scores[:, own] = np.linalg.solve(term.to_user.T, scores[:, own].T).T
    found = np.full((len(scores), len(fit.coefficient_names)), np.nan)
    found[:, fit.reported_positions] = scores
    return found


def some_rows(fit: Fit, most: int, rng: np.random.Generator) -> tuple[RowBlock, np.ndarray]:
    """Rows of positive weight, in order, thinned at random to `most`; and their linear predictors."""
    frame, obs = fit.rows.sample()
    rows = np.flatnonzero(obs.weights > 0)
    if len(rows) > most and fit.family.independent_rows:
        rows = np.sort(rng.choice(rows, most, replace=False))
    block = RowBlock(frame, obs).take(rows)
    eta = fit.eta(block.frame, block.n) + block.obs.offset
    return block._replace(obs=fit.observed(block, eta)), eta


def leverage(fit: Fit, block: RowBlock, eta: np.ndarray) -> Array:
    """Each row's share of the EDF. It is NaN where rows are not independent."""
    if not fit.family.independent_rows or fit.whitened:
        return np.full(block.n, np.nan)
    W = fit.family.expected_information(block.obs, eta, fit.estimate.theta)
    X = Scenario(fit).matrices(NewRows(np.arange(block.n), block.frame, block.obs.offset))
    return np.zeros(block.n) + sum(
        W[k, j] * fit.posterior.row_variances(X[k], X[j]) for k in range(len(X)) for j in range(len(X))
    )


def _influence(fit: Fit, block: RowBlock, eta: np.ndarray) -> pd.DataFrame:
    family, theta = fit.family, fit.estimate.theta

    def defined(kind: str) -> np.ndarray:
        try:
            return family.residuals(fit.observed(block, eta), eta, theta, kind).T
        except InputError:
            return np.full(block.n, np.nan)

    hat, deviance = leverage(fit, block, eta), defined("deviance")
    spare = np.where(hat < 1 - 1e-10, 1 - hat, np.nan)
    single = family.n_predictors == 1
    parts = {
        ".fitted": (family.predict(eta, theta) if family.independent_rows else eta[0]).T,
        ".resid": deviance,
        ".hat": hat,
        ".std_resid": deviance / np.sqrt(fit.scale * spare) if single else deviance,
        ".cooksd": (defined("pearson") / spare) ** 2 * hat / (fit.scale * fit.edf_total)
        if single
        else np.nan * hat,
    }
    columns = {
        name + (f".{j}" if j else ""): row
        for name, part in parts.items()
        for j, row in enumerate(np.atleast_2d(part))
    }
    return pd.DataFrame(columns)


def augment(fit: Fit) -> pd.DataFrame:
    fit = with_table(fit)
    with np.errstate(all="ignore"):
        added = pd.concat([_influence(fit, *pair) for pair in fit.fitted_blocks()], ignore_index=True)
    assert fit.training is not None
    table, kept = fit.training.table, fit.training.kept
    if kept is not None:
        added = added.set_axis(np.flatnonzero(kept)).reindex(range(len(kept)))
    if table is None:
        return added
    return table.to_pandas().assign(**{name: values.to_numpy() for name, values in added.items()})


def envelope(fit: Fit, kind: str, n_simulations: int, level: float, seed: int) -> pd.DataFrame:
    """Augustin, Sauleau and Wood (2012, CSDA 56).

    A family with nothing to draw from is held against a normal.
    """
    if fit.family.quantile is not None:
        raise InputError(
            f"The {fit.family.name} family assumes no distribution of residuals. Use plot_shares_below."
        )
    kind, tail, rng = choose("kind", kind, KINDS), tail_area(level), np.random.default_rng(seed)
    block, eta = some_rows(fit, ENVELOPE_ROWS, rng)
    observed = np.sort(residuals_at(fit, block.obs, eta, kind, rng), axis=None)
    repeats, reference = range(count("n_simulations", n_simulations, 2)), "simulated"
    try:
        draws = [fit.family.draw(rng, block.obs, eta, fit.estimate.theta, fit.scale) for _ in repeats]
    except InputError:
        simulated, reference = [rng.normal(0, observed.std(), len(observed)) for _ in repeats], "normal"
    else:
        exact = block.obs._replace(extra=None) if fit.family.censored else block.obs
        simulated = [residuals_at(fit, exact._replace(y=y), eta, kind, rng).ravel() for y in draws]
    lower, middle, upper = np.quantile(np.sort(simulated, axis=1), [tail, 0.5, 1 - tail], axis=0)
    return pd.DataFrame(
        {
            ".theoretical": middle,
            ".observed": observed,
            ".lower": lower,
            ".upper": upper,
            ".reference": reference,
        }
    )
