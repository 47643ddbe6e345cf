"""Optional: closed forms for what the engine would otherwise derive from `log_likelihood`.

The engine sees a log-likelihood in two parts:

    log-likelihood = -sum(loss(eta, theta)) / scale + normalizer(theta, scale)
"""

import numpy as np

from gam_core.arrays import Array, Number
from gam_core.derivatives import derive
from gam_core.observations import Derivatives, Observations
from gam_core.protocols.family.response import Response


class Fitting(Response):
    """These are traced, so they must not branch on values."""

    def loss(self, obs: Observations, eta: Array, theta: Array) -> Array:
        """Each row's weighted share of the loss. It is not finite where `eta` is invalid."""
        return -obs.weights * self.log_likelihood(obs.y, eta, theta)

    def total_loss(self, obs: Observations, eta: Array, theta: Array) -> float:
        """The sum of `loss`. Unlike `loss`, this and the methods below also accept NumPy arrays."""
        return derive("total_loss", self, obs, eta, theta)

    def derivatives(self, obs: Observations, eta: Array, theta: Array) -> Derivatives:
        """The loss with its first and second derivatives."""
        return Derivatives(*derive("derivatives", self, obs, eta, theta))

    def curvature_gradient(
        self, obs: Observations, eta: Array, theta: Array, leverage: Array, expected: bool = False
    ) -> tuple[Array, Array]:
        """The gradient of `sum(leverage * W)` in `eta` (K, n) and in `theta` (T,), at fixed `leverage`.

        W is the (K, K, n) Hessian of the loss, or its expectation.
        """
        return derive("curvature_gradient", self, obs, eta, theta, leverage, expected)

    def expected_information(self, obs: Observations, eta: Array, theta: Array) -> Array:
        """The (K, K, n) weights for EDF, leverage and `Vp`. Override it together with `fisher_differs`."""
        return self.derivatives(obs, eta, theta).hessian

    def normalizer(self, obs: Observations, theta: Array, log_scale: Number) -> Array:
        """Each row's share of the part of the log-likelihood that does not depend on `eta`."""
        return 0.0 * obs.weights

    def normalizer_derivatives(
        self, obs: Observations, theta: Array, log_scale: Number
    ) -> tuple[float, Array, Array]:
        """The summed `normalizer`, with its gradient and Hessian in the T + 1 values (theta, log scale)."""
        if not self.defines("normalizer"):
            return 0.0, np.zeros(self.n_theta + 1), np.zeros((self.n_theta + 1, self.n_theta + 1))
        return derive("normalizer_derivatives", self, obs, theta, log_scale)
