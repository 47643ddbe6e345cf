"""Intervals, posterior draws and new responses."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gam_core import Family, InputError, Observations
from gam_core.covariates import take
from gam_core.lazy import cached_property
from gam_core.router import available_memory
from jaxgam.design.linear import linear_predictor
from jaxgam.inference.covariance import corrected_covariance
from jaxgam.models.fit import Fit
from jaxgam.models.options import choose, count, tail_area
from jaxgam.models.predict import NewRows, evaluate_rows, predictor_rows, row_covariance

DRAWS_AT_ONCE = 1 << 20


@dataclass(frozen=True, eq=False)
class Scenario:
    """A fit, and the rows at which to simulate from it."""

    fit: Fit
    newdata: Any
    offset: Any
    weights: Any
    unconditional: bool
    allow_new_levels: bool

    @cached_property
    def table(self) -> Any:
        return (
            None
            if self.newdata is None
            else self.fit.variables.table(self.newdata, self.offset, self.weights)
        )

    @cached_property
    def row_weights(self) -> tuple[np.ndarray, np.ndarray]:
        """The prior weights, and the binomial trials."""
        fit, variables = self.fit, self.fit.variables
        if self.table is None:
            if self.weights is not None:
                raise InputError("weights= goes with newdata. The training rows keep the weights of the fit.")
            parts = [
                (b.obs.weights, b.obs.weights if np.ndim(b.obs.extra) != 1 else b.obs.extra)
                for b in fit.rows.blocks(1 << 16)
            ]
            return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])
        if self.weights is None and variables.widths.get(variables.responses[0]) == 2:
            try:
                trials = variables.raw(self.table, variables.responses[0]).sum(axis=1)
            except InputError:
                raise InputError(
                    "New binomial responses need their number of trials. Give it as weights=."
                ) from None
            return trials, trials
        return (variables.weight_values(self.table, self.weights),) * 2

    def collect(self, per_row: int, compute: Callable[[NewRows], np.ndarray]) -> np.ndarray:
        """`compute` on pieces that are small enough to hold `per_row` draws each. Incomplete rows get NaN."""
        n, blocks = evaluate_rows(
            self.fit, self.table, offset=self.offset, allow_new_levels=self.allow_new_levels
        )
        result = None
        for rows in _pieces(blocks, max(DRAWS_AT_ONCE // per_row, 1)):
            with np.errstate(all="ignore"):
                values = compute(rows)
            if result is None:
                if 8.0 * n * values[0].size > available_memory():
                    raise InputError(
                        f"{values[0].size:,} values for each of {n:,} rows do not fit in memory. "
                        "Ask for fewer."
                    )
                result = np.full((n, *values.shape[1:]), np.nan)
            result[rows.positions] = values
        if result is None:
            raise InputError("No row of newdata is complete.")
        return result

    def draw(self, rng: np.random.Generator, rows: NewRows, eta: np.ndarray) -> np.ndarray:
        """A response for each of the (K, n, m) predictors."""
        weights, trials = (np.repeat(part[rows.positions], eta.shape[2]) for part in self.row_weights)
        flat = eta.reshape(len(eta), -1)
        valid = np.isfinite(weights + flat.sum(axis=0))
        obs = Observations(None, weights[valid], flat[:, valid], trials[valid])
        try:
            drawn = self.fit.family.draw(rng, obs, obs.offset, self.fit.estimate.theta, self.fit.scale)
        except InputError:
            raise
        except ValueError as error:
            raise InputError(
                f"A predicted mean is outside the range of the {self.fit.family.name} family ({error}). "
                "Use a link that keeps it inside."
            ) from None
        y = np.full((len(valid), *drawn.shape[1:]), np.nan)
        y[valid] = drawn
        return _draws_last(y, eta.shape[2])


def _pieces(blocks: Iterator[NewRows], size: int) -> Iterator[NewRows]:
    for rows in blocks:
        for first in range(0, rows.n, size):
            part = slice(first, first + size)
            yield NewRows(rows.positions[part], take(rows.frame, part), rows.offset[:, part])


def _draws_last(values: np.ndarray, m: int) -> np.ndarray:
    return np.moveaxis(values.reshape(-1, m, *values.shape[1:]), 1, -1)


def _square_root(V: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(V)
    return vectors * np.sqrt(np.maximum(values, 0))[..., None, :]


def normal_draws(V: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    """Columns with mean zero and covariance V."""
    return _square_root(V) @ rng.standard_normal((len(V), n))


def sample(scenario: Scenario, n: int, pred_type: str, seed: int) -> np.ndarray:
    fit, rng, n = scenario.fit, np.random.default_rng(seed), count("n", n)
    pred_type = choose("pred_type", pred_type, ("response", "link", "coefficients"))
    if 32.0 * n * fit.design.n_coef > available_memory():
        raise InputError(f"{n:,} draws of {fit.design.n_coef:,} coefficients do not fit in memory. Lower n.")
    if scenario.unconditional:
        noise = normal_draws(corrected_covariance(fit), n, rng)
    else:
        noise = np.sqrt(fit.scale) * fit.posterior.draw(rng.standard_normal((fit.design.n_coef, n)))
    b = fit.estimate.coefficients[:, None] + noise
    if pred_type == "coefficients":
        draws = np.full((len(fit.coefficient_names), n), np.nan)
        draws[fit.reported_positions] = fit.reported(b)
        return draws
    if pred_type == "response" and not fit.family.independent_rows:
        raise InputError(f"The {fit.family.name} family has no mean response to draw. Use pred_type='link'.")

    def compute(rows: NewRows) -> np.ndarray:
        eta = linear_predictor(fit.design, rows.frame, rows.n, b) + rows.offset[:, :, None]
        if pred_type == "link":
            return eta[0] if len(eta) == 1 else eta[: len(fit.family.links)].swapaxes(0, 1)
        return _draws_last(fit.family.predict(eta.reshape(len(eta), -1), fit.estimate.theta), n)

    return scenario.collect(n, compute)


def simulate(scenario: Scenario, n: int, seed: int) -> np.ndarray:
    fit, rng, n = scenario.fit, np.random.default_rng(seed), count("n", n)
    if "whitened" in fit.memo and len(fit.memo.get("correlation", ())):
        raise InputError("simulate draws independent errors, and this model's are correlated.")

    def compute(rows: NewRows) -> np.ndarray:
        eta = fit.eta(rows.frame, rows.n) + rows.offset
        return scenario.draw(rng, rows, np.repeat(eta[:, :, None], n, axis=2))

    return scenario.collect(n, compute)


def _expected(family: Family, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """The mean response, or the probability of each class."""
    return family.predict(eta, theta) if family.name in ("ocat", "multinom") else family.mean(eta, theta)


def interval(scenario: Scenario, kind: str, level: float, n_draws: int, seed: int, df: float) -> pd.DataFrame:
    from scipy.special import ndtri, stdtrit

    fit, tail, rng = scenario.fit, tail_area(level), np.random.default_rng(seed)
    family, theta, n_draws = fit.family, fit.estimate.theta, count("n_draws", n_draws, 100)
    predicting = choose("kind", kind, ("confidence", "prediction")) == "prediction"
    if predicting and family.name == "multinom":
        raise InputError(
            "The classes of multinom have no order, and so no prediction interval. Use kind='confidence'."
        )
    centre = type(family).mean if predicting else _expected
    exact = (
        family.quadratic
        if predicting
        else family.n_predictors == 1 and family.name not in ("ocat", "multinom")
    )
    z, covariance = (
        -ndtri(tail) if np.isinf(df) else -stdtrit(df, tail),
        row_covariance(fit, scenario.unconditional),
    )

    def compute(rows: NewRows) -> np.ndarray:
        X = predictor_rows(fit.design, rows)
        eta = np.array([part @ fit.estimate.coefficients for part in X]) + rows.offset
        V = np.array([[covariance(left, right) for right in X] for left in X])
        if exact:
            half = z * np.sqrt(
                V[0] + (fit.scale / scenario.row_weights[0][rows.positions] if predicting else 0)
            )
            ends = np.sort([family.mean(eta + sign * half, theta) for sign in (-1, 1)], axis=0)
        else:
            noise = _square_root(np.nan_to_num(V.transpose(2, 0, 1))) @ rng.standard_normal(
                (rows.n, len(eta), n_draws)
            )
            etas = eta[:, :, None] + noise.swapaxes(0, 1)
            draws = (
                scenario.draw(rng, rows, etas)
                if predicting
                else _draws_last(centre(family, etas.reshape(len(eta), -1), theta), n_draws)
            )
            ends = np.quantile(draws, [tail, 1 - tail], axis=-1, method="inverted_cdf")
        return np.stack([centre(family, eta, theta), *ends], axis=-1)

    values = scenario.collect(1 if exact else n_draws, compute)
    index = (
        scenario.newdata.index if isinstance(scenario.newdata, pd.DataFrame) else pd.RangeIndex(len(values))
    )
    if values.ndim == 3:
        index = pd.MultiIndex.from_product([index, range(values.shape[1])], names=["row", "output"])
    return pd.DataFrame(values.reshape(-1, 3), index, ["fit", "lower", "upper"])
