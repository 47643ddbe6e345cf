"""What the engine is told, and what it returns. Neither belongs to a path."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gam_core.arrays import Symmetric, to_plain
from gam_core.engine.methods import METHODS, Method
from gam_core.protocols.family import Family


@dataclass(frozen=True)
class Settings:
    """How to estimate. `method` is one of `METHODS`; `scale` is None unless it is known.

    The fit has converged when no derivative of the criterion, in log-likelihood units, exceeds `tolerance`.
    A `thorough` one then looks for a lower minimum.

    With `nodes`, lme4's `nAGQ`, the unpenalized coefficients minimize the criterion too, and more than one
    node replaces Laplace's approximation by quadrature. With `fisher`, the determinant has the expected
    weights.
    """

    method: str = "REML"
    optimizer: str = "auto"
    gamma: float = 1.0
    scale: float | None = None
    tolerance: float = 1e-6
    max_iter: int = 200
    thorough: bool = True
    nodes: int = 0
    fisher: bool = False

    @property
    def criterion(self) -> Method:
        return METHODS[self.method]

    def known_scale(self, family: Family) -> float | None:
        """The scale, or None if it is to be estimated."""
        if self.scale is not None:
            return self.scale
        return None if family.has_scale or self.criterion.free_scale else 1.0


class State(NamedTuple):
    """A point from which a fit can continue, on any path. `factors` may be left out."""

    coefficients: np.ndarray
    sp: np.ndarray
    theta: np.ndarray
    factors: tuple[np.ndarray, ...] = ()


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
    the loss in their logarithms and the other coefficients. `factors` has the parameters of each random
    term's covariance. Where the criterion needs no more passes, its last point is the `ending`.
    """

    coefficients: np.ndarray
    sp: np.ndarray
    theta: np.ndarray
    scale: float
    score: float
    gram: Symmetric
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
    factors: tuple[np.ndarray, ...] = ()
    ending: Any = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"gram": to_plain(self.gram), "ending": None}

    @property
    def state(self) -> State:
        return State(self.coefficients, self.sp, self.theta, self.factors)


@dataclass(frozen=True, eq=False)
class OuterHessian:
    """The Hessian of the criterion in x: the free log smoothing parameters, theta, the parameters of any
    covariances and correlated errors, and the log scale if it is estimated, in that order.

    `hessian` is that of the negative log marginal likelihood, and `slopes` is the (p, len(x)) db/dx.
    `exact` is False if the Hessian leaves out the change of the weights with the coefficients.

    `changes` has the derivative in x of each random term's relative covariance, and `covariances` that of the
    covariance of some coefficients, if it was asked for. Where the unpenalized coefficients minimized the
    criterion, `unpenalized` is their covariance by the whole Hessian, along `PenaltySet.null_space`.
    """

    hessian: np.ndarray
    slopes: np.ndarray
    exact: bool
    changes: tuple[np.ndarray, ...] = ()
    covariances: np.ndarray | None = None
    unpenalized: np.ndarray | None = None

    @property
    def root(self) -> np.ndarray:
        """R, such that `R R'` is the covariance of x. A direction that is flat has a very large variance."""
        values, vectors = np.linalg.eigh(self.hessian)
        return vectors / np.sqrt(np.maximum(values, 1e-10))

    @property
    def covariance(self) -> np.ndarray:
        return self.root @ self.root.T

    def in_coordinates(self, moves: np.ndarray, hessian: np.ndarray | None = None) -> "OuterHessian":
        """In other parameters, whose effect on x is the columns of `moves`."""
        return replace(
            self,
            hessian=moves.T @ self.hessian @ moves if hessian is None else hessian,
            slopes=self.slopes @ moves,
            changes=tuple(np.tensordot(moves.T, own, 1) for own in self.changes),
            covariances=None if self.covariances is None else np.tensordot(moves.T, self.covariances, 1),
        )
