"""The marginal likelihood of a linear model, with the parameters of its errors at the end of x.

If the errors have the correlation matrix R, the criterion is `V + log|R| / 2`, where V is that of
`criteria.marginal` for the whitened rows (Pinheiro and Bates 2000, section 5.1).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gam_core.engine import thresholds
from gam_core.engine.criteria.marginal import MarginalModel, MarginalPoint
from gam_core.engine.driver import Box, Driver, Outcome, attempt
from gam_core.engine.estimate import OuterHessian
from gam_core.engine.fellner_schall import warmed_up
from gam_core.engine.newton import SecantNewton
from gam_core.engine.other_minima import search_across_zero
from gam_core.engine.outer_hessian import STEP as CURVATURE_STEP
from gam_core.engine.outer_hessian import at_bound, differenced, outer_hessian_of
from gam_core.errors import FitError
from gam_core.lazy import cached_property

STEP = 1e-4


class Whitened(NamedTuple):
    """The criterion of the whitened rows, with its start and its bounds; and the log determinant of the
    correlation."""

    working: MarginalModel
    first: np.ndarray
    box: Box
    log_det: float


class CorrelatedCriterion(NamedTuple):
    """`whitened` takes the `size` parameters of the errors. If it `profiles`, the scale is at its best at
    each x."""

    whitened: Callable[[np.ndarray], Whitened]
    size: int
    profiles: bool = True

    def split(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return x[: len(x) - self.size], x[len(x) - self.size :]

    def at(self, x: np.ndarray) -> "CorrelatedPoint":
        return CorrelatedPoint(self, x)


@dataclass(eq=False)
class CorrelatedPoint:
    """Derivatives in the errors' parameters are central differences, each a new pass over the rows."""

    criterion: CorrelatedCriterion
    x: np.ndarray

    def __post_init__(self) -> None:
        self.inner, self.value = self._at(self.x, self.criterion.profiles)
        self.x = np.append(self.inner.x, self.criterion.split(self.x)[1])
        self.n_log_sp, self.noise = self.inner.n_log_sp, self.inner.noise

    def _at(self, x: np.ndarray, profiles: bool = False) -> tuple[MarginalPoint, float]:
        own, correlation = self.criterion.split(x)
        whitened = self.criterion.whitened(correlation)
        point = MarginalPoint(whitened.working, own, profiles=profiles)
        return point, point.value + whitened.log_det / 2

    def rescaled(self) -> np.ndarray:
        return np.append(self.inner.rescaled(), self.criterion.split(self.x)[1])

    @cached_property
    def _steps(self) -> np.ndarray:
        return STEP * np.eye(len(self.x))[len(self.inner.x) :]

    @cached_property
    def _sides(self) -> list[tuple[tuple[MarginalPoint, float], ...]]:
        return [(self._at(self.x + step), self._at(self.x - step)) for step in self._steps]

    @cached_property
    def gradient(self) -> np.ndarray:
        return np.append(self.inner.gradient, [(up[1] - down[1]) / (2 * STEP) for up, down in self._sides])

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

    def outer_hessian(self, columns: np.ndarray) -> OuterHessian:
        """With the slopes of the covariance of these coefficients."""
        inner, size = self.inner, len(self.x)
        chosen = np.setdiff1d(np.arange(size)[inner.context.covariance], np.flatnonzero(at_bound(inner)))
        # The second differences of the value keep few digits, so the errors' parameters are chosen too.
        chosen = np.append(chosen, np.arange(len(inner.x), size))
        hessian = differenced(self.criterion._replace(profiles=False).at, self, chosen, CURVATURE_STEP)
        found, units = outer_hessian_of(inner, hessian, True, columns), np.eye(len(inner.b))[:, columns]
        assert found.covariances is not None
        slopes, first = found.covariances.copy(), len(inner.x) - inner.context.estimates_scale
        for j, sides in enumerate(self._sides, first):
            up, down = (point.factor.solve(units)[columns] for point, _ in sides)
            slopes[j] = inner.scale * (up - down) / (2 * STEP)
        return replace(found, covariances=slopes)


def search(criterion: CorrelatedCriterion, x: np.ndarray, driver: Driver) -> Outcome[CorrelatedPoint]:
    """Each search has all the iterations that the settings allow, and adds its own to the driver's count."""
    whitened, own = criterion.whitened(criterion.split(x)[1]), replace(driver, count=0)
    context, reach = whitened.working.context, np.full(criterion.size, thresholds.CORRELATION_RANGE)
    box = Box(np.append(whitened.box.lower, -reach), np.append(whitened.box.upper, reach))

    def descend(x: np.ndarray) -> Outcome[CorrelatedPoint]:
        if (point := attempt(criterion.at, np.clip(x, *box))) is None:
            raise FitError(
                "The model has no valid fit at its starting values. Try another link or fewer terms."
            )
        return own.minimize(
            criterion, warmed_up(criterion.at, point, box), box, SecantNewton(zeros=context.scales)
        )

    outcome = search_across_zero(context, descend(x), descend)
    driver.count += own.count
    return outcome


def search_among(
    criterion: CorrelatedCriterion, starts: Sequence[Sequence[float]], driver: Driver
) -> Outcome[CorrelatedPoint]:
    """From the best of these correlations; then from any other dip among them, as a range may have."""

    def heights(inner: np.ndarray | None) -> np.ndarray:
        points = [
            attempt(lambda own: criterion.at(whole(inner, own)), np.array(own, float)) for own in starts
        ]
        return np.array([point.value if point else np.inf for point in points])

    def whole(inner: np.ndarray | None, own: Sequence[float] | np.ndarray) -> np.ndarray:
        return np.append(criterion.whitened(np.array(own, float)).first if inner is None else inner, own)

    first = heights(None)
    if np.isinf(first).all():
        raise FitError(
            "The correlation matrix is singular at every start. Try nugget=TRUE, or another structure."
        )
    best = search(criterion, whole(None, starts[int(first.argmin())]), driver)
    if len(starts) <= 2:
        return best
    inner, lowest = best.point.inner.x, best.point.value
    second, nearest = heights(inner), np.abs(np.array(starts)[:, 0] - best.point.x[-criterion.size]).argmin()
    dips = [j for j in np.argsort(second)[:4] if second[j] < lowest + 1 and j != nearest]
    others = [search(criterion, whole(inner, starts[j]), driver) for j in dips]
    return min(
        [best, *others], key=lambda found: found.point.value + 10 * thresholds.ZERO_GAIN * (found is not best)
    )
