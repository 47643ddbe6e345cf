"""Percentile intervals from refits on the same terms.

`lm` and `glm` resample their rows or clusters. Other models draw new random effects and new responses, as
lme4's `bootMer` does.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gam_core import GAMWarning, InputError, warn
from gam_core.problem import MemoryRows, RowBlock
from jaxgam.annotations import PerRow
from jaxgam.checks import count, tail_area
from jaxgam.design.linear import linear_predictor
from jaxgam.fitted.fit import Fit
from jaxgam.fitted.inputs import with_table
from jaxgam.fitted.new_groups import with_new_groups
from jaxgam.fitted.refitting import fitted_again
from jaxgam.inference.intervals.quantities import Quantities
from jaxgam.inference.intervals.sandwich import cluster_codes, warn_if_separated
from jaxgam.inference.terms.variance_components import components
from jaxgam.progress import repeats as counted

Draw = Callable[[np.random.Generator], RowBlock]


class Repeats(NamedTuple):
    n_boot: int
    seed: int
    progress: bool | str
    cluster: PerRow = None


def coefficients(found: Quantities, level: float, repeats: Repeats) -> np.ndarray:
    return _percentiles(
        found.fit, lambda fit: found.jacobian @ fit.estimate.coefficients[found.used], level, repeats
    )


def standard_deviations(fit: Fit, level: float, repeats: Repeats) -> np.ndarray:
    """In the order of `variance_components`."""

    def measure(fit: Fit) -> np.ndarray:
        return np.array([part.std_dev for part in components(fit)])

    return _percentiles(fit, measure, level, repeats)


def _percentiles(
    fit: Fit, measure: Callable[[Fit], np.ndarray], level: float, repeats: Repeats
) -> np.ndarray:
    tail, n = tail_area(level), count("n_boot", repeats.n_boot, 20)
    if fit.whitened or fit.settings.criterion.leaves_out:
        raise InputError(
            "The bootstrap draws independent errors, so it is not for gamm, NCV or correlated errors."
        )
    fit = with_table(fit)
    if not fit.rows.in_memory:
        raise InputError("The bootstrap needs the rows as a table in memory.")
    if repeats.cluster is not None and not fit.linear:
        raise InputError(
            "Only the bootstrap of lm and glm resamples clusters. Add a random effect, or use vcov=."
        )
    warn_if_separated(fit, "Bootstrap")
    draw, found = _resampler(fit, repeats.cluster) if fit.linear else _simulator(fit), []
    for j in counted(n, repeats.progress):
        rows = draw(np.random.default_rng([repeats.seed, j]))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", GAMWarning)
            again = _refit(fit, rows)
        found += [] if again is None else [measure(again)]
    if len(found) < n / 2:
        raise InputError(f"Only {len(found):,} of {n:,} bootstrap samples gave a fit. Simplify the model.")
    if len(found) < n:
        warn(
            f"{n - len(found):,} of {n:,} bootstrap samples gave no fit, or lost a coefficient, and "
            "were left out."
        )
    return np.quantile(found, [tail, 1 - tail], axis=0, method="weibull").T


def _refit(fit: Fit, rows: RowBlock) -> Fit | None:
    try:
        again = fitted_again(fit, rows=MemoryRows(*rows))
    except InputError:
        return None
    return again if again.estimate.converged and again.estimate.aliased == fit.estimate.aliased else None


def _resampler(fit: Fit, cluster: PerRow) -> Draw:
    whole = fit.rows.sample()
    used = np.flatnonzero(whole.obs.weights > 0)
    codes = np.arange(len(used)) if cluster is None else cluster_codes(fit, cluster)[used]
    size = codes.max() + 1
    return lambda rng: whole.take(
        used.repeat(np.bincount(rng.integers(size, size=size), minlength=size)[codes])
    )


def _simulator(fit: Fit) -> Draw:
    (frame, obs), family, coefficients = fit.rows.sample(), fit.family, with_new_groups(fit)
    if family.censored:
        raise InputError(f"The {family.name} family does not say how new responses would be censored.")

    def draw(rng: np.random.Generator) -> RowBlock:
        eta = linear_predictor(fit.design, frame, len(obs.weights), coefficients(rng)) + obs.offset
        return RowBlock(frame, obs._replace(y=family.draw(rng, obs, eta, fit.estimate.theta, fit.scale)))

    return draw
