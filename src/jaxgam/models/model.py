"""What every fitted model offers. The numbers live in its `Fit`; this class gives them their public names."""

from collections.abc import Sequence
from os import PathLike
from typing import Any

import numpy as np

from gam_core import Family, InputError
from gam_core.protocols.family import HazardFamily
from jaxgam.fitted.fit import Fit
from jaxgam.fitted.scenario import Scenario
from jaxgam.inference import predict as prediction
from jaxgam.models.curve_methods import CurveMethods
from jaxgam.models.inference_methods import InferenceMethods
from jaxgam.models.options import choose


class NotFitted(InputError, AttributeError):
    """A result was read before `fit`."""


class Model(InferenceMethods, CurveMethods):
    """The attributes and methods that all kinds of model share."""

    _result: Fit | None = None

    @property
    def _fit(self) -> Fit:  # type: ignore[override]
        if self._result is None:
            raise NotFitted("This model has not been fitted. Call fit(data) first.")
        return self._result

    @property
    def coefficients_(self) -> np.ndarray:
        """The coefficients, in the order of `coefficient_names_`. An aliased parametric column has NaN."""
        fit = self._fit
        coefficients = np.full(len(fit.coefficient_names), np.nan)
        coefficients[fit.reported_positions] = fit.reported(fit.estimate.coefficients)
        return coefficients

    @property
    def coefficient_names_(self) -> list[str]:
        """The names that R gives the coefficients."""
        return list(self._fit.coefficient_names)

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
        return self._fit.estimate.sp.copy()

    @property
    def score_(self) -> float:
        """The minimized criterion: mgcv's `gcv.ubre`."""
        fit = self._fit
        if fit.settings.method not in ("REML", "fREML"):
            return fit.estimate.score
        # REML's flat prior is on the user's coefficients, not on the internal ones.
        return fit.estimate.score - sum(term.log_det_to_user for term, _ in fit.parametric)

    @property
    def deviance_(self) -> float:
        """The deviance, at scale 1."""
        from jaxgam.inference.goodness import plain_deviance

        fit = self._fit
        return plain_deviance(fit) if "whitened" in fit.memo else fit.estimate.totals.deviance

    @property
    def scale_(self) -> float:
        """The dispersion: for a Gaussian model, the residual variance."""
        return self._fit.scale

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
        return np.array(self._fit.memo.get("correlation", ()), dtype=float)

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

    def predict(
        self,
        newdata: Any = None,
        pred_type: str = "response",
        se_fit: bool = False,
        *,
        offset: Any = None,
        terms: Any = None,
        exclude: Any = None,
        varying: str = "include",
        unconditional: bool = False,
        allow_new_levels: bool = False,
    ) -> Any:
        """A prediction for each row of `newdata`, NaN where a value is missing; or `(fit, se)`.

        Args:
            newdata: A table or a path. None means the rows used in the fit.
            pred_type: `response`, `link`, or `terms` for a DataFrame with a column a term.
            se_fit: Whether to return standard errors too.
            offset: A column's name or an array, if the fit was given one as an argument.
            terms: The labels of the only terms to count. The intercept is `(Intercept)`.
            exclude: The labels of terms to set to zero, such as a random effect.
            varying: `exclude` sets every random effect to zero, for the population level.
            unconditional: Whether standard errors allow for the estimation of smoothing parameters.
            allow_new_levels: Whether an unseen level of a random effect gets the population level.
        """
        scenario = Scenario(
            self._fit, newdata, offset, None, terms, exclude, varying, allow_new_levels, unconditional
        )
        pred_type = choose("pred_type", pred_type, ("response", "link", "terms"))
        if isinstance(self._fit.family, HazardFamily) and pred_type == "response":
            from jaxgam.inference.survival import predict_survival

            return predict_survival(scenario, se_fit)
        return prediction.predict(scenario, pred_type, se_fit)

    def predict_matrix(
        self,
        newdata: Any = None,
        *,
        terms: Any = None,
        exclude: Any = None,
        varying: str = "include",
        allow_new_levels: bool = False,
    ) -> np.ndarray:
        """The matrix that maps `coefficients_` to the linear predictor, without offsets.

        An aliased column is zero. With several predictors, each reads its own columns.
        """
        return prediction.predict_matrix(
            Scenario(self._fit, newdata, None, None, terms, exclude, varying, allow_new_levels)
        )

    def predict_file(
        self,
        source: Any,
        target: str | PathLike[str],
        pred_type: str = "response",
        se_fit: bool = False,
        *,
        keep: Sequence[str] = (),
        terms: Any = None,
        exclude: Any = None,
        varying: str = "include",
        unconditional: bool = False,
        allow_new_levels: bool = False,
    ) -> int:
        """Predict from files to a Parquet, CSV or TSV file, a block at a time. Returns the number of rows.

        `keep` names input columns to copy to the output, such as an identifier.
        """
        from jaxgam.io.predictions import stream_predictions

        options = {"terms": terms, "exclude": exclude, "varying": varying, "unconditional": unconditional}
        return stream_predictions(
            self, source, target, pred_type, se_fit, keep, allow_new_levels=allow_new_levels, **options
        )

    def update(self, more_data: Any, weights: Any = None, offset: Any = None) -> "Model":
        """A new model that has also seen these rows. Mixed models refuse: see `GAM.update` for the others."""
        raise InputError(
            "A mixed model cannot be updated, as new rows may bring new groups. Fit all rows again."
        )

    def save(self, path: str | PathLike[str], *, keep_data: bool = False) -> None:
        """Write the model to a file that `jaxgam.load` opens. It holds the training rows only if asked."""
        from jaxgam.io.model_file import save

        save(self, path, keep_data=keep_data)

    def _remember_all(self) -> None:
        """Compute what a model without its rows will be asked for."""
        if self._fit.training is not None:
            from jaxgam.inference.remembered import remember_all

            remember_all(self._fit)

    def __repr__(self) -> str:
        if self._result is None:
            return f"<{type(self).__name__}, not fitted>"
        fit = self._result
        family = fit.family.describe(fit.estimate.theta)
        return f"<{type(self).__name__} {', '.join(fit.formulas)}; {family}; {self.n_obs_:,} rows>"
