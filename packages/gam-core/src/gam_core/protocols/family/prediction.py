"""Optional: the response scale."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gam_core.arrays import Array, namespace
from gam_core.errors import InputError
from gam_core.observations import Observations
from gam_core.protocols.family.fitting import Fitting
from gam_core.protocols.link import Link


class Part(NamedTuple):
    """Something that a family predicts beside its mean: `value(eta[rows], theta)`.

    `link` is the link of the one row, if the value is its inverse. Unless it is `linked`, no formula is its
    own.
    """

    rows: tuple[int, ...]
    value: Callable[[np.ndarray, np.ndarray], np.ndarray]
    link: Link | None = None
    linked: bool = True

    @classmethod
    def through(cls, link: Link, row: int) -> "Part":
        return cls((row,), lambda eta, _: namespace(eta).asarray(link.inverse(eta[0])), link)


class Prediction(Fitting):
    """These serve fitted models. They are given NumPy arrays and return them."""

    def mean(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """The expected response, shaped like `y`. The default is the inverse of the first link."""
        return namespace(eta).asarray(self.links[0].inverse(eta[0]))

    def predict(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """Predictions on the response scale: (n,), or (n, J) for several parameters or classes.

        The default is the `mean` if there is one predictor, and otherwise the inverse of each link.
        """
        if self.n_predictors == 1:
            return namespace(eta).asarray(self.mean(eta, theta))
        columns = [namespace(eta).asarray(link.inverse(row)) for link, row in zip(self.links, eta)]
        return columns[0] if len(columns) == 1 else np.stack(columns, axis=1)

    def predict_jacobian(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """The (J, K, n) derivative of `predict` in `eta`, for standard errors."""
        if self.n_predictors == 1 and self.defines("mean"):
            return self.differenced_jacobian(eta, theta)
        jacobian = np.zeros((len(self.links), *eta.shape))
        for k, link in enumerate(self.links):
            jacobian[k, k] = link.inverse_derivatives(eta[k], 1)[1]
        return jacobian

    def differenced_jacobian(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """The same by central differences, if `predict` has one column."""
        sizes = 1e-5 * np.maximum(np.abs(eta), 1e-3)
        steps = np.eye(len(eta))[:, :, None] * sizes
        return np.array([[self.predict(eta + h, theta) - self.predict(eta - h, theta) for h in steps]]) / (
            2 * sizes
        )

    def part(self, name: str) -> Part:
        """glmmTMB's `conditional` mean, which leaves out extra zeros; their probability `zprob`; or
        `disp`."""
        if not self.independent_rows or self.classes or (self.n_predictors > 1 and not self.wraps):
            raise InputError(f"The {self.name} family has no part called {name!r}. Predict the response.")
        if name == "conditional":
            inverse = self.link_gives_mean and not self.defines("mean")
            return Part(tuple(range(self.n_predictors)), self.mean, self.links[0] if inverse else None)
        if name == "zprob":
            return Part((0,), lambda eta, _: 0.0 * eta[0], linked=False)
        if (rule := self.dispersion_parameter) is None or rule.position is None:
            found = "one scale for all rows, which is scale_" if rule else "no dispersion to predict"
            raise InputError(f"Without a dispformula, this {self.name} model has {found}.")
        power = rule.reported / rule.power
        return Part(
            (0,), lambda eta, theta: np.exp(power * theta[rule.position]) + 0.0 * eta[0], linked=False
        )

    def row_variance(self, obs: Observations, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """That of each row's response, at its own weight and trials, and at scale 1."""
        return self.variance(eta, theta) / obs.weights

    def variance(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """The variance of the response at weight and scale 1."""
        raise InputError(
            f"The {self.name} family defines no `variance`, which Pearson residuals and tests of dispersion "
            "need."
        )

    def variance_slope(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray | None:
        """dV/dmu, if the scale is reported by Fletcher's estimator; None for the criterion's own scale."""
        return None

    def cdf(self, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float) -> tuple[Array, Array]:
        """P(Y < y) and P(Y <= y) for each row."""
        raise InputError(f"The {self.name} family defines no distribution function.")
