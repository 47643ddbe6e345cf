"""`gfam`: responses from several families, with one linear predictor.

The second row of `eta` is each row's family, from 1. `theta` has each family's extra parameters in turn,
followed by its log scale if it has one.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gam_core import Array, Covariate, Factor, Family, InputError, Link, Observations, Start, namespace
from gam_core.arrays import Number
from gam_core.links import Identity


class Member(NamedTuple):
    """One family, its `number`, and where its `theta` and any log scale lie."""

    family: Family
    number: int
    own: slice
    stop: int

    def log_scale(self, theta: Array) -> Number:
        return theta[self.own.stop] if self.family.has_scale else np.float64(0)

    def masked(self, obs: Observations, eta: Array) -> tuple[Observations, Array]:
        """All rows. Those of other families have no weight, and values that this one can take."""
        xp, mine = namespace(obs.weights, eta), obs.offset[1] == self.number
        y, weights = (
            xp.where(mine, obs.y, 1.0 if self.family.discrete else 0.5),
            xp.where(mine, obs.weights, 0.0),
        )
        neutral = float(self.family.links[0].link(np.array(0.5)))
        return Observations(y, weights, obs.offset[:1], weights), xp.where(mine, eta[0], neutral)[None]

    def rows(self, obs: Observations, mine: np.ndarray) -> Observations:
        return Observations(obs.y[mine], obs.weights[mine], obs.offset[:1, mine], obs.weights[mine])


@dataclass(frozen=True)
class Grouped(Family):
    """`gfam(list(binomial, tw, gaussian))`, for the response `cbind(y, index)`."""

    fl: Sequence[Family] = ()

    name = "gfam"
    indexed = True
    link_gives_mean = True

    def __post_init__(self) -> None:
        if (
            not isinstance(self.fl, list | tuple)
            or not self.fl
            or not all(isinstance(f, Family) for f in self.fl)
        ):
            raise InputError(
                "The gfam family needs a list of families, as in gfam(list(binomial, gaussian))."
            )
        for family in self.fl:
            if (
                family.n_predictors > 1
                or family.censored
                or not (family.independent_rows and family.has_likelihood)
            ):
                raise InputError(
                    f"gfam cannot hold {family.name}. Each family needs one predictor, one column of "
                    "responses and a likelihood."
                )
        object.__setattr__(self, "fl", tuple(self.fl))

    @property
    def links(self) -> tuple[Link, ...]:
        shared = {family.links for family in self.fl}
        return shared.pop() if len(shared) == 1 else (_ByFamily(),)

    @property
    def members(self) -> Iterator[Member]:
        first = 0
        for number, family in enumerate(self.fl, 1):
            own = slice(first, first + family.n_theta)
            first = own.stop + family.has_scale
            yield Member(family, number, own, first)

    @property
    def n_theta(self) -> int:
        return sum(family.n_theta + family.has_scale for family in self.fl)

    @property
    def fisher_differs(self) -> bool:
        return any(family.fisher_differs for family in self.fl)

    def describe(self, theta: np.ndarray) -> str:
        return f"gfam({', '.join(m.family.describe(theta[m.own]) for m in self.members)})"

    def natural_theta(self, theta: np.ndarray) -> np.ndarray:
        parts = [
            (m.family.natural_theta(theta[m.own]), np.exp(theta[m.own.stop : m.stop])) for m in self.members
        ]
        return np.concatenate([part for pair in parts for part in pair])

    def observations(
        self, responses: list[Covariate], weights: np.ndarray, offset: np.ndarray
    ) -> Observations:
        if isinstance(responses[0], Factor) or responses[0].shape[1:] != (2,):
            raise InputError(
                "The gfam family needs cbind(y, index), where index is each row's family, from 1."
            )
        obs = Observations(responses[0][:, 0].copy(), weights, offset)
        for member, mine in self._present(offset[1]):
            own = member.rows(obs, mine)
            obs.y[mine] = member.family.observations([own.y], own.weights, own.offset).y
        return obs

    def start(self, obs: Observations) -> Start:
        """The constant is a small positive one, which every usual link can take."""
        present = {member.number: mine for member, mine in self._present(obs.offset[1])}
        etas, thetas = [], []
        for member in self.members:
            if member.number not in present or not obs.weights[present[member.number]].any():
                raise InputError(
                    f"No row has the index {member.number}, so gfam cannot fit {member.family.name}."
                )
            own, family = member.rows(obs, present[member.number]), member.family
            start = family.start(own)
            deviance = family.deviance(own, start.eta[:, None] + 0 * own.offset, start.theta)
            etas.append(start.eta[0])
            thetas += [*start.theta, *np.log([deviance.mean() or 1.0])[: int(family.has_scale)]]
        return Start(np.array([min([eta for eta in etas if eta > 0], default=0.5), 0.0]), np.array(thetas))

    def initial_eta(self, obs: Observations, start: Start) -> Array:
        xp, guess = namespace(obs.y), start.eta[0] + 0 * obs.y
        for member in self.members:
            own, _ = member.masked(obs, guess[None])
            neutral = member.family.links[0].link(np.array([0.5]))
            found = member.family.initial_eta(own, Start(neutral, start.theta[member.own]))
            guess = guess if found is None else xp.where(obs.offset[1] == member.number, found[0], guess)
        return xp.stack([guess, obs.offset[1]])

    def loss(self, obs: Observations, eta: Array, theta: Array) -> Array:
        xp = namespace(eta, theta)
        return self._sum(
            obs, eta, lambda m, *own: m.family.loss(*own, theta[m.own]) * xp.exp(-m.log_scale(theta))
        )

    def expected_information(self, obs: Observations, eta: Array, theta: Array) -> Array:
        xp = namespace(eta, theta)

        def weights(m: Member, own: Observations, at: Array) -> Array:
            return m.family.expected_information(own, at, theta[m.own])[0, 0] * xp.exp(-m.log_scale(theta))

        return np.array([[1.0, 0.0], [0.0, 0.0]])[:, :, None] * self._sum(obs, eta, weights)

    def normalizer(self, obs: Observations, theta: Array, log_scale: Number) -> Array:
        def part(m: Member, own: Observations, _: Array) -> Array:
            weights = namespace(own.weights).where(own.weights > 0, own.weights, 1.0)
            return m.family.normalizer(
                own._replace(weights=weights, extra=weights), theta[m.own], m.log_scale(theta)
            )

        return self._sum(obs, obs.offset, part)

    def normalizer_derivatives(
        self, obs: Observations, theta: Array, log_scale: Number
    ) -> tuple[float, Array, Array]:
        size = self.n_theta + 1
        value, gradient, hessian = 0.0, np.zeros(size), np.zeros((size, size))
        for member in self.members:
            own = member.masked(obs, obs.offset)[0]
            found = member.family.normalizer_derivatives(own, theta[member.own], member.log_scale(theta))
            place = np.eye(member.family.n_theta + 1, size, member.own.start)
            place[-1] *= member.family.has_scale
            value, gradient = value + found[0], gradient + found[1] @ place
            hessian = hessian + place.T @ found[2] @ place
        return value, gradient, hessian

    def _sum(
        self, obs: Observations, eta: Array, term: Callable[[Member, Observations, Array], Array]
    ) -> Array:
        xp, total = namespace(obs.weights, eta), 0 * obs.weights
        for member in self.members:
            own, at = member.masked(obs, eta)
            total = total + xp.where(own.weights > 0, term(member, own, at), 0.0)
        return total

    def log_likelihood(self, y: Array, eta: Array, theta: Array) -> Array:
        obs = Observations(y, 1 + 0 * y, eta)
        return self.normalizer(obs, theta, 0.0) - self.loss(obs, eta, theta)

    def _present(self, index: np.ndarray) -> Iterator[tuple[Member, np.ndarray]]:
        known = np.isin(index, range(1, len(self.fl) + 1)) | np.isnan(index)
        if not known.all():
            raise InputError(
                f"gfam needs each row's family, as an index from 1 to {len(self.fl)}, and got "
                f"{index[~known][0]:g}."
                if index.any()
                else "In gfam the mean depends on a row's family, and a term has none. Use the link scale."
            )
        return ((m, mine) for m in self.members if (mine := index == m.number).any())

    def _each(
        self, eta: np.ndarray, compute: Callable[[Member, np.ndarray], object], width: int = 1
    ) -> np.ndarray:
        found = np.full((width, eta.shape[1]), np.nan)
        for member, mine in self._present(eta[1].round(3)):
            found[:, mine] = compute(member, mine)
        return found if width > 1 else found[0]

    def mean(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        if all(family.links == self.links and family.link_gives_mean for family in self.fl):
            return self.links[0].inverse(eta[0])
        return self._each(eta, lambda m, mine: m.family.mean(eta[:1, mine], theta[m.own]))

    predict = mean

    def predict_jacobian(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        step = np.array([1e-5 * np.maximum(np.abs(eta[0]), 1e-3), np.zeros(eta.shape[1])])
        slope = (self.mean(eta + step, theta) - self.mean(eta - step, theta)) / (2 * step[0])
        return np.array([[slope, step[1]]])

    def variance(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return self._each(
            eta, lambda m, mine: m.family.variance(eta[:1, mine], theta[m.own]) * np.exp(m.log_scale(theta))
        )

    def log_density(self, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.normalizer(obs, theta, 0.0) - self.loss(obs, eta, theta)

    def deviance(self, obs: Observations, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """Each family's, over its scale."""
        return self._each(
            eta,
            lambda m, mine: (
                m.family.deviance(m.rows(obs, mine), eta[:1, mine], theta[m.own]) / np.exp(m.log_scale(theta))
            ),
        )

    def residuals(self, obs: Observations, eta: np.ndarray, theta: np.ndarray, kind: str) -> np.ndarray:
        power = -0.5 * (kind in ("deviance", "pearson"))

        def scaled(m: Member, mine: np.ndarray) -> np.ndarray:
            found = m.family.residuals(m.rows(obs, mine), eta[:1, mine], theta[m.own], kind)
            return found * np.exp(power * m.log_scale(theta))

        return self._each(eta, scaled)

    def at_boundary(self, obs: Observations, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return (
            self._each(
                eta, lambda m, mine: m.family.at_boundary(m.rows(obs, mine), eta[:1, mine], theta[m.own])
            )
            > 0
        )

    def cdf(self, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float) -> tuple[Array, Array]:
        def both(m: Member, mine: np.ndarray) -> tuple[Array, Array]:
            return m.family.cdf(
                m.rows(obs, mine), eta[:1, mine], theta[m.own], float(np.exp(m.log_scale(theta)))
            )

        lower, upper = self._each(eta, both, 2)
        return lower, upper

    def draw(
        self, rng: np.random.Generator, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float
    ) -> np.ndarray:
        def drawn(m: Member, mine: np.ndarray) -> np.ndarray:
            return m.family.draw(
                rng, m.rows(obs, mine), eta[:1, mine], theta[m.own], float(np.exp(m.log_scale(theta)))
            )

        return self._each(eta, drawn)


class _ByFamily(Identity):
    """It only names the link in a summary. Each family applies its own."""

    name = "that of each family"
