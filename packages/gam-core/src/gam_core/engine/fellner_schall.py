"""Fellner-Schall steps (Wood and Fasiolo 2017, Biometrics 73), which need no second-order traces.

The gradient in `rho_j` is `(roughness_j - complexity_j)/2`, and the update multiplies `lambda_j` by
`complexity_j / roughness_j`. Here the roughness includes the derivative of the weights, so the fixed
point is Newton's optimum. A secant estimate lengthens the steps of parameters that creep.
"""

from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np

from gam_core.engine.criteria.marginal import MarginalPoint
from gam_core.engine.driver import Box, Point, attempt
from gam_core.engine.newton import newton_step
from gam_core.engine.thresholds import FALSE_MINIMUM, MAX_STEP, SETTLED_EDF, TRAPPED_EDF, WARM_UP_STEPS

MAX_ACCELERATION = 200.0


class Rescalable(Point, Protocol):
    def rescaled(self) -> np.ndarray: ...


P = TypeVar("P", bound=Rescalable)


def warmed_up(at: Callable[[np.ndarray], P], point: P, box: Box) -> P:
    """Such updates of the covariances, while they gain much. Newton's steps are poor so far from the
    optimum."""
    for _ in range(WARM_UP_STEPS):
        moved = np.clip(point.rescaled(), *box)
        trial = attempt(at, moved) if np.abs(moved - point.x).max(initial=0) > 0.1 else None
        if trial is None or trial.value > point.value - 1:
            break
        point = trial
    return point


class FellnerSchall:
    """The `Stepper`. All but the smoothing parameters take Newton steps."""

    max_steps = 400

    def __init__(self) -> None:
        self._last: tuple[MarginalPoint, np.ndarray, np.ndarray] | None = None

    def remaining(self, point: Point, free: np.ndarray) -> float:
        assert isinstance(point, MarginalPoint)
        m, sizes = point.context.n_free, np.abs(point.gradient)
        sizes[:m] /= np.sqrt(np.maximum(point.complexity / 2, 1.0))
        sizes[m:] /= np.sqrt(np.maximum(point.fit_hessian.diagonal()[m:], 1.0))
        sizes[:m][self._trapped(point)] = FALSE_MINIMUM
        return float(sizes[free].max(initial=0))

    def propose(self, point: Point, free: np.ndarray, tolerance: float) -> np.ndarray:
        assert isinstance(point, MarginalPoint)
        m, gradient = point.context.n_free, point.gradient
        complexity = np.maximum(point.complexity, 1e-12)
        plain = -np.log(np.maximum(1 + 2 * gradient[:m] / complexity, np.exp(-MAX_STEP)))
        acceleration = np.ones(m)
        if self._last is not None and self._last[0].working is point.working:
            before, last_plain, last_acceleration = self._last
            secant = (point.x - before.x)[:m] / (last_plain - plain)
            acceleration = np.where(np.isfinite(secant) & (secant > 0), secant, np.inf)
            acceleration = np.clip(acceleration, 1.0, np.minimum(2.5 * last_acceleration, MAX_ACCELERATION))
        self._last = point, plain, acceleration
        settled = (np.abs(gradient[:m]) < tolerance / 10) & (complexity < SETTLED_EDF) & ~self._trapped(point)
        step = np.zeros(len(gradient))
        step[:m] = np.where(free[:m] & ~settled, np.clip(acceleration * plain, -3, 3), 0)
        rest = np.flatnonzero(free[m:]) + m
        if len(rest):
            hessian = point.fit_hessian
            step[rest] = newton_step(gradient[rest], hessian[np.ix_(rest, rest)])
        return step

    def _trapped(self, point: MarginalPoint) -> np.ndarray:
        """Parameters so large that their gradient is tiny, though the update would lower them."""
        complexity = point.complexity
        return (
            (complexity > TRAPPED_EDF[0])
            & (complexity < TRAPPED_EDF[1])
            & (point.gradient[: len(complexity)] > 0.05 * complexity)
        )
