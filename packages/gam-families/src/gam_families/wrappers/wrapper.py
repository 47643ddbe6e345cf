"""What the families share that wrap another: `truncated`, `dispersed` and `zero_inflated`.

A wrapper asks its `base` only what the Family protocol offers, so the base may be any plugin's. Its weights
count rows, as glmmTMB's do, and so it asks about each row as if that had weight 1.
"""

import numpy as np

from gam_core import Array, Covariate, Family, InputError, Link, Observations, namespace

WALL, WALL_SLOPE = 16.0, 1e-8


def wall(x: Array) -> Array:
    """A row's loss for a logit or a logarithm beyond `WALL`, where a probability is 1e-7.

    It is nothing to any finite estimate. Where there is none, it gives the likelihood a peak, and the
    determinant of the marginal likelihood a value.
    """
    xp = namespace(x)
    return WALL_SLOPE * xp.logaddexp(0.0, xp.abs(x) - WALL)


class Wrapper(Family):
    base: Family
    wraps = True

    @property
    def links(self) -> tuple[Link, ...]:
        return self.base.links

    @property
    def n_theta(self) -> int:
        return self.base.n_theta

    @property
    def discrete(self) -> bool:  # type: ignore[override]
        return self.base.discrete

    @property
    def has_trials(self) -> bool:  # type: ignore[override]
        return self.base.has_trials

    @property
    def theta_is_orthogonal(self) -> bool:  # type: ignore[override]
        return not self.wraps

    def natural_theta(self, theta: np.ndarray) -> np.ndarray:
        return self.base.natural_theta(theta)

    def observations(
        self, responses: list[Covariate], weights: np.ndarray, offset: np.ndarray
    ) -> Observations:
        return self.base.observations(responses, weights, offset)

    def log_likelihood(self, y: Array, eta: Array, theta: Array) -> Array:
        one = namespace(eta).ones_like(eta[0])
        obs = Observations(y, one, 0 * eta, one)
        return self.normalizer(obs, theta, 0.0) - self.loss(obs, eta, theta)

    def once_each(self, obs: Observations) -> tuple[Observations, Array]:
        """The rows at weight 1, and how often each counts. Binomial trials stay in the weights."""
        xp = namespace(obs.weights)
        if not self.has_trials:
            return obs._replace(weights=xp.ones_like(obs.weights)), obs.weights
        trials = xp.where(obs.own > 0, obs.own, 1.0)
        return obs._replace(weights=trials), obs.weights / trials

    def check_base(self, purpose: str, plain: bool = True) -> None:
        """`purpose` is what the user asked for. If the base must be `plain`, it has one formula."""
        base = self.base
        if not isinstance(base, Family):
            raise InputError(f"{self.name} takes a family, as in {self.name}(poisson); not {base!r}.")
        if not base.has_likelihood or base.quantile is not None:
            raise InputError(f"{purpose} needs a likelihood, and the {base.name} family is not one.")
        if base.classes or base.censored or not base.independent_rows or (plain and base.n_predictors > 1):
            raise InputError(
                f"{purpose} is for a family with one formula and one plain response, which {base.name} is "
                "not."
            )


def at_zero(obs: Observations) -> Observations:
    """The same rows, with a response of zero."""
    return obs._replace(y=0.0 * obs.weights)


def blank_rows(eta: np.ndarray) -> Observations:
    """Rows of weight 1 and one trial, with a response of zero."""
    ones = np.ones(eta.shape[1])
    return Observations(0 * ones, ones, 0 * eta, ones)
