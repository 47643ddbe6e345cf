"""What the groups of a model's methods share: its record."""

from gam_core import InputError
from jaxgam.fitted.fit import Fit
from jaxgam.inference.summaries.conventions import Mgcv, conventions_of


class NotFitted(InputError, AttributeError):
    """A result was read before `fit`."""


class Fitted:
    _result: Fit | None = None

    @property
    def _fit(self) -> Fit:
        if self._result is None:
            raise NotFitted("This model has not been fitted. Call fit(data) first.")
        return self._result

    @property
    def _conventions(self) -> Mgcv:
        return conventions_of(self._fit)
