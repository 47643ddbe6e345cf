"""The Link protocol."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

from gam_core.arrays import Array
from gam_core.derivatives import derive


class StanLink(NamedTuple):
    """Stan's text for `mu` as a function of `{}`; and for `log(mu)` and `log(1 - mu)` at `eta[i]`, in forms
    that stay finite where mu rounds to 0 or 1."""

    inverse: str
    log_mu: str = "log(mu[i])"
    log_rest: str = "log1m(mu[i])"


class Link(ABC):
    """A monotone map from a distribution's parameter `mu` to a linear predictor `eta`.

    Implement it as a frozen dataclass, with `gam_core.namespace` so that NumPy and JAX can both run
    it. Outside its domain a link returns NaN, and the engine shortens its step.
    """

    name: ClassVar[str]

    latent_variance: ClassVar[float | None] = None
    """The variance of the distribution whose quantile function it is, if it is one."""
    stan: ClassVar[StanLink | None] = None
    """For `to_stan`. A subclass does not inherit it."""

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
