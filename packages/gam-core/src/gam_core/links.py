"""The built-in links, with derivatives in closed form for NumPy and JAX alike."""

import math
import re
from collections.abc import Collection
from dataclasses import dataclass

from gam_core.arrays import Array, expit, namespace, special
from gam_core.errors import InputError
from gam_core.protocols.link import Link, StanLink
from gam_core.registry import registry


@dataclass(frozen=True)
class Identity(Link):
    name = "identity"
    stan = StanLink("{}")

    def link(self, mu: Array) -> Array:
        return mu

    def inverse(self, eta: Array) -> Array:
        return eta

    def inverse_derivatives(self, eta: Array, order: int) -> tuple[Array, ...]:
        zero = namespace(eta).zeros_like(eta)
        return (eta, zero + 1, zero, zero)[: order + 1]


@dataclass(frozen=True)
class Log(Link):
    name = "log"
    stan = StanLink("exp({})", "eta[i]", "log1m_exp(eta[i])")

    def link(self, mu: Array) -> Array:
        return namespace(mu).log(mu)

    def inverse(self, eta: Array) -> Array:
        return namespace(eta).exp(eta)

    def inverse_derivatives(self, eta: Array, order: int) -> tuple[Array, ...]:
        return (self.inverse(eta),) * (order + 1)


@dataclass(frozen=True)
class Logit(Link):
    name = "logit"
    latent_variance = math.pi**2 / 3
    stan = StanLink("inv_logit({})", "log_inv_logit(eta[i])", "log1m_inv_logit(eta[i])")

    def link(self, mu: Array) -> Array:
        return special(mu).logit(mu)

    def inverse(self, eta: Array) -> Array:
        return expit(eta)

    def complement(self, eta: Array) -> Array:
        return self.inverse(-eta)

    def inverse_derivatives(self, eta: Array, order: int) -> tuple[Array, ...]:
        mu = self.inverse(eta)
        slope = mu * self.complement(eta)
        if order < 2:
            return (mu, slope)[: order + 1]
        return (mu, slope, slope * (1 - 2 * mu), slope * (1 - 6 * slope))[: order + 1]


@dataclass(frozen=True)
class Probit(Link):
    name = "probit"
    latent_variance = 1.0
    stan = StanLink("Phi({})", "std_normal_lcdf(eta[i] | )", "std_normal_lcdf(-eta[i] | )")

    def link(self, mu: Array) -> Array:
        return special(mu).ndtri(mu)

    def inverse(self, eta: Array) -> Array:
        return special(eta).ndtr(eta)

    def complement(self, eta: Array) -> Array:
        return self.inverse(-eta)

    def inverse_derivatives(self, eta: Array, order: int) -> tuple[Array, ...]:
        slope = namespace(eta).exp(-eta * eta / 2) / math.sqrt(2 * math.pi)
        return (self.inverse(eta), slope, -eta * slope, (eta * eta - 1) * slope)[: order + 1]


@dataclass(frozen=True)
class Cloglog(Link):
    name = "cloglog"
    latent_variance = math.pi**2 / 6
    stan = StanLink(
        "inv_cloglog({})", "(eta[i] < -30 ? eta[i] : log1m_exp(-exp(fmin(eta[i], 6))))", "(-exp(eta[i]))"
    )

    def link(self, mu: Array) -> Array:
        xp = namespace(mu)
        return xp.log(-xp.log1p(-mu))

    def inverse(self, eta: Array) -> Array:
        return -namespace(eta).expm1(-self._rate(eta))

    def complement(self, eta: Array) -> Array:
        return namespace(eta).exp(-self._rate(eta))

    def inverse_derivatives(self, eta: Array, order: int) -> tuple[Array, ...]:
        rate = self._rate(eta)
        slope = rate * self.complement(eta)
        return (self.inverse(eta), slope, slope * (1 - rate), slope * (1 + rate * (rate - 3)))[: order + 1]

    @staticmethod
    def _rate(eta: Array) -> Array:
        xp = namespace(eta)
        return xp.exp(xp.minimum(eta, 50.0))


@dataclass(frozen=True)
class Cauchit(Link):
    name = "cauchit"
    stan = StanLink("0.5 + atan({}) / pi()")

    def link(self, mu: Array) -> Array:
        return namespace(mu).tan(math.pi * (mu - 0.5))

    def inverse(self, eta: Array) -> Array:
        return namespace(eta).arctan2(1.0, -eta) / math.pi

    def complement(self, eta: Array) -> Array:
        return self.inverse(-eta)

    def inverse_derivatives(self, eta: Array, order: int) -> tuple[Array, ...]:
        q = 1 / (1 + eta * eta)
        slope = q / math.pi
        return (self.inverse(eta), slope, -2 * eta * q * slope, (6 - 8 * q) * q * slope)[: order + 1]


class PowerLink(Link):
    """`mu = eta^exponent`."""

    exponent: float

    def link(self, mu: Array) -> Array:
        return mu ** (1 / self.exponent)

    def inverse(self, eta: Array) -> Array:
        xp = namespace(eta)
        return xp.where(eta > 0, eta, xp.nan) ** self.exponent

    def inverse_derivatives(self, eta: Array, order: int) -> tuple[Array, ...]:
        values = [self.inverse(eta)]
        for j in range(order):
            values.append(values[-1] * (self.exponent - j) / eta)
        return tuple(values)


@dataclass(frozen=True)
class Inverse(PowerLink):
    name = "inverse"
    stan = StanLink("inv({})")
    exponent = -1.0

    def inverse(self, eta: Array) -> Array:
        return 1 / eta


@dataclass(frozen=True)
class Sqrt(PowerLink):
    name = "sqrt"
    stan = StanLink("square({})")
    exponent = 2.0


@dataclass(frozen=True)
class InverseSquare(PowerLink):
    name = "1/mu^2"
    stan = StanLink("inv_sqrt({})")
    exponent = -0.5


@dataclass(frozen=True)
class Power(PowerLink):
    """R's `power(lambda)`, with `exponent = 1 / lambda`."""

    exponent: float = 1.0

    name = "power"


BUILT_IN = ("identity", "log", "logit", "probit", "cloglog", "cauchit", "inverse", "sqrt", "1/mu^2")


LinkLike = str | Link | type[Link]


def resolve_link(link: LinkLike, family: str, valid: Collection[str] = BUILT_IN) -> Link:
    """A link from its name or itself. A built-in one must be among `valid`; a plugin's is taken on trust."""
    if isinstance(link, str) and (call := re.fullmatch(r"power\((?:lambda *= *)?(\d*\.?\d+)\)", link)):
        power = float(call[1])
        link = "log" if power == 0 else "identity" if power == 1 else Power(1 / power)
    if not isinstance(link, Link):
        link = registry.get("link", str(link).replace(" ", ""))()
    if link.name in BUILT_IN and link.name not in valid:
        raise InputError(
            f"The {family} family cannot take the {link.name} link. Choose from: {', '.join(valid)}."
        )
    return link
