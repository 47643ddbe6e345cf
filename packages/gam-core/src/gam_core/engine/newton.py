"""Newton's method in x, the outer iteration of Wood (2011, JRSS B 73). V stands for the criterion."""

import math
from collections.abc import Callable, Collection, Iterator, Sequence

import numpy as np
from scipy.linalg import lapack

from gam_core.engine.driver import Point
from gam_core.engine.thresholds import (
    FALSE_MINIMUM,
    FLAT_CURVATURE,
    MAX_INDEFINITE_STEP,
    MAX_SHAPE_STEP,
    MAX_STEP,
    OFF_ZERO,
    ROUGH_GRADIENT,
    TAIL_GRADIENT,
)


def _eigen(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """If LAPACK fails, the values are NaN. So then is the step, and steepest descent takes its place."""
    values, vectors, failed = lapack.dsyevd(matrix)
    return np.full(len(matrix), np.nan) if failed else values, vectors


def newton_step(gradient: np.ndarray, hessian: np.ndarray, settled: float = 0.0) -> np.ndarray:
    """Newton's step. An indefinite Hessian is replaced by its absolute value, and is trusted less far.

    It does not move along a flat ridge whose slope is below `settled`: the ridge may bend, and each such
    move would then spoil the other directions for no gain.
    """
    pairs = zip(gradient.tolist(), hessian.diagonal().tolist())
    scale = np.array(
        [(max(abs(curvature), abs(slope) / MAX_STEP) + 1e-300) ** -0.5 for slope, curvature in pairs]
    )
    values, vectors = _eigen(hessian * scale * scale[:, None])
    slopes, limit = (scale * gradient).dot(vectors), MAX_STEP
    if not values[0] >= FLAT_CURVATURE:
        if values[0] <= 0:
            scale, limit = 1 / np.sqrt(np.maximum(np.abs(hessian.diagonal()) / 1e3, 1.0)), MAX_INDEFINITE_STEP
            values, vectors = _eigen(hessian * scale * scale[:, None])
        slopes, values = (scale * gradient) @ vectors, np.maximum(np.abs(values), 1e-7)
        shares = np.abs(vectors * slopes / scale[:, None]).max(axis=0)
        slopes[(values < FLAT_CURVATURE) & (shares < settled)] = 0
    step = scale * vectors.dot(slopes / values)
    return step * -min(1.0, limit / (max(map(abs, step.tolist())) + 1e-300))


def differenced_hessian(
    gradient_at: Callable[[np.ndarray], np.ndarray | None], x: np.ndarray, gradient: np.ndarray, step: float
) -> np.ndarray:
    """The Hessian at x, by forward differences of the gradient.

    Where there is no gradient ahead, the difference is taken backwards. With none on either side, that column
    is the identity's.
    """

    def column(axis: np.ndarray) -> np.ndarray:
        for signed in (step, -step):
            if (there := gradient_at(x + signed * axis)) is not None:
                return (there - gradient) / signed
        return axis

    hessian = np.reshape([column(axis) for axis in np.eye(len(x))], (len(x), len(x)))
    return (hessian + hessian.T) / 2


def _coordinates(point: Point, free: np.ndarray) -> Iterator[tuple[int, float, float, bool]]:
    """For each free coordinate: its position, V's first two derivatives, and whether it is on a flat tail.

    They are few, so plain numbers are quicker than arrays.
    """
    parts = zip(free.tolist(), point.gradient.tolist(), point.hessian.diagonal().tolist())
    for j, (moves, slope, curvature) in enumerate(parts):
        if moves:
            size = abs(slope)
            tail = (
                j < point.n_log_sp
                and 1e-10 < size < TAIL_GRADIENT
                and abs(abs(curvature) - size) < 0.1 * size
            )
            yield j, slope, curvature, tail


class Newton:
    """Newton steps, with a short cut along the flat tails of the criterion.

    Where a term is all but smoothed away, or all but unpenalized, V is `V0 + a exp(-|rho|)`. Newton's
    step there is always 1, and a small gradient does not mean a minimum: `a` may be negative.
    """

    max_steps = 100

    def __init__(
        self, longest: float = math.inf, zeros: Collection[int] = (), shapes: Sequence[int] = ()
    ) -> None:
        """No step off the tails is longer than `longest`. V is even about zero in the coordinates `zeros`,
        and those that are `shapes` take short steps."""
        self.longest, self.zeros, self.shapes = longest, zeros, shapes

    def _on_ridges(self, point: Point) -> list[int]:
        """The coordinates that are at a maximum at zero, where the gradient is small too."""
        near = [j for j in self.zeros if point.x[j] < OFF_ZERO / 10 and point.gradient[j] < 0]
        return [j for j in near if point.hessian[j, j] < -TAIL_GRADIENT / 10]

    def hessian(self, point: Point) -> np.ndarray:
        return point.hessian

    def remaining(self, point: Point, free: np.ndarray) -> float:
        sizes = [
            FALSE_MINIMUM if tail and curvature < 0 else abs(slope) / max(curvature, 1.0) ** 0.5
            for _, slope, curvature, tail in _coordinates(point, free)
        ]
        sizes += [FALSE_MINIMUM for _ in self._on_ridges(point)]
        return math.nan if math.isnan(sum(sizes)) else max(sizes, default=0.0)

    def propose(self, point: Point, free: np.ndarray, tolerance: float) -> np.ndarray:
        gradient, hessian = point.gradient, self.hessian(point)
        step, moving, shallow = np.zeros(len(gradient)), [], []
        ridges = self._on_ridges(point)
        for j, slope, curvature, tail in _coordinates(point, free):
            if j in ridges:
                step[j] = OFF_ZERO
            elif tail:
                size = abs(slope)
                length = (
                    max(math.log(ROUGH_GRADIENT / size), 1)
                    if curvature < 0
                    else math.log(3 * size / tolerance)
                )
                step[j] = math.copysign(min(max(length, 0), 2 * MAX_STEP), -slope)
            elif abs(slope) > tolerance / 2 or abs(curvature) > 10 * tolerance:
                moving.append(j)
                shallow += [j] * (j < point.n_log_sp and 0 < curvature < TAIL_GRADIENT and slope < 0)
        if len(moving) == len(step):
            step = newton_step(gradient, hessian, tolerance / 2)
        elif moving:
            step[moving] = newton_step(
                gradient.take(moving), hessian.take(moving, 0).take(moving, 1), tolerance / 2
            )
        if moving and self.longest < math.inf:
            step[moving] *= min(1.0, self.longest / (np.abs(step[moving]).max() + 1e-300))
        if self.shapes:
            step[moving] *= min(1.0, MAX_SHAPE_STEP / (np.abs(step[self.shapes]).max() + 1e-300))
        for j in shallow:  # near a tail, V is close to quadratic in the variance exp(-rho)
            if 0.02 < step[j] < 0.7:
                share = min(step[j], 0.4)
                step[j] = math.log((1 - share) / (1 - 2 * share))
        return step


class SecantNewton(Newton):
    """Learns the part of the Hessian that fixed weights miss, by symmetric rank-one updates."""

    _last: Point | None = None
    _missing: np.ndarray

    def hessian(self, point: Point) -> np.ndarray:
        if self._last is None or np.abs(point.x - self._last.x).max() > 1:
            self._missing = np.zeros_like(point.hessian)
        else:
            step = point.x - self._last.x
            modelled = (point.hessian + self._last.hessian) / 2 + self._missing
            error = point.gradient - self._last.gradient - modelled @ step
            if abs(error @ step) > 1e-2 * np.linalg.norm(error) * np.linalg.norm(step):
                self._missing = self._missing + np.outer(error, error) / (error @ step)
        self._last = point
        return point.hessian + self._missing
