"""Minimizing the criterion of a mixed model, over the parameters of any error correlation too."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gam_core.arrays import to_plain
from gam_core.engine.estimate import Estimate
from gam_core.engine.fit import LOG_SP_RANGE
from gam_core.engine.mixed.criterion import Criterion, MixedPoint
from gam_core.engine.mixed.factors import FLOOR
from gam_core.engine.newton import Box, SecantNewton, guarded, minimize
from gam_core.errors import FitError
from gam_core.lazy import cached_property

STEP = 1e-4
WARM_UP_STEPS = 4
FACTOR_RANGE = 16.0
CORRELATION_RANGE = 14.0

Whitened = Callable[[np.ndarray], tuple[Criterion, float]]
"""For correlation parameters: the criterion of the whitened rows, and the correlation's log det."""


class Found(NamedTuple):
    """Where a search ended. `x` ends in the correlation parameters; `point` is the criterion there."""

    x: np.ndarray
    point: MixedPoint
    value: float
    remaining: float
    n_iter: int


@dataclass(eq=False)
class CorrelatedPoint:
    """Derivatives in the last `count` parameters are central differences, each a new pass over the rows."""

    whitened: Whitened
    x: np.ndarray
    count: int

    def __post_init__(self) -> None:
        self.inner, self.value = self._at(self.x)
        self.context, self.noise = self.inner.context, self.inner.noise

    def _at(self, x: np.ndarray) -> tuple[MixedPoint, float]:
        criterion, log_det = self.whitened(x[len(x) - self.count :])
        point = criterion.at(x[: len(x) - self.count])
        return point, point.value + log_det / 2

    @cached_property
    def _steps(self) -> np.ndarray:
        return STEP * np.eye(len(self.x))[len(self.x) - self.count :]

    @cached_property
    def _sides(self) -> list[tuple[tuple[MixedPoint, float], ...]]:
        return [(self._at(self.x + step), self._at(self.x - step)) for step in self._steps]

    @cached_property
    def gradient(self) -> np.ndarray:
        return np.append(self.inner.gradient, [(up[1] - down[1]) / (2 * STEP) for up, down in self._sides])

    @cached_property
    def penalized_gradient(self) -> np.ndarray:
        slopes = [(up[0].penalized - down[0].penalized) / (2 * STEP) for up, down in self._sides]
        return np.append(self.inner.penalized_gradient, slopes)

    @cached_property
    def hessian(self) -> np.ndarray:
        m, hessian = len(self.inner.x), np.zeros((len(self.x),) * 2)
        hessian[:m, :m] = self.inner.hessian
        for j, (up, down) in enumerate(self._sides):
            hessian[m + j, :m] = hessian[:m, m + j] = (up[0].gradient - down[0].gradient) / (2 * STEP)
            hessian[m + j, m + j] = (up[1] + down[1] - 2 * self.value) / STEP**2
            for k in range(j):
                both = self._at(self.x + self._steps[j] + self._steps[k])[1] + self.value
                hessian[m + j, m + k] = hessian[m + k, m + j] = (
                    both - up[1] - self._sides[k][0][1]
                ) / STEP**2
        return hessian


def first_x(criterion: Criterion) -> np.ndarray:
    return np.append(np.log(criterion.first_sp[criterion.context.free]), criterion.factors.start)


def search(
    whitened: Whitened,
    x: np.ndarray,
    count: int = 0,
    progress: Callable[[int, float], None] | None = None,
    tolerance: float | None = None,
) -> Found:
    """Descend from x, whose last `count` entries are correlation parameters."""
    criterion = whitened(x[len(x) - count :])[0]
    settings, own, m = criterion.context.settings, criterion.in_factors, criterion.context.n_free
    box = Box(np.full(len(x), -np.inf), np.full(len(x), np.inf))
    box.lower[:m], box.upper[:m] = first_x(criterion)[:m] + np.array([[-LOG_SP_RANGE], [LOG_SP_RANGE]])
    box.lower[own], box.upper[own] = criterion.factors.lower, FACTOR_RANGE
    box.lower[len(x) - count :], box.upper[len(x) - count :] = -CORRELATION_RANGE, CORRELATION_RANGE
    lowest, n_iter = np.inf, 0

    def evaluate(trial: np.ndarray) -> Any:
        nonlocal lowest
        point = CorrelatedPoint(whitened, trial, count)
        if point.value < lowest and not point.context.family.quadratic:
            lowest, criterion.sweep, criterion.start = point.value, point.inner.sweep, point.inner.c
        return point

    def report(remaining: float) -> None:
        nonlocal n_iter
        n_iter += 1
        if progress:
            progress(n_iter, remaining)

    def descend(start: np.ndarray) -> tuple[Any, float]:
        point: Any = guarded(evaluate)(np.clip(start, *box))
        stepper = SecantNewton()
        if point is None:
            raise FitError(
                "The mixed model has no valid fit at its starting values. Try another link or fewer terms."
            )
        for _ in range(WARM_UP_STEPS):
            moved = np.clip(np.append(point.inner.rescaled(), point.x[len(x) - count :]), *box)
            trial = guarded(evaluate)(moved) if np.abs(moved - point.x).max() > 0.1 else None
            if trial is None or trial.value > point.value - 1:
                break
            point = trial
        stepper.max_steps = max(settings.max_iter - n_iter, 0)
        return minimize(guarded(evaluate), point, box, tolerance or settings.tolerance, stepper, report)

    point, remaining = descend(x)
    for _ in criterion.factors.cells:
        other = point.x.copy()
        other[own] = criterion.factors.flipped(point.x[own])
        if np.abs(other - point.x).max() < 1e-3:
            break
        again = descend(other)
        if again[0].value > point.value - 1e-7:
            break
        point, remaining = again
    return Found(point.x, point.inner, point.value, remaining, n_iter)


def laplace_search(criterion: Criterion, joint: bool, progress: Callable[[int, float], None] | None) -> Found:
    """Without correlated errors.

    If `joint`, the fixed effects also minimize the criterion, as for `nAGQ=1`.
    """
    found = search(lambda _: (criterion, 0.0), first_x(criterion), 0, progress, 0.3 if joint else None)
    if not joint:
        return found
    criterion.hold_fixed_effects()
    last = search(lambda _: (criterion, 0.0), np.append(found.x, found.point.c[criterion.outer]), 0, progress)
    return last._replace(n_iter=found.n_iter + last.n_iter)


def on_boundary(found: Found) -> np.ndarray:
    """Which of x are covariance parameters that are zero: at the floor, or in a row or column that is."""
    own, factors = found.point.criterion.in_factors, found.point.criterion.factors
    zero = np.zeros(len(found.x), dtype=bool)
    zero[own] = np.abs(found.x[own]) < 30 * FLOOR
    stuck = {(t, i) for (t, i, j), flag in zip(factors.cells, zero[own]) if i == j and flag}
    zero[own] &= np.array([(t, i) in stuck or (t, j) in stuck for t, i, j in factors.cells], dtype=bool)
    return zero


def conclude(found: Found, aliased: tuple[int, ...]) -> tuple[Estimate, MixedPoint]:
    """The estimate in the spherical coefficients, with variances on the boundary set to exactly zero."""
    point, zero = found.point, on_boundary(found)[: len(found.point.x)]
    if zero.any():
        point = point.criterion.at(np.where(zero, 0.0, point.x))
    context, scale = point.context, point.scale
    totals = context.passes.totals(point.sweep.b, np.zeros(0), context.family.has_scale)
    if context.family.has_scale and not context.family.quadratic:
        scale = (totals.pearson + point.c @ point.products.sum(axis=1)) / totals.n
    estimate = Estimate(
        coefficients=point.c,
        sp=context.sp(point.x),
        theta=np.zeros(0),
        scale=float(scale),
        score=float(found.value - found.point.value + point.value),
        gram=to_plain(point.gram),
        aliased=aliased,
        totals=replace(totals, pearson=np.nan),
        converged=bool(found.remaining <= context.settings.tolerance),
        n_iter=max(found.n_iter, 1),
        gradient=float(found.remaining),
        strategy="newton",
        strategy_reason="mixed models take Newton steps on the average information",
    )
    return estimate, point


def uncertainty(whitened: Whitened, found: Found, count: int) -> np.ndarray:
    """The covariance of x and the log scale, from differences of the exact gradient.

    The boundary has none.
    """
    here, axes = CorrelatedPoint(whitened, found.x, count), np.eye(len(found.x))
    fixed = here.inner.criterion.in_factors.stop + np.arange(len(here.inner.criterion.outer))
    free = ~on_boundary(found)
    if len(fixed):  # nor has a fixed effect with no finite estimate
        sizes, axes[np.ix_(fixed, fixed)] = np.linalg.eigh(here.inner.hessian[np.ix_(fixed, fixed)])
        free[fixed] = sizes > 1e-7 * sizes[-1]
    axes, step = axes[:, free], 1e-4 if here.context.family.quadratic and not count else 1e-3
    moves = [
        CorrelatedPoint(whitened, found.x + step * axis, count).gradient - here.gradient for axis in axes.T
    ]
    hessian = np.reshape(moves, axes.T.shape) @ axes / step
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    in_scale = here.penalized_gradient / here.inner.penalized if np.isfinite(here.inner.df) else 0 * found.x
    slopes = np.vstack([axes, in_scale @ axes])
    V = slopes @ (vectors / np.maximum(values, 1e-10)) @ vectors.T @ slopes.T
    V[-1, -1] += 2 / here.inner.df
    return V
