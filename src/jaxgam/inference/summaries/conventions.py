"""The numbers that R's packages define differently: mgcv, `lm` and `glm`, lme4, and nlme under `gamm`."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gam_core import InputError
from jaxgam.design.random_term import without_random
from jaxgam.fitted.fit import Fit
from jaxgam.fitted.fit_warnings import warn_about_fit
from jaxgam.fitted.refitting import fitted_again
from jaxgam.fitted.scenario import Scenario
from jaxgam.fitted.selection import term_labels
from jaxgam.inference.prediction.predict import predict_matrix
from jaxgam.inference.summaries import goodness
from jaxgam.inference.terms.random_effects import random_effects
from jaxgam.inference.uncertainty import covariance


@dataclass(frozen=True)
class Mgcv:
    """`Model` documents each member. The other conventions state only how they differ."""

    fit: Fit

    def shown(self) -> np.ndarray:
        """Which of the fit's `coefficient_names` count as the model's coefficients."""
        return np.ones(len(self.fit.coefficient_names), dtype=bool)

    def coefficient_names(self) -> list[str]:
        return list(self.fit.coefficient_names)

    def coefficients(self) -> np.ndarray:
        coefficients = np.full(len(self.fit.coefficient_names), np.nan)
        coefficients[self.fit.reported_positions] = self.fit.reported(self.fit.estimate.coefficients)
        return coefficients[self.shown()]

    def covariance(self, kind: str) -> np.ndarray:
        return covariance.reported_covariance(self.fit, kind)

    def predict_matrix(self, scenario: Scenario) -> np.ndarray:
        return predict_matrix(scenario)

    def smoothing_params(self) -> np.ndarray:
        penalties = self.fit.design.penalties
        sp = np.maximum(self.fit.estimate.sp - (0 if penalties.least is None else penalties.least), 0)
        return sp[: penalties.n_reported]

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

    def random_effects(self) -> pd.DataFrame:
        return random_effects(self.fit)


class Glm(Mgcv):
    def score(self) -> float:
        return self.deviance() if self.fit.family.classical else super().score()

    def log_likelihood(self) -> float:
        return super().log_likelihood() if self.fit.family.has_likelihood else float("nan")

    def by_maximum_likelihood(self) -> Mgcv:
        """R's `glm` takes its likelihood at the mean deviance, which is the best scale only if it is
        Gaussian."""
        family = self.fit.family
        at_best = self.fit.scale_known or family.quadratic or not family.has_likelihood
        return self if at_best else marginal(self.fit)


class Lme4(Mgcv):
    """The coefficients leave out the groups' effects, and the likelihood is the marginal one."""

    @property
    def _fixed(self) -> Fit:
        """Only its design's terms are of use."""
        return replace(self.fit, design=without_random(self.fit.design))

    def shown(self) -> np.ndarray:
        shown = super().shown()
        for own, _ in self.fit.design.random:
            shown[self.fit.reported_positions[own]] = False
        return shown

    def coefficient_names(self) -> list[str]:
        return list(self._fixed.coefficient_names)

    def covariance(self, kind: str) -> np.ndarray:
        fit, fixed = self.fit, self._fixed
        if kind != "bayesian" and fit.smooths:
            return super().covariance(kind)[np.ix_(self.shown(), self.shown())]
        if kind == "corrected":
            raise InputError("Vc_ is for smoothing parameters. A mixed model without smooths has Vp_.")
        own = np.flatnonzero(self.shown()[fit.reported_positions])
        return covariance.on_user_scale(fixed, fit.covariance_of(own))

    def predict_matrix(self, scenario: Scenario) -> np.ndarray:
        fixed = self._fixed
        labels = set(scenario.labels) & set(term_labels(fixed.design))
        return predict_matrix(
            Scenario(fixed, scenario.newdata, terms=labels, allow_new_levels=scenario.allow_new_levels)
        )

    def deviance(self) -> float:
        return 2 * self.score() if self.fit.family.quadratic else super().deviance()

    def null_deviance(self) -> float:
        return float("nan")

    def log_likelihood(self) -> float:
        return -self.score()

    def likelihood_df(self) -> float:
        return self.fit.n_parameters

    def by_maximum_likelihood(self) -> "Lme4":
        return marginal(self.fit) if self.fit.settings.criterion.restricted else self

    def random_effects(self) -> pd.DataFrame:
        return random_effects(self.fit, given_fixed=True)


class Nlme(Mgcv):
    """The likelihood and the scale are those of the linear mixed model."""

    def method(self) -> str:
        return super().method() if self.fit.family.quadratic else f"PQL {super().method()}"

    def scale(self) -> float:
        return self.fit.estimate.scale * (1.0 if self.fit.variances is None else self.fit.variances.unit**-2)

    def log_likelihood(self) -> float:
        return -self.score() if self.fit.family.quadratic else float("nan")

    def likelihood_df(self) -> float:
        return self.fit.n_parameters

    def by_maximum_likelihood(self) -> "Nlme":
        if self.fit.settings.criterion.restricted:
            raise InputError("Restricted likelihoods cannot be compared. Fit each gamm with method='ML'.")
        return self


CONVENTIONS = {"mgcv": Mgcv, "glm": Glm, "lme4": Lme4, "nlme": Nlme}


def marginal(fit: Fit) -> Lme4:
    """Any model fitted again by ML, with its smooths and groups integrated out."""
    fit = fitted_again(fit, replace(fit.settings, method="ML", optimizer="auto"))
    warn_about_fit(fit.design, fit.estimate)
    return Lme4(fit)


def conventions_of(fit: Fit) -> Mgcv:
    return CONVENTIONS[fit.layout](fit)
