"""REML, ML, GCV and UBRE for a model with positive coefficients (Pya and Wood 2015, Stat. Comput. 25).

The formulas are those of `criteria.marginal` and `criteria.prediction_error`, in the working coefficients u
of `logs`. The working model is quadratic in b but not in u, so each point solves for u by Newton's method.

H is the penalized Hessian in u, and `A = c G c`. As in R's scam, the EDF are `trace(H^-1 A)`, with Fisher's
weights in A. The marginal likelihood has the determinant of `A + S`, which unlike H is never near singular at
a fit, and a vague prior on the logarithms, without which it would be unbounded as a term vanishes.

Gradients are exact. Hessians are their differences, which take no pass over the rows.
"""

from dataclasses import replace
from typing import cast

import numpy as np

from gam_core.arrays import diagonal_of
from gam_core.engine import thresholds
from gam_core.engine.criteria.marginal import MarginalModel, MarginalPoint
from gam_core.engine.criteria.prediction_error import PredictionErrorModel, PredictionErrorPoint
from gam_core.engine.criteria.working import WorkingModel, WorkingPoint
from gam_core.engine.driver import attempt
from gam_core.engine.estimate import Estimate
from gam_core.engine.newton import differenced_hessian
from gam_core.engine.passes import Expansion, WeightDerivative
from gam_core.engine.positive.logs import LogPasses
from gam_core.engine.positive.solve import Objective, Trial
from gam_core.lazy import cached_property
from gam_core.protocols.solver import Factorization
from gam_core.solvers.dense import DenseFactorization

STEP = 1e-4
REMEMBERED = 30


class _Remembering(WorkingModel):
    """Each solve begins at the nearest earlier one: its x, its u, and the derivative of u in x if known."""

    @cached_property
    def visited(self) -> list[list[np.ndarray]]:
        return []


class _Point(WorkingPoint):
    """`b` is u. `step` and `slopes` are in the coefficients themselves, as the derivative of the
    weights is."""

    def __init__(self, working: WorkingModel, x: np.ndarray, factor: Factorization | None = None) -> None:
        context, expansion = working.context, cast(Expansion, working.expansion.linear)
        self.working, self.context, self.x, self.n_log_sp = working, context, x, context.n_free
        self.penalty, self.theta_step = context.penalty(x), x[context.theta] - expansion.theta
        self.weights = self.penalty.weights
        self._logs, self._G = cast(LogPasses, context.passes).logs, np.asarray(expansion.gram)
        slope = expansion.gradient + expansion.cross.dot(self.theta_step)
        self._objective = Objective(context, self._logs, expansion, slope, self.penalty)
        self._here, self._newton = self._solve(cast(_Remembering, working).visited)
        self.b, self.step, self._c = self._here.u, self._here.step, self._here.c
        self._e = self._c * self._logs.positive  # the second derivative of b, and the third
        self.spherical = self.penalty.spherical(self.b)
        self.products = context.penalties.products(self.spherical, self.weights)
        self.quadratics = context.penalties.quadratics(self.spherical, self.weights)
        in_theta = self.theta_step.dot(
            expansion.theta_gradient + expansion.theta_hessian.dot(self.theta_step) / 2
        )
        self.loss = expansion.criterion_loss + context.floor + self._here.change + float(in_theta)
        self.factor = self._newton
        if context.method.marginal:
            self.loss += self._logs.ridge(self.b)
            self.factor = self._with_prior()

    def _solve(self, visited: list[list[np.ndarray]]) -> tuple[Trial, Factorization]:
        objective, starts = self._objective, [self.working.expansion.b]
        if visited:
            x, u, *known = min(reversed(visited), key=lambda entry: np.abs(entry[0] - self.x).sum())
            starts = [u, *(u + slopes.dot(self.x - x) for slopes in known)]
        found = objective.minimum(
            min(map(objective.at, starts), key=lambda trial: np.nan_to_num(trial.penalized, nan=np.inf))
        )
        self._entry = [self.x, found[0].u]
        visited[:] = [*visited[-REMEMBERED:], self._entry]
        return found

    @cached_property
    def _prior(self) -> np.ndarray:
        return thresholds.LOG_PRECISION * np.exp(self.context.log_scale(self.x)) * self._logs.positive

    def _with_prior(self) -> Factorization:
        A = self._G * self._c * self._c[:, None]
        diagonal_of(A)[:] += self._prior
        return self.penalty.factorize(A, self.context.method.on_range_space)

    @property
    def decrement(self) -> float:
        expansion, move = self.working.expansion, self.b - self.working.expansion.b
        size = abs(self.step.dot(self._G.dot(self.step))) + 2 * self.penalty.value(move)
        return float(size / self.context.rough_scale(expansion.criterion_loss))

    @cached_property
    def _moves(self) -> np.ndarray:
        """The derivative of u in the log weights, theta and any covariance parameters."""
        direct = self._direct_moves()
        pushed = self._c[:, None] * np.hstack([self.working.expansion.cross, self._G @ direct])
        moves = -self._newton.solve(np.hstack([self.products, pushed]))
        moves[:, moves.shape[1] - direct.shape[1] :] += direct
        self._entry.append(moves.dot(self.context.gather[:-1]))
        return moves

    @cached_property
    def slopes(self) -> np.ndarray:
        return self._c[:, None] * self._moves

    def _direct_moves(self) -> np.ndarray:
        return np.zeros((len(self.b), 0))

    def _differences(self) -> np.ndarray:
        def gradient_at(x: np.ndarray) -> np.ndarray | None:
            there = attempt(self.working.at, x)
            return None if there is None else there.gradient

        return differenced_hessian(gradient_at, self.x, self.gradient, STEP)

    def _in_linear(self, M: np.ndarray) -> np.ndarray:
        return M * self._c * self._c[:, None]

    def completed(self, estimate: Estimate) -> Estimate:
        sizes = self._c**2 * self._G.diagonal()
        return replace(
            estimate,
            coefficients=self._logs.linear(estimate.coefficients),
            newton=self._objective.hessian(self._here),
            amplification=self._newton.amplification(sizes),
        )


class _MarginalPoint(MarginalPoint, _Point):
    @cached_property
    def slopes(self) -> np.ndarray:
        return self._c[:, None] * self._moves

    def _direct_moves(self) -> np.ndarray:
        return self.in_covariance.moves if self.context.factors else super()._direct_moves()

    def _scores(self) -> np.ndarray:
        return -self._here.r

    def _gradient(self) -> np.ndarray:
        M = np.asarray(self.factor.inverse())
        in_u = self._e * (self._G * M).dot(self._c)
        more = np.append(in_u.dot(self._moves), self._prior.dot(M.diagonal()) / 2)
        return super()._gradient() + self.context.gathered(more)

    def _hessian(self) -> np.ndarray:
        return self._differences()

    def measure_weight_derivative(self) -> WeightDerivative:
        return self.context.passes.weight_derivative(
            self.working.expansion, self._in_linear(np.asarray(self.factor.inverse()))
        )


class _ErrorPoint(PredictionErrorPoint, _Point):
    """With `N = H^-1 A H^-1`, the EDF change by `trace(H^-1 dA) - trace(N dH)`."""

    def _edf(self) -> float:
        self._inverse, self._A = np.asarray(self._newton.inverse()), self._in_linear(np.asarray(self._gram))
        return float((self._inverse * self._A).sum())

    @cached_property
    def _N(self) -> np.ndarray:
        return self._inverse @ self._A @ self._inverse

    @cached_property
    def _first(self) -> np.ndarray:
        G, N, c, e, r = self._G, self._N, self._c, self._e, self._here.r
        through_H = 2 * e * (G * N).dot(c) + e * r * N.diagonal() + c * G.dot(e * N.diagonal())
        in_u = 2 * e * (np.asarray(self._gram) * self._inverse).dot(c) - through_H
        edf = (in_u if self._weight_derivative is None else in_u + c * self._weight_derivative.b).dot(
            self._moves
        )
        edf -= cast(DenseFactorization, self._newton).sandwich_traces(self._A)
        return np.array([2 * r.dot(self.slopes), edf, 0 * edf])

    @cached_property
    def hessian(self) -> np.ndarray:
        return self._differences()

    def measure_weight_derivative(self) -> WeightDerivative:
        passes, expansion = self.context.passes, self.working.expansion
        inverse, N = self._in_linear(self._inverse), self._in_linear(self._N)
        if not self.context.family.fisher_differs:
            return passes.weight_derivative(expansion, inverse - N)
        gain, loss = (
            passes.weight_derivative(expansion, inverse, expected=True),
            passes.weight_derivative(expansion, N),
        )
        return WeightDerivative(gain.b - loss.b, gain.theta - loss.theta)


class PositiveMarginal(MarginalModel, _Remembering):
    def at(self, x: np.ndarray, factor: Factorization | None = None) -> MarginalPoint:
        return _MarginalPoint(self, x)


class PositiveError(PredictionErrorModel, _Remembering):
    def at(self, x: np.ndarray, factor: Factorization | None = None) -> PredictionErrorPoint:
        return _ErrorPoint(self, x, None)
