"""The covariance matrices of the coefficients."""

import numpy as np
from scipy.linalg import rq

from gam_core import InputError, warn
from gam_core.arrays import to_dense
from gam_core.engine.thresholds import MAX_AMPLIFICATION
from gam_core.machine import fits_in_memory
from jaxgam.design.random_term import grouped
from jaxgam.fitted.fit import FLAT, Fit

MAX_CORRECTED = 4000
PRIOR_PRECISION = 0.1
"""A log smoothing parameter may be all but undetermined. In the second-order term it gets this prior."""


def reported_covariance(fit: Fit, kind: str) -> np.ndarray:
    """On the user's coefficients, with NaN for aliased columns."""
    p = fit.design.n_coef
    if not fits_in_memory(48.0 * p * p):
        raise InputError(
            f"A dense covariance of {p:,} coefficients does not fit in memory. "
            "Use predict(se_fit=True) or random_effects()."
        )
    if kind == "bayesian":
        V = fit.covariance(slice(0, p))
    else:
        V = corrected_covariance(fit) if kind == "corrected" else frequentist_covariance(fit)
    return on_user_scale(fit, V)


def on_user_scale(fit: Fit, V: np.ndarray) -> np.ndarray:
    V = fit.reported(fit.reported(V).T)
    whole = np.full((len(fit.coefficient_names),) * 2, np.nan)
    whole[np.ix_(fit.reported_positions, fit.reported_positions)] = (V + V.T) / 2
    return whole


def frequentist_covariance(fit: Fit) -> np.ndarray:
    """With `H^-1 = A A'`, it is `A (A'GA) A'`. A direction that only the penalty fixes has exactly none."""
    if fit.estimate.covariances is not None:
        return fit.estimate.covariances[1]
    if fit.estimate.amplification > MAX_AMPLIFICATION:
        raise InputError("The model is too ill-conditioned for a frequentist covariance. Use Vp_.")
    A = fit.posterior.draw(np.eye(fit.design.n_coef))
    values, vectors = np.linalg.eigh(A.T @ (fit.gram @ A))
    A = A @ vectors
    return fit.scale * (A * np.where(np.abs(values) > fit.rounding, values, 0.0)) @ A.T


def n_estimated(fit: Fit) -> int:
    """The number of smoothing parameters that were estimated."""
    return int(np.isnan(fit.design.penalties.fixed).sum())


def _has_variances(fit: Fit) -> bool:
    """Whether it estimated a smoothing parameter, or the covariance of a random term."""
    return bool(n_estimated(fit) or fit.design.random)


def obstacle(fit: Fit) -> str | None:
    """Why there is no correction for the uncertainty of the smoothing parameters, if there is none."""
    if not fit.settings.criterion.marginal:
        return f"{fit.settings.method} gives no uncertainty for smoothing parameters; fit with REML or ML"
    if fit.averaged:
        return "gamm has none, as in mgcv"
    if fit.design.chains:
        return "it needs the dense covariance of a long series of effects"
    if fit.hessian_covariance is not None:
        return "with use_hessian=True, this mixed model's errors allow for it already"
    if fit.estimate.amplification > MAX_AMPLIFICATION and not fit.estimate.totals.at_boundary:
        return "the model is too ill-conditioned"
    if fit.design.n_coef > MAX_CORRECTED or n_estimated(fit) * fit.design.n_coef**2 > 3e8:
        return f"it needs dense matrices of the {fit.design.n_coef:,} coefficients"
    return None


def parameter_covariance(fit: Fit, prior: float = 0.0) -> np.ndarray:
    """The inverse Hessian of the criterion, in the order of `OuterHessian`.

    A flat direction gets no variance.
    """
    outer_hessian = fit.outer_hessian()
    if not outer_hessian.exact:
        warn("With so many smoothing parameters, their uncertainty is measured at fixed weights.")
    values, vectors = np.linalg.eigh(outer_hessian.hessian)
    variances = 1 / (np.maximum(values, 0) + prior) if prior else (values > FLAT) / np.maximum(values, FLAT)
    return (vectors * variances) @ vectors.T


def corrected_covariance(fit: Fit) -> np.ndarray:
    """Wood, Pya and Saefken (2016, JASA 111, equation 7), in the internal coefficients."""
    if _has_variances(fit) and (reason := obstacle(fit)):
        raise InputError(f"The correction for smoothing parameter uncertainty is not available: {reason}.")
    V = fit.covariance(slice(0, fit.design.n_coef))
    if not _has_variances(fit):
        return V
    if fit.counts_theta:  # the correction has that too
        V = fit.scale * fit.posterior.inverse_block(slice(0, len(V)), len(V))
    if fit.cache.correction is None:
        slopes = fit.outer_hessian().slopes
        fit.cache.correction = slopes @ parameter_covariance(fit) @ slopes.T + fit.scale * _second_order(fit)
    return V + fit.cache.correction


def _second_order(fit: Fit) -> np.ndarray:
    """With `H^-1 = A A'` and A upper triangular, `dA = -A U`, where U is the upper half of `A' dS A`."""
    penalties, m = fit.design.penalties, n_estimated(fit)
    A = rq(fit.posterior.draw(np.eye(penalties.n_coef)), mode="r")
    working = A / fit.design.coefficient_jacobian(fit.estimate.coefficients)[:, None]
    place = np.cumsum(np.isnan(penalties.fixed)) - 1
    changes, size = fit.outer_hessian().changes, len(fit.outer_hessian().hessian)
    used = [j for j in range(size) if j < m or any(own[j].any() for own in changes)]
    halves = np.zeros((len(used), *A.shape))
    for (term, own), of_term in zip(grouped(fit.design), changes):
        inverse, by_level = np.linalg.pinv(term.factor), A[own].reshape(len(term.cells), term.tied, -1)
        for half, change in zip(halves, inverse @ of_term[used] @ inverse.T):
            change = -A[own].T @ (change @ by_level).reshape(A[own].shape) if change.any() else 0 * A
            half += np.triu(change) - np.diag(change.diagonal()) / 2
    for j, weight, (penalty, own) in zip(penalties.parameters, fit.weights, penalties.members):
        if np.isnan(penalties.fixed[j]):
            change = weight * working[own].T @ penalty.product(working[own])
            halves[place[j]] += np.triu(change) - np.diag(change.diagonal()) / 2
    total = np.zeros(A.shape)
    prior = PRIOR_PRECISION if fit.family.n_predictors == 1 and fit.family.independent_rows else 0.02
    for column in np.linalg.cholesky(parameter_covariance(fit, prior)[np.ix_(used, used)]).T:
        mixed = np.tensordot(column, halves, 1)
        total += mixed @ mixed.T
    return A @ total @ A.T


def corrected_edf(fit: Fit) -> float:
    """The degrees of freedom of AIC: `trace(Vc X'WX) / scale`, but no more than the reference df."""
    if not _has_variances(fit) or not fit.settings.criterion.marginal:
        return fit.edf_total
    if reason := obstacle(fit):
        warn(f"These degrees of freedom are not corrected for smoothing parameter uncertainty: {reason}.")
        return fit.edf_total
    corrected = float((corrected_covariance(fit) * to_dense(fit.estimate.gram)).sum() / fit.scale)
    return min(corrected, fit.reference_df(slice(0, fit.design.n_coef)))
