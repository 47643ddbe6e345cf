"""The Laplace or restricted likelihood of a mixed model, with its exact gradient.

x holds the free log smoothing parameters, theta, the parameters of the `Factors`, and any fixed effects that
are estimated by this criterion. With the spherical coefficients c, `H = Lambda'G Lambda + S`, and s the score
of a level's effects, the derivative in a term's covariance `LL'` is half of

    L'^-1 sum(I - [H^-1]_ll) L^-1  -  sum(s s') / scale  +  sum(a s' + s a')

where a carries the change of the weights. The Hessian is the average information (Gilmour, Thompson and
Cullis 1995, Biometrics 51), which needs only solves.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gam_core.arrays import Symmetric
from gam_core.block_diagonal import BlockDiagonal
from gam_core.engine.estimate import Settings
from gam_core.engine.inner import fit_coefficients
from gam_core.engine.limits import MIXED_INNER_TOLERANCE
from gam_core.engine.mixed.factors import Factors
from gam_core.engine.passes import Drift, Expansion, Passes, Sweep
from gam_core.engine.start import begin
from gam_core.lazy import cached_property
from gam_core.problem import Problem
from gam_core.protocols.path import NotPositiveDefinite, Totalling

BRAKE = 1e-10
CANCELLATION = 1e-5
"""A loss that is this small a share of the one it was expanded from is measured on the rows instead."""


class _Spherical(Passes):
    """`Passes` in the coefficients c. `raw` is the sweep in b behind the last sweep that was returned."""

    def __init__(self, passes: Passes, factor: BlockDiagonal) -> None:
        self._passes, self._factor, self.family = passes, factor, passes.family

    def loss(self, c: np.ndarray, theta: np.ndarray) -> float:
        return self._passes.loss(self._factor @ c, theta)

    def sweep(self, c: np.ndarray, theta: np.ndarray) -> Sweep:
        self.raw = raw = self._passes.sweep(self._factor @ c, theta)
        return raw._replace(
            b=c,
            gradient=self._factor.T @ raw.gradient,
            cross=self._factor.T @ raw.cross,
            gram=self._factor.congruence(raw.gram),
        )


class MixedCriterion:
    """What stays the same through a search. `settings.method` is REML or ML."""

    def __init__(
        self,
        problem: Problem,
        path: Totalling,
        settings: Settings,
        terms: Sequence[tuple[slice, int]],
        factors: Factors | None = None,
    ) -> None:
        self.context, sweep, self.first_sp = begin(problem, path, settings, None)
        context, self._path = self.context, path
        projectors = [
            term.projectors for term in problem.design.terms[len(problem.design.terms) - len(terms) :]
        ]
        self.factors = factors or Factors(terms, sweep.gram.diagonal(), context.n, projectors)
        self._first_theta = sweep.theta
        self.random = np.zeros(len(sweep.b), dtype=bool)
        for own, _ in terms:
            self.random[own] = True
        self.outer = np.zeros(0, dtype=int)
        self.sweep, self.start = sweep, np.where(self.random, 0.0, sweep.b)
        self.in_factors = slice(context.theta.stop, context.theta.stop + len(self.factors.cells))
        self._normalizer = context.passes.normalizer(sweep.theta, 0.0)

    def normalizer(self, theta: np.ndarray) -> Expansion:
        return self.context.passes.normalizer(theta, 0.0) if len(theta) else self._normalizer

    def hold_fixed_effects(self) -> None:
        """From now on the fixed effects are part of x, and the inner fit leaves them alone."""
        context, held = self.context, np.flatnonzero(~self.random)
        self.outer = np.setdiff1d(held, context.solver.aliased)
        solver = self._path.solver(context.penalties, self.sweep.gram, tuple(held.tolist()))
        self.context = replace(context, solver=solver)

    @property
    def first_x(self) -> np.ndarray:
        return np.concatenate(
            [np.log(self.first_sp[self.context.free]), self._first_theta, self.factors.start]
        )

    def at(self, x: np.ndarray) -> "MixedPoint":
        return MixedPoint(self, x)


class MixedPoint:
    """The criterion at x, as minus a log-likelihood. It is a `Point` for the driver."""

    def __init__(self, criterion: MixedCriterion, x: np.ndarray) -> None:
        self.criterion, self.x, self.context = criterion, x, criterion.context
        context, near, self.n_log_sp = self.context, criterion.sweep, self.context.n_free
        self.weights, self.triangles = (
            context.weights(x),
            criterion.factors.triangles(x[criterion.in_factors]),
        )
        self.theta = x[context.theta]
        self._normalizer = criterion.normalizer(self.theta)
        self.Lambda = criterion.factors.matrix(self.triangles)
        c = criterion.start.copy()
        c[criterion.outer] = x[criterion.in_factors.stop :]
        self._factorize(self.Lambda.congruence(near.gram), 0.0 if context.family.quadratic else BRAKE)
        score = near.gradient + near.gram @ (self.Lambda @ c - near.b)
        self.c = c - self.factor.solve(self.Lambda.T @ score + context.penalties.product(c, self.weights))
        if context.family.quadratic:
            step = self.Lambda @ self.c - near.b
            score = near.gradient + near.gram @ step
            loss = near.loss + step @ (near.gradient + score) / 2
            self.sweep = near._replace(b=near.b + step, loss=loss, misfit=loss, gradient=score)
            if loss < CANCELLATION * near.loss:
                self.sweep = near = context.passes.sweep(self.sweep.b, near.theta)
        else:
            self._converge(c)
        self.products = context.penalties.products(self.c, self.weights)
        self.penalized = max(self.sweep.loss + self.c @ self.products.sum(axis=1) / 2, context.floor)
        self._log_det = context.penalties.log_det(self.weights)
        self.value = self._fit_value() + (self.factor.log_det - self._log_det[0]) / 2
        inner_error = 1e-10 if context.family.quadratic else 1e-8
        self.noise = 1e-13 * (abs(self.value) + abs(near.loss) * self.precision) + inner_error

    def _factorize(self, gram: Symmetric, damping: float = 0.0) -> None:
        self.gram, restricted = gram, self.context.method.on_range_space
        self.factor = self._newton = self.context.solver.factorize(
            gram, self.weights, restricted=restricted, damping=damping
        )

    def _converge(self, fallback: np.ndarray) -> None:
        """Penalized IRLS from the forecast. As in lme4, the determinant has Fisher's weights."""
        passes = _Spherical(self.context.passes, self.Lambda)
        context = replace(self.context, passes=passes)
        theta, allowed = self.theta, self.criterion.sweep.loss + self.context.n
        sweep = passes.sweep(self.c, theta)
        if not (sweep.valid and sweep.loss < allowed):
            sweep = passes.sweep(fallback, theta)
        if not sweep.valid:
            raise NotPositiveDefinite
        sweep, found = fit_coefficients(context, sweep, self.weights, MIXED_INNER_TOLERANCE, BRAKE)
        if not found:
            raise NotPositiveDefinite
        self.c, self.sweep = sweep.b, passes.raw
        self._factorize(sweep.gram)
        if context.family.fisher_differs:
            observed = self.factor
            self._factorize(self.Lambda.congruence(self.context.passes.expected_gram(self.sweep)))
            self._newton = observed

    def _fit_value(self) -> float:
        """Also sets `scale`, the `precision` of the penalized loss, and any further weight on the loss."""
        context, loss = self.context, self.sweep.loss
        self.scale, self.precision, self._loss_weight, self.df = 1.0, 1.0, 0.0, np.inf
        if context.family.quadratic:
            df = context.n - (context.null_dimension if context.method.restricted else 0)
            self.scale, self.df = (
                (context.known_scale, np.inf) if context.known_scale else (2 * self.penalized / df, df)
            )
            self.precision = 1 / self.scale
            constant = self._normalizer.value + (context.n - df) / 2 * np.log(2 * np.pi)
            return self.penalized / self.scale + df / 2 * np.log(self.scale) - constant
        if not context.family.has_scale:
            return self.penalized - self._normalizer.value
        # lme4 takes the density at the scale deviance / n, and leaves the penalty unscaled.
        scale = 2 * loss / context.n
        normalizer = context.passes.normalizer(np.zeros(0), np.log(scale))
        self._loss_weight = -normalizer.gradient[0] / loss - 1
        return context.n / 2 - normalizer.value + self.penalized - loss

    @cached_property
    def _inverse(self) -> Symmetric:
        return self.factor.inverse()

    @cached_property
    def _drift(self) -> Drift:
        return self.context.passes.drift(self.sweep, self.Lambda.T.congruence(self._inverse), expected=True)

    @cached_property
    def _absorbed(self) -> tuple[np.ndarray, np.ndarray]:
        """The gradient in b of all that the inner fit does not minimize; and the move of b that answers
        it."""
        in_b = self._drift.b / 2 + self._loss_weight * self.sweep.gradient
        return in_b, self.Lambda @ self._newton.solve(self.Lambda.T @ in_b)

    @cached_property
    def _adjoint(self) -> np.ndarray:
        """a: that gradient, less what the inner fit absorbs."""
        if self.context.family.quadratic:
            return np.zeros(len(self.c))
        return self._absorbed[0] - self.sweep.gram @ self._absorbed[1]

    @cached_property
    def _scores(self) -> list[np.ndarray]:
        return self.criterion.factors.by_level(-self.sweep.gradient)

    @cached_property
    def _in_covariance(self) -> list[np.ndarray]:
        factors, slopes = self.criterion.factors, []
        sums = factors.block_sums(self._inverse)
        for L, total, s, a in zip(self.triangles, sums, self._scores, factors.by_level(self._adjoint)):
            inverse = np.linalg.inv(L)
            slopes.append((inverse.T @ total @ inverse - self.precision * s.T @ s + a.T @ s + s.T @ a) / 2)
        return slopes

    def rescaled(self) -> np.ndarray:
        """x after a Fellner-Schall update of each covariance, which is sound far from the optimum."""
        factors, triangles = self.criterion.factors, []
        for L, u, total in zip(self.triangles, factors.by_level(self.c), factors.block_sums(self._inverse)):
            values, vectors = np.linalg.eigh(total)
            whitened = u @ (vectors / np.sqrt(np.maximum(values, 1e-8))) @ vectors.T
            ratios, axes = np.linalg.eigh(self.precision * whitened.T @ whitened)
            triangles.append(L @ np.linalg.cholesky((axes * np.clip(ratios, 0.1, 1e4)) @ axes.T))
        x = self.x.copy()
        x[self.criterion.in_factors] = factors.parameters(triangles)
        return x

    @cached_property
    def _directions(self) -> list[tuple[int, np.ndarray, np.ndarray]]:
        """For each factor parameter: its term, and the derivatives of L and of `LL'`."""
        pairs = self.criterion.factors.directions(self.x[self.criterion.in_factors])
        return [(t, dL, dL @ self.triangles[t].T + self.triangles[t] @ dL.T) for t, dL in pairs]

    @cached_property
    def _gather(self) -> np.ndarray:
        return self.context.gather[: len(self.weights), : self.context.n_free]

    @cached_property
    def penalized_gradient(self) -> np.ndarray:
        squares = [s.T @ s for s in self._scores]
        in_factors = [-(squares[t] * change).sum() / 2 for t, _, change in self._directions]
        return np.concatenate(
            [
                self.c @ self.products @ self._gather / 2,
                self.sweep.theta_gradient,
                in_factors,
                self.sweep.gradient[self.criterion.outer],
            ]
        )

    @cached_property
    def gradient(self) -> np.ndarray:
        m, criterion, gradient = self.context.n_free, self.criterion, self.precision * self.penalized_gradient
        if m:
            gradient[:m] += (self.factor.traces() - self._log_det[1]) @ self._gather / 2
        if len(self.theta):
            moved = self._drift.theta / 2 - self._absorbed[1] @ self.sweep.cross
            gradient[self.context.theta] += moved - self._normalizer.gradient[:-1]
        gradient[criterion.in_factors] = [
            (self._in_covariance[t] * change).sum() for t, _, change in self._directions
        ]
        gradient[criterion.in_factors.stop :] += self._adjoint[criterion.outer]
        return gradient

    @cached_property
    def hessian(self) -> np.ndarray:
        m, own = self.context.n_free, self.criterion.in_factors
        hessian = self._penalized_hessian()
        information = hessian[: own.stop, : own.stop].copy()
        if len(self.criterion.outer):
            cross = hessian[own.stop :, : own.stop]
            information -= cross.T @ np.linalg.solve(hessian[own.stop :, own.stop :], cross)
        information[: own.start, : own.start] = 0
        hessian[: own.stop, : own.stop] -= information / 2
        if m:
            determinants = np.diag(self.factor.traces()) - self.factor.trace_products() - self._log_det[2]
            hessian[:m, :m] += self._gather.T @ determinants @ self._gather / 2
        for j, (t, left, _) in enumerate(self._directions, own.start):
            hessian[j, j] += self.gradient[j] * np.tanh(self.x[j])
            for k, (other, right, _) in enumerate(self._directions, own.start):
                hessian[j, k] += 2 * (self._in_covariance[t] * (left @ right.T)).sum() if t == other else 0
        return hessian

    def _penalized_hessian(self) -> np.ndarray:
        """Of the fit's part of the criterion, as if each covariance were linear in its parameters."""
        criterion, m = self.criterion, self.context.n_free
        moves = np.zeros((len(self.c), len(self.x)))
        for j, (t, _, change) in enumerate(self._directions, criterion.in_factors.start):
            moves[criterion.factors.terms[t][0], j] = (self._scores[t] @ change).ravel()
        moves[criterion.outer, criterion.in_factors.stop + np.arange(len(criterion.outer))] = 1
        pushed = self.sweep.gram @ moves
        theta = self.context.theta
        pushed[:, theta] = self.sweep.cross
        forces, direct = self.Lambda.T @ pushed, moves.T @ pushed
        forces[:, :m] = self.products @ self._gather
        if len(self.theta):
            direct[theta] = direct[:, theta].T
            direct[theta, theta] = self.sweep.theta_hessian - self._normalizer.hessian[:-1, :-1]
        hessian = direct - forces.T @ self._newton.solve(forces)
        hessian[range(m), range(m)] += self.penalized_gradient[:m]
        if np.isfinite(self.df):
            hessian -= np.outer(self.penalized_gradient, self.penalized_gradient) / self.penalized
        return self.precision * hessian
