"""Adaptive Gauss-Hermite quadrature (Liu and Pierce 1994, Biometrika 81), for one scalar random effect.

A group's effect u has the penalized loss `f(u) = loss + u^2/2`, with its mode at m, and there Fisher's
curvature `h = 1/t^2`. With the nodes z and weights w of the standard normal, the group adds

    -log t - log sum(w exp(z^2/2 - f(m + t z)))

With one node that is Laplace's approximation, whose Hessian serves here too.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse, special

from gam_core.arrays import to_dense
from gam_core.engine.estimate import Settings
from gam_core.engine.mixed.criterion import MixedCriterion, MixedPoint
from gam_core.lazy import cached_property
from gam_core.problem import Problem
from gam_core.protocols.path import Totalling


class QuadratureCriterion(MixedCriterion):
    """Until the fixed effects join x, it is Laplace's. It holds their columns as `X`.

    Row i is in the group `groups[i]`, whose effect it multiplies by `z[i]`.
    """

    def __init__(
        self,
        problem: Problem,
        path: Totalling,
        settings: Settings,
        terms: Sequence[tuple[slice, int]],
        points: int,
    ) -> None:
        super().__init__(problem, path, settings, terms)
        block, (fixed, random) = problem.rows.sample(), problem.design.terms
        block = block.take(block.obs.weights > 0)
        self.obs, self.X = block.obs, to_dense(fixed.matrix(block.frame, block.n))
        Z = sparse.csr_array(random.matrix(block.frame, block.n))
        self.groups, self.z, self.n_groups, self.joint = Z.indices, Z.data, random.n_coef, False
        self.nodes, weights = special.roots_hermitenorm(points)
        self.log_weights = np.log(weights / weights.sum()) + self.nodes**2 / 2

    def hold_fixed_effects(self) -> None:
        super().hold_fixed_effects()
        self.joint = True

    def at(self, x: np.ndarray) -> MixedPoint:
        return QuadraturePoint(self, x) if self.joint else MixedPoint(self, x)

    def total(self, by_row: np.ndarray) -> np.ndarray:
        return np.bincount(self.groups, by_row, self.n_groups)


class QuadraturePoint(MixedPoint):
    criterion: QuadratureCriterion

    def __init__(self, criterion: QuadratureCriterion, x: np.ndarray) -> None:
        super().__init__(criterion, x)
        family, obs, self._sd = self.context.family, criterion.obs, self.triangles[0][0, 0]
        self._modes, self._loading = self.c[criterion.random], self._sd * criterion.z
        self._eta = (
            criterion.X @ self.c[~criterion.random]
            + obs.offset
            + self._loading * self._modes[criterion.groups]
        )
        self._fisher = family.expected_information(obs, self._eta, self.theta)[0, 0]
        self._width = (1 + criterion.total(self._loading**2 * self._fisher)) ** -0.5
        self._effects = self._modes + self._width * criterion.nodes[:, None]
        losses = [
            criterion.total(family.loss(obs, self._at(u), self.theta)) + u * u / 2 for u in self._effects
        ]
        logs = criterion.log_weights[:, None] - np.nan_to_num(losses, nan=np.inf)
        integrals = special.logsumexp(logs, axis=0)
        self._shares = np.exp(logs - integrals)
        self.value = -float((np.log(self._width) + integrals).sum()) - self._normalizer.value

    def _at(self, effects: np.ndarray) -> np.ndarray:
        return self._eta + self._loading * (effects - self._modes)[self.criterion.groups]

    @cached_property
    def gradient(self) -> np.ndarray:
        """At fixed nodes; then through the width of each group's nodes, and last through its mode."""
        criterion, family, theta, loading = self.criterion, self.context.family, self.theta, self._loading
        obs, groups, total = criterion.obs, criterion.groups, criterion.total
        in_eta, in_sd, in_theta = np.zeros(len(groups)), 0.0, -self._normalizer.gradient[:-1]
        in_mode, in_log_width = np.zeros(criterion.n_groups), np.full(criterion.n_groups, -1.0)
        for node, effects, shares in zip(criterion.nodes, self._effects, self._shares):
            at = np.where(shares[groups] > 0, self._at(effects), self._eta)
            rows = family.derivatives(obs._replace(weights=obs.weights * shares[groups]), at, theta)
            pull, slope = rows.gradient[0], total(loading * rows.gradient[0]) + shares * effects
            in_eta, in_sd = in_eta + pull, in_sd + pull @ (criterion.z * effects[groups])
            in_theta = in_theta if rows.theta_gradient is None else in_theta + rows.theta_gradient
            in_mode, in_log_width = in_mode + slope, in_log_width + slope * self._width * node

        in_curvature = -(in_log_width * self._width**2 / 2)[groups]
        drift = family.curvature_gradient(
            obs, self._eta, theta, (in_curvature * loading**2)[None, None], True
        )
        in_sd += 2 * in_curvature @ (loading * criterion.z * self._fisher)

        rows = family.derivatives(obs, self._eta, theta)
        in_mode = in_mode + total(loading * drift[0][0])
        response = -(in_mode / (1 + total(loading**2 * rows.hessian[0, 0])))[groups]
        at_mode = drift[0][0] + response * loading * rows.hessian[0, 0]
        in_sd += criterion.z @ (at_mode * self._modes[groups] + response * rows.gradient[0])
        in_theta = (
            in_theta + drift[1] + (0 if rows.cross is None else rows.cross[:, 0] @ (response * loading))
        )
        in_fixed = ((in_eta + at_mode) @ criterion.X)[criterion.outer]
        return np.concatenate([in_theta, [in_sd * self._directions[0][1][0, 0]], in_fixed])
