"""The Covariance protocol: how the effects of one group vary together."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

SCALE, LOADING, SHAPE = "scale", "loading", "shape"
STEP = 1e-6


class Covariance(ABC):
    """From parameters to a factor L. One level's `size` effects have the covariance `scale * L L'`.

    Implement it as a frozen dataclass whose first field is `size`, and give `roles` and `factor`. Any other
    fields are the named arguments of its call in a formula. A saved model holds that call.
    """

    size: int

    @classmethod
    def create(cls, levels: Sequence[str], **arguments: Any) -> "Covariance":
        """For two or more effects. `levels` are those of the factor in `(0 + f | g)`, or else their names."""
        return cls(len(levels), **arguments)  # type: ignore[call-arg]

    counts_steps: ClassVar[bool] = False
    """Whether it takes neighbouring levels to be one step apart."""

    def caution(self, levels: Sequence[str]) -> str | None:
        """A warning, if those `levels` suggest that the user meant something else."""
        return None

    @property
    def own_units(self) -> bool:
        """Whether it is the same model in any unit of each effect. They are then brought to one size."""
        return False

    @property
    @abstractmethod
    def roles(self) -> tuple[str, ...]:
        """One for each parameter.

        A "scale" is like a standard deviation: L is singular where it is zero, and it is never less. A
        "loading" has the same unit, and any sign. A "shape" has no unit, and any real value.
        """

    @abstractmethod
    def factor(self, values: np.ndarray) -> np.ndarray:
        """The (size, size) matrix L. It must be invertible while every scale is positive.

        To export a model to NumPyro, write it with `gam_core.namespace`.
        """

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """The derivative of L in each parameter. The default takes central differences."""
        unit = np.abs(values[np.array(self.roles) != SHAPE]).max() or 1.0
        steps = STEP * np.where(np.array(self.roles) == SHAPE, 1.0, unit)
        return np.array(
            [(self.factor(values + h) - self.factor(values - h)) / (2 * h.sum()) for h in np.diag(steps)]
        )

    def start(self, sd: float) -> np.ndarray:
        """Where the search begins, for effects with this standard deviation."""
        return sd * (np.array(self.roles) == SCALE)

    def nearest(self, factor: np.ndarray) -> np.ndarray | None:
        """The parameters that come nearest to a lower triangular factor, if they are easy to find.

        They speed up the first steps of the search.
        """
        return None

    def vanishing(self, small: np.ndarray) -> np.ndarray:
        """Of the parameters that are `small`, those to set to zero. The fit is singular if there are any."""
        return small & (np.array(self.roles) == SCALE)

    def mirrored(self, values: np.ndarray, zero: np.ndarray) -> np.ndarray:
        """Other parameters of the same covariance, given which are `zero`. The search may go on from
        there."""
        return values
