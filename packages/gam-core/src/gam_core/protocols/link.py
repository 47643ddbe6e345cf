"""The Link protocol."""

from abc import ABC, abstractmethod
from typing import ClassVar

from gam_core.arrays import Array
from gam_core.derivatives import derive


class Link(ABC):
    """A monotone map from a distribution's parameter `mu` to a linear predictor `eta`.

    Implement it as a frozen dataclass, with `gam_core.namespace` so that NumPy and JAX can both run
    it. Outside its domain a link returns NaN, and the engine shortens its step.
    """

    name: ClassVar[str]

    @abstractmethod
    def link(self, mu: Array) -> Array:
        """`eta` for each `mu`."""

    @abstractmethod
    def inverse(self, eta: Array) -> Array:
        """`mu` for each `eta`."""

    def complement(self, eta: Array) -> Array:
        """`1 - mu`. Override it if that can be had without cancellation near `mu = 1`."""
        return 1 - self.inverse(eta)

    def inverse_derivatives(self, eta: Array, order: int) -> tuple[Array, ...]:
        """`mu` and its first `order` derivatives in `eta`, up to the third."""
        return derive("inverse_derivatives", self, eta, order)
