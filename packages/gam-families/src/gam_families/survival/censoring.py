"""A response that may be known only to lie between two limits, or beyond one.

`y` holds the value, the middle of the interval, or its one limit. The columns of `extra` are the lower and
upper limits, and whether each exists.
"""

from typing import NamedTuple

import numpy as np

from gam_core import Array, Covariate, Factor, InputError, Observations, Start, namespace
from gam_families.base.single import SingleFamily


class Limits(NamedTuple):
    lower: Array
    upper: Array
    has_lower: Array
    has_upper: Array

    @classmethod
    def of(cls, obs: Observations) -> "Limits":
        """Rows that have no limits, such as draws, are exact."""
        if obs.extra is None or obs.extra.ndim == 1:
            return cls(obs.y, obs.y, obs.y == obs.y, obs.y == obs.y)
        return cls(obs.extra[:, 0], obs.extra[:, 1], obs.extra[:, 2] > 0, obs.extra[:, 3] > 0)

    @property
    def closed(self) -> Array:
        return self.has_lower & self.has_upper

    @property
    def exact(self) -> Array:
        return self.closed & (self.lower == self.upper)


def log_difference(larger: Array, smaller: Array, counts: Array) -> Array:
    """`log(exp(larger) - exp(smaller))` where the smaller `counts`, and otherwise `larger`."""
    xp = namespace(larger, smaller)
    return larger + xp.where(counts, xp.log(-xp.expm1(xp.where(counts, smaller - larger, -1.0))), 0.0)


class CensoredFamily(SingleFamily):
    """It takes a vector, mgcv's `cbind(y, limit)`, or `Surv(y, event)` for censoring on the right."""

    censored = True

    @property
    def has_r_squared(self) -> bool:
        return False

    def observations(
        self, responses: list[Covariate], weights: np.ndarray, offset: np.ndarray
    ) -> Observations:
        y = responses[0]
        if isinstance(y, Factor) or y.shape[1:] not in ((), (2,), (3,)):
            raise InputError(f"The {self.name} family needs numbers: y, cbind(y, limit) or Surv(y, event).")
        first, second = (y, y) if y.ndim == 1 else (y[:, 0], y[:, 1])
        if y.shape[1:] == (3,):
            if not np.isin(y[:, 2], (0, 1)).all() or (y[:, 1:2] != y[:1, 1:2]).any():
                raise InputError(f"The {self.name} family needs events that are 0 or 1, and no strata.")
            second = np.where(y[:, 2] > 0, first, np.inf)
        self._refuse(
            np.isinf(first), first, second, "an infinite first column. Put -Inf or Inf in the second"
        )
        finite = np.isfinite(second)
        self._refuse(
            finite & (second < first),
            first,
            second,
            "an interval that runs backwards. Put the lower limit first",
        )
        upper = np.where(finite, second, first)
        extra = np.column_stack([first, upper, second > -np.inf, second < np.inf])
        return Observations((first + upper) / 2, weights, offset, extra)

    def start(self, obs: Observations) -> Start:
        limits, used = Limits.of(obs), obs.weights > 0
        if not (limits.has_lower[used].any() and limits.has_upper[used].any()):
            raise InputError(
                f"Every response is censored on one side, so the {self.name} family has no finite fit."
            )
        return super().start(obs)

    def _refuse(self, wrong: np.ndarray, first: np.ndarray, second: np.ndarray, problem: str) -> None:
        if wrong.any():
            raise InputError(
                f"The {self.name} family got {wrong.sum():,} row(s), such as ({first[wrong][0]:g}, "
                f"{second[wrong][0]:g}), with {problem}."
            )

    def residuals(self, obs: Observations, eta: np.ndarray, theta: np.ndarray, kind: str) -> np.ndarray:
        """A deviance residual has the sign of the row's pull on the fit."""
        found = super().residuals(obs, eta, theta, kind)
        if kind != "deviance":
            return found
        limits = Limits.of(obs)
        side = np.where(limits.closed, obs.y - self.mean(eta, theta), np.where(limits.has_lower, 1, -1))
        return np.copysign(np.sqrt(np.maximum(self.deviance(obs, eta, theta), 0)), side)
