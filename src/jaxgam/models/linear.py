"""`lm` and `glm`. A QR decomposition of the rows finds the aliased columns and makes the rest orthonormal."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from gam_core import Family, InputError, saveable
from gam_core.engine.estimate import Settings
from gam_core.penalties import PenaltySet
from gam_core.problem import Design, Rows
from jaxgam.data.containers import as_table, open_data
from jaxgam.design.frame import Prepared
from jaxgam.design.parametric import freeze_parametric
from jaxgam.design.variables import column_key
from jaxgam.inference.report import Summary
from jaxgam.inference.smooth_tests import denominator_df
from jaxgam.models.gam import GAM
from jaxgam.models.model import Model
from jaxgam.models.options import choose, refuse_unknown

MAX_CONDITION = 1e4
OF_SMOOTHS = ("method", "sp", "select", "gamma", "scale", "knots", "optimizer")


@saveable
class LinearModel(GAM):
    """What `lm` and `glm` return.

    `solver` is `qr`, or `svd` to judge the rank by singular values. `context`, `missing`, `execution_path`,
    `device`, `mesh`, `control` and `progress` are as for `GAM`.
    """

    def __init__(self, formula: str, family: Any = "gaussian", *, solver: str = "qr", **options: Any) -> None:
        self.solver, self.array_columns = choose("solver", solver, ("qr", "svd")), list[str]()
        super().__init__(formula, family, "ML", **options)

    def _resolve(self) -> tuple[Family, Settings]:
        family, settings = super()._resolve()
        if not family.classical:
            raise InputError(
                f"glm needs a fixed variance function, which {family.name} lacks. gam takes it, "
                "with or without smooths."
            )
        return family, settings

    def _memo(self, family: Family) -> dict[str, Any]:
        return {"linear": True}

    def _design(self, prepared: Prepared, rows: Rows, family: Family) -> Design:
        formulas = prepared.formulas
        if formulas[0].smooths or formulas[0].random:
            raise InputError("lm and glm take neither smooths nor random effects. Use gam, lmer or glmer.")
        term = freeze_parametric(formulas[0].parametric, rows, weighted=True, svd=self.solver == "svd")
        if self.device is not None and term.n_coef:
            R = np.linalg.inv(term.to_user)
            condition = np.linalg.cond(R / np.linalg.norm(R, axis=0))
            if term.aliased or condition > MAX_CONDITION:
                found = "aliased columns" if term.aliased else f"condition number {condition:.2g}"
                raise InputError(
                    f"The design is ill-conditioned ({found}), so it is not solved on a device. "
                    "Leave device= out."
                )
        return Design(((term,),), PenaltySet(term.n_coef, (), (), np.zeros(0)))

    def fit(self, data: Any, weights: Any = None, offset: Any = None, *, start: Model | None = None) -> Self:
        """As `GAM.fit`."""
        return super().fit(data, weights, offset, start=start)._as_glm()

    def update(
        self, more_data: Any, weights: Any = None, offset: Any = None, *, ar_start: Any = None
    ) -> Self:
        """As `GAM.update`."""
        return super().update(more_data, weights, offset, ar_start=ar_start)._as_glm()

    def _as_glm(self) -> Self:
        """R's dispersion is Pearson's, without Fletcher's correction, and its likelihood has another."""
        fit = self._fit
        totals = replace(fit.estimate.totals, skew=0.0)
        scale = fit.estimate.scale
        if not fit.scale_known and not fit.family.quadratic:
            scale = totals.deviance / sum(block.obs.weights.sum() for block in fit.rows.blocks(1 << 16))
        self._result = replace(fit, estimate=replace(fit.estimate, totals=totals, scale=scale))
        return self

    @property
    def score_(self) -> float:
        """The deviance, which the fit minimizes."""
        return self.deviance_

    @property
    def log_likelihood_(self) -> float:
        """R's `logLik`. It is NaN for a quasi family."""
        return float("nan") if self._fit.family.name.startswith("quasi") else super().log_likelihood_

    def _interval_df(self, *rows: Any) -> float:
        return denominator_df(self._fit)

    def predict(self, newdata: Any = None, *arguments: Any, **options: Any) -> Any:
        """As `GAM.predict`. A model of plain arrays takes a plain array."""
        if self.array_columns and isinstance(newdata, np.ndarray | list):
            newdata = _columns_of(newdata, self.array_columns)
        return super().predict(newdata, *arguments, **options)

    def influence(self) -> pd.DataFrame:
        """R's `influence.measures` and `rstudent` for the rows used."""
        from jaxgam.inference.influence import influence

        return influence(self._fit)

    def summary(self) -> Summary:
        """As R's `summary.lm` or `summary.glm`."""
        from jaxgam.inference.model_summaries import summarize_linear

        return summarize_linear(self)


def _columns_of(X: Any, names: Sequence[str] | None = None) -> dict[str, Any]:
    if hasattr(X, "columns"):
        return dict(as_table(X, open_data(X).names).to_pandas().rename(columns=str).items())
    try:
        matrix = np.asarray(X, dtype=float)
    except (TypeError, ValueError):
        raise InputError("The first argument must be a formula, or a matrix of numbers.") from None
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    if matrix.ndim != 2 or (names and len(names) != matrix.shape[1]):
        raise InputError(
            f"X must be a matrix with {len(names) if names else 'some'} column(s), "
            f"not of shape {matrix.shape}."
        )
    return dict(zip(names or [f"x{j}" for j in range(1, matrix.shape[1] + 1)], matrix.T))


def _fit(
    formula: Any, data: Any, family: Any, weights: Any, offset: Any, intercept: Any, options: Any
) -> LinearModel:
    start, names = options.pop("start", None), list[str]()
    if isinstance(formula, str):
        if intercept is not None:
            raise InputError("intercept= is for plain arrays. In a formula, write - 1.")
    else:
        columns = _columns_of(formula)
        names, response = list(columns), "y" if "y" not in columns else ".response"
        if np.ndim(data) == 0 or any(len(column) != len(data) for column in columns.values()):
            raise InputError(
                "With a matrix X, the second argument is the response, with a value for each row."
            )
        ones = not intercept and bool(names) and bool(np.all(columns[names[0]] == 1))
        terms = ["1" if intercept or ones else "0", *map(column_key, names[ones:])]
        formula, data = f"{response} ~ {' + '.join(terms)}", columns | {response: data}
    model = LinearModel(formula, family, **options)
    model.array_columns = names
    return model.fit(data, weights, offset, start=start)


def lm(
    formula: Any,
    data: Any,
    *,
    weights: Any = None,
    offset: Any = None,
    intercept: bool | None = None,
    **options: Any,
) -> LinearModel:
    """A linear model: `lm("y ~ x", table)`, or `lm(X, y)`. See `LinearModel` for the options.

    As in R's `lm.fit`, a plain X is the whole model matrix. A first column of ones is its intercept, and
    `intercept=True` adds one.
    """
    refuse_unknown(options, lm, LinearModel.__init__, GAM.__init__, GAM.fit, without=(*OF_SMOOTHS, "family"))
    return _fit(formula, data, "gaussian", weights, offset, intercept, options)


def glm(
    formula: Any,
    data: Any,
    family: Any = "gaussian",
    *,
    weights: Any = None,
    offset: Any = None,
    intercept: bool | None = None,
    **options: Any,
) -> LinearModel:
    """A generalized linear model, from a formula or from plain arrays as `lm` takes them."""
    refuse_unknown(options, glm, LinearModel.__init__, GAM.__init__, GAM.fit, without=OF_SMOOTHS)
    return _fit(formula, data, family, weights, offset, intercept, options)
