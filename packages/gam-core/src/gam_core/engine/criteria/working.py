"""What the smoothness criteria share: a working model of the fit, and its derivatives in x.

About a sweep at (b0, theta0) the loss is taken to be quadratic, so the coefficients at any x follow from
one p-by-p solve. The weights are held fixed, but a `Drift` restores their first-order effect. The gradient
is therefore exact where b0 is the converged fit at x, and for a quadratic loss everything is exact.
"""

from abc import ABC, abstractmethod

import numpy as np

from gam_core.arrays import diagonal_of
from gam_core.covariances.chain import whitened
from gam_core.engine.context import Context
from gam_core.engine.estimate import Estimate
from gam_core.engine.passes import Drift, Sweep
from gam_core.engine.penalty import Spherical
from gam_core.lazy import cached_property
from gam_core.protocols.solver import Factorization


class WorkingPoint(ABC):
    """A criterion at x, in units of log-likelihood. Derivatives are computed when they are read."""

    def __init__(self, working: "Working", x: np.ndarray, factor: Factorization | None = None) -> None:
        context, sweep = working.context, working.sweep
        self.working, self.context, self.x = working, context, x
        self.penalty = context.penalty(x)
        self.weights, self.n_log_sp = self.penalty.weights, context.n_free
        self.factor = factor or self.penalty.factorize(sweep.gram, working.on_range_space)
        self.theta_step = x[context.theta] - sweep.theta
        gradient = sweep.gradient + sweep.cross.dot(self.theta_step) if len(sweep.theta) else sweep.gradient
        downhill = -gradient - working.pull.dot(self.weights)
        if isinstance(self.factor, Spherical):
            # The sweep's random effects may be far out under this covariance, so these start from zero.
            move = self.factor.inner.solve(self.factor.T.T @ (downhill - working.to_origin))
            self.spherical = whitened(self.factor.chains, working.origin + move)
            self.b = self.factor.T @ (working.origin + move)
            self.step = self.b - sweep.b
        else:
            self.step = self.factor.solve(downhill)
            self.spherical = self.b = sweep.b + self.step
        self.products = context.penalties.products(self.spherical, self.weights)
        self.quadratics = self.spherical.dot(self.products)
        change = float(self.step.dot(gradient)) + float(self.step.dot(sweep.gram @ self.step)) / 2
        if len(sweep.theta):
            change += float(
                self.theta_step.dot(sweep.theta_gradient + sweep.theta_hessian.dot(self.theta_step) / 2)
            )
        self.loss = sweep.misfit + context.floor + change

    @property
    def decrement(self) -> float:
        """The squared length, in standard errors, of the step from the sweep to `b`."""
        sweep = self.working.sweep
        size = float(self.step.dot(sweep.gram @ self.step)) + 2 * self.penalty.value(self.step)
        return size / self.context.unit(sweep.misfit)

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
    def forces(self) -> np.ndarray:
        """The derivative of the penalized score in the log weights, theta, and any covariance parameters."""
        return self._forces()

    def _forces(self) -> np.ndarray:
        return (
            np.concatenate([self.products, self.working.sweep.cross], 1)
            if len(self.theta_step)
            else self.products
        )

    @cached_property
    def slopes(self) -> np.ndarray:
        """The derivative of b in the same."""
        return -self.factor.solve(self.forces)

    def hessian_of(self, u: np.ndarray) -> np.ndarray:
        """The Hessian of `u'b` in the log weights and theta, by differentiating `H db = -forces` again."""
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
    def measure_drift(self) -> Drift:
        """One pass over the rows."""


class Working(ABC):
    """The working model about one sweep, which was made at x. It may reuse parts of the `last` one."""

    def __init__(self, context: Context, sweep: Sweep, x: np.ndarray, last: "Working | None") -> None:
        self.context, self.sweep = context, sweep
        self.drift: Drift | None = None
        self.on_range_space = context.method.on_range_space and not context.passes.n_held
        self.origin = sweep.b
        """The sweep's coefficients, with zero for those that have a covariance factor."""
        if context.factors is not None:
            self.origin = sweep.b.copy()
            for own, _ in context.factors.terms:
                self.origin[own] = 0
            self.to_origin = sweep.gram @ (self.origin - sweep.b)
        self.pull = context.penalties.products(self.origin, np.ones(len(context.penalties.members)))

    @abstractmethod
    def at(self, x: np.ndarray, factor: Factorization | None = None) -> WorkingPoint:
        """The criterion at x, or `NotPositiveDefinite`. `factor` saves factorizing at x again."""

    @cached_property
    def pearson_excess(self) -> tuple[float, np.ndarray]:
        excess, slope = self.context.passes.pearson_excess(self.sweep)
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
        self.drift = point.measure_drift()
        return self.at(x, point.factor)
