"""What the engine is told, and what it returns. Neither belongs to a path."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gam_core.arrays import Matrix
from gam_core.engine.methods import METHODS, Method
from gam_core.protocols.family import Family


@dataclass(frozen=True)
class Settings:
    """How to estimate. `method` is one of `METHODS`; `scale` is None unless it is known.

    The fit has converged when no derivative of the criterion, in log-likelihood units, exceeds `tolerance`.
    A `thorough` one then looks for a lower minimum.
    """

    method: str = "REML"
    optimizer: str = "auto"
    gamma: float = 1.0
    scale: float | None = None
    tolerance: float = 1e-6
    max_iter: int = 200
    thorough: bool = True

    @property
    def criterion(self) -> Method:
        return METHODS[self.method]

    def known_scale(self, family: Family) -> float | None:
        """The scale, or None if it is to be estimated."""
        if self.scale is not None:
            return self.scale
        return None if family.has_scale or self.criterion.free_scale else 1.0


class State(NamedTuple):
    """A point from which a fit can continue, on any path."""

    coefficients: np.ndarray
    sp: np.ndarray
    theta: np.ndarray


@dataclass(frozen=True, eq=False)
class Totals:
    """Sums over the rows of a finished fit. `n` counts the rows of positive weight."""

    n: int
    deviance: float
    pearson: float  # NaN unless the family reports Fletcher's scale
    skew: float  # the sum of V'(mu) (y - mu) / V(mu)
    at_boundary: int
    log_weights: float


@dataclass(frozen=True, eq=False)
class Estimate:
    """The optimum.

    `gram` is `X'WX` at scale 1, with expected weights where the family asks for them. `scale` is the
    criterion's own. `gradient` is the largest derivative of the criterion that remains. A fit that
    needed QR keeps the `root` (P, N) of `gram = P'P - N'N`, which holds twice the digits.
    `amplification` is that of `Factorization`. `covariances` are a Bayesian and a frequentist one, where
    they are not those that `gram` implies. Where some coefficients are positive, `newton` is the Hessian of
    the loss in their logarithms and the other coefficients.
    """

    coefficients: np.ndarray
    sp: np.ndarray
    theta: np.ndarray
    scale: float
    score: float
    gram: Matrix
    aliased: tuple[int, ...]
    totals: Totals
    converged: bool
    n_iter: int
    gradient: float
    strategy: str
    strategy_reason: str
    amplification: float = 1.0
    root: tuple[np.ndarray, np.ndarray] | None = None
    covariances: tuple[np.ndarray, np.ndarray] | None = None
    newton: np.ndarray | None = None

    @property
    def state(self) -> State:
        return State(self.coefficients, self.sp, self.theta)


@dataclass(frozen=True, eq=False)
class Curvature:
    """How sharply the criterion fixes x = (free log sp, theta, log scale if estimated), in that order.

    `hessian` is that of the negative log marginal likelihood, and `slopes` is the (p, len(x)) db/dx.
    `exact` is False if the Hessian leaves out the change of the weights with the coefficients.
    """

    hessian: np.ndarray
    slopes: np.ndarray
    exact: bool
