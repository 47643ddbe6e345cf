"""The outer search for x, in the two ways of Wood (2017, sections 6.5 and 6.6).

The performance iteration takes one PIRLS step for each minimization of a working model, so b and x move
together and few passes are needed. Once it is close it counts the derivative of the weights too, so that it
ends at the true optimum. If it stalls, the nested iteration takes over: that runs PIRLS to convergence at
each x that it tries, and so can only go downhill.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from gam_core.engine import thresholds
from gam_core.engine.context import Context
from gam_core.engine.criteria import WORKING_MODELS
from gam_core.engine.criteria.quadrature import QuadratureModel
from gam_core.engine.criteria.working import WorkingModel, WorkingPoint
from gam_core.engine.driver import Box, Driver, Outcome, Stepper, attempt
from gam_core.engine.fellner_schall import warmed_up
from gam_core.engine.newton import Newton, SecantNewton
from gam_core.engine.other_minima import gains, other_ends
from gam_core.engine.passes import Expansion
from gam_core.engine.pirls import pirls, step_towards
from gam_core.engine.positive.criteria import PositiveError, PositiveMarginal
from gam_core.protocols.solver import NotPositiveDefinite

Reached = Outcome[WorkingPoint]


class WorkingModels:
    """Makes the working model about each expansion of one fit."""

    def __init__(self, context: Context) -> None:
        self.context, self._kind = context, WORKING_MODELS[context.settings.method]
        if context.passes.design.positive is not None:
            self._kind = PositiveMarginal if context.method.marginal else PositiveError
        if context.passes.n_outer_fixed and context.settings.nodes > 1:
            self._kind = QuadratureModel
        self._last: WorkingModel | None = None

    def about(self, expansion: Expansion, x: np.ndarray) -> WorkingModel:
        self._last = self._kind(self.context, expansion, x, self._last)
        return self._last

    def converged_point(self, expansion: Expansion, x: np.ndarray) -> WorkingPoint:
        """The true criterion at x, with the coefficients iterated from those of `expansion`."""
        expansion, found = pirls(self.context, expansion, self.context.penalty(x), thresholds.PIRLS_TOLERANCE)
        if not found:
            raise NotPositiveDefinite
        return self.about(expansion, x).exact_at(x)


@dataclass(eq=False)
class TrueCriterion:
    """The criterion with the coefficients converged at every x, each time from the `lowest` point so far."""

    models: WorkingModels
    lowest: WorkingPoint

    def at(self, x: np.ndarray) -> WorkingPoint:
        context, near = self.models.context, self.lowest.working
        b, theta, penalty = near.expansion.b, x[context.theta], context.penalty(x)
        loss = context.passes.loss(b, theta) if len(theta) else near.expansion.loss
        forecast = attempt(near.at, x)
        expansion = context.passes.expansion(b if forecast is None else forecast.b, theta)
        if not expansion.valid or expansion.loss + penalty.value(expansion.b) - penalty.value(
            b
        ) > loss + context.rough_scale(loss):
            expansion = context.passes.expansion(b, theta)
        if not expansion.valid:
            raise NotPositiveDefinite
        point = self.models.converged_point(expansion, x)
        self.lowest = point if point.value < self.lowest.value else self.lowest
        return point


class Search:
    """The ways to hand one fit's criterion to the driver. `first` is the balanced start."""

    def __init__(
        self, models: WorkingModels, driver: Driver, box: Box, stepper: Stepper, first: np.ndarray
    ) -> None:
        self.context, self.models, self.driver = models.context, models, driver
        self.box, self.stepper, self.first = box, stepper, first
        self._searches_early = (
            self.can_search_further
            and self.context.n > thresholds.COSTLY_PASS * self.context.penalties.n_coef
            and self.context.method.marginal
        )

    @property
    def can_search_further(self) -> bool:
        """Whether it can look for other minima: that takes a Hessian, and a criterion to compare."""
        context = self.context
        comparable = context.family.quadratic or not context.method.scoring
        return context.settings.thorough and isinstance(self.stepper, Newton) and comparable

    def quadratic(self, expansion: Expansion, x: np.ndarray) -> Reached:
        """For a quadratic loss the working model is the truth."""
        driver, working = self.driver, self.models.about(expansion, x)
        start = warmed_up(working.at, working.at(x), self.box)
        point, remaining = outcome = driver.minimize(working, start, self.box, self._learning())
        cancelled = self.context.factors is not None and point.loss < thresholds.CANCELLATION * expansion.loss
        if (driver.converged(remaining) and not cancelled) or driver.count >= driver.settings.max_iter:
            return outcome
        # Rounding error has halted it. About the fit itself, the expansion loses fewer digits.
        working = self.models.about(
            self.context.passes.expansion(point.b, point.x[self.context.theta]), point.x
        )
        return driver.minimize(working, working.at(point.x), self.box, self._learning())

    def _learning(self) -> Stepper:
        """For one descent. The Hessian in covariance parameters is not exact, so the steps correct it."""
        if self.context.factors is None or not isinstance(self.stepper, Newton):
            return self.stepper
        return SecantNewton(self.stepper.longest, self.stepper.zeros, self.stepper.shapes)

    def performance_iteration(
        self, expansion: Expansion, x: np.ndarray, exact: bool = False
    ) -> Reached | None:
        """fREML has no nested iteration to fall back on, so it may use all the iterations here."""
        limit = self.driver.settings.max_iter
        limit = limit if self.context.method.scoring else min(limit, thresholds.FAST_ITERATIONS)
        return self.driver.follow(self._iterations(expansion, x, exact), limit)

    def _iterations(self, expansion: Expansion, x: np.ndarray, exact: bool) -> Iterator[Reached]:
        """Minimize the working criterion, move b, and expand the loss again.

        The derivative of the weights is counted once the moves are small, or from the start if `exact`. Each
        iteration yields the lowest point that has been verified. They end when the gradient stops shrinking.
        """
        context, driver, patient = self.context, self.driver, self.context.method.scoring
        best: Reached | None = None
        reach, setbacks, previous = 1.0, 0, np.inf
        last: WorkingPoint | None = None
        while True:
            working = self.models.about(expansion, x)
            here = attempt(working.exact_at if exact else working.at, x)
            if here is None:
                expansion, found = pirls(
                    context, expansion, context.penalty(x), thresholds.ROUGH_PIRLS_TOLERANCE
                )
                setbacks += 1
                if not found or setbacks > thresholds.MAX_SETBACKS:
                    return
                continue
            if last is not None and here.value > last.value + thresholds.BARRIER + last.decrement:
                here, expansion, x, reach, previous = last, last.working.expansion, last.x, reach / 2, np.inf
            elif last is not None and here.value < last.value - thresholds.CLEAR_GAIN:
                reach, previous = min(1.5 * reach, 1.0), np.inf
            elif patient and (here.hessian.diagonal()[context.theta] < 0).any():
                previous = np.inf  # on the way down from a plateau in theta, the gradient should grow
            last = here if patient and exact and not context.family.classical else None
            remaining = self.stepper.remaining(here, self.box.open_at(x, here.gradient))
            distance = max(remaining, np.sqrt(abs(here.decrement)) / 10)
            driver.report(distance)
            settled = exact and driver.converged(distance)
            if best is None or settled or patient or _outdone(best.point, here):
                best = Outcome(here, max(distance, 0.0 if exact else 1.0))
            yield best
            if exact and distance > thresholds.SLOW_SHRINKING * previous:
                setbacks, reach = setbacks + 1, reach / 2 if patient and distance > previous else reach
                if setbacks > thresholds.MAX_SETBACKS and (not patient or driver.converged(distance / 100)):
                    return
            previous = distance if exact else np.inf

            # The working model will change by about `distance`, so a closer minimum of it would be wasted.
            close = max(min(distance / 300, 1e-3), driver.settings.tolerance / 3)
            there = self.approach(here, reach, close if exact else thresholds.ROUGH_GRADIENT)
            if exact and self._searches_early:  # so that few passes go to a minimum that will be left
                lower = [
                    end for end in other_ends(self, there) if gains(end, there, thresholds.WORTHWHILE_GAIN)
                ]
                there, previous = (lower[0], np.inf) if lower else (there, previous)
                self._searches_early = False
            theta = there.x[context.theta]
            loss = _loss_at(context, expansion, theta)
            moved, whole = step_towards(context, expansion.b, loss, there.b, there.penalty, theta)
            if moved is None:
                return
            expansion, x = moved if whole else pirls(context, moved, there.penalty, 1.0)[0], there.x
            exact = (
                exact
                or abs(there.decrement) < thresholds.SMALL_MOVE
                or driver.count >= thresholds.ROUGH_ITERATIONS
            )

    def revisit(self, point: WorkingPoint) -> WorkingPoint | None:
        """The minimum of a new working model, about a point that was far from the last one's expansion."""
        expansion = self.context.passes.expansion(point.b, point.x[self.context.theta])
        here = attempt(self.models.about(expansion, point.x).exact_at, point.x) if expansion.valid else None
        return here and self.approach(here, 1.0, thresholds.ROUGH_GRADIENT)

    def nested_iteration(
        self, outcome: Reached | None, expansion: Expansion, x: np.ndarray
    ) -> Reached | None:
        """Descend the true criterion, from the best `outcome` so far or else from ever smoother starts."""
        starts = [] if outcome is None else [(outcome.point.working.expansion, outcome.point.x)]
        is_log_sp = np.arange(len(x)) < self.context.n_free
        starts += [(expansion, x + extra * is_log_sp) for extra in thresholds.SMOOTHER_STARTS]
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
        """Descend a working model within a trust region, as it is only a quadratic expansion in theta."""
        radius = np.full(len(here.x), 8 * reach)
        radius[self.context.theta], radius[self.context.shapes] = reach, thresholds.MAX_SHAPE_STEP * reach
        if self.context.estimates_scale:
            radius[-1] = np.inf if here.working.scale_is_exact else 2 * reach
        box = Box(np.maximum(self.box.lower, here.x - radius), np.minimum(self.box.upper, here.x + radius))
        start = here if self.context.factors is None else warmed_up(here.working.at, here, box)
        return self.driver.approach(here.working, start, box, self._learning(), goal)


def _loss_at(context: Context, expansion: Expansion, theta: np.ndarray) -> float:
    """At the expansion's coefficients. After a short move of theta, its expansion saves a pass."""
    step = theta - expansion.theta
    if max(map(abs, step.tolist()), default=0.0) > thresholds.SHORT_THETA_STEP:
        return context.passes.loss(expansion.b, theta)
    change = float(step.dot(expansion.theta_gradient + expansion.theta_hessian.dot(step) / 2))
    return (
        expansion.loss
        + change
        + context.n * context.rough_scale(expansion.loss) * float(step.dot(step)) ** 1.5
    )


def _outdone(best: WorkingPoint, here: WorkingPoint) -> bool:
    """A value counts as verified only if its coefficients were within a standard error of their optimum."""
    return best.decrement > 1 or here.value < best.value + max(thresholds.WORTHWHILE_GAIN, best.noise)
