"""Where the driver starts on a mixed model's criterion, and where it starts again."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gam_core.engine import limits
from gam_core.engine.driver import Box, Driver, Outcome, Progress, attempt
from gam_core.engine.mixed.correlated import CorrelatedCriterion, CorrelatedPoint
from gam_core.engine.mixed.criterion import MixedCriterion, MixedPoint
from gam_core.engine.newton import SecantNewton
from gam_core.errors import FitError


class Found(NamedTuple):
    """Where a search ended. `x` ends in the correlation parameters; `point` is the criterion there."""

    x: np.ndarray
    point: MixedPoint
    value: float
    remaining: float
    n_iter: int


@dataclass(eq=False)
class _WarmStarted:
    """Each inner fit begins at the coefficients of the lowest point so far."""

    criterion: CorrelatedCriterion
    lowest: float = np.inf

    def at(self, x: np.ndarray) -> CorrelatedPoint:
        point = self.criterion.at(x)
        inner = point.inner
        if point.value < self.lowest and not inner.context.family.quadratic:
            self.lowest, inner.criterion.sweep, inner.criterion.start = point.value, inner.sweep, inner.c
        return point


def _bounds(inner: MixedCriterion, size: int, n_correlation: int) -> Box:
    box, m = Box(np.full(size, -np.inf), np.full(size, np.inf)), inner.context.n_free
    box.lower[:m], box.upper[:m] = inner.first_x[:m] + limits.LOG_SP_RANGE * np.array([[-1], [1]])
    box.lower[inner.in_factors], box.upper[inner.in_factors] = inner.factors.lower, limits.FACTOR_RANGE
    theta = inner.context.theta
    box.lower[theta], box.upper[theta] = inner.first_x[theta] + limits.THETA_RANGE * np.array([[-1], [1]])
    last = slice(size - n_correlation, size)
    box.lower[last], box.upper[last] = -limits.CORRELATION_RANGE, limits.CORRELATION_RANGE
    return box


def _descend(driver: Driver, warm: _WarmStarted, box: Box, x: np.ndarray) -> Outcome[CorrelatedPoint]:
    """Fellner-Schall updates while they gain much, and then Newton's steps."""
    point = attempt(warm.at, np.clip(x, *box))
    if point is None:
        raise FitError(
            "The mixed model has no valid fit at its starting values. Try another link or fewer terms."
        )
    for _ in range(limits.WARM_UP_STEPS):
        moved = np.clip(np.append(point.inner.rescaled(), warm.criterion.split(point.x)[1]), *box)
        trial = attempt(warm.at, moved) if np.abs(moved - point.x).max() > 0.1 else None
        if trial is None or trial.value > point.value - 1:
            break
        point = trial
    return driver.minimize(warm, point, box, SecantNewton())


def search(
    criterion: CorrelatedCriterion, x: np.ndarray, progress: Progress | None, rough: bool = False
) -> Found:
    """Descend from x; and again with the other sign of any factor's column that is stuck at zero."""
    inner, warm = criterion.inner(x), _WarmStarted(criterion)
    settings, box = inner.context.settings, _bounds(inner, len(x), criterion.size)
    driver = Driver(replace(settings, tolerance=limits.ROUGH_MIXED_GRADIENT) if rough else settings, progress)
    point, remaining = _descend(driver, warm, box, x)
    for _ in inner.factors.cells:
        other = point.x.copy()
        other[inner.in_factors] = inner.factors.flipped(point.x[inner.in_factors])
        if np.abs(other - point.x).max() < 1e-3:
            break
        again = _descend(driver, warm, box, other)
        if again.point.value > point.value - limits.MIXED_GAIN:
            break
        point, remaining = again
    return Found(point.x, point.inner, point.value, remaining, driver.count)


def laplace_search(criterion: MixedCriterion, joint: bool, progress: Progress | None) -> Found:
    """Without correlated errors. If `joint`, the fixed effects minimize it too, as for `nAGQ=1`."""
    whole = CorrelatedCriterion.without_correlation(criterion)
    found = search(whole, criterion.first_x, progress, rough=joint)
    if not joint:
        return found
    criterion.hold_fixed_effects()
    last = search(whole, np.append(found.x, found.point.c[criterion.outer]), progress)
    return last._replace(n_iter=found.n_iter + last.n_iter)


def search_among(
    criterion: CorrelatedCriterion, starts: Sequence[Sequence[float]], progress: Progress | None
) -> Found:
    """From the best of these correlations; then from any other dip among them, as a range may have."""

    def heights(inner: np.ndarray | None) -> np.ndarray:
        points = [
            attempt(lambda own: criterion.at(whole(inner, own)), np.array(own, float)) for own in starts
        ]
        return np.array([point.value if point else np.inf for point in points])

    def whole(inner: np.ndarray | None, own: Sequence[float] | np.ndarray) -> np.ndarray:
        return np.append(criterion.whitened(np.array(own, float))[0].first_x if inner is None else inner, own)

    first = heights(None)
    if np.isinf(first).all():
        raise FitError(
            "The correlation matrix is singular at every start. Try nugget=TRUE, or another structure."
        )
    best = search(criterion, whole(None, starts[int(first.argmin())]), progress)
    if len(starts) <= 2:
        return best
    second, nearest = heights(best.point.x), np.abs(np.array(starts)[:, 0] - best.x[-criterion.size]).argmin()
    dips = [j for j in np.argsort(second)[:4] if second[j] < best.value + 1 and j != nearest]
    others = [search(criterion, whole(best.point.x, starts[j]), progress) for j in dips]
    return min([best, *others], key=lambda found: found.value + 10 * limits.MIXED_GAIN * (found is not best))
