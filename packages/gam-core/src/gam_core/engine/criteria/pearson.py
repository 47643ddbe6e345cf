"""P-REML and P-ML: the marginal likelihood at the scale `P / (n - M)`.

The criterion is V of `marginal` (Wood 2011, JRSS B 73), with that in place of phi. P is Pearson's statistic,
and M the number of unpenalized coefficients.
The log scale stays in x, where a term `n (x - log scale)^2 / 4` draws it to that value.
"""

import math

import numpy as np

from gam_core.engine.criteria.marginal import MarginalModel, MarginalPoint
from gam_core.lazy import cached_property
from gam_core.protocols.solver import Factorization


class PearsonModel(MarginalModel):
    def at(self, x: np.ndarray, factor: Factorization | None = None) -> MarginalPoint:
        return (PearsonPoint if self.context.estimates_scale else MarginalPoint)(self, x, factor)


class PearsonPoint(MarginalPoint):
    def log_scale(self) -> float:
        df = self.context.n - self.context.null_dimension
        return math.log(self.pearson / df) if self.pearson > 0 else math.nan

    @cached_property
    def _in_b(self) -> np.ndarray:
        """The gradient of P. At the fit, that of the deviance is `-2 S b`."""
        return self.working.pearson_excess[1] - 2 * self.penalty.gradient(self.b)

    @property
    def value(self) -> float:
        return self.score + self.context.n * (self.x[-1] - self.log_scale()) ** 2 / 4

    @cached_property
    def _chain(self) -> tuple[np.ndarray, np.ndarray]:
        """The derivative in x of the point at which V is taken, and of the gap between their log scales."""
        slope = self._in_b @ self.slopes / self.pearson
        moves = np.eye(len(self.x))
        moves[-1] = self.context.gathered(np.append(slope, 0.0))
        return moves, np.eye(len(self.x))[-1] - moves[-1]

    @cached_property
    def _plain_gradient(self) -> np.ndarray:
        return super()._gradient()

    def _gradient(self) -> np.ndarray:
        moves, gap = self._chain
        return self._plain_gradient @ moves + self.context.n * (self.x[-1] - self.log_scale()) / 2 * gap

    def _hessian(self) -> np.ndarray:
        moves, gap = self._chain
        curvature = self.hessian_of(self._in_b) + 2 * self.slopes.T @ (
            self.working.expansion.gram @ self.slopes
        )
        curvature = np.pad(curvature, (0, 1)) / self.pearson
        in_scale = self.context.gathered(curvature) - np.outer(moves[-1], moves[-1])
        hessian = moves.T @ super()._hessian() @ moves + self._plain_gradient[-1] * in_scale
        return hessian + self.context.n / 2 * np.outer(gap, gap)
