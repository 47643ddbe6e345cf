"""One part of a model, such as its probability of an extra zero, in the place of the family's prediction."""

from dataclasses import dataclass

import numpy as np

from gam_core import Array, Family, InputError, Link, Observations, Start
from gam_core.links import Identity
from gam_core.protocols.family import Part

PART_NAMES = {
    "conditional": "conditional mean",
    "zprob": "probability of an extra zero",
    "disp": "dispersion",
}
PARTS = tuple(PART_NAMES)
ON_LINK = {"zlink": "zprob", "displink": "disp"}
"""The further values of `pred_type`, and the part whose linear predictor each is."""


@dataclass(frozen=True, eq=False)
class PartFamily(Family):
    """It has only the predictors that the part reads, and takes the theta of the `whole`. It only
    predicts."""

    whole: Family
    own: Part

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.whole.name

    @property
    def links(self) -> tuple[Link, ...]:
        return (self.own.link or Identity(), *[Identity()] * (len(self.own.rows) - 1))

    @property
    def n_theta(self) -> int:
        return self.whole.n_theta

    def mean(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return self.own.value(eta, theta)

    predict = mean

    def predict_jacobian(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        if self.own.link is None:
            return self.differenced_jacobian(eta, theta)
        return self.own.link.inverse_derivatives(eta[0], 1)[1][None, None]

    def log_likelihood(self, y: Array, eta: Array, theta: Array) -> Array:
        raise self._no_response()

    def start(self, obs: Observations) -> Start:
        raise self._no_response()

    def draw(
        self, rng: np.random.Generator, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float
    ) -> np.ndarray:
        raise self._no_response()

    @staticmethod
    def _no_response() -> InputError:
        return InputError(
            "A new response comes from the whole model, and not from one part. Leave part= out."
        )
