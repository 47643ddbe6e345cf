"""A mixed model's criterion, with the parameters of any error correlation at the end of x."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gam_core.engine.mixed.criterion import MixedCriterion, MixedPoint
from gam_core.lazy import cached_property

STEP = 1e-4


class CorrelatedCriterion(NamedTuple):
    """For the `size` correlation parameters, `whitened` gives the criterion of the whitened rows, and the
    log determinant of the correlation."""

    whitened: Callable[[np.ndarray], tuple[MixedCriterion, float]]
    size: int

    @classmethod
    def without_correlation(cls, criterion: MixedCriterion) -> "CorrelatedCriterion":
        return cls(lambda _: (criterion, 0.0), 0)

    def split(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return x[: len(x) - self.size], x[len(x) - self.size :]

    def inner(self, x: np.ndarray) -> MixedCriterion:
        """The criterion at the correlation in x."""
        return self.whitened(self.split(x)[1])[0]

    def at(self, x: np.ndarray) -> "CorrelatedPoint":
        return CorrelatedPoint(self, x)


@dataclass(eq=False)
class CorrelatedPoint:
    """Derivatives in the correlation are central differences, each a new pass over the rows."""

    criterion: CorrelatedCriterion
    x: np.ndarray

    def __post_init__(self) -> None:
        self.inner, self.value = self._at(self.x)
        self.n_log_sp, self.noise = self.inner.n_log_sp, self.inner.noise

    def _at(self, x: np.ndarray) -> tuple[MixedPoint, float]:
        own, correlation = self.criterion.split(x)
        criterion, log_det = self.criterion.whitened(correlation)
        point = criterion.at(own)
        return point, point.value + log_det / 2

    @cached_property
    def _steps(self) -> np.ndarray:
        return STEP * np.eye(len(self.x))[len(self.inner.x) :]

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
