"""What every fitted model offers. The numbers live in its `Fit`; this class gives them their public names."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gam_core import Family, InputError
from gam_core.state import SAVEABLE, saved_name
from jaxgam.annotations import Contrasts, Data, Formulas, Labels, Location, NewData, PerRow
from jaxgam.export.predictions import stream_predictions
from jaxgam.export.stan_program import to_stan
from jaxgam.fitted.scenario import Scenario
from jaxgam.inference import curves
from jaxgam.inference import predict as prediction
from jaxgam.inference.basis_check import k_check
from jaxgam.inference.concurvity import concurvity
from jaxgam.inference.conventions import Mgcv, conventions_of
from jaxgam.inference.intervals import interval
from jaxgam.inference.model_summaries import summarize, summarize_frequentist
from jaxgam.inference.quantiles import shares_below
from jaxgam.inference.report import Summary
from jaxgam.inference.residuals import augment, envelope, residuals
from jaxgam.inference.routes import routing_table
from jaxgam.inference.simulation import sample, simulate
from jaxgam.inference.summary import criteria, statistics
from jaxgam.inference.survival import baseline_table, survival_curves
from jaxgam.inference.typical import grid
from jaxgam.models.applies import applies
from jaxgam.models.fitted import NotFitted as NotFitted
from jaxgam.models.pictures import Pictures
from jaxgam.models.questions import Questions
from jaxgam.models.refit import refit
from jaxgam.pipeline.routing import LIVE_OPTIONS
from jaxgam.storage.model_file import Saved, write_model

LIVE = ("context", *LIVE_OPTIONS)
"""The options that hold objects of this process, and so are not saved."""


class Model(Questions, Pictures):
    """The attributes and methods of fitted models. `dir(model)` lists those that apply to one.

    A `simultaneous` band covers the whole curve at once, by seeded simulation.
    """

    _saved_as: ClassVar[str]
    _fixed_options: ClassVar[tuple[str, ...]] = ()
    given_contrasts: Contrasts = None

    @property
    def _conventions(self) -> Mgcv:
        return conventions_of(self._fit)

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
        return np.asarray(self.predict())

    @property
    def linear_predictor_(self) -> np.ndarray:
        """Predictions on the link scale, offsets included, for the rows used."""
        return np.asarray(self.predict(pred_type="link"))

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

    def predict(
        self,
        newdata: NewData = None,
        pred_type: str = "response",
        se_fit: bool = False,
        *,
        offset: PerRow = None,
        terms: Labels = None,
        exclude: Labels = None,
        varying: str = "include",
        unconditional: bool = False,
        allow_new_levels: bool = False,
    ) -> prediction.Predicted:
        """A prediction for each row of `newdata`, NaN where a value is missing; or `(fit, se)`.

        Args:
            newdata: A table or a path. None means the rows used in the fit.
            pred_type: `response`, `link`, or `terms` for a DataFrame with a column a term.
            se_fit: Whether to return standard errors too.
            offset: A column's name or an array, if the fit was given one as an argument.
            terms: The labels of the only terms to count. The intercept is `(Intercept)`.
            exclude: The labels of terms to set to zero, such as a random effect.
            varying: `exclude` sets every random effect to zero. `integrate` averages the response over them.
            unconditional: Whether standard errors allow for the estimation of smoothing parameters.
            allow_new_levels: Whether an unseen level of a random effect gets the population level.
        """
        scenario = self._scenario(
            newdata, offset, None, terms, exclude, varying, allow_new_levels, unconditional
        )
        return prediction.predict(scenario, pred_type, se_fit)

    def predict_matrix(
        self,
        newdata: NewData = None,
        *,
        terms: Labels = None,
        exclude: Labels = None,
        varying: str = "include",
        allow_new_levels: bool = False,
    ) -> np.ndarray:
        """The matrix that maps `coefficients_` to the linear predictor, without offsets.

        An aliased column is zero. With several predictors, each reads its own columns.
        """
        scenario = self._scenario(newdata, None, None, terms, exclude, varying, allow_new_levels)
        return self._conventions.predict_matrix(scenario)

    def predict_file(
        self,
        source: Data,
        target: Location,
        pred_type: str = "response",
        se_fit: bool = False,
        *,
        keep: Sequence[str] = (),
        terms: Labels = None,
        exclude: Labels = None,
        varying: str = "include",
        unconditional: bool = False,
        allow_new_levels: bool = False,
    ) -> int:
        """Predict from files to a Parquet, CSV or TSV file, a block at a time. Returns the number of rows.

        `keep` names input columns to copy to the output, such as an identifier.
        """
        asked = self._scenario(None, None, None, terms, exclude, varying, allow_new_levels, unconditional)
        return stream_predictions(asked, source, target, pred_type, se_fit, keep)

    def interval(
        self,
        newdata: NewData = None,
        kind: str = "confidence",
        *,
        level: float = 0.95,
        offset: PerRow = None,
        weights: PerRow = None,
        unconditional: bool = False,
        terms: Labels = None,
        exclude: Labels = None,
        varying: str = "include",
        allow_new_levels: bool = False,
        n_draws: int = 4000,
        seed: int = 0,
    ) -> pd.DataFrame:
        """`fit lower upper`, for the expected response (`confidence`) or for a new one (`prediction`).

        It is exact where a formula exists, and otherwise takes `n_draws` draws from the posterior.
        `weights` are those of the new rows, such as binomial trials. A new group brings the variance
        between groups. The other options are those of `predict`.
        """
        scenario = self._scenario(
            newdata, offset, weights, terms, exclude, varying, allow_new_levels, unconditional
        )
        return interval(scenario, kind, level, n_draws, seed)

    def sample(
        self,
        newdata: NewData = None,
        n: int = 1000,
        pred_type: str = "response",
        *,
        offset: PerRow = None,
        unconditional: bool = False,
        terms: Labels = None,
        exclude: Labels = None,
        varying: str = "include",
        allow_new_levels: bool = False,
        seed: int = 0,
    ) -> np.ndarray:
        """Posterior draws of `predict`, or of the `coefficients`. The last axis has the `n` draws."""
        scenario = self._scenario(
            newdata, offset, None, terms, exclude, varying, allow_new_levels, unconditional
        )
        draws = sample(scenario, n, pred_type, seed)
        return draws[: len(self.coefficient_names_)] if pred_type.lower() == "coefficients" else draws

    def simulate(
        self,
        newdata: NewData = None,
        n: int = 1,
        *,
        offset: PerRow = None,
        weights: PerRow = None,
        terms: Labels = None,
        exclude: Labels = None,
        varying: str = "include",
        allow_new_levels: bool = False,
        seed: int = 0,
    ) -> np.ndarray:
        """New responses at the fitted coefficients. The last axis has the `n` repeats."""
        scenario = self._scenario(newdata, offset, weights, terms, exclude, varying, allow_new_levels)
        return simulate(scenario, n, seed)

    def grid(self, /, *vary: str, n: int = 100, **values: ArrayLike) -> pd.DataFrame:
        """New data in which the named columns vary, and the rest stay at their median or commonest level.

        `grid("x", "g", z=[0, 1])` crosses `n` values of x, every level of g, and two values of z. The
        group of a random effect is `(population)` unless it is named.
        """
        return grid(self._fit, vary, n, values)

    def summary(self, *, freq: bool = False) -> Summary:
        """Tests and fit statistics. It prints as R's does; `.parametric` and `.smooth` are its tables.

        With `freq`, the parametric tests use `Ve_`.
        """
        return (summarize_frequentist if freq else summarize)(self._fit)

    def glance(self) -> pd.DataFrame:
        """One row of fit statistics and convergence details."""
        return pd.DataFrame([statistics(self._fit) | criteria(self._fit)])

    def residuals(self, kind: str = "deviance", *, seed: int = 0) -> np.ndarray:
        """`deviance`, `pearson`, `working`, `response`, randomized `quantile`, or `normalized` residuals.

        The last have any correlation removed, and variance 1. Cox's model has `martingale` residuals, and
        `score` and `schoenfeld` ones with a column for each coefficient. The latter have a row for each
        event, by stratum and time.
        """
        return residuals(self._fit, kind, seed)

    def augment(self) -> pd.DataFrame:
        """The input rows with `.fitted .resid .hat .std_resid .cooksd`, NaN where a row was dropped."""
        return augment(self._fit)

    def shares_below(
        self, along: str | None = None, data: NewData = None, *, bins: int = 10, level: float = 0.95
    ) -> pd.DataFrame:
        """Of a quantile model: the `.share` of rows below it, in `bins` or at levels `along` a column.

        If the quantile is right, a share lies from `.lower` to `.upper` with the probability `level`. `data`
        are other rows than the fit's, which make a stricter test.
        """
        return shares_below(self._fit, along, data, bins, level)

    def concurvity(self, full: bool = True) -> pd.DataFrame:
        """How much of each term the rest of the model, or each other term, could stand in for."""
        return concurvity(self._fit, full)

    def k_check(self, *, subsample: int = 20_000, n_permutations: int = 400, seed: int = 0) -> pd.DataFrame:
        """Whether each basis is large enough. A low p-value, with `edf` near `k`, says to raise k."""
        return k_check(self._fit, subsample, n_permutations, seed)

    def qq(
        self, kind: str = "deviance", *, n_simulations: int = 100, level: float = 0.95, seed: int = 0
    ) -> pd.DataFrame:
        """Sorted residuals beside simulated ones: `.theoretical .observed .lower .upper`."""
        return envelope(self._fit, kind, n_simulations, level, seed)

    def smooth_estimates(
        self,
        terms: Labels = None,
        newdata: NewData = None,
        *,
        n: int = 100,
        level: float = 0.95,
        simultaneous: bool = False,
        unconditional: bool = False,
        with_mean: bool = False,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Each smooth on a grid or at `newdata`: `.smooth`, its covariates, `.estimate .se .lower .upper`.

        `with_mean` adds the uncertainty of the overall mean, as mgcv's `seWithMean` does.
        """
        band = curves.Band(level, simultaneous, unconditional, seed)
        return curves.smooth_estimates(self._fit, terms, newdata, n, band, with_mean)

    def derivatives(
        self,
        terms: Labels = None,
        newdata: NewData = None,
        *,
        order: int = 1,
        wrt: str | None = None,
        n: int = 100,
        level: float = 0.95,
        simultaneous: bool = False,
        unconditional: bool = False,
        seed: int = 0,
    ) -> pd.DataFrame:
        """The first or second derivative of smooths, in the form of `smooth_estimates`.

        For a smooth of several covariates, `wrt` names the one to differentiate by.
        """
        band = curves.Band(level, simultaneous, unconditional, seed)
        return curves.derivatives(self._fit, terms, newdata, n, band, order, wrt)

    def differences(
        self,
        term: str | None = None,
        newdata: NewData = None,
        *,
        group_means: bool = False,
        n: int = 100,
        level: float = 0.95,
        simultaneous: bool = False,
        unconditional: bool = False,
        seed: int = 0,
    ) -> pd.DataFrame:
        """`.level_1` minus `.level_2`, for each pair of levels of a smooth with a factor `by`.

        `term` is the label without the level, such as `s(x)`. `group_means` adds the factor's main effect.
        """
        band = curves.Band(level, simultaneous, unconditional, seed)
        return curves.differences(self._fit, term, newdata, n, band, group_means)

    def survival(
        self,
        newdata: Data,
        times: ArrayLike | None = None,
        *,
        level: float = 0.95,
        offset: PerRow = None,
        terms: Labels = None,
        exclude: Labels = None,
        varying: str = "include",
        unconditional: bool = False,
    ) -> pd.DataFrame:
        """Of a Cox model: a curve for each row, as `row time survival std_error lower upper`."""
        scenario = self._scenario(newdata, offset, None, terms, exclude, varying, False, unconditional)
        return survival_curves(scenario, times, level)

    def random_effects(self) -> pd.DataFrame:
        """The conditional modes: `group term level estimate std_error`."""
        return self._conventions.random_effects()

    def baseline_hazard(self) -> pd.DataFrame:
        """Of a Cox model: the cumulative `hazard` at a linear predictor of zero, by `stratum` and `time`."""
        return baseline_table(self._fit)

    def to_numpyro(self) -> tuple[Callable[..., None], dict[str, np.ndarray]]:
        """`(model, data)` for NumPyro, with the penalties as priors: `mcmc.run(key, **data)`."""
        from jaxgam.export.numpyro_model import to_numpyro

        return to_numpyro(self._fit)

    def to_stan(self) -> tuple[str, dict[str, object]]:
        """`(program, data)` for Stan, with the penalties as priors."""
        return to_stan(self._fit)

    def refit(
        self,
        formula: Formulas | None = None,
        data: "Data | None" = None,
        *,
        subset: PerRow = None,
        **options: Any,
    ) -> Self:
        """A new model from the same call with some changes, as R's `update` gives.

        Args:
            formula: A dot stands for the old side, as in `". ~ . - x"`.
            data: Other data. By default it is that of the fit.
            subset: A condition in R's spelling, such as `"age > 8"`, or a flag for each row.
            options: Any argument of the function that made the model.
        """
        return refit(self, formula, data, subset, options)

    def update(self, more_data: Data, weights: PerRow = None, offset: PerRow = None) -> "Model":
        """A new model that has also seen these rows. Mixed models refuse: see `GAM.update` for the others."""
        raise InputError(
            "A mixed model cannot be updated, as new rows may bring new groups. Fit all rows again."
        )

    def save(self, path: Location, *, keep_data: bool = False) -> None:
        """Write the model to a file that `jaxgam.load` opens. It holds the training rows only if asked."""
        write_model(self._saved(), path, keep_data)

    def _saved(self) -> Saved:
        options = {
            name: None if name in LIVE else value for name, value in vars(self).items() if name != "_result"
        }
        kind = next(
            (saved_name(cls) for cls in type(self).__mro__ if cls in SAVEABLE.values()), self._saved_as
        )
        return Saved(kind, options, self._fit)

    def _scenario(self, newdata: NewData, *rest: Any) -> Scenario:
        return Scenario(self._fit, newdata, *rest)

    def __dir__(self) -> list[str]:
        return [name for name in super().__dir__() if self._result is None or applies(name, self._result)]

    def __repr__(self) -> str:
        if self._result is None:
            return f"<{type(self).__name__}, not fitted>"
        fit = self._result
        family = fit.family.describe(fit.estimate.theta)
        return f"<{type(self).__name__} {', '.join(fit.formulas)}; {family}; {self.n_obs_:,} rows>"
