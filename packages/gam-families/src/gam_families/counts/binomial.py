"""The binomial family. `y` is a proportion, the weights include the trials, and `extra` holds the trials."""

from dataclasses import dataclass

import numpy as np

from gam_core import Array, Covariate, Factor, InputError, Observations, namespace, warn
from gam_core.arrays import Number, special
from gam_core.links import LinkLike
from gam_families.base.classical import ClassicalFamily, if_positive
from gam_families.base.single import SingleFamily
from gam_families.base.stirling import log_ratio_term, poisson_saturated
from gam_families.base.support import require
from gam_families.counts.poisson import VANISHING


class Successes(SingleFamily):
    """What the binomial and beta-binomial families share."""

    discrete = True
    has_trials = True

    def observations(
        self, responses: list[Covariate], weights: np.ndarray, offset: np.ndarray
    ) -> Observations:
        y, trials = responses[0], weights
        if len(responses) != 1 or (not isinstance(y, Factor) and y.shape[1:] not in ((), (2,))):
            raise InputError(f"The {self.name} family needs one response, or cbind(successes, failures).")
        if isinstance(y, Factor):
            if len(y.levels) != 2:
                raise InputError(
                    f"The {self.name} family needs two levels, and got {len(y.levels)}: "
                    f"{', '.join(y.levels[:6])}. For more classes, use multinom or ocat."
                )
            y = y.codes.astype(float)
        elif y.ndim == 2:
            require(y >= 0, y, self.name, "successes and failures from 0")
            trials = y.sum(axis=1)
            y, weights = y[:, 0] / np.where(trials > 0, trials, 1.0), weights * trials
        require(
            (y >= 0) & (y <= 1),
            y,
            self.name,
            "values from 0 to 1",
            "For counts, write cbind(successes, failures).",
        )
        partial = (y > 0) & (y < 1)
        if not self.has_scale and (np.abs(y * trials - np.round(y * trials))[partial] > 1e-3).any():
            warn(
                f"The {self.name} family got successes that are not whole. Give the trials as weights, "
                "or use quasibinomial."
            )
        return Observations(y, weights, offset, trials)

    def normalizer(self, obs: Observations, theta: Array, log_scale: Number) -> Array:
        xp, y = namespace(obs.y), obs.y
        if xp is np and not (y * (1 - y)).any():
            return 0 * y
        trials = xp.where(obs.own > 0, obs.own, 1.0)
        parts = poisson_saturated(trials * y) + poisson_saturated(trials * (1 - y))
        return obs.weights / trials * (parts - poisson_saturated(trials))

    def typical_mean(self, obs: Observations) -> float:
        return float(np.clip(super().typical_mean(obs), 1e-6, 1 - 1e-6))

    def rough_mean(self, obs: Observations, mean: Array) -> Array:
        return (obs.weights * obs.y + mean) / (obs.weights + 1)

    def at_boundary(self, obs: Observations, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return self.variance(eta, theta) < VANISHING


@dataclass(frozen=True)
class Binomial(Successes, ClassicalFamily):
    link: LinkLike = "logit"

    name = "binomial"
    stan_density = "w[i] * ((y[i] > 0 ? y[i] * {log_mu} : 0) + (y[i] < 1 ? (1 - y[i]) * {log_rest} : 0))"
    canonical = ("logit", 1.0)
    valid_links = ("logit", "probit", "cloglog", "cauchit", "log", "identity", "sqrt")

    @property
    def latent_variance(self) -> float | None:
        return self.links[0].latent_variance if self.has_likelihood else None

    def variance_function(self, mu: Array, eta: Array) -> tuple[Number, Number, Number]:
        return mu * self.links[0].complement(eta), 1 - 2 * mu, -2.0

    def raw_residual(self, y: Array, mu: Array, eta: Array) -> Array:
        return y * self.links[0].complement(eta) - (1 - y) * mu

    def half_deviance(self, y: Array, mu: Array, eta: Array) -> Array:
        rest = self.links[0].complement(eta)
        return if_positive(mu * rest, log_ratio_term(y, mu) + log_ratio_term(1 - y, rest))

    def cdf(self, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float) -> tuple[Array, Array]:
        trials, mu, below = whole_trials(obs), self.mean(eta, theta), special(eta).bdtr
        successes = np.round(obs.y * trials)
        return np.where(successes > 0, below(successes - 1, trials, mu), 0.0), below(successes, trials, mu)

    def draw(
        self, rng: np.random.Generator, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float
    ) -> np.ndarray:
        trials = whole_trials(obs)
        return rng.binomial(trials, self.mean(eta, theta)) / trials


def whole_trials(obs: Observations) -> np.ndarray:
    trials = obs.weights if obs.own is None else obs.own
    if (np.abs(trials - np.round(trials)) > 1e-6).any():
        raise InputError(
            "The binomial trials or weights are not whole numbers, so they define no distribution."
        )
    return np.maximum(np.round(trials), 1).astype(int)
