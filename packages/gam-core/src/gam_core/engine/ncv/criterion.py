"""NCV and its exact gradient (Wood 2024, arXiv 2404.16490).

The criterion sums, over the neighbourhoods, the loss of the rows that each predicts, at the coefficients that
the fit would have without that neighbourhood's rows. QNCV replaces each loss by its quadratic expansion.

In coordinates where H is the identity, let Z be the model matrix, r and W each row's gradient and Hessian of
the loss, and a the rows that are left out. One Newton step then moves the coefficients by

    delta = (I - Z_a' W_a Z_a)^-1 Z_a' r_a

The same solve, on the predicted rows' gradients, gives the adjoint of each step. Every derivative follows
from those two, at a cost that does not grow with the number of smoothing parameters.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gam_core.engine import thresholds
from gam_core.engine.context import Context
from gam_core.engine.ncv.neighbourhoods import Batch
from gam_core.engine.passes import Expansion
from gam_core.engine.pirls import pirls
from gam_core.lazy import cached_property
from gam_core.observations import Derivatives, Observations
from gam_core.protocols.solver import NotPositiveDefinite
from gam_core.threads import ordered_map, sum_results


@dataclass(frozen=True, eq=False)
class Rows:
    """`X` is (n + 1, K, p). Its last row is zero, for padding."""

    X: np.ndarray
    obs: Observations
    batches: list[Batch]

    @cached_property
    def counts(self) -> np.ndarray:
        """How often each row is predicted."""
        every = np.concatenate([batch.predicted.ravel() for batch in self.batches])
        return np.bincount(every, minlength=len(self.X))[:-1]


class _Step(NamedTuple):
    """For a batch: each neighbourhood's `delta`, and the map that gives any other such solution."""

    delta: np.ndarray
    solve: Callable[[np.ndarray], np.ndarray]


def _by_row(values: np.ndarray) -> np.ndarray:
    """With the rows on the first axis, and a row of zeros for padding."""
    moved = np.moveaxis(values, -1, 0)
    return np.concatenate([moved, np.zeros((1, *moved.shape[1:]))])


class LeaveOutPoint:
    """The criterion at x, with the coefficients converged from those of `expansion`. It has no Hessian."""

    def __init__(self, context: Context, rows: Rows, expansion: Expansion, x: np.ndarray) -> None:
        self.context, self.rows, self.x, self.n_log_sp = context, rows, x, context.n_free
        self.weights, self.theta = context.weights(x), x[context.theta]
        self.expansion, found = pirls(context, expansion, context.penalty(x), thresholds.NCV_TOLERANCE)
        if not found:
            raise NotPositiveDefinite
        self.factor = context.solver.factorize(self.expansion.gram, self.weights)
        self.root = self.factor.draw(np.eye(len(expansion.b)))
        self.Z = (rows.X.reshape(-1, len(expansion.b)) @ self.root).reshape(rows.X.shape)
        self.eta = (rows.X[:-1] @ self.expansion.b).T + rows.obs.offset
        self.at_fit = context.family.derivatives(rows.obs, self.eta, self.theta)
        self.r, self.W = _by_row(self.at_fit.gradient), _by_row(self.at_fit.hessian)
        self._sums = sum_results(ordered_map(self._visit, rows.batches))
        self.loss = float(self._sums[0])
        self.value, self._weight, self._direct = self._in_likelihood_units()
        self.noise = 1e-12 * abs(self.value) + 1e-8

    def step(self, dropped: np.ndarray) -> _Step:
        """By whichever system is smaller: that of the rows left out, or that of the coefficients."""
        count, p = len(dropped), self.Z.shape[2]
        Z = self.Z[dropped]
        weighted = (np.multiply if Z.shape[2] == 1 else np.matmul)(self.W[dropped], Z)
        weighted, Z = weighted.reshape(count, -1, p), Z.reshape(count, -1, p)
        few = Z.shape[1] < p
        system = np.eye(min(Z.shape[1], p)) - (
            weighted @ Z.swapaxes(1, 2) if few else Z.swapaxes(1, 2) @ weighted
        )

        def divide(rhs: np.ndarray) -> np.ndarray:
            return rhs / system if system.shape[1] == 1 else np.linalg.solve(system, rhs)

        def solve(v: np.ndarray) -> np.ndarray:
            v = v[:, :, None]
            return (v + Z.swapaxes(1, 2) @ divide(weighted @ v) if few else divide(v))[:, :, 0]

        return _Step(solve(np.einsum("gi,gip->gp", self.r[dropped].reshape(count, -1), Z)), solve)

    def _visit(self, batch: Batch) -> tuple[np.ndarray | float, ...]:
        """The batch's loss and its gradient in theta; then in b, and in H and each row's W, at a fixed
        step."""
        (delta, solve), real = self.step(batch.dropped), batch.predicted < len(self.Z) - 1
        ahead, behind = self.Z[batch.predicted], self.Z[batch.dropped]
        moves = np.einsum("gdkp,gp->gdk", ahead, delta)[real].T
        loss, in_move, in_eta, in_theta = self._predicted(batch.predicted[real], moves)
        pulls, pushes = np.zeros((2, *ahead.shape[:3]))
        pulls[real], pushes[real] = in_move.T, in_eta.T
        adjoint = solve(np.einsum("gdk,gdkp->gp", pulls, ahead))
        left, right = (np.einsum("gakp,gp->gak", behind, v) for v in (adjoint, delta))
        (n, K), rows = self.r.shape, batch.dropped[:, :, None]
        spread = np.bincount((rows * K + np.arange(K)).ravel(), left.ravel(), n * K).reshape(n, K)
        cells = (rows * K * K + np.arange(K * K)).ravel()
        own = np.bincount(cells, (left[..., None] * right[..., None, :]).ravel(), n * K * K).reshape(n, K, K)
        return loss, in_theta, np.einsum("gdk,gdkp->p", pushes, ahead), spread, adjoint.T @ delta, own

    def _predicted(
        self, rows: np.ndarray, moves: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        """The loss of rows whose predictors move so, and its derivatives in the move, eta and theta.

        As in mgcv, `gamma` multiplies the move itself for a classical family under NCV, and otherwise the
        part of the loss that is due to the move.
        """
        family, gamma, obs, eta = (
            self.context.family,
            self.context.settings.gamma,
            self.rows.obs.take(rows),
            self.eta[:, rows],
        )
        quadratic = self.context.settings.method == "QNCV"
        stretch = gamma if family.classical and not quadratic else 1.0
        here = family.derivatives(obs, eta, self.theta) if quadratic or gamma != stretch else None
        if here is not None and quadratic:
            slope = here.gradient + np.einsum("kln,ln->kn", here.hessian, moves)
            third = family.curvature_gradient(obs, eta, self.theta, moves[:, None] * moves / 2)
            loss, in_eta = here.loss + (moves * (here.gradient + slope)).sum() / 2, slope + third[0]
            in_theta = (
                _theta_gradient(here)
                + third[1]
                + (0 if here.cross is None else (here.cross * moves).sum((1, 2)))
            )
        else:
            there = family.derivatives(obs, eta + stretch * moves, self.theta)
            loss, slope, in_eta, in_theta = there.loss, there.gradient, there.gradient, _theta_gradient(there)
        if here is not None:
            loss, in_eta = (
                gamma * loss + (1 - gamma) * here.loss,
                gamma * in_eta + (1 - gamma) * here.gradient,
            )
            in_theta = gamma * in_theta + (1 - gamma) * _theta_gradient(here)
        return loss, gamma * slope, in_eta, in_theta

    def _in_likelihood_units(self) -> tuple[float, float, np.ndarray]:
        """The criterion, its derivative in the loss, and its other derivatives in (theta, log scale)."""
        context, obs, counts = self.context, self.rows.obs, self.rows.counts
        if context.family.classical:
            total = float(counts @ (obs.weights > 0))
            if context.known_scale is None:
                return total * np.log(self.loss) / 2, total / (2 * self.loss), np.zeros(1)
            return self.loss / context.known_scale, 1 / context.known_scale, np.zeros(1)
        log_scale, predicted = context.log_scale(self.x), obs.take(np.repeat(np.arange(len(counts)), counts))
        value, gradient, _ = context.family.normalizer_derivatives(
            predicted, self.theta, np.float64(log_scale)
        )
        precision = np.exp(-log_scale)
        in_scale = np.append(np.zeros(len(self.theta)), precision * self.loss)
        return float(precision * self.loss - value), precision, -gradient - in_scale

    @property
    def score(self) -> float:
        """The deviance of the predictions; for a family that is not classical, minus their log-likelihood."""
        return 2 * self.loss if self.context.family.classical else self.value

    @cached_property
    def slopes(self) -> np.ndarray:
        """The derivative of b in the log weights and theta."""
        score_derivatives = self.context.penalties.products(self.expansion.b, self.weights)
        return -self.factor.solve(np.hstack([score_derivatives, self.expansion.cross]))

    @cached_property
    def gradient(self) -> np.ndarray:
        context, (_, in_theta, pushed, spread, M, own), X = self.context, self._sums, self.rows.X
        in_eta, M = np.einsum("nkl,nl->nk", self.W, spread), (M + M.T) / 2
        if not context.family.quadratic:
            leverage = (own + own.swapaxes(1, 2)) / 2 - np.einsum("nkp,nlp->nkl", self.Z @ M, self.Z)
            weight_derivative = context.family.curvature_gradient(
                self.rows.obs, self.eta, self.theta, np.moveaxis(leverage[:-1], 0, -1)
            )
            in_eta[:-1] += weight_derivative[0].T
            in_theta = in_theta + weight_derivative[1]
        if self.at_fit.cross is not None:
            in_theta = in_theta + (self.at_fit.cross * spread[:-1].T).sum((1, 2))
        score_derivatives = np.hstack(
            [context.penalties.products(self.expansion.b, self.weights), self.expansion.cross]
        )
        gradient = -(pushed + in_eta.ravel() @ self.Z.reshape(-1, X.shape[2])) @ (
            self.root.T @ score_derivatives
        )
        weighted = self.root @ M
        for j, (penalty, columns) in enumerate(context.penalties.members):
            gradient[j] -= self.weights[j] * (penalty.product(self.root[columns]) * weighted[columns]).sum()
        gradient[len(self.weights) :] += in_theta
        whole = np.append(self._weight * gradient, 0.0)
        whole[len(self.weights) :] += self._direct
        return context.gathered(whole)


def _theta_gradient(rows: Derivatives) -> np.ndarray:
    return np.zeros(0) if rows.theta_gradient is None else rows.theta_gradient
