"""Newton's steps in x."""

import numpy as np
from scipy.linalg import lapack

from gam_core.engine.driver import Point
from gam_core.engine.limits import (
    FALSE_MINIMUM,
    FLAT_CURVATURE,
    MAX_INDEFINITE_STEP,
    MAX_STEP,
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
    scale = 1 / np.sqrt(np.maximum(np.abs(hessian.diagonal()), np.abs(gradient) / MAX_STEP) + 1e-300)
    values, vectors = _eigen(hessian * scale * scale[:, None])
    limit = MAX_STEP
    if values[0] <= 0:
        scale, limit = 1 / np.sqrt(np.maximum(np.abs(hessian.diagonal()) / 1e3, 1.0)), MAX_INDEFINITE_STEP
        values, vectors = _eigen(hessian * scale * scale[:, None])
    slopes, values = (scale * gradient) @ vectors, np.abs(values)
    if settled and values.min() < FLAT_CURVATURE:
        shares = np.abs(vectors * slopes / scale[:, None]).max(axis=0)
        slopes[(values < FLAT_CURVATURE) & (shares < settled)] = 0
    step = -scale * (vectors @ (slopes / np.maximum(values, 1e-7)))
    return step * min(1.0, limit / (np.abs(step).max(initial=0) + 1e-300))


class Newton:
    """Newton steps, with a short cut along the flat tails of the criterion.

    Where a term is all but smoothed away, or all but unpenalized, V is `V0 + a exp(-|rho|)`. Newton's
    step there is always 1, and a small gradient does not mean a minimum: `a` may be negative.
    """

    max_steps = 100
    _seen: tuple[Point | None, np.ndarray] = None, np.zeros(0)

    def hessian(self, point: Point) -> np.ndarray:
        return point.hessian

    def remaining(self, point: Point, free: np.ndarray) -> float:
        curvature = point.hessian.diagonal()
        sizes = np.abs(point.gradient) / np.sqrt(np.maximum(curvature, 1.0))
        sizes[self._tails(point) & (curvature < 0)] = FALSE_MINIMUM
        return float(sizes[free].max(initial=0))

    def propose(self, point: Point, free: np.ndarray, tolerance: float) -> np.ndarray:
        gradient, hessian = point.gradient, self.hessian(point)
        size, curvature = np.abs(gradient), point.hessian.diagonal()
        tails = self._tails(point) & free
        leaving = tails & (curvature < 0)
        moving = free & ~tails & ((size > tolerance / 2) | (np.abs(curvature) > 10 * tolerance))
        step = np.zeros(len(gradient))
        if moving.any():
            step[moving] = newton_step(gradient[moving], hessian[moving][:, moving], tolerance / 2)
        # Near a tail, V is close to quadratic in the variance exp(-rho), so the step is taken in that.
        shallow = (
            (curvature < TAIL_GRADIENT) & (curvature > 0) & (step > 0.02) & (step < 0.7) & (gradient < 0)
        )
        shallow[point.n_log_sp :] = False
        if shallow.any():
            share = np.minimum(step[shallow], 0.4)
            step[shallow] = np.log((1 - share) / (1 - 2 * share))
        if tails.any():
            lengths = np.where(
                leaving, np.maximum(np.log(ROUGH_GRADIENT / size), 1), np.log(3 * size / tolerance)
            )
            step[tails] = -np.sign(gradient[tails]) * np.clip(lengths[tails], 0, 2 * MAX_STEP)
        return step

    def _tails(self, point: Point) -> np.ndarray:
        if point is self._seen[0]:
            return self._seen[1]
        size = np.abs(point.gradient)
        tails = (
            (size > 1e-10)
            & (size < TAIL_GRADIENT)
            & (np.abs(np.abs(point.hessian.diagonal()) - size) < 0.1 * size)
        )
        tails[point.n_log_sp :] = False
        self._seen = point, tails
        return tails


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
