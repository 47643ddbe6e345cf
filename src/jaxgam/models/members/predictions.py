"""The methods that say what the model expects of rows."""

from collections.abc import Sequence
from typing import Any, Literal, Unpack, overload

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxgam.annotations import Data, Labels, Location, NewData, PerRow
from jaxgam.export.predictions import stream_predictions
from jaxgam.fitted.scenario import Scenario
from jaxgam.inference.prediction import predict as prediction
from jaxgam.inference.prediction.intervals import interval
from jaxgam.inference.prediction.simulation import sample, simulate
from jaxgam.inference.prediction.survival import baseline_table, survival_curves
from jaxgam.inference.prediction.typical import grid
from jaxgam.models.keywords import PredictOptions
from jaxgam.models.members.fitted import Fitted


class Predictions(Fitted):
    @overload
    def predict(
        self,
        newdata: NewData = ...,
        pred_type: Literal["response", "link"] = ...,
        se_fit: Literal[False] = ...,
        **options: Unpack[PredictOptions],
    ) -> np.ndarray: ...

    @overload
    def predict(
        self,
        newdata: NewData = ...,
        pred_type: Literal["response", "link"] = ...,
        *,
        se_fit: Literal[True],
        **options: Unpack[PredictOptions],
    ) -> tuple[np.ndarray, np.ndarray]: ...

    @overload
    def predict(
        self,
        newdata: NewData,
        pred_type: Literal["response", "link"],
        se_fit: Literal[True],
        **options: Unpack[PredictOptions],
    ) -> tuple[np.ndarray, np.ndarray]: ...

    @overload
    def predict(
        self,
        newdata: NewData,
        pred_type: Literal["terms"],
        se_fit: Literal[False] = ...,
        **options: Unpack[PredictOptions],
    ) -> pd.DataFrame: ...

    @overload
    def predict(
        self,
        newdata: NewData = ...,
        *,
        pred_type: Literal["terms"],
        se_fit: Literal[False] = ...,
        **options: Unpack[PredictOptions],
    ) -> pd.DataFrame: ...

    @overload
    def predict(
        self,
        newdata: NewData,
        pred_type: Literal["terms"],
        se_fit: Literal[True],
        **options: Unpack[PredictOptions],
    ) -> tuple[pd.DataFrame, pd.DataFrame]: ...

    @overload
    def predict(
        self,
        newdata: NewData = ...,
        *,
        pred_type: Literal["terms"],
        se_fit: Literal[True],
        **options: Unpack[PredictOptions],
    ) -> tuple[pd.DataFrame, pd.DataFrame]: ...

    @overload
    def predict(
        self,
        newdata: NewData = ...,
        pred_type: str = ...,
        se_fit: bool = ...,
        **options: Unpack[PredictOptions],
    ) -> Any: ...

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
        """Predict the response, or the linear predictor, for each row.

        Parameters
        ----------
        newdata : table or path, optional
            The rows to use. By default they are those of the fit.
        pred_type : str, default "response"
            "response" for the scale of the data; "link" for that of the linear predictor; or "terms"
            for a DataFrame with each term's part of that. As in glmmTMB, "conditional" is the mean without
            extra zeros, "zprob" their probability, and "disp" the dispersion. With a `ziformula` or
            a `dispformula`, "link" is the main formula's predictor, and "zlink" and "displink" are theirs.
        se_fit : bool, default False
            Whether to give standard errors too.
        offset : str or array, optional
            The offset of these rows, if the fit was given one as an argument.
        terms : str or list of str, optional
            The labels of the only terms to count, as the summary prints them. The intercept is
            "(Intercept)".
        exclude : str or list of str, optional
            The labels of terms to set to zero.
        varying : str, default "include"
            "include" counts the random effects, "exclude" sets them to zero, and "integrate" averages
            the response over them.
        unconditional : bool, default False
            Whether to allow for the estimation of the smoothing parameters.
        allow_new_levels : bool, default False
            Whether a group that the fit did not see gets a random effect of zero, in place of an error.

        Returns
        -------
        array, or (array, array)
            The predictions, and with `se_fit` their standard errors. A row with a missing value has
            NaN. A family with several predictors or classes has a column for each, with classes in the
            order of their levels. For a Cox model, the response is the chance of surviving to the row's
            own time.

        Raises
        ------
        InputError
            If the rows lack a column that the model reads, or have a level that the fit did not see.

        Examples
        --------
        >>> model = jaxgam.gam("y ~ s(x)", jaxgam.example_data())
        >>> fit, se = model.predict({"x": [0.25, 0.75]}, se_fit=True)
        >>> fit.round(2), se.round(2)
        (array([1.86, 0.13]), array([0.12, 0.1 ]))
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
        """Give the matrix that maps `coefficients_` to the linear predictor, without offsets.

        Parameters
        ----------
        newdata, terms, exclude, varying, allow_new_levels
            As in `predict`.

        Returns
        -------
        array
            A column for each coefficient, which is zero if that is aliased. With several predictors,
            each reads its own columns.

        Raises
        ------
        InputError
            If the rows lack a column that the model reads, or have a level that the fit did not see.

        Examples
        --------
        >>> model = jaxgam.gam("y ~ s(x)", jaxgam.example_data())
        >>> (model.predict_matrix({"x": [0.25]}) @ model.coefficients_).round(2)
        array([1.86])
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
        """Predict from files to a file, a block at a time, so that the rows need not fit in memory.

        Parameters
        ----------
        source : table or path
            The rows to predict.
        target : str or path
            The Parquet, CSV or TSV file to write.
        pred_type : str, default "response"
            "response", "link", or a part such as "zprob", as in `predict`.
        keep : list of str, optional
            Columns to copy to the output, such as an identifier.
        se_fit, terms, exclude, varying, unconditional, allow_new_levels
            As in `predict`.

        Returns
        -------
        int
            The number of rows written.

        Raises
        ------
        InputError
            If a file cannot be read or written, or the rows cannot be predicted.

        Examples
        --------
        >>> model = jaxgam.gam("y ~ s(x)", jaxgam.example_data())
        >>> jaxgam.example_data(50, seed=1).to_csv("new.csv", index=False)
        >>> model.predict_file("new.csv", "predicted.csv", keep=["subject"])
        50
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
        part: str | None = None,
        n_draws: int = 4000,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Give an interval for the expected response, or for a new response.

        It is exact where a formula exists, and otherwise comes from posterior draws. A new group brings
        the variance between groups.

        Parameters
        ----------
        newdata : table or path, optional
            As in `predict`.
        kind : str, default "confidence"
            "confidence" for the expected response, or "prediction" for a new one.
        level : float, default 0.95
            The coverage of the intervals.
        offset : str or array, optional
            As in `predict`.
        weights : str or array, optional
            The weights of these rows, such as binomial trials.
        part : str, optional
            "conditional", "zprob" or "disp", as in `predict`, in place of the whole response.
        n_draws : int, default 4000
            The number of draws, where they are needed.
        seed : int, default 0
            The seed of the random draws.
        unconditional, terms, exclude, varying, allow_new_levels
            As in `predict`.

        Returns
        -------
        DataFrame
            `fit lower upper` for each row. With several classes or responses, the index also has
            `output`, which counts the columns of `predict` from 0.

        Raises
        ------
        InputError
            If the rows cannot be predicted, or the family has no distribution for a new response.

        Examples
        --------
        >>> model = jaxgam.gam("y ~ s(x)", jaxgam.example_data())
        >>> model.interval({"x": [0.25]}, "prediction").round(2)
            fit  lower  upper
        0  1.86   0.33   3.39
        """
        scenario = self._scenario(
            newdata, offset, weights, terms, exclude, varying, allow_new_levels, unconditional, part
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
        """Draw predictions from the posterior, to find the uncertainty of anything that is computed from
        them.

        Parameters
        ----------
        newdata : table or path, optional
            As in `predict`.
        n : int, default 1000
            The number of draws.
        pred_type : str, default "response"
            "response", "link", "coefficients", or a part such as "zprob", as in `predict`.
        offset : str or array, optional
            As in `predict`.
        seed : int, default 0
            The seed of the random draws.
        unconditional, terms, exclude, varying, allow_new_levels
            As in `predict`.

        Returns
        -------
        array
            A row for each row of the data, or each coefficient. The last axis has the draws.

        Raises
        ------
        InputError
            If the rows lack a column that the model reads, or have a level that the fit did not see.

        Examples
        --------
        >>> model = jaxgam.gam("y ~ s(x)", jaxgam.example_data())
        >>> first, second = model.sample({"x": [0.25, 0.75]}, n=500)
        >>> float((first > second).mean())
        1.0
        """
        scenario = self._scenario(
            newdata, offset, None, terms, exclude, varying, allow_new_levels, unconditional
        )
        draws = sample(scenario, n, pred_type, seed)
        return draws[self._conventions.shown()] if pred_type.lower() == "coefficients" else draws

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
        """Draw new responses, at the fitted coefficients.

        Parameters
        ----------
        newdata : table or path, optional
            As in `predict`.
        n : int, default 1
            The number of responses for each row.
        offset : str or array, optional
            As in `predict`.
        weights : str or array, optional
            The weights of these rows, such as binomial trials.
        seed : int, default 0
            The seed of the random draws.
        terms, exclude, varying, allow_new_levels
            As in `predict`.

        Returns
        -------
        array
            A row for each row of the data. The last axis has the repeats.

        Raises
        ------
        InputError
            If the rows cannot be predicted, or the family has no distribution to draw from.

        Examples
        --------
        >>> model = jaxgam.gam("y ~ s(x)", jaxgam.example_data())
        >>> model.simulate(n=5).shape
        (300, 5)
        """
        scenario = self._scenario(newdata, offset, weights, terms, exclude, varying, allow_new_levels)
        return simulate(scenario, n, seed)

    def grid(self, /, *vary: str, n: int = 100, **values: ArrayLike) -> pd.DataFrame:
        """Make new data in which some columns vary, and the rest stay at their median or commonest level.

        The group of a random effect is "(population)" unless it is named.

        Parameters
        ----------
        *vary : str
            Columns that take `n` even steps over their range, or each of their levels.
        n : int, default 100
            The number of values of a numeric column.
        **values : array
            The values of other columns.

        Returns
        -------
        DataFrame
            Every combination of those.

        Raises
        ------
        InputError
            If the model reads no such column.

        Examples
        --------
        >>> model = jaxgam.gam("y ~ s(x) + z + site", jaxgam.example_data())
        >>> model.grid("x", "site", n=10, z=[0, 1]).shape
        (60, 3)
        """
        return grid(self._fit, vary, n, values)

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
        """Give the survival curve of each row, for a Cox model.

        Parameters
        ----------
        newdata : table or path
            The rows to give curves for.
        times : array, optional
            The times to report. By default they are those of the events.
        level : float, default 0.95
            The coverage of the intervals.
        offset, terms, exclude, varying, unconditional
            As in `predict`.

        Returns
        -------
        DataFrame
            `row time survival std_error lower upper`.

        Raises
        ------
        InputError
            If the family is not `cox.ph`, or the rows cannot be predicted.

        Examples
        --------
        >>> model = jaxgam.gam("Surv(time, event) ~ s(x)", jaxgam.example_data(), "cox.ph")
        >>> model.survival({"x": [0.25]}, times=[0.5, 1])["survival"].round(2).tolist()
        [0.39, 0.18]
        """
        scenario = self._scenario(newdata, offset, None, terms, exclude, varying, False, unconditional)
        return survival_curves(scenario, times, level)

    def baseline_hazard(self) -> pd.DataFrame:
        """Give the cumulative hazard at a linear predictor of zero, for a Cox model.

        Returns
        -------
        DataFrame
            The `hazard` for each `stratum` and `time`.

        Raises
        ------
        InputError
            If the family is not `cox.ph`.

        Examples
        --------
        >>> model = jaxgam.gam("Surv(time, event) ~ s(x)", jaxgam.example_data(), "cox.ph")
        >>> model.baseline_hazard()["hazard"].is_monotonic_increasing
        True
        """
        return baseline_table(self._fit)

    def _scenario(self, newdata: NewData, *rest: Any) -> Scenario:
        return Scenario(self._fit, newdata, *rest)
