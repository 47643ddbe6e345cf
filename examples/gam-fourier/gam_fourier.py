"""`s(x, bs="fourier")`: a periodic smooth. Its period is the range of x, or `xt=list(period=24)`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from gam_core import Covariate, DiagonalPenalty, Penalty, Smooth, SmoothSpec, hookimpl


@dataclass(frozen=True)
class Fourier(Smooth):
    origin: float
    period: float
    size: int

    @classmethod
    def setup(cls, spec: SmoothSpec, covariates: Sequence[Covariate]) -> Self:
        spec.expect(1, xt=["period"])
        (x,) = covariates
        period = (spec.xt or {}).get("period", np.ptp(x))
        if not isinstance(period, int | float) or not period > 0:
            spec.refuse(f"period must be a positive number, not {period!r}.")
        return cls(float(x.min()), float(period), spec.size(9, len(np.unique(x)), least=3))

    def basis(self, covariates: Sequence[Covariate]) -> np.ndarray:
        angles = np.outer(2 * np.pi * (covariates[0] - self.origin) / self.period, self._frequencies())
        return np.where(np.arange(self.size) % 2, np.sin(angles), np.cos(angles))

    def penalties(self) -> Sequence[Penalty]:
        """The integral of the squared second derivative."""
        return [DiagonalPenalty(self._frequencies() ** 4.0)]

    def _frequencies(self) -> np.ndarray:
        return (np.arange(self.size) + 1) // 2


@hookimpl
def jaxgam_smooths() -> dict[str, type[Smooth]]:
    return {"fourier": Fourier}
