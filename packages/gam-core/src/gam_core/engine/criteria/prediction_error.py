"""GCV, GACV and UBRE, from the deviance D, the EDF tau and Pearson's statistic P (Wood 2008, JRSS B 70).

With `tau = trace(H^-1 X'WX)`, the scores that are reported are (Wood 2017, section 6.2)

    GCV = n D / (n - gamma tau)^2          UBRE = D/n + 2 gamma tau phi/n - phi
    GACV = D/n + 2 gamma tau P / (n (n - gamma tau))

They are minimized in forms that have the same minima, and the units of a log-likelihood:

    GCV:  n log(D)/2 - n log(n - gamma tau)          UBRE:  D/(2 phi) + gamma tau
    GACV: n log(D + 2 gamma tau P / (n - gamma tau))/2
"""

import numpy as np

from gam_core.engine.context import Context
from gam_core.engine.criteria.working import WorkingModel, WorkingPoint
from gam_core.engine.passes import Expansion, WeightDerivative
from gam_core.lazy import cached_property
from gam_core.protocols.solver import Factorization

LOG_WEIGHT_STEP = 1e-5


class PredictionErrorModel(WorkingModel):
    """Adds the Gram matrix with Fisher's weights, which defines tau."""

    def __init__(
        self, context: Context, expansion: Expansion, x: np.ndarray, last: WorkingModel | None
    ) -> None:
        super().__init__(context, expansion, x, last)
        self.expected_gram = context.passes.expected_gram(expansion)

    def at(self, x: np.ndarray, factor: Factorization | None = None) -> "PredictionErrorPoint":
        return PredictionErrorPoint(self, x, factor)


class PredictionErrorPoint(WorkingPoint):
    """The criterion as a function of (D, tau, P), with its first and second derivatives in those."""

    def __init__(self, working: PredictionErrorModel, x: np.ndarray, factor: Factorization | None) -> None:
        super().__init__(working, x, factor)
        context, self._gram, self._weight_derivative = (
            self.context,
            working.expected_gram,
            working.weight_derivative,
        )
        self.deviance, self.edf = 2 * max(self.loss, context.floor), self._edf()
        if self._weight_derivative is not None:
            self.edf += self._weight_derivative.b @ self.step
        n, gamma, D, known = context.n, context.settings.gamma, self.deviance, context.known_scale
        self._left = left = np.float64(n - gamma * self.edf)
        self._second_derivatives = np.zeros((3, 3))
        if known is not None:
            self._parts, self._slopes = [D / (2 * known), gamma * self.edf], np.array([0.5 / known, gamma, 0])
        elif not context.method.pearson:
            self._parts = [n * np.log(D) / 2, -n * np.log(left) if left > 0 else np.inf]
            self._slopes = np.array([n / (2 * D), n * gamma / left, 0])
            self._second_derivatives[0, 0], self._second_derivatives[1, 1] = (
                -n / (2 * D**2),
                n * (gamma / left) ** 2,
            )
        else:
            P, share, growth = self.pearson, 2 * gamma * self.edf / left, 2 * gamma * n / left**2
            total = D + share * P
            self._parts, logs = (
                [n * np.log(total) / 2 if left > 0 else np.inf],
                np.array([1, growth * P, share]) / total,
            )
            self._second_derivatives[1:, 1:] = np.array([[2 * gamma * P / left, 1], [1, 0]]) * growth / total
            self._slopes, self._second_derivatives = (
                n / 2 * logs,
                n / 2 * (self._second_derivatives - np.outer(logs, logs)),
            )

    def _edf(self) -> float:
        context, same = self.context, self._gram is self.working.expansion.gram
        self._fisher = self.factor if same else context.solver.factorize(self._gram, self.weights)
        self._traces = self._fisher.traces()
        return context.penalties.n_coef - len(context.solver.aliased) - self._traces.sum()

    @property
    def value(self) -> float:
        return float(sum(self._parts))

    @property
    def noise(self) -> float:
        return 1e-13 * float(sum(map(abs, self._parts))) + 1e-10

    @property
    def score(self) -> float:
        n, scale = self.context.n, self.context.known_scale
        if scale is not None:
            return float(2 * scale * self.value / n - scale)
        return float(
            np.exp(2 * self.value / n) / n
            if self.context.method.pearson
            else n * self.deviance / self._left**2
        )

    @property
    def scale(self) -> float:
        return float(self.deviance / self._left)

    @cached_property
    def _trace_products(self) -> np.ndarray:
        return self._fisher.trace_products()

    @cached_property
    def _in_b(self) -> np.ndarray:
        """The gradients of D, tau and P in b. At the fit, that of the loss is `-S b`."""
        deviance = -2 * self.products.sum(axis=1)
        excess = self.working.pearson_excess[1] if self.context.method.pearson else 0.0
        return np.array(
            [
                deviance,
                0 * deviance if self._weight_derivative is None else self._weight_derivative.b,
                deviance + excess,
            ]
        )

    @cached_property
    def _at_fixed_weights(self) -> np.ndarray:
        return self._trace_products.sum(axis=1) - self._traces

    @cached_property
    def _first(self) -> np.ndarray:
        first = self._in_b @ self.slopes
        first[1] += self._at_fixed_weights
        return first

    @cached_property
    def gradient(self) -> np.ndarray:
        return self._slopes @ self._first @ self.context.gather[:-1]

    @cached_property
    def hessian(self) -> np.ndarray:
        """Tau's third-order traces are the change of `trace_products` when all weights grow together."""
        nearby = self.context.solver.factorize(self._gram, self.weights * np.exp(LOG_WEIGHT_STEP))
        edf = (
            np.diag(self._at_fixed_weights)
            + (nearby.trace_products() - self._trace_products) / LOG_WEIGHT_STEP
        )
        deviance = 2 * self.slopes.T @ (self.working.expansion.gram @ self.slopes)
        hessian = (self._slopes[0] + self._slopes[2]) * deviance + self._slopes[1] * edf
        hessian += (
            self.hessian_of(self._slopes @ self._in_b)
            + self._first.T @ self._second_derivatives @ self._first
        )
        gather = self.context.gather[:-1]
        return gather.T @ hessian @ gather

    def measure_weight_derivative(self) -> WeightDerivative:
        return self.context.passes.weight_derivative(
            self.working.expansion, self._fisher.sandwich(), expected=True
        )
