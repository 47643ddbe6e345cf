"""Optional: how the response is checked and encoded."""

import numpy as np

from gam_core.arrays import Array
from gam_core.covariates import Covariate, Factor
from gam_core.errors import InputError, warn
from gam_core.observations import Observations, Start
from gam_core.protocols.family.traits import Traits


class Response(Traits):
    """The default takes any one column of numbers."""

    def observations(
        self, responses: list[Covariate], weights: np.ndarray, offset: np.ndarray
    ) -> Observations:
        """Check and encode any rows of the response, or raise `InputError`.

        `responses` has the left side of each formula that has one.
        """
        if len(responses) != 1 or isinstance(responses[0], Factor) or responses[0].ndim != 1:
            raise InputError(f"The {self.name} family needs one numeric response, in the first formula.")
        self.check_response(responses[0])
        return Observations(responses[0], weights, offset)

    def check_response(self, y: np.ndarray) -> None:
        """Raise `InputError` if a value is outside the family's support."""
        if self.discrete and not self.has_trials and (y != np.round(y)).any():
            warn(f"The {self.name} family is for whole numbers, and got a response that is not whole.")

    def initial_eta(self, obs: Observations, start: Start) -> Array | None:
        """A rough, valid (K, n) guess at `eta` from each row's own response; None for `start.eta`."""
        return None
