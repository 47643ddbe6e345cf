"""A Gaussian model in one pass. Its loss is quadratic, so that pass's sums answer every later question."""

from typing import Any

import numpy as np

from gam_core.arrays import Array, Symmetric, namespace
from gam_core.engine import kernels
from gam_core.engine.thresholds import CANCELLATION
from gam_core.penalties import PenaltySet
from gam_core.problem import Problem
from gam_core.protocols.family import Family
from gam_core.protocols.path import Block, ExecutionPath, Kernel, Solver, Sums, Totalling

MANY_ROWS = 50_000


def with_sufficient_statistics(problem: Problem, path: ExecutionPath) -> Totalling:
    """For a Gaussian model whose passes are costly, a stand-in for `path` that makes only one."""
    family = problem.family
    gaussian = family.quadratic and family.classical
    costly = path.streams or (problem.rows.n_rows > MANY_ROWS and problem.design.mostly_zero)
    return SufficientStatistics(path, family, problem.design.n_coef) if costly and gaussian else path


def _everything(family: Family, block: Block, theta: Array, zero: Array) -> Sums:
    xp, weights = namespace(block.obs.weights), block.obs.weights
    rows = family.derivatives(block.obs, block.obs.offset, theta)
    return (
        block.gram(rows.hessian),
        (weights > 0).sum(),
        rows.loss,
        block.transpose_product(rows.gradient),
        xp.log(xp.where(weights > 0, weights, 1.0)).sum(),
        *kernels.normalizer(family, block, theta, zero),
    )


class SufficientStatistics:
    """It answers each kernel from `X'WX`, `X'Wy` and the loss at `_centre`.

    The centre is zero, until expanding the loss from there would lose too many digits.
    """

    def __init__(self, path: ExecutionPath, family: Family, n_coef: int) -> None:
        self._path, self._family, self._centre = path, family, np.zeros(n_coef)
        self._gram: Symmetric | None = None

    def solver(
        self, penalties: PenaltySet, gram: Symmetric, aliased: tuple[int, ...] | None = None
    ) -> Solver:
        return self._path.solver(penalties, gram, aliased)

    def total(self, kernel: Kernel, *arguments: Any) -> Sums:
        if kernel is kernels.begin and self._gram is None:
            sums = self._path.total(_everything, arguments[1], np.float64(0))
            self._gram, self._n, self._loss, self._gradient, self._log_weights = sums[:5]
            self._normalizer = sums[5:]
            return sums[0], -self._gradient, -self._gradient, self._n
        if kernel is kernels.normalizer and self._gram is not None and not self._normalizer[2].any():
            value, slopes, curvature = self._normalizer
            return value + slopes[-1] * arguments[1], slopes, curvature
        if self._gram is None or kernel not in (kernels.loss, kernels.score, kernels.totals):
            return self._path.total(kernel, *arguments)
        loss, gradient = self._expand(self._gram, *arguments[:2])
        if kernel is not kernels.totals:
            return (loss,) if kernel is kernels.loss else (loss, gradient)
        by_pearson = arguments[2] and self._family.variance_slope(np.ones((1, 1)), arguments[1]) is not None
        pearson, skew = (2 * loss, 0.0) if by_pearson else (np.nan, np.nan)
        return self._n, 2 * loss, pearson, skew, 0, self._log_weights

    def _expand(self, gram: Symmetric, b: np.ndarray, theta: np.ndarray) -> tuple[float, np.ndarray]:
        step = b - self._centre
        gradient = self._gradient + gram @ step
        loss = self._loss + step @ (self._gradient + gradient) / 2
        if loss >= CANCELLATION * (self._loss + step**2 @ gram.diagonal()):
            return loss, gradient
        self._centre, (self._loss, self._gradient) = b.copy(), self._path.total(kernels.score, b, theta)
        return self._loss, self._gradient
