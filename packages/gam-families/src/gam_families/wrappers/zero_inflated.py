"""A response that is zero with the probability p, and otherwise comes from the base family f.

    P(0) = p + (1 - p) f(0),        P(y) = (1 - p) f(y)

If the base gives no zeros of its own, being truncated or continuous, this is a hurdle model.
"""

from dataclasses import dataclass

import numpy as np

from gam_core import Array, Covariate, Factor, Family, InputError, Link, Observations, Start, namespace
from gam_core.arrays import Number
from gam_core.lazy import cached_property
from gam_core.links import Logit
from gam_core.protocols.family import Part
from gam_families.wrappers.dispersed import WithScale
from gam_families.wrappers.wrapper import Wrapper, at_zero, wall

VANISHING = 1e-6
"""A probability that has run to 0 or 1 is closer than this when the search ends."""


class ExtraZeros(Wrapper):
    """The predictor at `zero_row` is that of p. The others are the base's, in order. It has no scale."""

    zero_row = 1

    @property
    def inner(self) -> Family:
        return self.base

    @property
    def n_theta(self) -> int:
        return self.inner.n_theta

    @property
    def has_mass_at_zero(self) -> bool:
        return True

    def natural_theta(self, theta: np.ndarray) -> np.ndarray:
        return self.inner.natural_theta(theta)

    def log_chances(self, x: Array) -> tuple[Array, Array]:
        """`log p` and `log(1 - p)`, from their predictor."""
        xp, link = namespace(x), self.links[self.zero_row]
        if isinstance(link, Logit):
            rest = -xp.logaddexp(0.0, x)
            return x + rest, rest
        return xp.log(link.inverse(x)), xp.log(link.complement(x))

    def _chances(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        log_zero, log_rest = self.log_chances(eta[self.zero_row])
        return np.exp(log_zero), np.exp(log_rest)

    @property
    def _others(self) -> list[int]:
        return [k for k in range(len(self.links)) if k != self.zero_row]

    def _of_base(self, eta: Array) -> Array:
        return namespace(eta).stack([eta[k] for k in self._others])

    def _for_base(self, obs: Observations) -> Observations:
        """A zero that the base cannot have is replaced by a value that it can. That row then counts for
        nothing."""
        if self.base.has_mass_at_zero:
            return obs
        return obs._replace(y=namespace(obs.y).where(obs.y == 0, 1.0 if self.discrete else 0.5, obs.y))

    def _positive(self, obs: Observations) -> Observations:
        return self._for_base(obs)._replace(weights=namespace(obs.y).where(obs.y == 0, 0.0, obs.weights))

    def observations(
        self, responses: list[Covariate], weights: np.ndarray, offset: np.ndarray
    ) -> Observations:
        y = responses[0]
        if self.base.has_mass_at_zero or isinstance(y, Factor):
            return self.base.observations(responses, weights, offset)
        valid = self._for_base(Observations(y, weights, offset)).y
        obs = self.base.observations([valid, *responses[1:]], weights, offset)
        return obs._replace(y=np.where(y == 0, 0.0, obs.y))

    def loss(self, obs: Observations, eta: Array, theta: Array) -> Array:
        xp, (each, counts) = namespace(eta), self.once_each(obs)
        log_zero, log_rest = self.log_chances(eta[self.zero_row])
        drawn = log_rest - self.inner.loss(self._for_base(each), self._of_base(eta), theta)
        if self.base.has_mass_at_zero:
            log_zero = xp.logaddexp(log_zero, drawn + self.inner.normalizer(at_zero(each), theta, 0.0))
        return -counts * xp.where(obs.y == 0, log_zero, drawn)

    def normalizer(self, obs: Observations, theta: Array, log_scale: Number) -> Array:
        return self.inner.normalizer(self._positive(obs), theta, 0.0)

    def normalizer_derivatives(
        self, obs: Observations, theta: Array, log_scale: Number
    ) -> tuple[float, Array, Array]:
        return self.inner.normalizer_derivatives(self._positive(obs), theta, log_scale)

    def deviance(self, obs: Observations, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """The saturated model has p = 1 at each zero, and p = 0 elsewhere."""
        zero, positive = obs.y == 0, np.flatnonzero(obs.y != 0)
        found = -2 * self.once_each(obs)[1] * self.log_chances(eta[self.zero_row])[1]
        found[zero] = -2 * self.log_density(obs.take(zero), eta[:, zero], theta, 1.0)
        found[positive] += self.inner.deviance(obs.take(positive), self._of_base(eta)[:, positive], theta)
        return found

    def mean(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return self._chances(eta)[1] * self.inner.mean(self._of_base(eta), theta)

    def variance(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        (zero, rest), own = self._chances(eta), self._of_base(eta)
        return rest * (self.inner.variance(own, theta) + zero * self.inner.mean(own, theta) ** 2)

    def row_variance(self, obs: Observations, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        (zero, rest), own, (each, counts) = self._chances(eta), self._of_base(eta), self.once_each(obs)
        return (
            rest
            * (self.inner.row_variance(each, own, theta) + zero * self.inner.mean(own, theta) ** 2)
            / counts
        )

    def cdf(self, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float) -> tuple[Array, Array]:
        zero, rest = self._chances(eta)
        lower, upper = self.inner.cdf(self.once_each(obs)[0], self._of_base(eta), theta, scale)
        if not self.base.has_mass_at_zero:  # a density on positive values may have no value at 0
            lower, upper = (np.where((obs.y == 0) & np.isnan(p), 0.0, p) for p in (lower, upper))
        return zero * (obs.y > 0) + rest * lower, zero * (obs.y >= 0) + rest * upper

    def draw(
        self, rng: np.random.Generator, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float
    ) -> np.ndarray:
        y = self.inner.draw(rng, self.once_each(obs)[0], self._of_base(eta), theta, scale)
        return y * (rng.random(len(y)) >= self._chances(eta)[0])

    def part(self, name: str) -> Part:
        if name == "zprob":
            return Part.through(self.links[self.zero_row], self.zero_row)
        own = self.inner.part(name)
        return own._replace(rows=tuple(self._others[k] for k in own.rows))


@dataclass(frozen=True)
class ZeroInflated(ExtraZeros):
    """`ziformula`: the second formula is for the logit of p."""

    base: Family

    name = "zero_inflated"

    def __post_init__(self) -> None:
        self.check_base("ziformula", plain=getattr(self.base, "formula_prefixes", ()) != ("disp",))

    @cached_property
    def inner(self) -> Family:
        return WithScale(self.base) if self.base.has_scale else self.base

    @property
    def links(self) -> tuple[Link, ...]:
        return (self.base.links[0], Logit(), *self.base.links[1:])

    @property
    def formula_prefixes(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("zi", *self.base.formula_prefixes)

    @property
    def has_r_squared(self) -> bool:
        return True

    def describe(self, theta: np.ndarray) -> str:
        return f"{'zero-inflated' if self.base.has_mass_at_zero else 'hurdle'} {self.inner.describe(theta)}"

    def loss(self, obs: Observations, eta: Array, theta: Array) -> Array:
        return super().loss(obs, eta, theta) + self.once_each(obs)[1] * wall(eta[1])

    def start(self, obs: Observations) -> Start:
        """If the base has zeros too, half of them are taken to be its own."""
        counts, own = self.once_each(obs)[1], 0.5 * self.base.has_mass_at_zero
        share = np.average(obs.y == 0, weights=counts)
        if share == 1:
            raise InputError("Every response is zero, so there is nothing to fit beside the zeros.")
        if self.has_trials and obs.own.max() <= 1:
            raise InputError("With one trial in each row, an extra zero cannot be told from a failure.")
        kept = obs._replace(weights=obs.weights * np.where(obs.y == 0, own, 1.0))
        start, chance = self.inner.start(kept.take(kept.weights > 0)), max(share * (1 - own), 0.01)
        if not (self.base.discrete or self.base.has_mass_at_zero):
            self._refuse_undeclared_counts(start)
        return Start(np.insert(start.eta, 1, np.log(chance / (1 - chance))), start.theta)

    def _refuse_undeclared_counts(self, start: Start) -> None:
        """A hurdle around them would leave their own zeros in the likelihood of the positive rows."""
        ones = np.ones(100)
        eta = np.outer(start.eta, ones)
        rows = Observations.unobserved(ones, 0 * eta, ones)
        y = self.inner.draw(np.random.default_rng(0), rows, eta, start.theta, 1.0)
        if (y == np.round(y)).all() and 0 < y.max() < 2**40:
            raise InputError(
                f"The {self.base.name} family draws only whole numbers. To give it a ziformula, set "
                "discrete = True on its class."
            )

    def initial_eta(self, obs: Observations, start: Start) -> Array | None:
        xp = namespace(obs.y)
        guess = self.inner.initial_eta(self._for_base(obs), Start(self._of_base(start.eta), start.theta))
        if guess is None:
            return None
        first = xp.where(obs.y == 0, start.eta[0], guess[0])
        return xp.stack([first, *(value + 0 * first for value in start.eta[1:])])

    def predict(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return self.mean(eta, theta)

    def predict_jacobian(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        (zero, rest), own = self._chances(eta), self._of_base(eta)
        slopes = rest * self.inner.predict_jacobian(own, theta)[0]
        return np.insert(slopes, 1, -zero * self.mean(eta, theta), axis=0)[None]

    def at_boundary(self, obs: Observations, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return self.inner.at_boundary(self._for_base(obs), self._of_base(eta), theta)

    def limit_reached(self, obs: Observations, eta: np.ndarray, theta: np.ndarray) -> str | None:
        zero, rest = (chance[obs.weights > 0] for chance in self._chances(eta))
        messages = [self.inner.limit_reached(self._for_base(obs), self._of_base(eta), theta)]
        if zero.mean() < VANISHING or (zero.sum() < 0.01 and zero.mean() < 100 * VANISHING):
            messages.append(
                "The data have no extra zeros: their probability has run to 0, so the zi. coefficients mean "
                "nothing. The fit is that of the model without a ziformula."
            )
        elif (share := (np.minimum(zero, rest) < VANISHING).mean()) > 0.01:
            ends = " or ".join(end for end, p in (("0", zero), ("1", rest)) if p.min() < VANISHING)
            messages.append(
                f"For {share:.0%} of the rows the probability of an extra zero has run to {ends}. Some zi. "
                "coefficients may have no finite estimate, and then their tests mislead. Predictions stand. "
                "Try a ziformula with fewer terms, such as '~ 1'."
            )
        return " ".join(filter(None, messages)) or None
