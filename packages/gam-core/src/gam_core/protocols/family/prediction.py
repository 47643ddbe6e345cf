"""Optional: the response scale."""

import numpy as np

from gam_core.arrays import Array
from gam_core.errors import InputError
from gam_core.observations import Observations
from gam_core.protocols.family.fitting import Fitting


class Prediction(Fitting):
    """These serve fitted models. They are given NumPy arrays and return them."""

    def mean(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """The expected response, shaped like `y`. The default is the inverse of the first link."""
        return np.asarray(self.links[0].inverse(eta[0]))

    def predict(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """Predictions on the response scale: (n,), or (n, J) for several parameters or classes.

        The default is the `mean` if there is one predictor, and otherwise the inverse of each link.
        """
        if self.n_predictors == 1:
            return np.asarray(self.mean(eta, theta))
        columns = [np.asarray(link.inverse(row)) for link, row in zip(self.links, eta)]
        return columns[0] if len(columns) == 1 else np.stack(columns, axis=1)

    def predict_jacobian(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """The (J, K, n) derivative of `predict` in `eta`, for standard errors."""
        if self.n_predictors == 1 and self.defines("mean"):
            step = 1e-5 * np.maximum(np.abs(eta), 1e-3)
            return ((self.predict(eta + step, theta) - self.predict(eta - step, theta)) / (2 * step))[None]
        jacobian = np.zeros((len(self.links), *eta.shape))
        for k, link in enumerate(self.links):
            jacobian[k, k] = link.inverse_derivatives(eta[k], 1)[1]
        return jacobian

    def variance(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """The variance of the response at weight and scale 1."""
        raise InputError(f"The {self.name} family defines no variance, so it has no Pearson residuals.")

    def variance_slope(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray | None:
        """dV/dmu, if the scale is reported by Fletcher's estimator; None for the criterion's own scale."""
        return None

    def cdf(self, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float) -> tuple[Array, Array]:
        """P(Y < y) and P(Y <= y) for each row."""
        raise InputError(f"The {self.name} family defines no distribution function.")
