"""Descent in x within a box, for any criterion and any rule that proposes steps."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import lapack

from gam_core.engine.criterion import Point
from gam_core.protocols.path import NotPositiveDefinite

MAX_STEP = 5.0
MAX_INDEFINITE_STEP = 2.0
MAX_HALVINGS = 25
MAX_ROUNDING = 1e-4
PROBE = 1e-9
"""A move of x so short that the criterion's change, beyond its slope, is rounding error alone."""


class Box(NamedTuple):
    """Bounds on x."""

    lower: np.ndarray
    upper: np.ndarray

    def open_at(self, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """The coordinates that can still move downhill."""
        return ~(((x <= self.lower) & (gradient > 0)) | ((x >= self.upper) & (gradient < 0)))


class Stepper(Protocol):
    """A rule for steps."""

    max_steps: int

    def remaining(self, point: Point, free: np.ndarray) -> float:
        """How far from stationary the `free` coordinates are, in units of log-likelihood."""

    def propose(self, point: Point, free: np.ndarray, tolerance: float) -> np.ndarray:
        """A downhill step in the `free` coordinates."""


def _eigen(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """If LAPACK fails, the values are NaN. So then is the step, and steepest descent takes its place."""
    values, vectors, failed = lapack.dsyevd(matrix)
    return np.full(len(matrix), np.nan) if failed else values, vectors


def newton_step(gradient: np.ndarray, hessian: np.ndarray) -> np.ndarray:
    """Newton's step. An indefinite Hessian is replaced by its absolute value, and is trusted less far."""
    scale = 1 / np.sqrt(np.maximum(np.abs(hessian.diagonal()), np.abs(gradient) / MAX_STEP) + 1e-300)
    values, vectors = _eigen(hessian * scale * scale[:, None])
    limit = MAX_STEP
    if values[0] <= 0:
        scale, limit = 1 / np.sqrt(np.maximum(np.abs(hessian.diagonal()) / 1e3, 1.0)), MAX_INDEFINITE_STEP
        values, vectors = _eigen(hessian * scale * scale[:, None])
    step = -scale * (vectors @ ((scale * gradient) @ vectors / np.maximum(np.abs(values), 1e-7)))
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
        sizes[self._tails(point) & (curvature < 0)] = 1e-2
        return float(sizes[free].max(initial=0))

    def propose(self, point: Point, free: np.ndarray, tolerance: float) -> np.ndarray:
        gradient, hessian = point.gradient, self.hessian(point)
        size, curvature = np.abs(gradient), point.hessian.diagonal()
        tails = self._tails(point) & free
        leaving = tails & (curvature < 0)
        moving = free & ~tails & ((size > tolerance / 2) | (np.abs(curvature) > 10 * tolerance))
        step = np.zeros(len(gradient))
        if moving.any():
            step[moving] = newton_step(gradient[moving], hessian[moving][:, moving])
        # Near a tail, V is close to quadratic in the variance exp(-rho), so the step is taken in that.
        shallow = (curvature < 0.05) & (curvature > 0) & (step > 0.02) & (step < 0.7) & (gradient < 0)
        shallow[point.context.n_free :] = False
        if shallow.any():
            share = np.minimum(step[shallow], 0.4)
            step[shallow] = np.log((1 - share) / (1 - 2 * share))
        if tails.any():
            lengths = np.where(leaving, np.maximum(np.log(0.02 / size), 1), np.log(3 * size / tolerance))
            step[tails] = -np.sign(gradient[tails]) * np.clip(lengths[tails], 0, 2 * MAX_STEP)
        return step

    def _tails(self, point: Point) -> np.ndarray:
        if point is self._seen[0]:
            return self._seen[1]
        size = np.abs(point.gradient)
        tails = (
            (size > 1e-10) & (size < 0.05) & (np.abs(np.abs(point.hessian.diagonal()) - size) < 0.1 * size)
        )
        tails[point.context.n_free :] = False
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


def guarded(evaluate: Callable[[np.ndarray], Point]) -> Callable[[np.ndarray], Point | None]:
    """`evaluate`, giving None where the criterion does not exist."""

    def attempt(x: np.ndarray) -> Point | None:
        try:
            point = evaluate(x)
        except (NotPositiveDefinite, np.linalg.LinAlgError):
            return None
        return point if np.isfinite(point.value) else None

    return attempt


def minimize(
    evaluate: Callable[[np.ndarray], Point | None],
    point: Point,
    box: Box,
    tolerance: float,
    stepper: Stepper,
    report: Callable[[float], None] | None = None,
) -> tuple[Point, float]:
    """The lowest point reached from `point`, and the gradient that remains there.

    `evaluate` returns None where the criterion does not exist. `report` hears of each step.
    """
    stalls, best, remaining = 0, np.inf, np.inf
    for steps in range(stepper.max_steps + 1):
        free = box.open_at(point.x, point.gradient)
        remaining = stepper.remaining(point, free)
        if remaining < best:
            stalls, best = 0, remaining
        if not remaining > tolerance or steps == stepper.max_steps or stalls > 5:
            break
        if report:
            report(remaining)
        lower = _search(evaluate, point, box, stepper.propose(point, free, tolerance))
        if lower is None:
            steepest = -point.gradient * free
            lower = _search(evaluate, point, box, steepest / np.abs(steepest).max())
        if lower is None:
            break
        stalls += lower.value > point.value - point.noise
        point = lower
    return point, remaining


def _search(
    evaluate: Callable[[np.ndarray], Point | None], point: Point, box: Box, step: np.ndarray
) -> Point | None:
    for halvings in range(MAX_HALVINGS):
        if not np.isfinite(step).all() or (halvings > 2 and -step @ point.gradient < point.noise):
            break
        trial = evaluate(np.minimum(np.maximum(point.x + step, box.lower), box.upper))
        if (
            trial is not None
            and trial.value <= point.value + point.noise
            and np.isfinite(trial.gradient).all()
        ):
            return trial
        if trial is not None and not halvings and _level(evaluate, point, trial):
            return trial
        step = step / 2
    return None


def _level(evaluate: Callable[[np.ndarray], Point | None], point: Point, trial: Point) -> bool:
    """Whether `trial` is flatter than `point`, and higher by no more than the rounding error measured there.

    In an ill-conditioned model that error exceeds `noise`, and hides the last gains. The gradient shows them.
    """
    step = trial.x - point.x
    slope, rise = step @ point.gradient, trial.value - point.value
    if not (max(-slope, rise) < MAX_ROUNDING and abs(step @ trial.gradient) < abs(slope) / 2):
        return False
    moves = [k * PROBE * np.sign(step) for k in (1, 2, 3, 4)]
    probes = [(evaluate(point.x + move), move) for move in moves]
    errors = [abs(p.value - point.value - move @ point.gradient) for p, move in probes if p is not None]
    return bool(rise <= 4 * max(errors, default=0.0))
