"""The outer optimizer, which minimizes any criterion in x.

A criterion gives a `Point` for each x, with a value, a gradient and a Hessian. A `Stepper` proposes a step,
and the driver halves it until the criterion does not rise. It also counts iterations and tests convergence.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Generic, NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np

from gam_core.engine import thresholds
from gam_core.engine.estimate import Settings
from gam_core.engine.step_halving import halve_step
from gam_core.protocols.solver import NotPositiveDefinite

Progress: TypeAlias = Callable[[int, float], None]
"""It hears the number of each iteration, and the gradient that remains."""


class Point(Protocol):
    """A criterion at x, in units of log-likelihood. x begins with `n_log_sp` log smoothing parameters."""

    @property
    def x(self) -> np.ndarray: ...

    @property
    def n_log_sp(self) -> int: ...

    @property
    def value(self) -> float: ...

    @property
    def noise(self) -> float:
        """A bound on the rounding error of `value`."""

    @property
    def gradient(self) -> np.ndarray: ...

    @property
    def hessian(self) -> np.ndarray:
        """A model of the curvature. It need not be exact."""


P = TypeVar("P", bound=Point)
P_co = TypeVar("P_co", bound=Point, covariant=True)
T = TypeVar("T")


class Criterion(Protocol[P_co]):
    def at(self, x: np.ndarray) -> P_co:
        """The criterion at x, or `NotPositiveDefinite` where it does not exist."""


class Stepper(Protocol):
    """A rule for steps. `max_steps` is how many it may take on a working model."""

    max_steps: int

    def remaining(self, point: Point, free: np.ndarray) -> float:
        """How far from stationary the `free` coordinates are, in units of log-likelihood."""

    def propose(self, point: Point, free: np.ndarray, tolerance: float) -> np.ndarray:
        """A downhill step in the `free` coordinates."""


class Box(NamedTuple):
    """Bounds on x."""

    lower: np.ndarray
    upper: np.ndarray

    def open_at(self, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """The coordinates that can still move downhill."""
        inside = (x > self.lower) & (x < self.upper)
        if all(inside.tolist()):
            return inside
        return ~(((x <= self.lower) & (gradient > 0)) | ((x >= self.upper) & (gradient < 0)))


class Outcome(NamedTuple, Generic[T]):
    """Where an iteration stands, and the gradient that remains there."""

    point: T
    remaining: float


@dataclass(eq=False)
class Driver:
    """`count` is the number of iterations so far."""

    settings: Settings
    progress: Progress | None = None
    count: int = 0

    def converged(self, remaining: float) -> bool:
        return bool(remaining <= self.settings.tolerance)

    def report(self, remaining: float) -> None:
        self.count += 1
        if self.progress:
            self.progress(self.count, remaining)

    def minimize(self, criterion: Criterion[P], start: P, box: Box, stepper: Stepper) -> Outcome[P]:
        """The lowest point within the tolerance and the iterations that are left."""
        steps = max(self.settings.max_iter - self.count, 0)
        return _descend(criterion, start, box, stepper, self.settings.tolerance, steps, self.report)

    def approach(self, working: Criterion[P], start: P, box: Box, stepper: Stepper, goal: float) -> P:
        """Descend a working model until its gradient is below `goal`. This counts as no iteration."""
        return _descend(working, start, box, stepper, goal, stepper.max_steps, None).point

    def follow(self, outcomes: Iterator[Outcome[T]], limit: int) -> Outcome[T] | None:
        """The first outcome of a sequence of working models that has converged, or else the last."""
        outcome = None
        for outcome in islice(outcomes, limit):
            if self.converged(outcome.remaining):
                break
        return outcome


def attempt(evaluate: Callable[[np.ndarray], P], x: np.ndarray) -> P | None:
    """`evaluate(x)`, or None where the criterion does not exist."""
    try:
        point = evaluate(x)
    except (NotPositiveDefinite, np.linalg.LinAlgError):
        return None
    return point if math.isfinite(point.value) else None


def _descend(
    criterion: Criterion[P],
    point: P,
    box: Box,
    stepper: Stepper,
    tolerance: float,
    max_steps: int,
    report: Callable[[float], None] | None,
) -> Outcome[P]:
    """Take steps until the gradient is below the tolerance. If a step fails, steepest descent is tried.

    On a working model there is nothing to `report` to. A small gradient then ends the descent at once, which
    saves the Hessian that the full test needs.
    """
    stalls, best, remaining = 0, np.inf, np.inf
    for steps in range(max_steps + 1):
        free = box.open_at(point.x, point.gradient)
        remaining = stepper.remaining(point, free)
        if remaining < best:
            stalls, best = 0, remaining
        if not remaining > tolerance or steps == max_steps or stalls > thresholds.MAX_STALLS:
            break
        if report:
            report(remaining)
        lower = _halve(criterion, point, box, stepper.propose(point, free, tolerance))
        if lower is None:
            steepest = -point.gradient * free
            lower = _halve(criterion, point, box, steepest / np.abs(steepest).max())
        if lower is None:
            break
        stalls += lower.value > point.value - point.noise
        point = lower
        if not report and max(map(abs, point.gradient.tolist())) < tolerance:
            return Outcome(point, tolerance)
    return Outcome(point, remaining)


def _halve(criterion: Criterion[P], point: P, box: Box, step: np.ndarray) -> P | None:
    """The first point along the step that is no higher than `point`, to within rounding error."""

    def accept(step: np.ndarray, halvings: int) -> P | None:
        trial = attempt(criterion.at, np.minimum(np.maximum(point.x + step, box.lower), box.upper))
        if trial is None:
            return None
        lower = trial.value <= point.value + point.noise and math.isfinite(sum(trial.gradient.tolist()))
        return trial if lower or (not halvings and _rose_by_rounding(criterion, point, trial)) else None

    def hopeless(step: np.ndarray, halvings: int) -> bool:
        return not math.isfinite(step.dot(step)) or (halvings > 2 and -step @ point.gradient < point.noise)

    return halve_step(step, accept, thresholds.MAX_OUTER_HALVINGS, hopeless)


def _rose_by_rounding(criterion: Criterion[P], point: P, trial: P) -> bool:
    """Whether `trial` is flatter than `point`, and higher by no more than the rounding error measured there.

    In an ill-conditioned model that error exceeds `noise`, and hides the last gains. The gradient shows them.
    """
    step = trial.x - point.x
    slope, rise = step @ point.gradient, trial.value - point.value
    if not (max(-slope, rise) < thresholds.MAX_ROUNDING and abs(step @ trial.gradient) < abs(slope) / 2):
        return False
    moves = [k * thresholds.PROBE * np.sign(step) for k in (1, 2, 3, 4)]
    probes = [(attempt(criterion.at, point.x + move), move) for move in moves]
    errors = [abs(p.value - point.value - move @ point.gradient) for p, move in probes if p is not None]
    return bool(rise <= 4 * max(errors, default=0.0))
