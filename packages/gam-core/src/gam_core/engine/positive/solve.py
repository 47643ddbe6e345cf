"""The working coefficients at one x, where the loss is quadratic in b. It takes no pass over the rows."""

from typing import NamedTuple

import numpy as np

from gam_core.engine import thresholds
from gam_core.engine.context import Context
from gam_core.engine.passes import Expansion
from gam_core.engine.penalty import TotalPenalty
from gam_core.engine.pirls import factorize_damped
from gam_core.engine.positive.logs import Logs
from gam_core.engine.step_halving import halve_step
from gam_core.protocols.solver import Factorization, NotPositiveDefinite


class Trial(NamedTuple):
    """At u: the `step` in b from the expansion, c, r, and the loss's `change`, without and with penalties."""

    u: np.ndarray
    step: np.ndarray
    c: np.ndarray
    r: np.ndarray
    change: float
    penalized: float
    gradient: np.ndarray


class Objective:
    """`expansion` is in b, and `slope` is its gradient once theta has moved."""

    def __init__(
        self, context: Context, logs: Logs, expansion: Expansion, slope: np.ndarray, penalty: TotalPenalty
    ) -> None:
        self._logs, self._b, self._slope, self._penalty = logs, expansion.b, slope, penalty
        self._gram, self._unit = np.asarray(expansion.gram), context.rough_scale(expansion.criterion_loss)

    def at(self, u: np.ndarray) -> Trial:
        logs, b = self._logs, self._logs.linear(u)
        step, c = b - self._b, np.where(logs.positive, b, 1.0)
        r, pull = self._slope + self._gram.dot(step), self._penalty.gradient(u)
        change = float(step.dot(self._slope + r)) / 2
        penalty = self._penalty.value(u) + logs.ridge(u)
        return Trial(u, step, c, r, change, change + penalty, logs.gradient(u, c, r) + pull)

    def hessian(self, here: Trial) -> np.ndarray:
        """Without the penalties."""
        return self._logs.hessian(self._gram, here.c, here.c * here.r)

    def minimum(self, here: Trial) -> tuple[Trial, Factorization]:
        """By Newton's method. Where the Hessian is indefinite, it leaves out what makes it so."""
        previous = np.inf
        for _ in range(thresholds.MAX_PIRLS_STEPS):
            try:
                factor, exact = self._penalty.factorize(self.hessian(here)), True
            except NotPositiveDefinite:
                convex = self._logs.hessian(self._gram, here.c, np.maximum(here.c * here.r, 0))
                factor, exact = factorize_damped(self._penalty, convex)[0], False
            step = -factor.solve(here.gradient)
            decrement = -float(step.dot(here.gradient)) / self._unit
            if exact and (
                decrement < thresholds.LOG_TOLERANCE or previous <= decrement < thresholds.LOG_ROUNDING
            ):
                return here, factor
            here, previous = (
                self._along(here, step, exact and decrement < thresholds.PIRLS_ROUNDING),
                decrement,
            )
        raise NotPositiveDefinite

    def _along(self, here: Trial, step: np.ndarray, close: bool) -> Trial:
        """`close` to the minimum, a gain is less than the rounding error of the objective."""
        longest = np.abs(step[self._logs.positive]).max()
        step = step * min(1.0, thresholds.MAX_LOG_STEP / (longest + 1e-300))

        def accept(step: np.ndarray, _: int) -> Trial | None:
            there = self.at(here.u + step)
            return there if there.penalized <= here.penalized or (close and longest < 0.1) else None

        if (found := halve_step(step, accept)) is None:
            raise NotPositiveDefinite
        return found
