"""The numbers that R's packages define differently: mgcv, `lm` and `glm`, lme4, and nlme under `gamm`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gam_core import InputError, warn
from gam_core.arrays import Matrix
from gam_core.engine.mixed.conclusion import uncertainty
from gam_core.engine.mixed.correlated import CorrelatedCriterion
from gam_core.engine.mixed.search import Found
from gam_core.problem import Problem
from jaxgam.design.random_term import grouped, with_factors, without_random
from jaxgam.fitted.extras import Averaged, Conditional, Stored, VarianceSlopes
from jaxgam.fitted.fit import Fit
from jaxgam.fitted.laplace import criterion_on, laplace_fit
from jaxgam.fitted.new_groups import NewEffects
from jaxgam.fitted.scenario import NewRows, Scenario
from jaxgam.fitted.selection import term_labels
from jaxgam.fitted.trouble import report_trouble
from jaxgam.inference import components, covariance, goodness, mixed_tables, satterthwaite
from jaxgam.inference.predict import predict_matrix
from jaxgam.inference.smooth_tests import denominator_df


@dataclass(frozen=True)
class Mgcv:
    """`Model` documents each member. The other conventions state only how they differ."""

    fit: Fit

    def coefficient_names(self) -> list[str]:
        return list(self.fit.coefficient_names)

    def coefficients(self) -> np.ndarray:
        coefficients = np.full(len(self.fit.coefficient_names), np.nan)
        coefficients[self.fit.reported_positions] = self.fit.reported(self.fit.estimate.coefficients)
        return coefficients[: len(self.coefficient_names())]

    def covariance(self, kind: str) -> np.ndarray:
        return covariance.reported_covariance(self.fit, kind)

    def predict_matrix(self, scenario: Scenario) -> np.ndarray:
        return predict_matrix(scenario)

    def smoothing_params(self) -> np.ndarray:
        penalties = self.fit.design.penalties
        return np.maximum(self.fit.estimate.sp - (0 if penalties.least is None else penalties.least), 0)[
            : penalties.n_reported
        ]

    def method(self) -> str:
        return self.fit.settings.method

    def score(self) -> float:
        """REML's flat prior is on the user's coefficients, not on the internal ones."""
        fit = self.fit
        shift = sum(term.log_det_to_user for term, _ in fit.parametric)
        return fit.estimate.score - shift if fit.settings.criterion.restricted else fit.estimate.score

    def deviance(self) -> float:
        return goodness.plain_deviance(self.fit)

    def null_deviance(self) -> float:
        return goodness.null_deviance(self.fit)

    def scale(self) -> float:
        return self.fit.scale

    def log_likelihood(self) -> float:
        """A quantile's loss is scaled anew for each model, so it is no likelihood."""
        return (
            goodness.row_statistics(self.fit).log_likelihood if self.fit.family.quantile is None else np.nan
        )

    def likelihood_df(self) -> float:
        return covariance.corrected_edf(self.fit) + (not self.fit.scale_known) + self.fit.family.n_theta

    def aic(self) -> float:
        return 2 * self.likelihood_df() - 2 * self.log_likelihood()

    def bic(self) -> float:
        return float(np.log(self.fit.estimate.totals.n)) * self.likelihood_df() - 2 * self.log_likelihood()

    def by_maximum_likelihood(self) -> "Mgcv":
        """The model whose `log_likelihood` can be compared with another's."""
        return self

    def variance_slopes(self) -> VarianceSlopes | None:
        """What Satterthwaite's degrees of freedom need, if the model's tests use them."""
        return None

    def row_df(
        self,
        rows: NewRows,
        X: Matrix,
        effects: Sequence[NewEffects],
        residuals: np.ndarray,
        variance: np.ndarray,
    ) -> np.ndarray | float:
        """The degrees of freedom of intervals. `residuals` is how often the residual variance counts."""
        slopes, fit = self.variance_slopes(), self.fit
        if slopes is not None:
            return satterthwaite.row_df(fit, slopes, rows, X, effects, residuals, variance)
        return denominator_df(fit) if fit.linear else np.inf

    def random_effects(self) -> pd.DataFrame:
        return components.random_effects(self.fit)

    def variance_components(self, level: float) -> pd.DataFrame:
        return components.variance_components(self.fit, level)

    def store_uncertainty(self) -> None:
        """That of the variance or smoothing parameters, which needs the rows."""
        fit = self.fit
        if fit.settings.criterion.marginal and (
            covariance.n_estimated(fit) or fit.family.n_theta or not fit.scale_known
        ):
            fit.curvature()


class Glm(Mgcv):
    def score(self) -> float:
        return self.deviance()

    def log_likelihood(self) -> float:
        return super().log_likelihood() if self.fit.family.has_likelihood else float("nan")


@dataclass(frozen=True)
class Lme4(Mgcv):
    """The coefficients are the fixed effects."""

    random: Conditional

    def coefficient_names(self) -> list[str]:
        return list(self.fit.parametric[0][0].names)

    def covariance(self, kind: str) -> np.ndarray:
        if kind == "corrected":
            raise InputError("Vc_ is for smoothing parameters. A mixed model has Vp_.")
        term, own = self.fit.parametric[0]
        V = np.full((len(term.names),) * 2, np.nan)
        V[np.ix_(term.kept, term.kept)] = term.to_user @ self.fit.covariance(own) @ term.to_user.T
        return V

    def predict_matrix(self, scenario: Scenario) -> np.ndarray:
        fixed = replace(self.fit, design=without_random(self.fit.design))
        labels = set(scenario.labels) & set(term_labels(fixed.design))
        return predict_matrix(Scenario(fixed, scenario.newdata, terms=labels))

    def smoothing_params(self) -> np.ndarray:
        return np.zeros(0)

    def deviance(self) -> float:
        return 2 * self.score() if self.fit.family.quadratic else super().deviance()

    def null_deviance(self) -> float:
        return float("nan")

    def log_likelihood(self) -> float:
        return -self.score()

    def likelihood_df(self) -> float:
        fit = self.fit
        covariances = sum(term.n_parameters for term, _ in grouped(fit.design)) + fit.family.n_theta
        return fit.parametric[0][0].n_coef - len(fit.estimate.aliased) + covariances + (not fit.scale_known)

    def by_maximum_likelihood(self) -> "Lme4":
        fit = self.fit
        if not fit.settings.criterion.restricted:
            return self
        settings, problem = replace(fit.settings, method="ML"), self.problem("ML")
        design, estimate, random = laplace_fit(fit.route(problem), problem, settings, self.random.nAGQ)
        report_trouble(design, estimate)
        fit = replace(
            fit, design=design, settings=settings, estimate=estimate, conditional=random, stored=Stored()
        )
        return Lme4(fit, random)

    def variance_slopes(self) -> VarianceSlopes | None:
        if not self.fit.family.quadratic:
            return None
        self.store_uncertainty()
        if self.fit.stored.variance_slopes is None:
            warn(
                "This model was saved without Satterthwaite's degrees of freedom, so the normal is used. "
                "Fit it again."
            )
        return self.fit.stored.variance_slopes

    def random_effects(self) -> pd.DataFrame:
        return mixed_tables.conditional_modes(self.fit)

    def variance_components(self, level: float) -> pd.DataFrame:
        self.store_uncertainty()
        rows = mixed_tables.components(self.fit) + mixed_tables.residual_component(self.fit)
        return mixed_tables.component_table(self.fit, rows, level)

    def store_uncertainty(self) -> None:
        fit, stored, x, linear = self.fit, self.fit.stored, self.random.x, self.fit.family.quadratic
        if fit.training is None or (stored.variance_slopes if linear else stored.log_sd_errors) is not None:
            return
        problem = self.problem(fit.settings.method)
        with criterion_on(fit.route(problem), problem, fit.settings, self.random.points) as criterion:
            if self.random.joint and not linear:
                criterion.hold_fixed_effects()
            found = Found(x, criterion.at(x), 0.0, 0.0, 0)
            V = uncertainty(CorrelatedCriterion.without_correlation(criterion), found)
            stored.log_sd_errors = mixed_tables.log_sd_errors([t for t, _ in grouped(fit.design)], found, V)
            if linear:
                stored.variance_slopes = satterthwaite.variance_slopes(found, V, fit.parametric[0][0].n_coef)

    def problem(self, method: str) -> Problem:
        """What the search was given, before the random terms had their factors."""
        fit = self.fit
        return Problem(with_factors(fit.design, None), fit.family, fit.rows, method, fit.path_options)


@dataclass(frozen=True)
class Nlme(Mgcv):
    """The likelihood and the scale are those of the linear mixed model."""

    random: Averaged

    def method(self) -> str:
        return super().method() if self.fit.family.quadratic else f"PQL {super().method()}"

    def scale(self) -> float:
        return self.fit.estimate.scale * (1.0 if self.fit.variances is None else self.fit.variances.unit**-2)

    def log_likelihood(self) -> float:
        return -self.score() if self.fit.family.quadratic else float("nan")

    def likelihood_df(self) -> float:
        return self.random.n_parameters

    def by_maximum_likelihood(self) -> "Nlme":
        if self.fit.settings.criterion.restricted:
            raise InputError("Restricted likelihoods cannot be compared. Fit each gamm with method='ML'.")
        return self

    def random_effects(self) -> pd.DataFrame:
        return super().random_effects() if self.random.modes is None else pd.DataFrame(self.random.modes)

    def variance_components(self, level: float) -> pd.DataFrame:
        return mixed_tables.component_table(self.fit, self.random.components, level)

    def store_uncertainty(self) -> None:
        """The fit itself did."""


def conventions_of(fit: Fit) -> Mgcv:
    if fit.conditional is not None:
        return Lme4(fit, fit.conditional)
    if fit.averaged is not None:
        return Nlme(fit, fit.averaged)
    return Glm(fit) if fit.linear else Mgcv(fit)
