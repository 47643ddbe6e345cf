"""The two outer iterations: a fast one that moves b and x together, and a safe one on the true criterion."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gam_core.engine.context import Context
from gam_core.engine.criterion import Point, Working
from gam_core.engine.inner import descend, fit_coefficients
from gam_core.engine.marginal import MarginalWorking
from gam_core.engine.newton import Box, Newton, SecantNewton, Stepper, guarded, minimize
from gam_core.engine.passes import Sweep
from gam_core.engine.prediction_error import PredictionErrorWorking
from gam_core.protocols.path import NotPositiveDefinite

INNER_TOLERANCE = 1e-13
FAST_ITERATIONS = 40


class Outcome(NamedTuple):
    """Where an iteration ended, and the gradient there."""

    point: Point
    remaining: float


@dataclass(eq=False)
class Search:
    """The state of the outer iterations of one fit. `count` is the number so far."""

    context: Context
    box: Box
    stepper: Stepper
    progress: Callable[[int, float], None] | None = None
    count: int = 0
    _last: Working | None = None

    def working(self, sweep: Sweep, x: np.ndarray) -> Working:
        if self.context.marginal:
            self._last = MarginalWorking(self.context, sweep, x, self._last)
        else:
            self._last = PredictionErrorWorking(self.context, sweep)
        return self._last

    def report(self, remaining: float) -> None:
        self.count += 1
        if self.progress:
            self.progress(self.count, remaining)

    def quadratic(self, sweep: Sweep, x: np.ndarray) -> Outcome:
        """For a quadratic loss the working model is the truth."""
        working = self.working(sweep, x)
        self.stepper.max_steps = min(self.stepper.max_steps, self.context.settings.max_iter)
        tolerance = self.context.settings.tolerance
        point, remaining = minimize(
            guarded(working.at), working.at(x), self.box, tolerance, self.stepper, self.report
        )
        if remaining > tolerance and self.count < self.stepper.max_steps:
            # Rounding error has halted it. About the fit itself, the expansion loses fewer digits.
            working = self.working(self.context.passes.sweep(point.b, sweep.theta), point.x)
            self.stepper.max_steps -= self.count
            point, remaining = minimize(
                guarded(working.at), working.at(point.x), self.box, tolerance, self.stepper, self.report
            )
        return Outcome(point, remaining)

    def fast(self, sweep: Sweep, x: np.ndarray) -> Outcome | None:
        """Minimize the working criterion, move b, sweep again. The drift joins once the moves are small.

        It gives up, with the lowest point that it has verified, when the exact gradient stops shrinking.
        """
        context, settings = self.context, self.context.settings
        patient = settings.method == "fREML"  # it has no true criterion to fall back on
        best: Outcome | None = None
        exact, reach, setbacks, previous = False, 1.0, 0, np.inf
        for _ in range(settings.max_iter if patient else min(settings.max_iter, FAST_ITERATIONS)):
            working = self.working(sweep, x)
            here = guarded(working.exact_at if exact else working.at)(x)
            if here is None:
                sweep, found = fit_coefficients(context, sweep, context.weights(x), 1e-2)
                setbacks += 1
                if not found or setbacks > 3:
                    break
                continue
            remaining = self.stepper.remaining(here, self.box.open_at(x, here.gradient))
            distance = max(remaining, np.sqrt(abs(here.decrement)) / 10)
            self.report(distance)
            if exact and distance <= settings.tolerance:
                return Outcome(here, distance)
            if best is None or patient or best.point.decrement > 1 or here.value < best.point.value + 1e-3:
                best = Outcome(here, max(distance, 0.0 if exact else 1.0))
            if exact and distance > 0.8 * previous:
                setbacks, reach = setbacks + 1, reach / 2 if patient and distance > previous else reach
                if setbacks > 3 and (not patient or distance < 100 * settings.tolerance):
                    break
            previous = distance if exact else np.inf

            goal = max(min(distance / 300, 1e-3), settings.tolerance / 3) if exact else 0.02
            there, _ = minimize(guarded(working.at), here, self._near(working, x, reach), goal, self.stepper)
            theta = there.x[context.theta]
            loss = context.passes.loss(sweep.b, theta) if len(theta) else sweep.loss
            moved, whole = descend(context, sweep.b, loss, there.b, there.weights, theta)
            if moved is None:
                break
            sweep, x = moved, there.x
            if not whole:
                sweep = fit_coefficients(context, sweep, there.weights, 1.0)[0]
            exact = exact or abs(there.decrement) < 10 or self.count >= 10
        return best

    def second_look(self, outcome: Outcome, first: np.ndarray) -> Outcome:
        """Early, rough weights can flatten a term past a lower minimum, so descend again from `first`."""
        here, m = outcome.point, self.context.n_free
        flat = np.flatnonzero((here.x[:m] > first[:m]) & (np.abs(here.hessian.diagonal()[:m]) < 1e-3))
        x = here.x.copy()
        x[flat] = first[flat]
        start = guarded(here.working.at)(x) if len(flat) else None
        if start is None:
            return outcome
        box = self._near(here.working, x, 1.0)
        there = minimize(guarded(here.working.at), start, box, 0.02, self.stepper)[0]
        other = (
            self.fast(here.working.sweep, np.append(there.x[:m], here.x[m:]))
            if there.value < here.value - 0.001
            else None
        )
        better = (
            other is not None
            and other.remaining <= self.context.settings.tolerance
            and other.point.value < here.value
        )
        return other if other and better else outcome

    def true_point(self, x: np.ndarray, near: Point) -> Point | None:
        """The criterion at x with the coefficients converged, starting from those of `near`."""
        context, theta = self.context, x[self.context.theta]
        b, weights = near.working.sweep.b, context.weights(x)
        loss = context.passes.loss(b, theta) if len(theta) else near.working.sweep.loss
        forecast = guarded(near.working.at)(x)
        sweep = context.passes.sweep(b if forecast is None else forecast.b, theta)
        rise = (
            context.penalties.quadratics(sweep.b, weights) - context.penalties.quadratics(b, weights)
        ).sum()
        if not sweep.valid or sweep.loss + rise / 2 > loss + context.unit(loss):
            sweep = context.passes.sweep(b, theta)
        return self.converged_point(sweep, x) if sweep.valid else None

    def converged_point(self, sweep: Sweep, x: np.ndarray) -> Point | None:
        try:
            sweep, found = fit_coefficients(self.context, sweep, self.context.weights(x), INNER_TOLERANCE)
        except NotPositiveDefinite:
            return None
        return guarded(self.working(sweep, x).exact_at)(x) if found else None

    def safe(self, point: Point) -> Outcome:
        """Descend the true criterion from a converged `point`, so that no step can make it worse."""
        stepper = SecantNewton() if isinstance(self.stepper, Newton) else self.stepper
        stepper.max_steps = max(self.context.settings.max_iter - self.count, 0)
        lowest = point

        def evaluate(x: np.ndarray) -> Point | None:
            nonlocal lowest
            trial = self.true_point(x, lowest)
            if trial is not None and trial.value < lowest.value:
                lowest = trial
            return trial

        return Outcome(
            *minimize(evaluate, point, self.box, self.context.settings.tolerance, stepper, self.report)
        )

    def _near(self, working: Working, x: np.ndarray, reach: float) -> Box:
        """Where the working model can be trusted: it is only quadratic in theta, and perhaps in the scale."""
        radius = np.full(len(x), 8 * reach)
        radius[self.context.theta] = reach
        if isinstance(working, MarginalWorking) and self.context.estimates_scale:
            radius[-1] = np.inf if working.scale_is_exact else 2.0
        return Box(np.maximum(self.box.lower, x - radius), np.minimum(self.box.upper, x + radius))
