"""GCV and UBRE, from the deviance D and the total EDF tau (Wood 2008, JRSS B 70).

They are minimized in forms that have the units of a log-likelihood:

    GCV:  n log(D)/2 - n log(n - gamma tau)          UBRE:  D/(2 phi) + gamma tau
"""

import numpy as np

from gam_core.engine.context import Context
from gam_core.engine.criteria.working import Working, WorkingPoint
from gam_core.engine.passes import Drift, Sweep
from gam_core.lazy import cached_property
from gam_core.protocols.solver import Factorization

STRETCH = 1e-5


class PredictionErrorWorking(Working):
    """Adds the Gram matrix with Fisher's weights, which defines tau."""

    def __init__(self, context: Context, sweep: Sweep, x: np.ndarray, last: Working | None) -> None:
        super().__init__(context, sweep, x, last)
        self.expected_gram = context.passes.expected_gram(sweep)

    def at(self, x: np.ndarray, factor: Factorization | None = None) -> "PredictionErrorPoint":
        return PredictionErrorPoint(self, x, factor)


class PredictionErrorPoint(WorkingPoint):
    """The criterion as `f(D) + g(tau)`."""

    def __init__(self, working: PredictionErrorWorking, x: np.ndarray, factor: Factorization | None) -> None:
        super().__init__(working, x, factor)
        context, self._gram, self._drift = self.context, working.expected_gram, working.drift
        same = self._gram is working.sweep.gram
        self._fisher = self.factor if same else context.solver.factorize(self._gram, self.weights)
        self._traces = self._fisher.traces()
        self.deviance = 2 * max(self.loss, context.floor)
        self.edf = context.penalties.n_coef - len(context.solver.aliased) - self._traces.sum()
        if self._drift is not None:
            self.edf += self._drift.b @ self.step
        n, gamma, D = context.n, context.settings.gamma, self.deviance
        self._left = left = n - gamma * self.edf
        if context.known_scale is not None:
            self._f = D / (2 * context.known_scale), 1 / (2 * context.known_scale), 0.0
            self._g = gamma * self.edf, gamma, 0.0
        else:
            self._f = n * np.log(D) / 2, n / (2 * D), -n / (2 * D**2)
            self._g = -n * np.log(left) if left > 0 else np.inf, n * gamma / left, n * (gamma / left) ** 2

    @property
    def value(self) -> float:
        return float(self._f[0] + self._g[0])

    @property
    def noise(self) -> float:
        return 1e-13 * float(abs(self._f[0]) + abs(self._g[0])) + 1e-10

    @property
    def score(self) -> float:
        n, scale = self.context.n, self.context.known_scale
        if scale is None:
            return float(n * self.deviance / self._left**2)
        return float(2 * scale * self.value / n - scale)

    @cached_property
    def _trace_products(self) -> np.ndarray:
        return self._fisher.trace_products()

    @cached_property
    def _first(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """dD, dtau, and dtau at fixed weights. At the fit, the gradient of the loss is `-S b`."""
        fixed = self._trace_products.sum(axis=1) - self._traces
        moving = fixed if self._drift is None else fixed + self._drift.b @ self.slopes
        return -2 * self.products.sum(axis=1) @ self.slopes, moving, fixed

    @cached_property
    def gradient(self) -> np.ndarray:
        return (self._f[1] * self._first[0] + self._g[1] * self._first[1]) @ self.context.gather[:-1]

    @cached_property
    def hessian(self) -> np.ndarray:
        """Tau's third-order traces are the change of `trace_products` when all weights grow together."""
        in_deviance, in_edf, fixed = self._first
        stretched = self.context.solver.factorize(self._gram, self.weights * np.exp(STRETCH))
        edf = np.diag(fixed) + (stretched.trace_products() - self._trace_products) / STRETCH
        deviance = 2 * self.slopes.T @ (self.working.sweep.gram @ self.slopes)
        in_b = -2 * self._f[1] * self.products.sum(axis=1)
        if self._drift is not None:
            in_b = in_b + self._g[1] * self._drift.b
        hessian = self._f[1] * deviance + self._g[1] * edf + self.hessian_of(in_b)
        hessian += self._f[2] * np.outer(in_deviance, in_deviance) + self._g[2] * np.outer(in_edf, in_edf)
        gather = self.context.gather[:-1]
        return gather.T @ hessian @ gather

    def measure_drift(self) -> Drift:
        return self.context.passes.drift(self.working.sweep, self._fisher.sandwich(), expected=True)
