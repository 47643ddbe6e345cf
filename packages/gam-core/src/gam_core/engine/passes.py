"""The engine's view of the data: named passes over a path, and the local models that they return."""

import math
from typing import NamedTuple, cast

import numpy as np

from gam_core.arrays import Symmetric
from gam_core.engine import kernels
from gam_core.engine.estimate import Totals
from gam_core.engine.shared_terms import with_shared_terms
from gam_core.problem import Problem
from gam_core.protocols.path import Kernel, Sums, Totalling


class Expansion(NamedTuple):
    """The second-order expansion of the loss about (b, theta), from one pass over the rows.

    `gradient` and `gram = X'WX` are its first and second derivatives in b, where W has the working weights.
    `cross` has the mixed derivatives in b and theta.

    `criterion_loss` is what the criterion counts as the loss there: the loss itself, or for fREML half the
    residual sum of squares of the working linear model.
    """

    b: np.ndarray
    theta: np.ndarray
    criterion_loss: float
    loss: float
    gradient: np.ndarray
    gram: Symmetric
    theta_gradient: np.ndarray
    theta_hessian: np.ndarray
    cross: np.ndarray  # (p, T)
    linear: "Expansion | None" = None  # if b holds logarithms or theta some coefficients: the plain expansion

    @property
    def valid(self) -> bool:
        in_theta = self.cross.sum() if len(self.theta) else 0.0
        return math.isfinite(self.loss + (self.gradient + self.gram.diagonal()).sum() + in_theta)


class Taylor(NamedTuple):
    """A function's value, gradient and Hessian at `centre`."""

    centre: np.ndarray
    value: float
    gradient: np.ndarray
    hessian: np.ndarray

    def at(self, point: np.ndarray) -> "Taylor":
        step = point - self.centre
        gradient = self.gradient + self.hessian.dot(step)
        return Taylor(
            point, self.value + float(step.dot(self.gradient + gradient)) / 2, gradient, self.hessian
        )


class WeightDerivative(NamedTuple):
    """The gradient of `trace(M X'WX)` in b and in theta, for a fixed M: how the working weights move it."""

    b: np.ndarray
    theta: np.ndarray


class Passes:
    """Runs kernels on a path. With `scoring`, expansions use Fisher's weights, as fREML does."""

    n_outer_fixed = 0
    """How many fixed effects stand at the end of theta, as `outer_fixed_effects` puts them there."""

    def __init__(self, problem: Problem, path: Totalling, scoring: bool = False) -> None:
        self.problem, self.family, self.path, self.design = problem, problem.family, path, problem.design
        self.scoring = scoring and not self.family.quadratic and self.family.independent_rows
        self.constant_gram: Symmetric | None = None

    def total(self, kernel: Kernel, *arguments: object) -> Sums:
        return self.path.total(with_shared_terms(kernel, self.design), *arguments)

    def estimated(self, coefficients: np.ndarray) -> np.ndarray:
        """A model's coefficients as the engine has them: less any that are known."""
        return coefficients if self.design.known is None else coefficients - self.design.known

    def whole(self, b: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The two, with any fixed effects that stand in theta moved back to b."""
        return b, theta

    def expansion(self, b: np.ndarray, theta: np.ndarray) -> Expansion:
        parts: Sums
        if self.constant_gram is not None:
            parts = self.total(kernels.score, b, theta) + cast(Sums, (self.constant_gram,))
        elif self.scoring:
            parts = self.total(kernels.scoring_expansion, b, theta)
        else:
            kernel: Kernel = kernels.expansion if self.family.independent_rows else kernels.coupled_expansion
            parts = self.total(kernel, b, theta)
        criterion_loss, loss, gradient, gram, *in_theta = parts if self.scoring else (parts[0], *parts)
        in_theta = in_theta or [np.zeros(0), np.zeros((0, 0)), np.zeros((len(b), 0))]
        return Expansion(b, theta, float(criterion_loss), float(loss), gradient, gram, *in_theta)

    def loss(self, b: np.ndarray, theta: np.ndarray) -> float:
        return float(self.total(kernels.loss, b, theta)[0])

    def expected_gram(self, expansion: Expansion) -> Symmetric:
        """`X'WX` with the weights that define EDF."""
        if self.scoring or not self.family.fisher_differs:
            return expansion.gram
        return self.total(kernels.expected_gram, expansion.b, expansion.theta)[0]

    def weight_derivative(
        self, expansion: Expansion, M: Symmetric, expected: bool = False
    ) -> WeightDerivative:
        kernel: Kernel = kernels.expected_weight_derivative if expected else kernels.weight_derivative
        if not self.family.independent_rows:
            kernel = kernels.coupled_weight_derivative
        return WeightDerivative(*self.total(kernel, expansion.b, expansion.theta, M))

    def pearson_excess(self, expansion: Expansion) -> Sums:
        """For a quadratic loss there is none."""
        if self.family.quadratic:
            return 0.0, np.zeros(len(expansion.b))
        return self.total(kernels.pearson_excess, expansion.b, expansion.theta)

    def totals(self, b: np.ndarray, theta: np.ndarray, for_scale: bool) -> Totals:
        n, deviance, pearson, skew, edge, log_weights = self.total(kernels.totals, b, theta, for_scale)
        return Totals(int(n), float(deviance), float(pearson), float(skew), int(edge), float(log_weights))

    def normalizer(self, theta: np.ndarray, log_scale: float) -> Taylor:
        value, gradient, hessian = self.total(kernels.normalizer, theta, np.float64(log_scale))
        return Taylor(np.append(theta, log_scale), float(value), gradient, hessian)
