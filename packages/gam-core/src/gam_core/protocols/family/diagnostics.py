"""Optional: deviance, residuals and other measures of fit."""

import numpy as np

from gam_core.derivatives import derive
from gam_core.errors import InputError
from gam_core.observations import Observations, Start
from gam_core.protocols.family.prediction import Prediction

MAX_STEPS = 150
SETTLED = 1e-13


class Diagnostics(Prediction):
    """These serve fitted models. They are given NumPy arrays and return them."""

    def log_density(self, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float) -> np.ndarray:
        """Each row's weighted log-likelihood, constants included, as AIC counts it."""
        return derive("log_density", self, obs, eta, theta, scale)

    def likelihood_scale(self, deviance: float, n: int) -> float | None:
        """The scale at which to report the log-likelihood, if not the one that the criterion estimated."""
        return None

    def deviance(self, obs: Observations, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """Each row's weighted deviance at scale 1.

        With one predictor, the default finds each row's highest likelihood. With several it is minus twice
        the log-likelihood.
        """
        if self.n_predictors == 1:
            return self.deviance_by_search(obs, eta, theta)
        return -2 * self.log_density(obs, eta, theta, 1.0)

    def deviance_by_search(self, obs: Observations, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """From each row's highest likelihood over the first predictor. Equal counts share one search."""
        if self.discrete and len(eta) == 1 and obs.y.ndim == 1 and (obs.extra is None or self.has_trials):
            units = obs.own if self.has_trials else np.ones(len(obs.y))
            _, first, rows = np.unique(obs.y + 1j * units, return_index=True, return_inverse=True)
            distinct = obs.take(first)._replace(weights=units[first])
            best = saturated_log_density(self, distinct, eta[:, first], theta)[rows]
            best = best * obs.weights / np.where(units > 0, units, 1.0)
        else:
            best = saturated_log_density(self, obs, eta, theta)
        return 2 * (best - self.log_density(obs, eta, theta, 1.0))

    def null_eta(self, obs: Observations, eta: np.ndarray, start: Start) -> np.ndarray | None:
        """With several predictors: `eta` under the null model, or None if there is no null deviance."""
        return None

    def residuals(self, obs: Observations, eta: np.ndarray, theta: np.ndarray, kind: str) -> np.ndarray:
        """Residuals of one `kind`: `response`, `pearson`, `working` or `deviance`."""
        raw = obs.y - self.mean(eta, theta)
        if kind == "response":
            return raw
        if kind == "pearson":
            with np.errstate(divide="ignore"):
                return raw / np.sqrt(self.row_variance(obs, eta, theta))
        if kind == "working":
            if self.wraps and self.n_predictors > 1:
                raise InputError(
                    f"The {self.name} family has several predictors, and so no working residuals."
                )
            return raw / self.links[0].inverse_derivatives(eta[0], 1)[1]
        if self.n_predictors > 1 and not self.defines("deviance"):
            raise InputError(f"The {self.name} family defines no deviance residuals. Try kind='response'.")
        return np.sign(raw) * np.sqrt(np.maximum(self.deviance(obs, eta, theta), 0))

    def limit_reached(self, obs: Observations, eta: np.ndarray, theta: np.ndarray) -> str | None:
        """If a parameter has run to a limit at these fitted rows: a warning that names the simpler model."""
        return None

    def at_boundary(self, obs: Observations, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """Which rows are fitted at the very edge of the support, the mark of separation."""
        return np.zeros(eta.shape[1], dtype=bool)


def saturated_log_density(
    family: Diagnostics, obs: Observations, eta: np.ndarray, theta: np.ndarray
) -> np.ndarray:
    """Each row's highest likelihood, by Newton's method from `eta`. It is NaN where there is no bound."""
    eta, best = np.array(eta), np.array(family.log_density(obs, eta, theta, 1.0))
    reach, active = 1 + np.abs(eta[0]), np.flatnonzero(obs.weights > 0)
    for _ in range(MAX_STEPS):
        if not len(active):
            break
        part, here = obs.take(active), eta[:, active]
        rows = family.derivatives(part, here, theta)
        slope, curvature = np.asarray(rows.gradient[0]), np.asarray(rows.hessian[0, 0])
        step = np.clip(-slope / np.maximum(np.abs(curvature), 1e-300), -reach[active], reach[active])
        here[0] += step
        values = family.log_density(part, here, theta, 1.0)
        better = values > best[active]
        eta[0, active[better]], best[active[better]] = here[0, better], values[better]
        reach[active] = np.where(better, 2 * reach[active], np.abs(step) / 4)
        active = active[np.abs(slope * step) > SETTLED * (part.weights + np.abs(best[active]))]
    best[active] = np.nan
    return best
