"""REML, ML, GCV and UBRE, where the working model is quadratic in b, and so is not in the working u.

H is the penalized Hessian in u, and `A = c G c`. As in R's scam, the EDF are `trace(H^-1 A)`, with Fisher's
weights in A. The marginal likelihood has the determinant of `A + S`, which unlike H is never near singular at
a fit, and a vague prior on the logarithms, without which it would be unbounded as a term vanishes.

Gradients are exact. Hessians are their differences, which take no pass over the rows.
"""

from dataclasses import replace
from typing import cast

import numpy as np

from gam_core.arrays import diagonal_of
from gam_core.engine import limits
from gam_core.engine.criteria.marginal import MarginalPoint, MarginalWorking
from gam_core.engine.criteria.prediction_error import PredictionErrorPoint, PredictionErrorWorking
from gam_core.engine.criteria.working import Working, WorkingPoint
from gam_core.engine.driver import attempt
from gam_core.engine.estimate import Estimate
from gam_core.engine.passes import Drift, Sweep
from gam_core.engine.positive.logs import LogPasses
from gam_core.engine.positive.solve import Objective, Trial
from gam_core.lazy import cached_property
from gam_core.protocols.solver import Factorization
from gam_core.solvers.dense import DenseFactorization

STEP = 1e-4
REMEMBERED = 30


class _Remembering(Working):
    """Each solve begins at the nearest earlier one: its x, its u, and the derivative of u in x if known."""

    @cached_property
    def visited(self) -> list[list[np.ndarray]]:
        return []


class _Point(WorkingPoint):
    """`b` is u. `step` and `slopes` are in the coefficients themselves, as the drift of the weights is."""

    def __init__(self, working: Working, x: np.ndarray, factor: Factorization | None = None) -> None:
        context, sweep = working.context, cast(Sweep, working.sweep.linear)
        self.working, self.context, self.x, self.n_log_sp = working, context, x, context.n_free
        self.penalty, self.theta_step = context.penalty(x), x[context.theta] - sweep.theta
        self.weights = self.penalty.weights
        self._logs, self._G = cast(LogPasses, context.passes).logs, np.asarray(sweep.gram)
        slope = sweep.gradient + sweep.cross.dot(self.theta_step)
        self._objective = Objective(context, self._logs, sweep, slope, self.penalty)
        self._here, self._newton = self._solve(cast(_Remembering, working).visited)
        self.b, self.step, self._c = self._here.u, self._here.step, self._here.c
        self._e = self._c * self._logs.positive  # the second derivative of b, and the third
        self.spherical = self.penalty.spherical(self.b)
        self.products = context.penalties.products(self.spherical, self.weights)
        self.quadratics = context.penalties.quadratics(self.spherical, self.weights)
        in_theta = self.theta_step.dot(sweep.theta_gradient + sweep.theta_hessian.dot(self.theta_step) / 2)
        self.loss = sweep.misfit + context.floor + self._here.change + float(in_theta)
        self.factor = self._newton
        if context.method.marginal:
            self.loss += self._logs.ridge(self.b)
            self.factor = self._with_prior()

    def _solve(self, visited: list[list[np.ndarray]]) -> tuple[Trial, Factorization]:
        objective, starts = self._objective, [self.working.sweep.b]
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
        return limits.LOG_PRECISION * np.exp(self.context.log_scale(self.x)) * self._logs.positive

    def _with_prior(self) -> Factorization:
        A = self._G * self._c * self._c[:, None]
        diagonal_of(A)[:] += self._prior
        return self.penalty.factorize(A, self.context.method.on_range_space)

    @property
    def decrement(self) -> float:
        sweep, move = self.working.sweep, self.b - self.working.sweep.b
        size = abs(self.step.dot(self._G.dot(self.step))) + 2 * self.penalty.value(move)
        return float(size / self.context.unit(sweep.misfit))

    @cached_property
    def _moves(self) -> np.ndarray:
        """The derivative of u in the log weights, theta and any covariance parameters."""
        direct = self._direct_moves()
        pushed = self._c[:, None] * np.hstack([self.working.sweep.cross, self._G @ direct])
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
        def column(move: np.ndarray) -> np.ndarray:
            for signed in (move, -move):
                if (there := attempt(self.working.at, self.x + signed)) is not None:
                    return (there.gradient - gradient) / signed.sum()
            return move / STEP

        gradient = self.gradient
        hessian = np.reshape([column(move) for move in STEP * np.eye(len(self.x))], (len(self.x),) * 2)
        return (hessian + hessian.T) / 2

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

    def measure_drift(self) -> Drift:
        return self.context.passes.drift(
            self.working.sweep, self._in_linear(np.asarray(self.factor.inverse()))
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
        edf = (in_u if self._drift is None else in_u + c * self._drift.b).dot(self._moves)
        edf -= cast(DenseFactorization, self._newton).sandwich_traces(self._A)
        return np.array([2 * r.dot(self.slopes), edf, 0 * edf])

    @cached_property
    def hessian(self) -> np.ndarray:
        return self._differences()

    def measure_drift(self) -> Drift:
        passes, sweep = self.context.passes, self.working.sweep
        inverse, N = self._in_linear(self._inverse), self._in_linear(self._N)
        if not self.context.family.fisher_differs:
            return passes.drift(sweep, inverse - N)
        gain, loss = passes.drift(sweep, inverse, expected=True), passes.drift(sweep, N)
        return Drift(gain.b - loss.b, gain.theta - loss.theta)


class PositiveMarginal(MarginalWorking, _Remembering):
    def at(self, x: np.ndarray, factor: Factorization | None = None) -> MarginalPoint:
        return _MarginalPoint(self, x)


class PositiveError(PredictionErrorWorking, _Remembering):
    def at(self, x: np.ndarray, factor: Factorization | None = None) -> PredictionErrorPoint:
        return _ErrorPoint(self, x, None)
