"""The engine's view of the data: named passes over a path, and the local models that they return."""

import math
from typing import NamedTuple, cast

import numpy as np

from gam_core.arrays import Symmetric
from gam_core.engine import kernels
from gam_core.engine.adjusted import adjusted
from gam_core.engine.estimate import Totals
from gam_core.problem import Problem
from gam_core.protocols.path import Kernel, Sums, Totalling


class Sweep(NamedTuple):
    """The second-order expansion of the loss about (b, theta).

    `misfit` is what the criterion counts as the loss there: the loss itself, or for fREML half the
    residual sum of squares of the working linear model.
    """

    b: np.ndarray
    theta: np.ndarray
    misfit: float
    loss: float
    gradient: np.ndarray
    gram: Symmetric
    theta_gradient: np.ndarray
    theta_hessian: np.ndarray
    cross: np.ndarray  # (p, T)
    linear: "Sweep | None" = None  # if b holds logarithms or theta some coefficients: the plain sweep

    @property
    def valid(self) -> bool:
        in_theta = self.cross.sum() if len(self.theta) else 0.0
        return math.isfinite(self.loss + (self.gradient + self.gram.diagonal()).sum() + in_theta)


class Expansion(NamedTuple):
    """A function's value, gradient and Hessian at `centre`."""

    centre: np.ndarray
    value: float
    gradient: np.ndarray
    hessian: np.ndarray

    def at(self, point: np.ndarray) -> "Expansion":
        step = point - self.centre
        gradient = self.gradient + self.hessian.dot(step)
        return Expansion(
            point, self.value + float(step.dot(self.gradient + gradient)) / 2, gradient, self.hessian
        )


class Drift(NamedTuple):
    """The gradient of a trace of `X'WX` through the weights, in b and in theta."""

    b: np.ndarray
    theta: np.ndarray


class Passes:
    """Runs kernels on a path. With `scoring`, sweeps use Fisher's weights, as fREML does."""

    n_held = 0
    """How many coefficients stand at the end of theta."""

    def __init__(self, problem: Problem, path: Totalling, scoring: bool = False) -> None:
        self.problem, self.family, self.path, self.design = problem, problem.family, path, problem.design
        self.scoring = scoring and not self.family.quadratic and self.family.independent_rows
        self.constant_gram: Symmetric | None = None

    def total(self, kernel: Kernel, *arguments: object) -> Sums:
        return self.path.total(adjusted(kernel, self.design), *arguments)

    def estimated(self, coefficients: np.ndarray) -> np.ndarray:
        """A model's coefficients as the engine has them: less any that are known."""
        return coefficients if self.design.known is None else coefficients - self.design.known

    def whole(self, b: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With any held coefficients moved from theta to b."""
        return b, theta

    def sweep(self, b: np.ndarray, theta: np.ndarray) -> Sweep:
        parts: Sums
        if self.constant_gram is not None:
            parts = self.total(kernels.score, b, theta) + cast(Sums, (self.constant_gram,))
        elif self.scoring:
            parts = self.total(kernels.scoring_sweep, b, theta)
        else:
            kernel: Kernel = kernels.sweep if self.family.independent_rows else kernels.coupled_sweep
            parts = self.total(kernel, b, theta)
        misfit, loss, gradient, gram, *in_theta = parts if self.scoring else (parts[0], *parts)
        in_theta = in_theta or [np.zeros(0), np.zeros((0, 0)), np.zeros((len(b), 0))]
        return Sweep(b, theta, float(misfit), float(loss), gradient, gram, *in_theta)

    def loss(self, b: np.ndarray, theta: np.ndarray) -> float:
        return float(self.total(kernels.loss, b, theta)[0])

    def expected_gram(self, sweep: Sweep) -> Symmetric:
        """`X'WX` with the weights that define EDF."""
        if self.scoring or not self.family.fisher_differs:
            return sweep.gram
        return self.total(kernels.expected_gram, sweep.b, sweep.theta)[0]

    def drift(self, sweep: Sweep, M: Symmetric, expected: bool = False) -> Drift:
        kernel: Kernel = kernels.expected_drift if expected else kernels.drift
        if not self.family.independent_rows:
            kernel = kernels.coupled_drift
        return Drift(*self.total(kernel, sweep.b, sweep.theta, M))

    def pearson_excess(self, sweep: Sweep) -> Sums:
        """For a quadratic loss there is none."""
        if self.family.quadratic:
            return 0.0, np.zeros(len(sweep.b))
        return self.total(kernels.pearson_excess, sweep.b, sweep.theta)

    def totals(self, b: np.ndarray, theta: np.ndarray, for_scale: bool) -> Totals:
        n, deviance, pearson, skew, edge, log_weights = self.total(kernels.totals, b, theta, for_scale)
        return Totals(int(n), float(deviance), float(pearson), float(skew), int(edge), float(log_weights))

    def normalizer(self, theta: np.ndarray, log_scale: float) -> Expansion:
        value, gradient, hessian = self.total(kernels.normalizer, theta, np.float64(log_scale))
        return Expansion(np.append(theta, log_scale), float(value), gradient, hessian)
