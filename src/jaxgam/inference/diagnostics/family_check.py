"""Whether a family that gives no mean of its own has the inverse of its link for one."""

import numpy as np

from gam_core import InputError, Observations, warn
from jaxgam.fitted.fit import Fit

DRAWS = 20_000
ROWS = 5
LIMIT = 5.0
"""In standard errors of the draws' mean."""


def has_mean(fit: Fit) -> bool:
    """By draws at a few fitted rows. It warns if not."""
    family = fit.family
    if family.link_gives_mean or family.defines("mean") or not family.independent_rows:
        return True
    sample = fit.rows.sample()
    block = sample.take(np.linspace(0, sample.n - 1, ROWS).astype(int))
    eta = np.repeat(fit.eta(block.frame, block.n) + block.obs.offset, DRAWS, axis=1)
    ones = np.ones(eta.shape[1])
    try:
        draws = family.draw(
            np.random.default_rng(0),
            Observations.unobserved(ones, eta, ones),
            eta,
            fit.estimate.theta,
            fit.scale,
        )
    except InputError:
        return True
    errors = (np.reshape(draws, (len(ones), -1))[:, 0] - family.mean(eta, fit.estimate.theta)).reshape(
        ROWS, -1
    )
    if (np.abs(errors.mean(axis=1)) <= LIMIT * errors.std(axis=1) / np.sqrt(DRAWS)).all():
        return True
    warn(
        f"The {family.name} family predicts the inverse of its link, which is not the mean of its draws. "
        "Intervals and response residuals refer to it too, and there is no R-squared. "
        "Give the family a `mean`."
    )
    return False
