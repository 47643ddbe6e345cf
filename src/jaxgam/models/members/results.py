"""The results of a fit that are read as attributes. Their names end in an underscore."""

import numpy as np
import pandas as pd

from gam_core import Family
from jaxgam.inference.summaries.routes import routing_table
from jaxgam.models.members.predictions import Predictions


class Results(Predictions):
    @property
    def coefficients_(self) -> np.ndarray:
        """In the order of `coefficient_names_`, with NaN if aliased. For `lmer`, the fixed effects."""
        return self._conventions.coefficients()

    @property
    def coefficient_names_(self) -> list[str]:
        """The names that R gives the coefficients."""
        return self._conventions.coefficient_names()

    @property
    def fitted_values_(self) -> np.ndarray:
        """Predictions on the response scale, for the rows used. They are computed when read."""
        return self.predict()

    @property
    def linear_predictor_(self) -> np.ndarray:
        """Predictions on the link scale, offsets included, for the rows used."""
        return self.predict(pred_type="link")

    @property
    def n_obs_(self) -> int:
        """The number of complete rows of positive weight."""
        return self._fit.estimate.totals.n

    @property
    def edf_(self) -> np.ndarray:
        """The effective degrees of freedom of each smooth."""
        return np.array([self._fit.edf(columns) for _, columns in self._fit.smooths])

    @property
    def edf_total_(self) -> float:
        """The effective degrees of freedom of the whole model."""
        return self._fit.edf_total

    @property
    def smoothing_params_(self) -> np.ndarray:
        """mgcv's `sp`, fixed ones included, in the order that `sp=` takes them."""
        return self._conventions.smoothing_params()

    @property
    def score_(self) -> float:
        """The minimized criterion: mgcv's `gcv.ubre`, or the deviance of a `glm`."""
        return self._conventions.score()

    @property
    def deviance_(self) -> float:
        """The deviance, at scale 1. For `lmer` it is the minimized criterion, as in lme4."""
        return self._conventions.deviance()

    @property
    def scale_(self) -> float:
        """The dispersion: for a Gaussian model, the residual variance."""
        return self._conventions.scale()

    @property
    def family_(self) -> Family:
        """The family, with its links."""
        return self._fit.family

    @property
    def theta_(self) -> np.ndarray:
        """The family's extra parameters on their natural scale, as R's `getTheta(TRUE)` gives them."""
        return np.atleast_1d(self._fit.family.natural_theta(self._fit.estimate.theta))

    @property
    def correlation_(self) -> np.ndarray:
        """The parameters of the errors' correlation. It is empty if rows are independent."""
        return np.array(self._fit.errors.values if self._fit.errors else (), dtype=float)

    @property
    def variance_function_(self) -> dict[str, float]:
        """The parameters of the variance function that `gamm` was given as `weights`, by name."""
        variances = self._fit.variances
        return {} if variances is None else variances.reported()

    @property
    def singular_(self) -> bool:
        """Whether, in a term such as `(x | g)`, a variance is zero or a correlation perfect."""
        return any(term.singular for term in self._fit.grouped_terms)

    @property
    def converged_(self) -> bool:
        """Whether the exact gradient of the criterion reached its tolerance."""
        return self._fit.estimate.converged

    @property
    def n_iter_(self) -> int:
        """The number of outer iterations."""
        return self._fit.estimate.n_iter

    @property
    def execution_path_(self) -> str:
        """The path that held the rows."""
        return self._fit.path

    @property
    def execution_path_reason_(self) -> str:
        """Why that path ran."""
        return self._fit.path_reason

    @property
    def routing_diagnostics_(self) -> pd.DataFrame:
        """For each path, the router's estimate or why it gave none: `path chosen seconds bytes reason`."""
        return routing_table(self._fit)

    @property
    def timing_(self) -> dict[str, float]:
        """The seconds that went to each stage: `read`, `terms`, `fit` and `finish`."""
        return dict(self._fit.timing)

    @property
    def lambda_strategy_(self) -> str:
        """How the smoothing parameters were found: `newton`, `efs` or `fixed`."""
        return self._fit.estimate.strategy

    @property
    def lambda_strategy_reason_(self) -> str:
        """Why they were found that way."""
        return self._fit.estimate.strategy_reason

    @property
    def notes_(self) -> list[str]:
        """Every warning, fallback and approximation of the fit."""
        return list(self._fit.notes)

    @property
    def Vp_(self) -> np.ndarray:
        """The Bayesian covariance of `coefficients_`."""
        return self._conventions.covariance("bayesian")

    @property
    def Ve_(self) -> np.ndarray:
        """The frequentist covariance of `coefficients_`."""
        return self._conventions.covariance("frequentist")

    @property
    def Vc_(self) -> np.ndarray:
        """`Vp_`, corrected for the uncertainty of the smoothing parameters. It needs REML or ML."""
        return self._conventions.covariance("corrected")

    @property
    def null_deviance_(self) -> float:
        """The deviance of the intercept and offset alone; NaN for a family that defines none."""
        return self._conventions.null_deviance()

    @property
    def log_likelihood_(self) -> float:
        """R's `logLik`: restricted for a mixed model by REML, and NaN for PQL and quasi families."""
        return self._conventions.log_likelihood()

    @property
    def aic_(self) -> float:
        """AIC, with degrees of freedom corrected as in Wood, Pya and Saefken (2016)."""
        return self._conventions.aic()

    @property
    def bic_(self) -> float:
        """BIC, with the degrees of freedom of `aic_`."""
        return self._conventions.bic()
