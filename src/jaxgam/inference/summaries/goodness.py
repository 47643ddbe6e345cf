"""Fit statistics that need a pass over the rows: the log-likelihood, R-squared and the null deviance."""

from collections.abc import Callable

import numpy as np

from gam_core import Family, Observations
from gam_core.engine.step_halving import halve_step
from gam_core.problem import RowBlock
from gam_core.spool import spooling
from jaxgam.design.linear import linear_predictor
from jaxgam.fitted.extras import RowStatistics
from jaxgam.fitted.fit import Fit

BLOCK = 1 << 16


def likelihood_scale(fit: Fit) -> float:
    """The scale at which R evaluates the log-likelihood."""
    estimate = fit.estimate
    own = (
        None if fit.scale_known else fit.family.likelihood_scale(estimate.totals.deviance, estimate.totals.n)
    )
    return own if own is not None else fit.scale if not fit.settings.criterion.marginal else estimate.scale


def row_statistics(fit: Fit) -> RowStatistics:
    if fit.row_summaries.row_statistics is None:
        fit.row_summaries.row_statistics = _row_statistics(fit)
    return fit.row_summaries.row_statistics


def _row_statistics(fit: Fit) -> RowStatistics:
    family, design, b, theta = fit.family, fit.design, fit.estimate.coefficients, fit.estimate.theta
    scale, sample = likelihood_scale(fit), fit.rows.sample().obs
    has_r_squared = family.has_r_squared and fit.has_mean
    centre = float(np.average(sample.y, weights=sample.weights + 1e-300)) if has_r_squared else 0.0

    def visit(block: RowBlock) -> tuple[float, np.ndarray, int]:
        obs, sums = block.obs, np.zeros(7)
        eta = linear_predictor(design, block.frame, block.n, b) + obs.offset
        if has_r_squared:
            root, y = np.sqrt(obs.weights), obs.y - centre
            misfit, spread = root * (obs.y - family.mean(eta, theta)), root * y
            sums[:] = (
                misfit.sum(),
                misfit @ misfit,
                spread.sum(),
                spread @ spread,
                root.sum(),
                root @ spread,
                root @ root,
            )
        return family.log_density(obs, eta, theta, scale).sum(), sums, fingerprint(obs, family.censored)

    with np.errstate(all="ignore"):
        log_likelihood, sums, mark = fit.rows.fold(fit.block_size, visit)
        n, shift = fit.estimate.totals.n, sums[5] / sums[6]
        total = sums[3] - shift * sums[5] - (sums[2] - shift * sums[4]) ** 2 / n
        r_squared = 1 - (sums[1] - sums[0] ** 2 / n) * (n - 1) / (total * fit.residual_df)
        if fit.errors and not fit.averaged:
            log_likelihood = gaussian_log_likelihood(fit) if family.quadratic else np.nan
    constant = is_constant(fit)
    return RowStatistics(
        float(log_likelihood), np.nan if constant else float(r_squared), mark % 2**64, constant
    )


def is_constant(fit: Fit) -> bool:
    """The sample has the extremes. Beside an offset, only a response at the edge of its range is fitted
    so."""
    if fit.family.n_predictors > 1 or not fit.family.independent_rows:
        return False
    obs = fit.rows.sample().obs
    used = obs.weights > 0
    if not null_has_constant(fit) or fit.family.censored or np.ptp(obs.y[used], axis=0).any():
        return False
    with np.errstate(all="ignore"):
        return (
            not np.ptp(obs.offset[0, used])
            or not np.isfinite(fit.family.links[0].link(obs.y[used][:1])).all()
        )


def fingerprint(obs: Observations, censored: bool = False) -> int:
    """A hash that adds over blocks. The limits of a `censored` response are part of it."""
    mixed = np.zeros(len(obs.weights), dtype=np.uint64)
    for column in np.column_stack([obs.y, obs.weights, *([obs.own] if censored else [])]).T + 0.0:
        mixed = (mixed ^ np.ascontiguousarray(column).view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(29)
    return int(mixed[obs.weights > 0].sum())


def plain_deviance(fit: Fit) -> float:
    """The deviance of the rows as they are, even where the fit minimized that of whitened ones."""
    if not fit.whitened:
        return fit.estimate.totals.deviance
    if fit.row_summaries.plain_deviance is None:
        parts = (
            fit.family.deviance(block.obs, eta, fit.estimate.theta) for block, eta in fit.fitted_blocks()
        )
        fit.row_summaries.plain_deviance = float(sum(part.sum() for part in parts))
    return fit.row_summaries.plain_deviance


def gaussian_log_likelihood(fit: Fit) -> float:
    """From the engine's totals, so that it counts any AR(1) correlation and needs no rows."""
    totals, scale = fit.estimate.totals, likelihood_scale(fit)
    return float(totals.log_weights - totals.n * np.log(2 * np.pi * scale) - totals.deviance / scale) / 2


def null_has_constant(fit: Fit) -> bool:
    """In a GAM it always has. As in R, the null model of `lm` and `glm` has one if the formula does."""
    return fit.parametric[0][0].has_intercept or not fit.linear


def null_centre(fit: Fit) -> tuple[float, float]:
    """The total weight, and the weighted mean of the response less the offset."""

    def sums(block: RowBlock) -> tuple[float, float]:
        return block.obs.weights.sum(), float(block.obs.weights @ (block.obs.y - block.obs.offset[0]))

    if fit.row_summaries.null_centre is None and fit.training is not None:
        weight, total = fit.rows.fold(BLOCK, sums)
        fit.row_summaries.null_centre = float(weight), float(total / weight)
    return fit.row_summaries.null_centre or (np.nan, np.nan)


def null_deviance(fit: Fit) -> float:
    if fit.row_summaries.null_deviance is None:
        with np.errstate(all="ignore"):
            fit.row_summaries.null_deviance = _null_deviance(fit)
    return fit.row_summaries.null_deviance


@spooling()
def _null_deviance(fit: Fit) -> float:
    family, design, b, theta = fit.family, fit.design, fit.estimate.coefficients, fit.estimate.theta
    start = family.start(fit.rows.sample().obs)

    def total(visit: Callable[[Observations], np.ndarray]) -> np.ndarray:
        return fit.rows.fold(BLOCK, lambda block: visit(block.obs))

    if family.n_predictors == 1 and family.independent_rows:
        constant = best_constant(family, theta, float(start.eta[0]), total) if null_has_constant(fit) else 0.0
        return float(total(lambda obs: family.deviance(obs, obs.offset + constant, theta).sum()))

    def visit(block: RowBlock) -> float:
        eta = linear_predictor(design, block.frame, block.n, b) + block.obs.offset
        null = family.null_eta(block.obs, eta, start)
        return np.nan if null is None else family.deviance(block.obs, null, theta).sum()

    return float(fit.rows.fold(fit.block_size, visit))


def best_constant(
    family: Family, theta: np.ndarray, constant: float, total: Callable[..., np.ndarray]
) -> float:
    """The intercept of highest likelihood beside the offset, by scoring with step halving."""

    def expand(at: float) -> np.ndarray:
        def visit(obs: Observations) -> np.ndarray:
            rows = family.derivatives(obs, obs.offset + at, theta)
            return np.array([rows.loss, rows.gradient.sum(), np.abs(rows.hessian).sum()])

        return total(visit)

    offset, weight = total(lambda obs: np.array([obs.offset[0] @ obs.weights, obs.weights.sum()]))
    constant -= offset / weight
    here = expand(constant)

    def accept(step: float, _: int) -> tuple[float, np.ndarray] | None:
        return (constant + step, there) if (there := expand(constant + step))[0] <= here[0] else None

    def gains_nothing(step: float, _: int) -> bool:
        return not abs(step * here[1]) > 1e-13 * abs(here[0])

    for _ in range(200):
        if (moved := halve_step(float(-here[1] / here[2]), accept, 200, gains_nothing)) is None:
            break
        constant, here = moved
    return constant
