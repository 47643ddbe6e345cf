"""scikit-learn estimators. They need the extra `sklearn`."""

from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, DTypeLike

from gam_core import InputError, warn
from gam_core.extras import install_hint
from gam_core.problem import MemoryRows
from jaxgam.annotations import FamilyLike
from jaxgam.data.containers import open_data
from jaxgam.fitted.fit import Training
from jaxgam.formula.objects import as_text
from jaxgam.models.gam import GAM

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils import check_consistent_length, column_or_1d
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import _check_sample_weight, check_array, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(f"jaxgam.sklearn needs scikit-learn. {install_hint('sklearn')}") from error

__all__ = ["GAMClassifier", "GAMRegressor"]

_RESPONSE = ".response"
_ROWS_PER_COEFFICIENT = 4
_MAX_REPEATED = 1_000_000


class _Estimator(BaseEstimator):
    formula: str | None
    method: str
    k: int
    select: bool
    gamma: float

    def _table(self, X: pd.DataFrame, reset: bool) -> pd.DataFrame:
        """X with named columns. A data frame keeps its types; the columns of an array are x0, x1, ..."""
        if hasattr(X, "columns"):
            validate_data(self, X, reset=reset, skip_check_array=True)
            table = (
                X
                if isinstance(X, pd.DataFrame)
                else pd.DataFrame({name: np.asarray(X[name]) for name in X.columns})
            )
        else:
            table = pd.DataFrame(validate_data(self, X, reset=reset, ensure_min_samples=2 if reset else 1))
        names = getattr(self, "feature_names_in_", [f"x{j}" for j in range(self.n_features_in_)])
        return table.set_axis(list(names), axis=1)

    def _target(self, y: ArrayLike, table: pd.DataFrame, dtype: DTypeLike | None) -> np.ndarray:
        if y is None:
            raise ValueError(f"{type(self).__name__} requires y to be passed, but the target y is None.")
        target = column_or_1d(check_array(y, ensure_2d=False, dtype=dtype, input_name="y"), warn=True)
        check_consistent_length(table, target)
        return target

    def _fit_model(
        self,
        table: pd.DataFrame,
        y: np.ndarray,
        weights: np.ndarray | None,
        family: FamilyLike,
        n_predictors: int = 1,
    ) -> None:
        if weights is not None:
            repeats = (weights % 1 == 0).all() and weights.sum() <= _MAX_REPEATED
            rows = np.repeat(np.arange(len(y)), weights.astype(int)) if repeats else np.flatnonzero(weights)
            table, y, weights = table.iloc[rows], y[rows], None if repeats else weights[rows]
        terms = (
            self._default_terms(table, n_predictors)
            if self.formula is None
            else as_text(self.formula).rpartition("~")[2].strip()
        )
        formulas = [f"{_RESPONSE} ~ {terms}"] + [f"~ {terms}"] * (n_predictors - 1)
        model = GAM(
            formulas if n_predictors > 1 else formulas[0],
            family,
            self.method,
            select=self.select,
            gamma=self.gamma,
            missing="raise",
            progress=False,
        )
        # Where the data leave the fit open, rounding settles it. A fixed order makes that reproducible.
        table = table.assign(**{_RESPONSE: y})
        order = np.argsort(pd.util.hash_pandas_object(table, index=False).to_numpy(), kind="stable")
        fit = model.fit(table.iloc[order], None if weights is None else weights[order])._fit
        restored = MemoryRows(*fit.rows.sample().take(np.argsort(order)))
        model._result = replace(
            fit,
            training=Training(restored, open_data(table).read(table.columns), np.ones(len(y), dtype=bool)),
        )
        self.model_ = model
        self.formula_, self.n_iter_ = terms, model.n_iter_

    def _default_terms(self, table: pd.DataFrame, n_predictors: int) -> str:
        """A cubic spline for each numeric column with enough distinct values, as large as the rows allow."""
        if not isinstance(self.k, int | np.integer) or self.k < 3:
            raise InputError(f"k must be a whole number of at least 3, not {self.k!r}.")
        affordable = 1 + len(table) // (_ROWS_PER_COEFFICIENT * n_predictors * max(table.shape[1], 1))
        terms = []
        for name, column in table.items():
            quoted = "`" + str(name).replace("\\", "\\\\").replace("`", "\\`") + "`"
            distinct = column.nunique()
            k = min(self.k, distinct, max(affordable, 3))
            if column.dtype.kind in "iufMm" and k >= 3:
                terms.append(f"s({quoted}, bs='{'cs' if affordable < 3 else 'cr'}', k={k})")
            elif distinct > 1:
                terms.append(quoted)
        return " + ".join(terms) or "1"

    def _predict(self, X: "ArrayLike | pd.DataFrame", pred_type: str = "response") -> np.ndarray:
        check_is_fitted(self, "model_")
        table = self._table(X, reset=False)
        try:
            values = np.asarray(self.model_.predict(table, pred_type))
        except InputError:
            values = np.asarray(self.model_.predict(table, pred_type, allow_new_levels=True))
            warn(
                "Some rows are in groups that the fit did not see. They are predicted at the population "
                "level."
            )
        if np.isnan(values).any():
            raise InputError("X has missing values (NaN) in columns that the model uses. Impute them first.")
        return values


def _weights(sample_weight: ArrayLike | None, y: np.ndarray) -> np.ndarray | None:
    if sample_weight is None:
        return None
    weights = _check_sample_weight(sample_weight, y, dtype=np.float64, ensure_non_negative=True)
    if not weights.any():
        raise InputError("Every sample weight is zero, so there is nothing to fit.")
    return weights


class GAMRegressor(RegressorMixin, _Estimator):
    """A scikit-learn estimator for a numeric target. After `fit`, `model_` is the `jaxgam.GAM`.

    Parameters
    ----------
    formula : str, optional
        The terms, such as "s(x0) + te(x1, x2)". Any left side is ignored. By default each numeric
        column gets a spline, and each other one is a factor.
    family : str or Family, default "gaussian"
        Any family with one linear predictor.
    k : int, default 10
        The largest basis of a default spline.
    method, select, gamma
        As in `gam`.

    Examples
    --------
    >>> data = jaxgam.example_data()
    >>> estimator = jaxgam.sklearn.GAMRegressor().fit(data[["x", "z", "site"]], data["y"])
    >>> round(estimator.score(data[["x", "z", "site"]], data["y"]), 2)
    0.63
    """

    def __init__(
        self,
        formula: str | None = None,
        *,
        family: FamilyLike = "gaussian",
        method: str = "REML",
        k: int = 10,
        select: bool = False,
        gamma: float = 1.0,
    ) -> None:
        self.formula, self.family, self.method = formula, family, method
        self.k, self.select, self.gamma = k, select, gamma

    def fit(
        self, X: "ArrayLike | pd.DataFrame", y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : DataFrame or array
            The covariates. The columns of an array are called x0, x1 and so on.
        y : array
            The response, with a value for each row.
        sample_weight : array, optional
            Whole weights that sum to a million or less repeat their rows. Any others are prior weights,
            which differ from repeats only in how a scale is estimated.

        Returns
        -------
        GAMRegressor
            This estimator, now fitted.

        Raises
        ------
        ValueError
            If a value is missing, or the formula cannot be fitted.

        Examples
        --------
        >>> data = jaxgam.example_data()
        >>> jaxgam.sklearn.GAMRegressor("s(x)").fit(data[["x"]], data["y"]).model_.edf_.round(1)
        array([5.6])
        """
        table = self._table(X, reset=True)
        y = self._target(y, table, np.float64)
        self._fit_model(table, y, _weights(sample_weight, y), self.family)
        return self

    def predict(self, X: "ArrayLike | pd.DataFrame") -> np.ndarray:
        """Predict the expected response.

        Parameters
        ----------
        X : DataFrame or array
            The columns that `fit` was given.

        Returns
        -------
        array
            A value for each row.

        Raises
        ------
        ValueError
            If the columns differ, or a value is missing.

        Examples
        --------
        >>> data = jaxgam.example_data()
        >>> jaxgam.sklearn.GAMRegressor().fit(data[["x"]], data["y"]).predict(data[["x"]][:2]).round(2)
        array([1.24, 1.44])
        """
        return self._predict(X)


class GAMClassifier(ClassifierMixin, _Estimator):
    """A scikit-learn classifier: a logistic model, or a multinomial one for more than two classes.

    Parameters
    ----------
    formula, k
        As in `GAMRegressor`.
    method, select, gamma
        As in `gam`.

    Examples
    --------
    >>> data = jaxgam.example_data()
    >>> jaxgam.sklearn.GAMClassifier().fit(data[["x"]], data["y"] > 1).classes_
    array([False,  True])
    """

    def __init__(
        self,
        formula: str | None = None,
        *,
        method: str = "REML",
        k: int = 10,
        select: bool = False,
        gamma: float = 1.0,
    ) -> None:
        self.formula, self.method, self.k, self.select, self.gamma = formula, method, k, select, gamma

    def fit(
        self, X: "ArrayLike | pd.DataFrame", y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : DataFrame or array
            The covariates. The columns of an array are called x0, x1 and so on.
        y : array
            The class of each row.
        sample_weight : array, optional
            How many times each row counts.

        Returns
        -------
        GAMClassifier
            This estimator, now fitted.

        Raises
        ------
        ValueError
            If a value is missing, there is only one class, or the formula cannot be fitted.

        Examples
        --------
        >>> data = jaxgam.example_data()
        >>> jaxgam.sklearn.GAMClassifier("s(x)").fit(data[["x"]], data["y"] > 1).model_.converged_
        True
        """
        table = self._table(X, reset=True)
        y = self._target(y, table, None)
        check_classification_targets(y)
        weights = _weights(sample_weight, y)
        classes = np.unique(y if weights is None else y[weights > 0])
        if len(classes) < 2:
            raise InputError("The target has only one class. A classifier needs at least two.")
        family = "binomial" if len(classes) == 2 else f"multinom(K={len(classes) - 1})"
        self._fit_model(table, np.searchsorted(classes, y).astype(float), weights, family, len(classes) - 1)
        self.classes_ = classes
        return self

    def decision_function(self, X: "ArrayLike | pd.DataFrame") -> np.ndarray:
        """Predict the log odds against the first class.

        Parameters
        ----------
        X : DataFrame or array
            The columns that `fit` was given.

        Returns
        -------
        array
            A column for each class, or a vector if there are two.

        Raises
        ------
        ValueError
            If the columns differ, or a value is missing.

        Examples
        --------
        >>> data = jaxgam.example_data()
        >>> classifier = jaxgam.sklearn.GAMClassifier().fit(data[["x"]], data["y"] > 1)
        >>> classifier.decision_function(data[["x"]][:2]).round(1)
        array([-0.1,  0.7])
        """
        eta = self._predict(X, "link")
        return eta if eta.ndim == 1 else np.column_stack([np.zeros(len(eta)), eta])

    def predict_proba(self, X: "ArrayLike | pd.DataFrame") -> np.ndarray:
        """Predict the probability of each class.

        Parameters
        ----------
        X : DataFrame or array
            The columns that `fit` was given.

        Returns
        -------
        array
            A column for each of `classes_`.

        Raises
        ------
        ValueError
            If the columns differ, or a value is missing.

        Examples
        --------
        >>> data = jaxgam.example_data()
        >>> classifier = jaxgam.sklearn.GAMClassifier().fit(data[["x"]], data["y"] > 1)
        >>> classifier.predict_proba(data[["x"]][:1]).round(2)
        array([[0.52, 0.48]])
        """
        p = self._predict(X)
        return np.column_stack([1 - p, p]) if p.ndim == 1 else p

    def predict(self, X: "ArrayLike | pd.DataFrame") -> np.ndarray:
        """Predict the most probable class.

        Parameters
        ----------
        X : DataFrame or array
            The columns that `fit` was given.

        Returns
        -------
        array
            One of `classes_` for each row.

        Raises
        ------
        ValueError
            If the columns differ, or a value is missing.

        Examples
        --------
        >>> data = jaxgam.example_data()
        >>> jaxgam.sklearn.GAMClassifier().fit(data[["x"]], data["y"] > 1).predict(data[["x"]][:2])
        array([False,  True])
        """
        most_probable = self.predict_proba(X).argmax(axis=1)
        return self.classes_[most_probable]
