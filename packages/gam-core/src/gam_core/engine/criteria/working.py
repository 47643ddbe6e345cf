"""What the smoothness criteria share: a working model of the fit, and its derivatives in x.

A working model takes the loss to be its quadratic `Expansion` about some (b0, theta0), as one step of PIRLS
does. The coefficients at any x then follow from one p-by-p solve, with no pass over the rows. The working
weights are held fixed, but a `WeightDerivative` restores their first-order effect. So the gradient is exact
where b0 is the converged fit at x. For a quadratic loss, such as the Gaussian's, everything is exact.
"""

from abc import ABC, abstractmethod

import numpy as np

from gam_core.arrays import diagonal_of
from gam_core.covariances.chain import whitened
from gam_core.engine.context import Context
from gam_core.engine.estimate import Estimate
from gam_core.engine.passes import Expansion, WeightDerivative
from gam_core.engine.penalty import Spherical
from gam_core.lazy import cached_property
from gam_core.protocols.solver import Factorization


class WorkingPoint(ABC):
    """A criterion at x, in units of log-likelihood. Derivatives are computed when they are read."""

    def __init__(self, working: "WorkingModel", x: np.ndarray, factor: Factorization | None = None) -> None:
        context, expansion = working.context, working.expansion
        self.working, self.context, self.x = working, context, x
        self.penalty = context.penalty(x)
        self.weights, self.n_log_sp = self.penalty.weights, context.n_free
        self.factor = factor or self.penalty.factorize(expansion.gram, working.on_range_space)
        self.theta_step = x[context.theta] - expansion.theta
        gradient = (
            expansion.gradient + expansion.cross.dot(self.theta_step)
            if len(expansion.theta)
            else expansion.gradient
        )
        downhill = -gradient - working.penalty_gradients.dot(self.weights)
        if isinstance(self.factor, Spherical):
            # The expansion's random effects may be far out under this covariance, so these start from zero.
            move = self.factor.inner.solve(self.factor.T.T @ (downhill - working.to_origin))
            self.spherical = whitened(self.factor.chains, working.origin + move)
            self.b = self.factor.T @ (working.origin + move)
            self.step = self.b - expansion.b
        else:
            self.step = self.factor.solve(downhill)
            self.spherical = self.b = expansion.b + self.step
        self.products = context.penalties.products(self.spherical, self.weights)
        self.quadratics = self.spherical.dot(self.products)
        change = float(self.step.dot(gradient)) + float(self.step.dot(expansion.gram @ self.step)) / 2
        if len(expansion.theta):
            change += float(
                self.theta_step.dot(
                    expansion.theta_gradient + expansion.theta_hessian.dot(self.theta_step) / 2
                )
            )
        self.loss = expansion.criterion_loss + context.floor + change

    @property
    def decrement(self) -> float:
        """The squared length, in standard errors, of the step from the expansion to `b`."""
        expansion = self.working.expansion
        size = float(self.step.dot(expansion.gram @ self.step)) + 2 * self.penalty.value(self.step)
        return size / self.context.rough_scale(expansion.criterion_loss)

    @property
    def scale(self) -> float:
        """The criterion's own estimate, where it has one."""
        return float(np.exp(self.context.log_scale(self.x)))

    @property
    def pearson(self) -> float:
        """Pearson's statistic. Its excess over the deviance is taken to be linear in b."""
        excess, slope = self.working.pearson_excess
        return float(2 * max(self.loss, self.context.floor) + excess + slope @ self.step)

    @cached_property
    def score_derivatives(self) -> np.ndarray:
        """The derivative of the penalized score in the log weights, theta, and any covariance parameters."""
        return self._score_derivatives()

    def _score_derivatives(self) -> np.ndarray:
        return (
            np.concatenate([self.products, self.working.expansion.cross], 1)
            if len(self.theta_step)
            else self.products
        )

    @cached_property
    def slopes(self) -> np.ndarray:
        """The derivative of b in those parameters, by implicit differentiation."""
        return -self.factor.solve(self.score_derivatives)

    def hessian_of(self, u: np.ndarray) -> np.ndarray:
        """The Hessian of `u'b` in the log weights and theta, by differentiating `H db = -score_derivatives`
        again."""
        m = len(self.weights)
        half = np.zeros((self.slopes.shape[1],) * 2)
        half[:m] = self.context.penalties.products(self.factor.solve(-u), self.weights).T.dot(self.slopes)
        diagonal_of(half)[:m] += u.dot(self.slopes)[:m] / 2
        return half + half.T

    def rescaled(self) -> np.ndarray:
        """x, or a better one from an update that is sound far from the optimum."""
        return self.x

    def completed(self, estimate: Estimate) -> Estimate:
        """The estimate at this point, with whatever only this kind of criterion knows."""
        return estimate

    @property
    @abstractmethod
    def value(self) -> float:
        """The criterion."""

    @property
    @abstractmethod
    def noise(self) -> float:
        """A bound on the rounding error of `value`."""

    @property
    @abstractmethod
    def gradient(self) -> np.ndarray:
        """Its gradient in x."""

    @property
    @abstractmethod
    def hessian(self) -> np.ndarray:
        """Its Hessian in x, at fixed weights."""

    @property
    @abstractmethod
    def score(self) -> float:
        """The criterion as mgcv reports it."""

    @abstractmethod
    def measure_weight_derivative(self) -> WeightDerivative:
        """How the criterion changes through the working weights. It takes one pass over the rows."""


class WorkingModel(ABC):
    """The working model about one expansion, which was made at x. It may reuse parts of the `last` one."""

    def __init__(
        self, context: Context, expansion: Expansion, x: np.ndarray, last: "WorkingModel | None"
    ) -> None:
        self.context, self.expansion = context, expansion
        self.weight_derivative: WeightDerivative | None = None
        self.on_range_space = context.method.on_range_space and not context.passes.n_outer_fixed
        self.origin = expansion.b
        """The expansion's coefficients, with zero for those that have a covariance factor."""
        if context.factors is not None:
            self.origin = expansion.b.copy()
            for own, _ in context.factors.terms:
                self.origin[own] = 0
            self.to_origin = expansion.gram @ (self.origin - expansion.b)
        self.penalty_gradients = context.penalties.products(
            self.origin, np.ones(len(context.penalties.members))
        )

    @abstractmethod
    def at(self, x: np.ndarray, factor: Factorization | None = None) -> WorkingPoint:
        """The criterion at x, or `NotPositiveDefinite`. `factor` saves factorizing at x again."""

    @cached_property
    def pearson_excess(self) -> tuple[float, np.ndarray]:
        excess, slope = self.context.passes.pearson_excess(self.expansion)
        return excess, slope

    @property
    def scale_is_exact(self) -> bool:
        """Whether it holds at any scale."""
        return True

    @property
    def is_exact(self) -> bool:
        """Whether the weights stay as they are, or the method takes them to."""
        return self.context.family.quadratic or self.context.method.scoring

    def exact_at(self, x: np.ndarray) -> WorkingPoint:
        """`at`, after measuring there how the weights move, if they do and the method counts it."""
        point = self.at(x)
        if self.is_exact or not len(x):
            return point
        self.weight_derivative = point.measure_weight_derivative()
        return self.at(x, point.factor)
