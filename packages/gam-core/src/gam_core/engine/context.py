"""What stays the same through one fit, and the vector x that the optimizers move.

x holds the free log smoothing parameters, theta, the covariance parameters of any random terms, and last the
log scale if the criterion estimates it.
"""

import math
from dataclasses import dataclass

import numpy as np

from gam_core.engine.covariance_factors import CovarianceFactors, Values
from gam_core.engine.estimate import Settings
from gam_core.engine.methods import Method
from gam_core.engine.passes import Passes
from gam_core.engine.penalty import TotalPenalty
from gam_core.lazy import cached_property
from gam_core.penalties import PenaltySet
from gam_core.protocols.family import Family
from gam_core.protocols.solver import Solver


@dataclass(frozen=True, eq=False)
class Context:
    """`n` counts rows of positive weight. `floor` is the rounding error of a loss of zero.

    `aliased` are the directions that the data do not determine. `factors` is None unless x has covariance
    parameters. If it `profiles`, a point takes the best scale in place of the one that x has.
    """

    passes: Passes
    penalties: PenaltySet
    solver: Solver
    settings: Settings
    n: int
    floor: float
    aliased: tuple[int, ...] = ()
    factors: CovarianceFactors | None = None
    profiles: bool = False

    @property
    def family(self) -> Family:
        return self.passes.family

    @cached_property
    def method(self) -> Method:
        return self.settings.criterion

    @cached_property
    def known_scale(self) -> float | None:
        return self.settings.known_scale(self.family)

    @cached_property
    def estimates_scale(self) -> bool:
        by_likelihood = self.method.marginal or (self.method.leaves_out and not self.family.classical)
        return by_likelihood and self.known_scale is None

    @cached_property
    def free(self) -> np.ndarray:
        """Which smoothing parameters are estimated."""
        return np.flatnonzero(np.isnan(self.penalties.fixed))

    @cached_property
    def on_logs(self) -> np.ndarray:
        """Which free smoothing parameters weight a penalty on the logarithms of positive coefficients."""
        positive, pairs = self.passes.design.positive, zip(self.penalties.parameters, self.penalties.members)
        if positive is None:
            return np.zeros(self.n_free, dtype=bool)
        return np.isin(
            self.free, [j for j, (penalty, own) in pairs if penalty.diagonal()[positive[own]].any()]
        )

    @cached_property
    def n_free(self) -> int:
        return len(self.free)

    @cached_property
    def theta(self) -> slice:
        """Where theta lies in x."""
        return slice(self.n_free, self.n_free + self.family.n_theta + self.passes.n_outer_fixed)

    @cached_property
    def covariance(self) -> slice:
        """Where the covariance parameters lie in x."""
        return slice(self.theta.stop, self.theta.stop + (self.factors.size if self.factors else 0))

    @cached_property
    def scales(self) -> frozenset[int]:
        """The positions in x of those covariance parameters that may fall to zero."""
        own = np.flatnonzero(self.factors.is_scale) if self.factors else np.zeros(0, dtype=int)
        return frozenset((self.theta.stop + own).tolist())

    @cached_property
    def shapes(self) -> list[int]:
        """The positions in x of those covariance parameters that shape a correlation."""
        return (self.theta.stop + np.flatnonzero(self.factors.is_shape)).tolist() if self.factors else []

    @cached_property
    def fisher_determinant(self) -> bool:
        """Whether the determinant has other weights than the Hessian."""
        return self.settings.fisher and self.family.fisher_differs

    @cached_property
    def gather(self) -> np.ndarray:
        """The Jacobian in x of (log penalty weights, theta, covariance parameters, log scale).

        It is not the identity where penalties share a smoothing parameter, or where one is fixed.
        """
        m, t = len(self.penalties.parameters), self.covariance.stop - self.n_free
        matrix = np.zeros((m + t + 1, self.n_free + t + 1))
        matrix[:m, : self.n_free] = self.penalties.parameters[:, None] == self.free
        matrix[m:, self.n_free :] = np.eye(t + 1)
        return matrix if self.estimates_scale else matrix[:, :-1]

    def gathered(self, derivatives: np.ndarray) -> np.ndarray:
        """A gradient or a Hessian, moved by `gather` into x."""
        size = self.gather.shape[1]
        if derivatives.ndim == 1:
            return derivatives[:size] if self._one_each else derivatives.dot(self.gather)
        return derivatives[:size, :size] if self._one_each else self.gather.T @ derivatives @ self.gather

    @cached_property
    def null_dimension(self) -> int:
        return self.penalties.n_coef - self.penalties.rank - len(self.aliased)

    def pack(self, sp: np.ndarray, theta: np.ndarray, scale: float, values: Values = ()) -> np.ndarray:
        """Without the covariances' `values`, they are at their start."""
        own, factors = np.zeros(0), self.factors
        if factors is not None:
            own = np.clip(factors.pack(values), factors.lower, factors.upper) if values else factors.start
        return np.concatenate(
            [np.log(sp[self.free]), theta, own, [np.log(scale)] if self.estimates_scale else []]
        )

    def penalty(self, x: np.ndarray) -> TotalPenalty:
        penalty = TotalPenalty(self.penalties, self.solver, self.weights(x))
        return penalty if self.factors is None else self.factors.applied(penalty, x[self.covariance])

    def sp(self, x: np.ndarray) -> np.ndarray:
        sp = self.penalties.fixed.copy()
        sp[self.free] = np.exp(x[: self.n_free])
        return sp

    def weights(self, x: np.ndarray) -> np.ndarray:
        """The weight of each penalty."""
        return np.exp(x[: self.n_free]) if self._one_each else self.sp(x)[self.penalties.parameters]

    @cached_property
    def _one_each(self) -> bool:
        return np.array_equal(
            self.penalties.parameters, np.arange(len(self.penalties.fixed))
        ) and self.n_free == len(self.penalties.fixed)

    def log_scale(self, x: np.ndarray) -> float:
        return float(x[-1] if self.estimates_scale else math.log(self.known_scale or 1.0))

    def rough_scale(self, loss: float) -> float:
        """The scale if it is known, or a rough estimate. So much loss is one unit of log-likelihood."""
        return self.known_scale or 2 * (abs(loss) + self.floor) / self.n
