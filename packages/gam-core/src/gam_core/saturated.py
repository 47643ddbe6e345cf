"""The highest likelihood that each row could have, for a family that has no formula for it."""

from typing import Any

import numpy as np

MAX_STEPS = 150
SETTLED = 1e-13


def saturated_log_density(family: Any, obs: Any, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """By Newton's method in each row's own predictor, from `eta`. It is NaN where there is no bound."""
    eta, best = np.array(eta), np.array(family.log_density(obs, eta, theta, 1.0))
    reach, active = 1 + np.abs(eta[0]), np.flatnonzero(obs.weights > 0)
    for _ in range(MAX_STEPS):
        if not len(active):
            break
        part, here = obs.take(active), eta[:, active]
        rows = family.derivatives(part, here, theta)
        slope, bend = np.asarray(rows.gradient[0]), np.asarray(rows.hessian[0, 0])
        step = np.clip(-slope / np.maximum(np.abs(bend), 1e-300), -reach[active], reach[active])
        values = family.log_density(part, here + step, theta, 1.0)
        better = values > best[active]
        eta[0, active[better]], best[active[better]] = (here[0] + step)[better], values[better]
        reach[active] = np.where(better, 2 * reach[active], np.abs(step) / 4)
        active = active[np.abs(slope * step) > SETTLED * (part.weights + np.abs(best[active]))]
    best[active] = np.nan
    return best
