"""Adaptive Gauss-Hermite quadrature (Liu and Pierce 1994, Biometrika 81), for one scalar random effect.

A group's standardized effect u has `f(u) = loss / scale + u^2/2`, with its mode at m, and there the curvature
`h = 1/t^2`. With the nodes z and weights w of the standard normal, the group adds

    -log t - log sum(w exp(z^2/2 - f(m + t z)))

to the criterion. That is equations 23 and 24 of lme4's vignette "Fitting generalized linear mixed-effects
models using lme4". With one node it is Laplace's approximation, whose steps and Hessian serve here too.
"""

import math

import numpy as np
from scipy import sparse

from gam_core.arrays import to_dense
from gam_core.engine.context import Context
from gam_core.engine.criteria.marginal import MarginalModel, MarginalPoint
from gam_core.engine.criteria.working import WorkingModel
from gam_core.engine.outer_fixed_effects import OuterFixedPasses
from gam_core.engine.passes import Expansion
from gam_core.lazy import cached_property
from gam_core.problem import Problem


class _Rows:
    """Row i is in the group `groups[i]`, whose effect it multiplies by `z[i]`. X has the other columns."""

    def __init__(self, problem: Problem, n_nodes: int) -> None:
        from scipy.special import roots_hermitenorm

        block, (*others, random) = problem.rows.sample(), problem.design.terms
        frame, self.obs = block = block.take(block.obs.weights > 0)
        self.X = np.hstack([to_dense(term.matrix(frame, block.n)) for term in others])
        Z = sparse.csr_array(random.matrix(frame, block.n))
        self.groups, self.z, self.n_groups = Z.indices, Z.data, random.n_coef
        self.nodes, weights = roots_hermitenorm(n_nodes)
        self.log_weights = np.log(weights / weights.sum()) + self.nodes**2 / 2

    def total(self, by_row: np.ndarray) -> np.ndarray:
        return np.bincount(self.groups, by_row, self.n_groups)


class QuadratureModel(MarginalModel):
    """Away from the expansion, it is Laplace's."""

    def __init__(
        self, context: Context, expansion: Expansion, x: np.ndarray, last: WorkingModel | None
    ) -> None:
        super().__init__(context, expansion, x, last)
        known = last.rows if isinstance(last, QuadratureModel) else None
        self.rows: _Rows = known or _Rows(context.passes.problem, context.settings.nodes)

    def exact_at(self, x: np.ndarray) -> "QuadraturePoint":
        return QuadraturePoint(self, x)


class QuadraturePoint(MarginalPoint):
    """The scale is taken into the rows' weights, and into the effects' standard deviation."""

    def __init__(self, working: QuadratureModel, x: np.ndarray) -> None:
        from scipy.special import logsumexp

        super().__init__(working, x)
        context, rows, scale = self.context, working.rows, self.scale
        assert isinstance(context.passes, OuterFixedPasses) and self.penalty.T is not None
        self._rows, self._obs = rows, rows.obs._replace(weights=rows.obs.weights / scale)
        (own, L), (b, self._theta) = self.penalty.T.runs[0], context.passes.whole(self.b, x[context.theta])
        self._sd, self._directions = L[0, 0] * math.sqrt(scale), context.passes.directions[: own.start]
        self._modes, self._loading = self.spherical[own] / math.sqrt(scale), self._sd * rows.z
        self._eta = rows.X @ b[: own.start] + self._obs.offset + self._loading * self._modes[rows.groups]
        self._at_mode = context.family.derivatives(self._obs, self._eta, self._theta)
        self._curvature = self._at_mode.hessian[0, 0]
        if context.fisher_determinant:
            self._curvature = context.family.expected_information(self._obs, self._eta, self._theta)[0, 0]
        self._width = (1 + rows.total(self._loading**2 * self._curvature)) ** -0.5
        self._effects = self._modes + self._width * rows.nodes[:, None]
        losses = [rows.total(context.family.loss(self._obs, self._at(u), self._theta)) for u in self._effects]
        logs = rows.log_weights[:, None] - np.nan_to_num(losses, nan=np.inf) - self._effects**2 / 2
        integrals = logsumexp(logs, axis=0)
        self._shares = np.exp(logs - integrals)
        self._value = -float((np.log(self._width) + integrals).sum()) - self._normalizer.value

    def _at(self, effects: np.ndarray) -> np.ndarray:
        return self._eta + self._loading * (effects - self._modes)[self._rows.groups]

    @cached_property
    def gradient(self) -> np.ndarray:
        """At fixed nodes; then through the width of each group's nodes, and last through its mode.

        `in_weights` is the derivative in the log of a factor on all weights.
        """
        context, rows, obs, theta, loading = self.context, self._rows, self._obs, self._theta, self._loading
        family, groups, total, mode = context.family, rows.groups, rows.total, self._at_mode
        in_eta, in_sd, in_theta, in_weights = np.zeros(len(groups)), 0.0, np.zeros(len(theta)), 0.0
        in_mode, in_log_width = np.zeros(rows.n_groups), np.full(rows.n_groups, -1.0)
        for node, effects, shares in zip(rows.nodes, self._effects, self._shares):
            at = np.where(shares[groups] > 0, self._at(effects), self._eta)
            there = family.derivatives(obs._replace(weights=obs.weights * shares[groups]), at, theta)
            pull, slope = there.gradient[0], total(loading * there.gradient[0]) + shares * effects
            in_eta, in_sd = in_eta + pull, in_sd + pull @ (rows.z * effects[groups])
            in_theta = in_theta if there.theta_gradient is None else in_theta + there.theta_gradient
            in_mode, in_log_width = in_mode + slope, in_log_width + slope * self._width * node
            in_weights += there.loss
        in_curvature = -(in_log_width * self._width**2 / 2)[groups]
        leverage = (in_curvature * loading**2)[None, None]
        weight_derivative = family.curvature_gradient(
            obs, self._eta, theta, leverage, context.fisher_determinant
        )
        in_sd += 2 * in_curvature @ (loading * rows.z * self._curvature)
        in_mode = in_mode + total(loading * weight_derivative[0][0])
        response = -(in_mode / (1 + total(loading**2 * mode.hessian[0, 0])))[groups]
        at_mode = weight_derivative[0][0] + response * loading * mode.hessian[0, 0]
        in_sd += rows.z @ (at_mode * self._modes[groups] + response * mode.gradient[0])
        in_theta = (
            in_theta
            + weight_derivative[1]
            + (0 if mode.cross is None else mode.cross[:, 0] @ (response * loading))
        )
        in_weights += leverage[0, 0] @ self._curvature + mode.gradient[0] @ (response * loading)
        in_factor = in_sd * self._sd / math.tanh(self.x[context.covariance][0])
        in_held, normalizer = (in_eta + at_mode) @ rows.X @ self._directions, self._normalizer.gradient
        gradient = [*(np.append(in_theta, in_held) - normalizer[:-1]), in_factor]
        return np.array([*gradient, in_sd * self._sd / 2 - in_weights - normalizer[-1]])[: len(self.x)]
