"""Derivatives worked out by hand, for the much-used families with their usual links.

Any other link, a row of weight zero, and everything on a device are derived from `loss`. The tests hold
each closed form to JAX's derivatives of that.
"""

from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from gam_core import Array, Derivatives, Family, Observations
from gam_core.arrays import is_numpy


class ClosedForm(Family):
    """`usual_link` is the name of the first link, for which the two abstract methods hold."""

    usual_link: ClassVar[str]

    @abstractmethod
    def second_order(self, obs: Observations, eta: np.ndarray, theta: np.ndarray) -> Derivatives:
        """`derivatives`, as if theta were estimated."""

    @abstractmethod
    def third_order(
        self, obs: Observations, eta: np.ndarray, theta: np.ndarray, leverage: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """`curvature_gradient` of the observed weights, likewise. `leverage` includes the prior weights."""

    def derivatives(self, obs: Observations, eta: Array, theta: Array) -> Derivatives:
        if not self._applies(obs, eta):
            return super().derivatives(obs, eta, theta)
        with np.errstate(all="ignore"):
            rows = self.second_order(obs, eta, theta)
        return rows if self.n_theta else Derivatives(*rows[:3])

    def curvature_gradient(
        self, obs: Observations, eta: Array, theta: Array, leverage: Array, expected: bool = False
    ) -> tuple[Array, Array]:
        if (expected and self.fisher_differs) or not self._applies(obs, eta):
            return super().curvature_gradient(obs, eta, theta, leverage, expected)
        with np.errstate(all="ignore"):
            in_eta, in_theta = self.third_order(obs, eta, theta, leverage * obs.weights)
        return in_eta, in_theta[: self.n_theta]

    def _applies(self, obs: Observations, eta: Array) -> bool:
        """A stranger's subclass may have another likelihood."""
        ours = type(self).__module__.startswith("gam_families.") and self.links[0].name == self.usual_link
        return ours and is_numpy(eta, obs.weights) and bool(obs.weights.all())


def one_predictor(
    weights: np.ndarray,
    in_eta: Sequence[np.ndarray],
    cross: Sequence[np.ndarray] | np.ndarray,
    theta_gradient: object,
    theta_hessian: object,
) -> Derivatives:
    """`in_eta` is each row's loss and its first two derivatives. Those in theta alone are already summed."""
    loss, gradient, hessian = in_eta
    return Derivatives(
        weights.dot(loss),
        (weights * gradient)[None],
        (weights * hessian)[None, None],
        np.array(theta_gradient, ndmin=1),
        np.array(theta_hessian, ndmin=2),
        (weights * np.asarray(cross))[:, None],
    )


class Pair(NamedTuple):
    """A loss l, and its derivatives in the first of two predictors (a) and in a parameter s."""

    l: np.ndarray  # noqa: E741
    a: np.ndarray
    s: np.ndarray
    aa: np.ndarray
    a_s: np.ndarray
    ss: np.ndarray

    def derivatives(self, weights: np.ndarray, link: Sequence[np.ndarray]) -> Derivatives:
        """`link` has the derivatives of s in the second predictor, from the first on."""
        across = self.a_s * link[0]
        hessian = np.array([[self.aa, across], [across, self.ss * link[0] ** 2 + self.s * link[1]]])
        return Derivatives(
            weights.dot(self.l), weights * np.array([self.a, self.s * link[0]]), weights * hessian
        )

    def curvature_gradient(
        self, third: Sequence[np.ndarray | float], link: Sequence[np.ndarray], h: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """`third` has the derivatives in aaa, aas, ass and sss."""
        (aaa, aas, ass, sss), (k, k2, k3), across = third, link, h[0, 1] + h[1, 0]
        aab, abb = aas * k, ass * k * k + self.a_s * k2
        bbb = k * (sss * k * k + 3 * self.ss * k2) + self.s * k3
        in_eta = h[0, 0] * aaa + across * aab + h[1, 1] * abb, h[0, 0] * aab + across * abb + h[1, 1] * bbb
        return np.array(in_eta), np.zeros(0)
