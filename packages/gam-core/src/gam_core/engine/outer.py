"""The search for smoothing parameters: a fast iteration that moves b and x together, and a safe one."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from gam_core.engine import limits
from gam_core.engine.context import Context
from gam_core.engine.criteria import WORKING_MODELS
from gam_core.engine.criteria.quadrature import QuadratureWorking
from gam_core.engine.criteria.working import Working, WorkingPoint
from gam_core.engine.driver import Box, Driver, Outcome, Stepper, attempt
from gam_core.engine.fellner_schall import warmed_up
from gam_core.engine.inner import descend, fit_coefficients
from gam_core.engine.newton import Newton, SecantNewton
from gam_core.engine.other_minima import gains, other_ends
from gam_core.engine.passes import Sweep
from gam_core.engine.positive.criteria import PositiveError, PositiveMarginal
from gam_core.protocols.solver import NotPositiveDefinite

Reached = Outcome[WorkingPoint]


class WorkingModels:
    """Makes the working model about each sweep of one fit."""

    def __init__(self, context: Context) -> None:
        self.context, self._kind = context, WORKING_MODELS[context.settings.method]
        if context.passes.design.positive is not None:
            self._kind = PositiveMarginal if context.method.marginal else PositiveError
        if context.passes.n_held and context.settings.nodes > 1:
            self._kind = QuadratureWorking
        self._last: Working | None = None

    def about(self, sweep: Sweep, x: np.ndarray) -> Working:
        self._last = self._kind(self.context, sweep, x, self._last)
        return self._last

    def converged_point(self, sweep: Sweep, x: np.ndarray) -> WorkingPoint:
        """The true criterion at x, with the coefficients iterated from those of `sweep`."""
        sweep, found = fit_coefficients(self.context, sweep, self.context.penalty(x), limits.INNER_TOLERANCE)
        if not found:
            raise NotPositiveDefinite
        return self.about(sweep, x).exact_at(x)


@dataclass(eq=False)
class TrueCriterion:
    """The criterion with the coefficients converged at every x, each time from the `lowest` point so far."""

    models: WorkingModels
    lowest: WorkingPoint

    def at(self, x: np.ndarray) -> WorkingPoint:
        context, near = self.models.context, self.lowest.working
        b, theta, penalty = near.sweep.b, x[context.theta], context.penalty(x)
        loss = context.passes.loss(b, theta) if len(theta) else near.sweep.loss
        forecast = attempt(near.at, x)
        sweep = context.passes.sweep(b if forecast is None else forecast.b, theta)
        if not sweep.valid or sweep.loss + penalty.value(sweep.b) - penalty.value(b) > loss + context.unit(
            loss
        ):
            sweep = context.passes.sweep(b, theta)
        if not sweep.valid:
            raise NotPositiveDefinite
        point = self.models.converged_point(sweep, x)
        self.lowest = point if point.value < self.lowest.value else self.lowest
        return point


class Search:
    """The ways to hand one fit's criterion to the driver. `first` is the balanced start."""

    def __init__(
        self, models: WorkingModels, driver: Driver, box: Box, stepper: Stepper, first: np.ndarray
    ) -> None:
        self.context, self.models, self.driver = models.context, models, driver
        self.box, self.stepper, self.first = box, stepper, first
        self._looks_early = (
            self.can_look
            and self.context.n > limits.COSTLY_PASS * self.context.penalties.n_coef
            and self.context.method.marginal
        )

    @property
    def can_look(self) -> bool:
        """Whether it can look for other minima: that takes a Hessian, and a criterion to compare."""
        context = self.context
        comparable = context.family.quadratic or not context.method.scoring
        return context.settings.thorough and isinstance(self.stepper, Newton) and comparable

    def quadratic(self, sweep: Sweep, x: np.ndarray) -> Reached:
        """For a quadratic loss the working model is the truth."""
        driver, working = self.driver, self.models.about(sweep, x)
        start = warmed_up(working.at, working.at(x), self.box)
        point, remaining = outcome = driver.minimize(working, start, self.box, self._learning())
        cancelled = self.context.factors is not None and point.loss < limits.CANCELLATION * sweep.loss
        if (driver.converged(remaining) and not cancelled) or driver.count >= driver.settings.max_iter:
            return outcome
        # Rounding error has halted it. About the fit itself, the expansion loses fewer digits.
        working = self.models.about(self.context.passes.sweep(point.b, point.x[self.context.theta]), point.x)
        return driver.minimize(working, working.at(point.x), self.box, self._learning())

    def _learning(self) -> Stepper:
        """For one descent. The Hessian in covariance parameters is not exact, so the steps correct it."""
        if self.context.factors is None or not isinstance(self.stepper, Newton):
            return self.stepper
        return SecantNewton(self.stepper.longest, self.stepper.zeros, self.stepper.shapes)

    def fast(self, sweep: Sweep, x: np.ndarray, exact: bool = False) -> Reached | None:
        """With scoring there is no true criterion to fall back on, so it has all the iterations."""
        limit = self.driver.settings.max_iter
        limit = limit if self.context.method.scoring else min(limit, limits.FAST_ITERATIONS)
        return self.driver.follow(self._sweeps(sweep, x, exact), limit)

    def _sweeps(self, sweep: Sweep, x: np.ndarray, exact: bool) -> Iterator[Reached]:
        """Minimize the working criterion, move b, sweep again. The drift joins once moves are small, or at
        once if `exact`.

        It yields the lowest point that it has verified, and ends when the exact gradient stops shrinking.
        """
        context, driver, patient = self.context, self.driver, self.context.method.scoring
        best: Reached | None = None
        reach, setbacks, previous = 1.0, 0, np.inf
        last: WorkingPoint | None = None
        while True:
            working = self.models.about(sweep, x)
            here = attempt(working.exact_at if exact else working.at, x)
            if here is None:
                sweep, found = fit_coefficients(context, sweep, context.penalty(x), 1e-2)
                setbacks += 1
                if not found or setbacks > limits.MAX_SETBACKS:
                    return
                continue
            if last is not None and here.value > last.value + limits.BARRIER + last.decrement:
                here, sweep, x, reach, previous = last, last.working.sweep, last.x, reach / 2, np.inf
            elif last is not None and here.value < last.value - limits.CLEAR_GAIN:
                reach, previous = min(1.5 * reach, 1.0), np.inf
            last = here if patient and exact and not context.family.classical else None
            remaining = self.stepper.remaining(here, self.box.open_at(x, here.gradient))
            distance = max(remaining, np.sqrt(abs(here.decrement)) / 10)
            driver.report(distance)
            settled = exact and driver.converged(distance)
            if best is None or settled or patient or _outdone(best.point, here):
                best = Outcome(here, max(distance, 0.0 if exact else 1.0))
            yield best
            if exact and distance > limits.SLOW_SHRINKING * previous:
                setbacks, reach = setbacks + 1, reach / 2 if patient and distance > previous else reach
                if setbacks > limits.MAX_SETBACKS and (not patient or driver.converged(distance / 100)):
                    return
            previous = distance if exact else np.inf

            close = max(min(distance / 300, 1e-3), driver.settings.tolerance / 3)
            there = self.approach(here, reach, close if exact else limits.ROUGH_GRADIENT)
            if exact and self._looks_early:  # so that few passes go to a minimum that will be left
                lower = [end for end in other_ends(self, there) if gains(end, there, limits.WORTHWHILE_GAIN)]
                there, previous = (lower[0], np.inf) if lower else (there, previous)
                self._looks_early = False
            theta = there.x[context.theta]
            loss = _loss_at(context, sweep, theta)
            moved, whole = descend(context, sweep.b, loss, there.b, there.penalty, theta)
            if moved is None:
                return
            sweep, x = moved if whole else fit_coefficients(context, moved, there.penalty, 1.0)[0], there.x
            exact = (
                exact or abs(there.decrement) < limits.SMALL_MOVE or driver.count >= limits.ROUGH_ITERATIONS
            )

    def revisit(self, point: WorkingPoint) -> WorkingPoint | None:
        """The minimum of a new working model, about a point that was far from the last one's sweep."""
        sweep = self.context.passes.sweep(point.b, point.x[self.context.theta])
        here = attempt(self.models.about(sweep, point.x).exact_at, point.x) if sweep.valid else None
        return here and self.approach(here, 1.0, limits.ROUGH_GRADIENT)

    def safe(self, outcome: Reached | None, sweep: Sweep, x: np.ndarray) -> Reached | None:
        """Descend the true criterion, from the best of the fast iteration or from ever smoother starts."""
        starts = [] if outcome is None else [(outcome.point.working.sweep, outcome.point.x)]
        is_log_sp = np.arange(len(x)) < self.context.n_free
        starts += [(sweep, x + extra * is_log_sp) for extra in limits.SMOOTHER_STARTS]
        points = (attempt(partial(self.models.converged_point, near), x) for near, x in starts)
        point = next((point for point in points if point is not None), None)
        if point is None:
            return outcome
        stepper = (
            SecantNewton(np.inf, self.context.scales, self.context.shapes)
            if isinstance(self.stepper, Newton)
            else self.stepper
        )
        return self.driver.minimize(TrueCriterion(self.models, point), point, self.box, stepper)

    def approach(self, here: WorkingPoint, reach: float, goal: float) -> WorkingPoint:
        """Within the working model's reach: it is only quadratic in theta, and perhaps in the scale."""
        radius = np.full(len(here.x), 8 * reach)
        radius[self.context.theta], radius[self.context.shapes] = reach, limits.MAX_SHAPE_STEP * reach
        if self.context.estimates_scale:
            radius[-1] = np.inf if here.working.scale_is_exact else 2 * reach
        box = Box(np.maximum(self.box.lower, here.x - radius), np.minimum(self.box.upper, here.x + radius))
        start = here if self.context.factors is None else warmed_up(here.working.at, here, box)
        return self.driver.approach(here.working, start, box, self._learning(), goal)


def _loss_at(context: Context, sweep: Sweep, theta: np.ndarray) -> float:
    """At the sweep's coefficients. After a short move of theta, its expansion saves a pass."""
    step = theta - sweep.theta
    if max(map(abs, step.tolist()), default=0.0) > limits.SHORT_THETA_STEP:
        return context.passes.loss(sweep.b, theta)
    change = float(step.dot(sweep.theta_gradient + sweep.theta_hessian.dot(step) / 2))
    return sweep.loss + change + context.n * context.unit(sweep.loss) * float(step.dot(step)) ** 1.5


def _outdone(best: WorkingPoint, here: WorkingPoint) -> bool:
    """A value counts as verified only if its coefficients were within a standard error of their optimum."""
    return best.decrement > 1 or here.value < best.value + max(limits.WORTHWHILE_GAIN, best.noise)
