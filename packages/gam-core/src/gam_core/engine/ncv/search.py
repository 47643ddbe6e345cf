"""The minimum of NCV, from that of REML."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gam_core.engine import thresholds
from gam_core.engine.context import Context
from gam_core.engine.driver import Box, Driver, Outcome, Progress, attempt
from gam_core.engine.estimate import Estimate, Settings, State
from gam_core.engine.fit import bounds, estimate_at, fit, numerics
from gam_core.engine.ncv.criterion import LeaveOutPoint, Rows
from gam_core.engine.ncv.neighbourhoods import Neighbourhoods
from gam_core.engine.newton import Newton, differenced_hessian
from gam_core.engine.start import begin, starting_sp
from gam_core.errors import FitError
from gam_core.lazy import cached_property
from gam_core.problem import Problem
from gam_core.protocols.path import Totalling
from gam_core.protocols.solver import NotPositiveDefinite

DIFFERENCE = 1e-3
SHORT_STEP = 0.3
"""After a shorter step than this, the Hessian is corrected by the change of gradient and not measured."""


@dataclass(eq=False)
class _Point:
    """A `LeaveOutPoint` with a Hessian, from differences of the gradient."""

    criterion: "_Criterion"
    inner: LeaveOutPoint

    def __post_init__(self) -> None:
        self.x, self.n_log_sp = self.inner.x, self.inner.n_log_sp
        self.value, self.noise = self.inner.value, self.inner.noise

    @property
    def gradient(self) -> np.ndarray:
        return self.inner.gradient

    @cached_property
    def hessian(self) -> np.ndarray:
        last, self.criterion.curved = self.criterion.curved, self
        if last is not None and 0 < np.abs(step := self.x - last.x).max() < SHORT_STEP:
            error = self.gradient - last.gradient - last.hessian @ step
            both = (
                np.outer(error, step)
                + np.outer(step, error)
                - error @ step * np.outer(step, step) / (step @ step)
            )
            return last.hessian + both / (step @ step)
        return differenced_hessian(
            lambda x: self.criterion.near(self.inner, x).gradient, self.x, self.gradient, DIFFERENCE
        )


@dataclass(eq=False)
class _Criterion:
    context: Context
    rows: Rows
    lowest: LeaveOutPoint
    curved: _Point | None = None

    def near(self, known: LeaveOutPoint, x: np.ndarray) -> LeaveOutPoint:
        context, b = self.context, known.expansion.b
        if np.abs(x - known.x).max(initial=0) < SHORT_STEP:
            b = b + known.slopes @ (context.gather[:-1] @ (x - known.x))
        expansion = context.passes.expansion(b, x[context.theta])
        if not expansion.valid:
            raise NotPositiveDefinite
        return LeaveOutPoint(context, self.rows, expansion, x)

    def at(self, x: np.ndarray) -> _Point:
        point = self.near(self.lowest, x)
        self.lowest = point if point.value < self.lowest.value else self.lowest
        return _Point(self, point)


def _rows(problem: Problem, sets: Neighbourhoods) -> Rows:
    (frame, obs), design, n = problem.rows.sample(), problem.design, problem.rows.n_rows
    whole, X = design.matrix(frame, n), np.zeros((n + 1, len(design.terms_of), design.n_coef))
    for k, own in enumerate(design.terms_of):
        for columns in (design.term_slices[j] for j in own):
            X[:-1, k, columns] = whole[:, columns]
    if design.known is not None:
        obs = obs._replace(offset=obs.offset + (X[:-1] @ design.known).T)
    return Rows(X, obs, list(sets.batches(X[0].size)))


def fit_leaving_out(
    problem: Problem,
    path: Totalling,
    settings: Settings,
    sets: Neighbourhoods,
    start: State | None,
    progress: Progress | None,
) -> tuple[Estimate, LeaveOutPoint]:
    """The rows must be in memory, and `path` must hold them exactly."""
    rough = replace(settings, method="REML", tolerance=thresholds.ROUGH_GRADIENT, max_iter=Settings.max_iter)
    first, driver = fit(problem, path, rough, start), Driver(settings, progress)
    with numerics(problem):
        context, expansion, sp = begin(problem, path, settings, first.state)
        rows, balanced, m = _rows(problem, sets), context.pack(sp, first.theta, first.scale), context.n_free
        box, x = (
            bounds(context, balanced),
            context.pack(starting_sp(context, sp, first.state), first.theta, first.scale),
        )
        x[:m] = np.minimum(x[:m], balanced[:m] + thresholds.SCAN_REACH)
        starts = [np.clip(x + extra * (np.arange(len(x)) < m), *box) for extra in thresholds.SMOOTHER_STARTS]
        at = partial(LeaveOutPoint, context, rows, expansion)
        points = [made for x in starts if (made := attempt(at, x))]  # type: ignore[type-var]
        if not points:
            raise FitError(
                f"{settings.method} is not finite at any start. Without some neighbourhood the model may be "
                "undetermined; or a prediction may leave the family's range, which method='QNCV' allows for."
            )
        criterion = _Criterion(context, rows, min(points, key=lambda point: point.value))
        point, remaining = _lowest_minimum(criterion, driver, box, balanced)
        found = point.inner
        probe = np.cos(np.arange(len(found.expansion.b)) ** 2)
        for batch in rows.batches:
            moved = found.step(batch.dropped).solve(np.tile(probe, (len(batch.dropped), 1)))
            if not np.abs(moved).max() < thresholds.MAX_LEAVE_OUT_GROWTH:
                raise FitError(
                    f"Without some neighbourhood the model is undetermined, so {settings.method} has no "
                    "meaning. Use smaller neighbourhoods, or make a factor that they exhaust a random "
                    "effect."
                )
        scale = context.known_scale or float(np.exp(context.log_scale(found.x)))
        estimate = estimate_at(
            context, found.expansion, found.expansion.b, found.x, found.factor, driver, remaining
        )
    if context.known_scale is None and context.family.classical:
        scale = estimate.totals.deviance / (
            context.n - len(expansion.b) + len(first.aliased) + found.factor.traces().sum()
        )
    reason = f"{settings.method} takes Newton steps, with a Hessian from differences of its gradient"
    return replace(
        estimate, scale=scale, score=found.score, strategy="newton" if m else "fixed", strategy_reason=reason
    ), found


def _lowest_minimum(criterion: _Criterion, driver: Driver, box: Box, balanced: np.ndarray) -> Outcome[_Point]:
    outcome = driver.minimize(criterion, _Point(criterion, criterion.lowest), box, Newton())
    for _ in range(thresholds.MAX_JUMPS):
        here = outcome.point
        lower = min(_probes(criterion, here, box, balanced), key=lambda point: point.value, default=here)
        if not lower.value < here.value - thresholds.WORTHWHILE_GAIN:
            break
        outcome = driver.minimize(criterion, lower, box, Newton())
    return outcome


def _probes(criterion: _Criterion, here: _Point, box: Box, balanced: np.ndarray) -> Iterator[_Point]:
    """To each side of each smoothing parameter; for one on a plateau, back towards its balanced value."""
    for j in range(here.n_log_sp):
        near = min(here.x[j], balanced[j] + thresholds.SCAN_REACH)
        for value in (
            near - 2 * thresholds.SCAN_SPACING,
            near - thresholds.SCAN_SPACING,
            near + thresholds.SCAN_SPACING,
        ):
            x = np.clip(np.where(np.arange(len(here.x)) == j, value, here.x), *box)
            yield from filter(None, [attempt(criterion.at, x)])
