"""The variances of rows of the linear predictor."""

from collections.abc import Callable

import numpy as np

from gam_core.arrays import Matrix, to_dense
from jaxgam.fitted.fit import Fit
from jaxgam.inference.uncertainty.covariance import corrected_covariance

Covariance = Callable[[Matrix, Matrix], np.ndarray]
"""The diagonal of `left V right'`."""


def row_covariance(fit: Fit, unconditional: bool = False) -> Covariance:
    """By the Bayesian covariance, or by the one corrected for the uncertainty of the smoothing parameters."""
    if not unconditional:
        posterior, scale = fit.spread, fit.scale
        return lambda left, right: scale * posterior.row_variances(left, right)
    V = corrected_covariance(fit)
    return lambda left, right: np.einsum("ij,ij->i", left @ V, to_dense(right))
