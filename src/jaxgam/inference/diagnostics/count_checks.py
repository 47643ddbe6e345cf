"""Whether counts have the zeros and the spread that their model gives them, by simulation.

Each simulation draws new effects for all groups, as R's DHARMa does. Simulations at the fitted
effects would reject most true models with small groups, as those effects have absorbed some of the noise. New
groups blur the statistics, though. So the observed and the simulated counts alike are first scaled to the
level of their own groups. The estimates are not made again, which makes the tests conservative.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from gam_core import InputError
from gam_core.covariates import categorical
from gam_core.problem import RowBlock
from jaxgam.checks import count, tail_area
from jaxgam.design.linear import predictor_matrix
from jaxgam.fitted.fit import Fit
from jaxgam.fitted.new_groups import with_new_groups
from jaxgam.inference.diagnostics.residuals import some_rows

MAX_ROWS = 20_000
MAX_BARS = 60


def obstacle(fit: Fit) -> str | None:
    """Why this model's responses cannot be checked as counts, if they cannot."""
    family, obs = fit.family, fit.rows.sample().obs
    if not (family.discrete and family.has_likelihood) or family.classes or family.censored:
        return f"the {family.name} family is no distribution of counts"
    if fit.whitened:
        return "new responses are not drawn with correlated errors, or from gamm"
    trials = obs.own if family.has_trials else np.ones(len(obs.weights))
    if family.has_trials and trials.max() <= 1:
        return f"each row of this {family.name} model has one trial"
    if (obs.weights != trials)[obs.weights > 0].any():
        return "a row with a weight is not one draw from the model"
    return None


class _Simulation:
    def __init__(self, fit: Fit, n_simulations: int, seed: int) -> None:
        if reason := obstacle(fit):
            raise InputError(f"This check is for counts, and {reason}. Use qq.")
        self.fit, self.rng, self.n = (
            fit,
            np.random.default_rng(seed),
            count("n_simulations", n_simulations, 2),
        )
        self.rows: RowBlock = some_rows(fit, MAX_ROWS, self.rng)[0]
        self.trials, design = self.rows.obs.weights, fit.design
        self._matrices = [
            predictor_matrix(design, self.rows.frame, self.rows.n, own) for own in design.terms_of
        ]

    def eta(self, b: np.ndarray) -> np.ndarray:
        return np.array([X @ b for X in self._matrices]) + self.rows.obs.offset

    def responses(self) -> Iterator[np.ndarray]:
        fit, draw = self.fit, with_new_groups(self.fit)
        for _ in range(self.n):
            yield fit.family.draw(
                self.rng, self.rows.obs, self.eta(draw(self.rng)), fit.estimate.theta, fit.scale
            )


def simulation_tests(fit: Fit, n_simulations: int, seed: int) -> pd.DataFrame:
    simulation, family, theta = _Simulation(fit, n_simulations, seed), fit.family, fit.estimate.theta
    (frame, obs), b, groupings = simulation.rows, fit.estimate.coefficients.copy(), {}
    for term, own in zip(fit.design.terms, fit.design.term_slices):
        if (names := tuple(fit.groups_of(term))) and not fit.variables.widths.keys() & set(names):
            codes = [categorical(frame[name]).codes for name in names]
            b[own], groupings[names] = 0, np.unique(codes, axis=1, return_inverse=True)[1].ravel()
    population, link = simulation.eta(b), family.links[0]
    is_log = not family.link_gives_mean and link.name == "identity"  # as for ziP and ziplss

    def statistics(y: np.ndarray) -> list[float]:
        eta = population.copy()
        for group in groupings.values():
            seen, wanted = (
                np.bincount(group, simulation.trials * v) + 1 for v in (y, family.mean(eta, theta))
            )
            ratio = (seen / wanted)[group]
            ceiling = 0.99 if family.has_trials else np.inf
            eta[0] = (
                eta[0] + np.log(ratio)
                if is_log
                else link.link(np.minimum(link.inverse(eta[0]) * ratio, ceiling))
            )
        pearson = np.mean(family.residuals(obs._replace(y=y), eta, theta, "pearson") ** 2)
        if not family.has_mass_at_zero:
            return [0.0, pearson]
        return [
            (y == 0).sum() - np.exp(family.log_density(obs._replace(y=0 * y), eta, theta, 1.0)).sum(),
            pearson,
        ]

    with np.errstate(all="ignore"):
        observed, simulated = (
            np.array(statistics(obs.y)),
            np.array(list(map(statistics, simulation.responses()))),
        )
    fewer = np.minimum((simulated >= observed).sum(axis=0), (simulated <= observed).sum(axis=0))
    shown = np.array([(obs.y == 0).sum(), observed[1]])
    expected = np.maximum(shown - observed + simulated.mean(axis=0), 0)
    with np.errstate(all="ignore"):
        columns = {"observed": shown, "expected": expected, "ratio": shown / expected}
    table = pd.DataFrame(columns, pd.Index(["zeros", "dispersion"], name="test"))
    table["p_value"] = np.minimum(2 * (fewer + 1) / (simulation.n + 1), 1.0)
    return table if family.has_mass_at_zero else table.drop("zeros")


def rootogram(fit: Fit, max_count: int | None, n_simulations: int, level: float, seed: int) -> pd.DataFrame:
    """The frequencies behind a hanging rootogram."""
    simulation, tail = _Simulation(fit, n_simulations, seed), tail_area(level)
    seen = np.round(simulation.rows.obs.y * simulation.trials)
    top = (
        int(min(np.quantile(seen, 0.995) + 1, MAX_BARS))
        if max_count is None
        else count("max_count", max_count)
    )
    if top > 100_000:
        raise InputError(f"max_count may be up to 100,000, not {top:,}.")

    def frequencies(y: np.ndarray) -> np.ndarray:
        return np.bincount(
            np.minimum(np.round(y * simulation.trials), top + 1).astype(int), minlength=top + 2
        )[:-1]

    simulated = np.array(list(map(frequencies, simulation.responses())))
    lower, upper = np.quantile(simulated, [tail, 1 - tail], axis=0)
    columns = {"observed": frequencies(simulation.rows.obs.y), "expected": simulated.mean(axis=0)}
    table = pd.DataFrame({"count": np.arange(top + 1), **columns, "lower": lower, "upper": upper})
    return table if fit.family.has_mass_at_zero else table[1:].reset_index(drop=True)
