"""Updating a Gaussian fit with new rows, as mgcv's `bam.update` does.

The earlier rows are no longer needed: their loss is quadratic, so the earlier estimate determines it.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import issparse

from gam_core.arrays import Symmetric, to_plain
from gam_core.engine import kernels
from gam_core.engine.estimate import Estimate
from gam_core.penalties import PenaltySet
from gam_core.protocols.path import ExecutionPath, Kernel, Solver, Sums


@dataclass(frozen=True, eq=False)
class UpdatingPath:
    """Stands in for `path`, and adds the rows behind an `earlier` Gaussian fit to each of its totals."""

    path: ExecutionPath
    earlier: Estimate
    penalties: PenaltySet

    def solver(
        self, penalties: PenaltySet, gram: Symmetric, aliased: tuple[int, ...] | None = None
    ) -> Solver:
        return self.path.solver(penalties, gram, aliased)

    def total(self, kernel: Kernel, *arguments: object) -> Sums:
        pairs = zip(self.path.total(kernel, *arguments), self._earlier(kernel, *arguments))
        return tuple(a + (b.toarray() if isinstance(a, np.ndarray) and issparse(b) else b) for a, b in pairs)

    def _earlier(self, kernel: Kernel, *arguments: Any) -> Sums:
        gram, totals = to_plain(self.earlier.gram), self.earlier.totals
        if kernel is kernels.begin:
            return gram, *(gram @ self.earlier.coefficients,) * 2, totals.n
        if kernel is kernels.normalizer:
            value = totals.log_weights - totals.n * (arguments[1] + np.log(2 * np.pi))
            return value / 2, -totals.n / 2, 0.0
        loss, gradient = expand_loss(self.earlier, self.penalties, arguments[0])
        if kernel is kernels.totals:
            return totals.n, 2 * loss, 2 * loss, 0.0, 0, totals.log_weights
        return loss, gradient, gram


def expand_loss(estimate: Estimate, penalties: PenaltySet, b: np.ndarray) -> tuple[float, np.ndarray]:
    """A quadratic loss and its gradient at any b. At the fit, the gradient is minus the penalty's."""
    step = b - estimate.coefficients
    at_fit = -penalties.product(estimate.coefficients, estimate.sp[penalties.parameters])
    gradient = at_fit + estimate.gram @ step
    return estimate.totals.deviance / 2 + step @ (at_fit + gradient) / 2, gradient
