"""Posterior draws and new responses."""

from collections.abc import Callable, Sequence

import numpy as np

from gam_core import InputError, Observations
from gam_core.machine import fits_in_memory
from jaxgam.checks import count
from jaxgam.design.linear import linear_predictor
from jaxgam.fitted.new_groups import NewEffects, new_effects
from jaxgam.fitted.scenario import NewRows, Scenario, of_type
from jaxgam.inference.prediction.integration import integrated_variances, over_groups
from jaxgam.inference.uncertainty.covariance import corrected_covariance
from jaxgam.inference.uncertainty.extra_parameters import extra_moves

DRAWS_AT_ONCE = 1 << 20


def collect(scenario: Scenario, per_row: int, compute: Callable[[NewRows], np.ndarray]) -> np.ndarray:
    """`compute` on pieces that are small enough to hold `per_row` draws each. Incomplete rows get NaN."""
    n, size, result = scenario.n_rows, max(DRAWS_AT_ONCE // per_row, 1), None
    for block in scenario.blocks():
        for rows in (block.take(slice(first, first + size)) for first in range(0, block.n, size)):
            with np.errstate(all="ignore"):
                values = compute(rows)
            if result is None:
                _afford(n, values[0].size)
                result = np.full((n, *values.shape[1:]), np.nan)
            result[rows.positions] = values
    if result is None:
        raise InputError("No row of newdata is complete.")
    return result


def _afford(n_rows: int, per_row: int) -> None:
    if not fits_in_memory(8.0 * n_rows * per_row):
        raise InputError(
            f"{per_row:,} values for each of {n_rows:,} rows do not fit in memory. Ask for fewer."
        )


def draw_responses(
    scenario: Scenario, rng: np.random.Generator, rows: NewRows, eta: np.ndarray
) -> np.ndarray:
    """A response for each of the (K, n, m) predictors."""
    fit, flat = scenario.fit, eta.reshape(len(eta), -1)
    weights, trials = (np.repeat(part[rows.positions], eta.shape[2]) for part in scenario.row_weights)
    valid = np.isfinite(weights + flat.sum(axis=0))
    obs = Observations.unobserved(weights[valid], flat[:, valid], trials[valid])
    try:
        drawn = scenario.family.draw(rng, obs, obs.offset, fit.estimate.theta, fit.scale)
    except InputError:
        raise
    except ValueError as error:
        raise InputError(
            f"A predicted mean is outside the range of the {fit.family.name} family ({error}). "
            "Use a link that keeps it inside."
        ) from None
    y = np.full((len(valid), *drawn.shape[1:]), np.nan)
    y[valid] = drawn
    return draws_last(y, eta.shape[2])


def draws_last(values: np.ndarray, m: int) -> np.ndarray:
    return np.moveaxis(values.reshape(-1, m, *values.shape[1:]), 1, -1)


def square_root(V: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(V)
    return vectors * np.sqrt(np.maximum(values, 0))[..., None, :]


def normal_draws(V: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    """Columns with mean zero and covariance V."""
    return square_root(V) @ rng.standard_normal((len(V), n))


def _predictors(
    scenario: Scenario, b: np.ndarray, effects: Sequence[NewEffects], n: int, rng: np.random.Generator
) -> Callable[[NewRows], np.ndarray]:
    """From rows to n draws of their (K, rows, n) predictors. `b` has one column, or one for each draw."""
    _afford(sum(part.loadings.shape[1] for part in effects), n)
    normals = [rng.standard_normal((part.loadings.shape[1], n)) for part in effects]

    def at(rows: NewRows) -> np.ndarray:
        eta = linear_predictor(scenario.design, rows.frame, rows.n, b) + rows.offset[:, :, None] + np.zeros(n)
        for part, z in zip(effects, normals):
            eta[part.predictor] += part.loadings[rows.positions] @ z
        return eta

    return at


def _kept_positive(draws: np.ndarray, V: np.ndarray, positive: np.ndarray) -> np.ndarray:
    """Each draw moved to the nearest, by V, that has no negative value where it must not.

    The move is `V[:, positive] m`, for the m of at least zero that minimizes `m'Vm / 2 + m'draw`.
    """
    from scipy.linalg import solve_triangular
    from scipy.optimize import nnls

    sizes = np.sqrt(V.diagonal()[positive]) + 1e-150
    moves, own = V[:, positive] / sizes, draws[positive] / sizes[:, None]
    root = np.linalg.cholesky(moves[positive] / sizes[:, None] + 1e-8 * np.eye(len(sizes)))
    targets = solve_triangular(root, -own, lower=True)
    for j in np.flatnonzero((own < 0).any(axis=0)):
        draws[:, j] += moves @ nnls(root.T, targets[:, j], maxiter=100 * len(sizes))[0]
    draws[positive] = np.maximum(draws[positive], 0)
    return draws


def sample(scenario: Scenario, n: int, pred_type: str, seed: int) -> np.ndarray:
    fit, rng, n = scenario.fit, np.random.default_rng(seed), count("n", n)
    scenario, pred_type = of_type(scenario, pred_type, "coefficients")
    if not fits_in_memory(32.0 * n * fit.design.n_coef):
        raise InputError(f"{n:,} draws of {fit.design.n_coef:,} coefficients do not fit in memory. Lower n.")
    moves = extra_moves(fit, scenario.family) if pred_type == "response" else None
    follows = moves is not None and fit.counts_theta  # b then follows the draws of theta, and not others too
    if scenario.unconditional:
        counted = np.zeros((1, 1)) if moves is None else moves.counted(True)
        noise = normal_draws(corrected_covariance(fit) - counted @ counted.T, n, rng)
    else:
        spread = fit.posterior if follows else fit.spread
        noise = np.sqrt(fit.scale) * spread.draw(rng.standard_normal((fit.design.n_coef, n)))
    b = fit.estimate.coefficients[:, None] + noise
    extra = np.zeros(0) if moves is None else moves.draws(n, rng)
    b = b if moves is None else b + moves.b @ extra
    if fit.design.positive is not None:
        V = corrected_covariance(fit) if scenario.unconditional else fit.covariance(slice(0, len(b)))
        b = _kept_positive(b, V, np.flatnonzero(fit.design.positive))
    if pred_type == "coefficients":
        if not scenario.whole:
            raise InputError(
                "terms=, exclude= and varying= are for predictions, not for draws of coefficients."
            )
        draws = np.full((len(fit.coefficient_names), n), np.nan)
        draws[fit.reported_positions] = fit.reported(b)
        return draws
    if pred_type == "response" and not fit.family.independent_rows:
        raise InputError(f"The {fit.family.name} family has no mean response to draw. Use pred_type='link'.")
    predictors = _predictors(scenario, b, new_effects(scenario, of_responses=False), n, rng)

    population = integrated_variances(scenario) if pred_type == "response" else None

    def compute(rows: NewRows) -> np.ndarray:
        eta, predict = predictors(rows), over_groups(scenario.family.predict, population, rows.positions)
        if pred_type == "link":
            return eta[0] if len(eta) == 1 or scenario.part else eta[: scenario.n_linked].swapaxes(0, 1)
        if moves is not None:
            return moves.apply(predict, eta, extra)
        return draws_last(predict(eta.reshape(len(eta), -1), fit.estimate.theta), n)

    return collect(scenario, n, compute)


def simulate(scenario: Scenario, n: int, seed: int) -> np.ndarray:
    fit, rng, n = scenario.fit, np.random.default_rng(seed), count("n", n)
    if fit.errors:
        raise InputError("simulate draws independent errors, and this model's are correlated.")
    effects = new_effects(scenario, of_responses=True)
    predictors = _predictors(scenario, fit.estimate.coefficients[:, None], effects, n, rng)
    return collect(scenario, n, lambda rows: draw_responses(scenario, rng, rows, predictors(rows)))
