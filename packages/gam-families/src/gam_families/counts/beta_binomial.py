"""`betabinomial`: successes whose probability is beta, with mean mu and precision theta.

As for the binomial, `y` is a proportion, the weights include the trials, and `extra` holds the trials.
"""

from dataclasses import dataclass

import numpy as np

from gam_core import Array, Family, InputError, Observations, namespace
from gam_core.links import LinkLike
from gam_core.protocols.family.traits import Dispersion
from gam_families.base.single import ExtendedFamily
from gam_families.base.stirling import log_ratio_term, log_rising
from gam_families.counts.binomial import Successes, whole_trials
from gam_families.counts.negative_binomial import NO_EXCESS


@dataclass(frozen=True)
class BetaBinomial(Successes, ExtendedFamily):
    link: LinkLike = "logit"

    name = "betabinomial"
    valid_links = ("logit", "probit", "cloglog", "cauchit")
    theta_is_orthogonal = False
    deviance = Family.deviance  # a row's highest likelihood is not at mu = y

    @property
    def dispersion_parameter(self) -> Dispersion | None:
        return Dispersion(0, limit="binomial") if self.n_theta else None

    def _shapes(self, eta: Array, theta: Array) -> tuple[Array, Array]:
        link, precision = self.links[0], self._precision(theta)
        return precision * link.inverse(eta[0]), precision * link.complement(eta[0])

    def _precision(self, theta: Array) -> Array:
        return namespace(working := self.working(theta)).exp(working[0])

    def guess_theta(self, obs: Observations) -> np.ndarray:
        if obs.own.max() <= 1:
            raise InputError(
                "With one trial in each row, the betabinomial family cannot estimate its dispersion. Use "
                "binomial, or give cbind(successes, failures)."
            )
        return np.log([10.0])

    def loss(self, obs: Observations, eta: Array, theta: Array) -> Array:
        """The binomial's, less the rising factorials that tend to 1 as theta grows."""
        y, link, (a, b) = obs.y, self.links[0], self._shapes(eta, theta)
        n = namespace(obs.own).where(obs.own > 0, obs.own, 1.0)
        binomial = log_ratio_term(y, link.inverse(eta[0])) + log_ratio_term(1 - y, link.complement(eta[0]))
        rising = log_rising(a, n * y) + log_rising(b, n * (1 - y)) - log_rising(self._precision(theta), n)
        return obs.weights * (binomial - rising / n)

    def variance(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return self.links[0].inverse(eta[0]) * self.links[0].complement(eta[0])

    def row_variance(self, obs: Observations, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return self.variance(eta, theta) * (1 + (obs.own - 1) / (1 + self._precision(theta))) / obs.weights

    def cdf(self, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float) -> tuple[Array, Array]:
        """Each probability follows from the one before."""
        trials, (a, b) = whole_trials(obs), self._shapes(eta, theta)
        successes, n = np.round(obs.y * trials), trials.astype(float)
        log_chance = self.log_density(Observations(0 * n, n, obs.offset, n), eta, theta, 1.0)
        below, rows = np.zeros(len(n)), np.flatnonzero(successes > 0)
        for k in range(int(successes.max(initial=0))):
            rows = rows[successes[rows] > k]
            below[rows] += np.exp(log_chance[rows])
            log_chance[rows] += np.log(
                (n[rows] - k) * (a[rows] + k) / ((k + 1) * (b[rows] + (n[rows] - k - 1)))
            )
        return np.minimum(below, 1), np.minimum(below + np.exp(log_chance), 1)

    def draw(
        self, rng: np.random.Generator, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float
    ) -> np.ndarray:
        trials = whole_trials(obs)
        return rng.binomial(trials, rng.beta(*np.maximum(self._shapes(eta, theta), 1e-300))) / trials

    def limit_reached(self, obs: Observations, eta: np.ndarray, theta: np.ndarray) -> str | None:
        if not len(theta) or obs.own.mean() - 1 > NO_EXCESS * self._precision(theta):
            return None
        return (
            "The successes vary no more than binomial ones do, so theta has no finite estimate, and its size "
            "means nothing. The fit is that of the binomial family."
        )
