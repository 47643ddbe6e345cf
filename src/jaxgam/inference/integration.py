"""The response, and its slope, averaged over normal noise in the predictors."""

from itertools import product

import numpy as np

from gam_core import InputError
from jaxgam.fitted.fit import Fit

NODES = (1, 161, 49, 25)
"""Of the trapezoidal rule, by the number of predictors that vary. Its error falls exponentially."""
REACH = 9.0


def response(fit: Fit, eta: np.ndarray, variances: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The (J, n) predictions, and their (J, K, n) derivative in the predictors."""
    family, theta = fit.family, fit.estimate.theta
    if not family.independent_rows:
        raise InputError(f"The {family.name} family has no mean response. Use the link scale, or survival().")
    sd = np.zeros(eta.shape) if variances is None else np.sqrt(variances)
    varies = np.flatnonzero((sd > 0).any(axis=1))
    if len(varies) >= len(NODES):
        raise InputError(f"varying='integrate' takes random effects in up to {len(NODES) - 1} predictors.")
    for link in (family.links[k] for k in varies):
        if not np.isfinite(link.inverse(np.array([-1.0, 0.0, 1.0]))).all():
            raise InputError(
                f"Through the {link.name} link, the mean over normal random effects does not exist."
            )
    values, slopes, total = 0.0 * eta[0], 0.0 * eta, 0.0
    for node in product(np.linspace(-REACH, REACH, NODES[len(varies)]), repeat=len(varies)):
        moved, weight = eta.copy(), float(np.exp(-np.square(node).sum() / 2))
        moved[varies] += sd[varies] * np.array(node)[:, None]
        values = values + weight * np.reshape(family.predict(moved, theta), (eta.shape[1], -1)).T
        slopes, total = slopes + weight * family.predict_jacobian(moved, theta), total + weight
    return values / total, slopes / total
