"""Intervals for the expected response, and for a new one."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from gam_core import InputError
from jaxgam.checks import choose, count, tail_area
from jaxgam.fitted.new_groups import new_effects
from jaxgam.fitted.scenario import NewRows, Scenario
from jaxgam.inference.prediction.integration import integrated_variances, over_groups
from jaxgam.inference.prediction.simulation import collect, draw_responses, draws_last, square_root
from jaxgam.inference.uncertainty.extra_parameters import extra_moves
from jaxgam.inference.uncertainty.row_covariance import row_covariance
from jaxgam.inference.uncertainty.satterthwaite import denominator_df, row_df, variance_slopes


def interval(scenario: Scenario, kind: str, level: float, n_draws: int, seed: int) -> pd.DataFrame:
    from scipy.special import stdtrit

    fit, tail, rng = scenario.fit, tail_area(level), np.random.default_rng(seed)
    family, theta, n_draws = scenario.family, fit.estimate.theta, count("n_draws", n_draws, 100)
    predicting = choose("kind", kind, ("confidence", "prediction")) == "prediction"
    if predicting and family.classes == "nominal":
        raise InputError(
            f"The classes of {family.name} have no order, and so no prediction interval. "
            "Use kind='confidence'."
        )
    at_group, population = (
        family.predict if family.classes and not predicting else family.mean,
        integrated_variances(scenario),
    )
    moves = None if predicting else extra_moves(fit, family)
    exact = family.quadratic if predicting else family.n_predictors == 1 and not (family.classes or moves)
    covariance, effects = row_covariance(fit, scenario.unconditional), new_effects(scenario, predicting)
    slopes = variance_slopes(fit) if exact else None
    between = [(part.predictor, part.variances) for part in effects]

    def compute(rows: NewRows) -> np.ndarray:
        X, centre = scenario.matrices(rows), over_groups(at_group, population, rows.positions)
        eta = np.array([part @ fit.estimate.coefficients for part in X]) + rows.offset
        V = np.array([[covariance(left, right) for right in X] for left in X])
        for k, variances in between:
            V[k, k] += variances[rows.positions]
        if moves is not None:
            counted = np.array([part @ moves.counted(scenario.unconditional) for part in X])
            V -= np.einsum("knt,lnt->kln", counted, counted)
        if exact:
            residuals = 1 / scenario.row_weights[0][rows.positions] if predicting else np.zeros(rows.n)
            variance = V[0, 0] + fit.scale * residuals
            plain = denominator_df(fit) if fit.linear else np.inf
            df = plain if slopes is None else row_df(fit, slopes, rows, X[0], effects, residuals, variance)
            half = -stdtrit(df, tail) * np.sqrt(variance)
            mean = at_group if predicting else centre
            ends = mapped_band(lambda at: mean(at[None], theta), eta[0], eta[0] - half, eta[0] + half)[1:]
        else:
            normals = rng.standard_normal((rows.n, len(eta), n_draws))
            noise = square_root(np.nan_to_num(V.transpose(2, 0, 1))) @ normals
            etas = eta[:, :, None] + noise.swapaxes(0, 1)
            if predicting:
                draws = draw_responses(scenario, rng, rows, etas)
            elif moves is not None:
                extra = moves.draws(n_draws, rng)
                draws = moves.apply(centre, etas + np.array([part @ moves.b for part in X]) @ extra, extra)
            else:
                draws = draws_last(centre(etas.reshape(len(eta), -1), theta), n_draws)
            ends = np.quantile(draws, [tail, 1 - tail], axis=-1, method="inverted_cdf")
        return np.stack([centre(eta, theta), *ends], axis=-1)

    values, index = collect(scenario, 1 if exact else n_draws, compute), scenario.index
    if values.ndim == 3:
        index = pd.MultiIndex.from_product([index, range(values.shape[1])], names=["row", "output"])
    return pd.DataFrame(values.reshape(-1, 3), index, ["fit", "lower", "upper"])


def mapped_band(
    mean: Callable[[np.ndarray], np.ndarray], eta: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """The middle and both ends of a band, through a monotone map.

    Inverse and power links end at zero, so an end beyond that stops just short of it.
    """
    middle, ends = mean(eta), []
    rising = np.sign(mean(eta + 1e-6 * np.abs(eta)) - middle)
    for end in (lower, upper):
        value = mean(end)
        broken = (end * eta < 0) & ~(rising * np.sign(end - eta) * (value - middle) >= 0)
        edge = mean(np.copysign(1e-320, eta))
        ends.append(np.where(broken, np.where(np.abs(edge) > 1e100, edge * np.inf, edge), value))
    return np.array([middle, *np.sort(ends, axis=0)])
