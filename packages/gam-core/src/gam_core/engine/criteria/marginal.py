"""REML and ML: the Laplace approximation to the marginal likelihood (Wood 2011, JRSS B 73).

With the penalized loss `P = loss + b'Sb/2`, the scale phi, and M unpenalized directions,

    V = (P/phi - normalizer)/gamma + log|H|/2 - log|S|+/2 - M log(2 pi phi/gamma)/2

ML takes `log|H|` on the range space of S and has no last term.
"""

import math

import numpy as np

from gam_core.arrays import diagonal_of
from gam_core.engine.context import Context
from gam_core.engine.criteria.working import Working, WorkingPoint
from gam_core.engine.passes import Drift, Expansion, Sweep
from gam_core.lazy import cached_property
from gam_core.protocols.solver import Factorization


class MarginalWorking(Working):
    """Adds an expansion of the normalizer about the sweep's theta and the scale in x."""

    def __init__(self, context: Context, sweep: Sweep, x: np.ndarray, last: Working | None) -> None:
        super().__init__(context, sweep, x, last)
        centre = np.array([*sweep.theta.tolist(), context.log_scale(x)])
        known = last.normalizer if isinstance(last, MarginalWorking) else None
        if context.passes.scoring and context.family.classical and context.family.has_scale:
            half = context.n / 2  # that of the working linear model
            known = Expansion(np.zeros(1), -half * np.log(2 * np.pi), np.array([-half]), np.zeros((1, 1)))
        elif known is None or (centre.tolist() != known.centre.tolist() and _curved(context, known)):
            known = context.passes.normalizer(sweep.theta, centre[-1])
        self.normalizer: Expansion = known

    @property
    def scale_is_exact(self) -> bool:
        return not _curved(self.context, self.normalizer)

    def at(self, x: np.ndarray, factor: Factorization | None = None) -> "MarginalPoint":
        return MarginalPoint(self, x, factor)


def _curved(context: Context, normalizer: Expansion) -> bool:
    return not context.family.classical or bool(normalizer.hessian.any())


class MarginalPoint(WorkingPoint):
    """V, with derivatives first in (log penalty weights, theta, log scale) and then gathered into x."""

    def __init__(self, working: MarginalWorking, x: np.ndarray, factor: Factorization | None = None) -> None:
        super().__init__(working, x, factor)
        context = self.context
        gamma, log_scale = context.settings.gamma, self.log_scale()
        self._drift = working.drift
        self._precision = (math.exp(-log_scale) if log_scale > -700 else math.inf) / gamma
        self._penalized = max(
            self.loss + sum(self.quadratics.tolist()) / 2,
            context.floor if context.family.classical else -np.inf,
        )
        self._normalizer = working.normalizer
        if len(x) > context.n_free:
            self._normalizer = working.normalizer.at(np.array([*x[context.theta].tolist(), log_scale]))
        self._log_det = context.penalties.log_det(self.weights)
        self._null = context.null_dimension if context.method.restricted else 0
        self._parts = [
            self._penalized * self._precision,
            -self._normalizer.value / gamma,
            self.factor.log_det / 2,
            -self._log_det[0] / 2,
            -self._null * (math.log(2 * math.pi / gamma) + log_scale) / 2,
        ]
        if self._drift is not None:
            self._parts.append(
                float(self._drift.b.dot(self.step) + self._drift.theta.dot(self.theta_step)) / 2
            )
        self._value = float(sum(self._parts))

    def log_scale(self) -> float:
        return self.context.log_scale(self.x)

    @property
    def value(self) -> float:
        return self._value

    score = value

    @property
    def noise(self) -> float:
        return 1e-13 * float(sum(map(abs, self._parts))) + 1e-10

    @cached_property
    def _fit_gradient(self) -> np.ndarray:
        """The gradient of P/(phi gamma). P is stationary in b."""
        sweep, m = self.working.sweep, len(self.weights)
        gradient = np.empty(m + len(sweep.theta) + 1)
        gradient[:m], gradient[-1] = self.quadratics / 2, -self._penalized
        if len(sweep.theta):
            gradient[m:-1] = (
                sweep.theta_gradient + sweep.theta_hessian.dot(self.theta_step) + self.step.dot(sweep.cross)
            )
        return self._precision * gradient

    @cached_property
    def _traces(self) -> np.ndarray:
        return self.factor.traces()

    @cached_property
    def complexity(self) -> np.ndarray:
        """`trace(S^- S_j) - trace(H^-1 S_j)` for each free parameter: the EDF that it governs."""
        m = len(self.weights)
        return (self._log_det[1] - self._traces) @ self.context.gather[:m, : self.context.n_free]

    @cached_property
    def gradient(self) -> np.ndarray:
        return self._gradient()

    def _gradient(self) -> np.ndarray:
        m, gradient = len(self.weights), self._fit_gradient.copy()
        gradient[:m] += (self._traces - self._log_det[1]) / 2
        if len(self.x) > self.n_log_sp:
            gradient[m:] -= self._normalizer.gradient / self.context.settings.gamma
            gradient[-1] -= self._null / 2
        if self._drift is not None:
            gradient[:-1] += self._drift.b.dot(self.slopes) / 2
            if len(self.theta_step):
                gradient[m:-1] += self._drift.theta / 2
        return self.context.gathered(gradient)

    def _fit_hessian(self) -> np.ndarray:
        m, size = len(self.weights), len(self._fit_gradient)
        hessian, inner = np.zeros((size, size)), self.forces.T.dot(self.slopes)
        if len(self.theta_step):
            inner[m:, m:] += self.working.sweep.theta_hessian
        inner *= self._precision
        hessian[:-1, :-1] = inner if self._drift is None else inner + self.hessian_of(self._drift.b / 2)
        diagonal_of(hessian)[:m] += self._fit_gradient[:m]
        if len(self.x) > self.n_log_sp:
            hessian[-1] = hessian[:, -1] = -self._fit_gradient
            hessian[m:, m:] -= self._normalizer.hessian / self.context.settings.gamma
        return hessian

    @cached_property
    def fit_hessian(self) -> np.ndarray:
        """The Hessian without the determinants. They do not involve theta or the scale at fixed weights."""
        return self.context.gathered(self._fit_hessian())

    @cached_property
    def hessian(self) -> np.ndarray:
        return self._hessian()

    def _hessian(self) -> np.ndarray:
        hessian, m = self._fit_hessian(), len(self.weights)
        if self.n_log_sp:
            hessian[:m, :m] -= (self.factor.trace_products() + self._log_det[2]) / 2
            diagonal_of(hessian)[:m] += self._traces / 2
        return self.context.gathered(hessian)

    def measure_drift(self) -> Drift:
        return self.context.passes.drift(self.working.sweep, self.factor.inverse())
