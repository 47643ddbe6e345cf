"""Likelihoods that are no sum over rows."""

from abc import abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from gam_core.observations import Observations
from gam_core.protocols.family.family import Family


class CoupledFamily(Family):
    """A one-predictor likelihood that is no sum over rows, such as Cox's. It sees the whole matrix X."""

    independent_rows: ClassVar[bool] = False

    @abstractmethod
    def coupled_derivatives(
        self, obs: Observations, eta: np.ndarray, X: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """The loss, and its gradient (p,) and Hessian G (p, p) in the coefficients."""

    @abstractmethod
    def coupled_curvature_gradient(
        self, obs: Observations, eta: np.ndarray, X: np.ndarray, M: np.ndarray
    ) -> np.ndarray:
        """The (p,) gradient of `trace(M G)` in the coefficients, at fixed symmetric `M`."""


class Baseline(NamedTuple):
    """A cumulative baseline hazard, at each time of an event, sorted by stratum and then by time."""

    stratum: np.ndarray
    time: np.ndarray
    hazard: np.ndarray
    variance: np.ndarray  # at known coefficients
    slope: np.ndarray  # (times, p): minus the derivative in the coefficients


class HazardFamily(CoupledFamily):
    """Proportional hazards. `y` is the time, and the columns of `extra` are the event and the stratum."""

    @abstractmethod
    def baseline(self, obs: Observations, eta: np.ndarray, X: np.ndarray) -> Baseline:
        """The hazard at `eta = 0`."""
