"""`lm` and `glm`, from a formula or from plain arrays."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gam_core import InputError
from jaxgam.annotations import Data, FamilyLike, Formulas, NewData, PerRow
from jaxgam.checks import choose, refuse_unknown
from jaxgam.data.containers import as_table, open_data
from jaxgam.design.variables import column_key
from jaxgam.fitted.scenario import Scenario
from jaxgam.formula.objects import as_text
from jaxgam.models.gam import GAM
from jaxgam.models.keywords import GLMOptions, LinearOptions, PartedOptions, lists_options
from jaxgam.models.model import Model
from jaxgam.models.options import resolve_family
from jaxgam.pipeline.freeze import LinearTerms
from jaxgam.pipeline.optimize import by_likelihood
from jaxgam.pipeline.pipeline import Pipeline

OF_SMOOTHS: tuple[str, ...] = ("method", "sp", "select", "gamma", "scale", "knots", "optimizer")
OF_SMOOTHS += ("drop_intercept", "paraPen", "H", "min_sp", "in_out", "nei")


class LinearModel(GAM):
    """A linear or generalized linear model. `lm` and `glm` make one and fit it in one call.

    Parameters
    ----------
    formula : str
        R's formula as text.
    family : str or Family, default "gaussian"
        As in `gam`.
    solver, force
        As in `glm`.
    ziformula, dispformula, contrasts, context, missing, execution_path, device, mesh, control, progress
        As in `gam`.

    Raises
    ------
    InputError
        If an option is unknown or cannot be used.

    Examples
    --------
    >>> jaxgam.LinearModel("y ~ z").fit(jaxgam.example_data()).coefficient_names_
    ['(Intercept)', 'z']
    """

    _saved_as = "linear"
    _fixed_options = OF_SMOOTHS
    force = False

    @lists_options(GAM.__init__)
    def __init__(
        self,
        formula: Formulas,
        family: FamilyLike = "gaussian",
        *,
        solver: str = "qr",
        force: bool = False,
        **options: Unpack[PartedOptions],
    ) -> None:
        self.solver, self.array_columns = choose("solver", solver, ("qr", "svd", "cholesky")), list[str]()
        if not isinstance(force, bool) or (force and self.solver != "cholesky"):
            raise InputError("force must be True or False, and goes with solver='cholesky'.")
        self.force = force
        super().__init__(formula, family, "ML", **options)

    def _pipeline(self) -> Pipeline:
        pipeline = super()._pipeline()
        if (family := resolve_family(self.family, self.context)).quantile is not None:
            raise InputError(
                f"glm needs a likelihood or a variance function, which {family.name} lacks. Use qgam."
            )
        terms = LinearTerms(self.solver, self.device is not None, self.force)
        return replace(pipeline, freeze=terms, optimize=by_likelihood)

    def _scenario(self, newdata: NewData, *rest: Any) -> Scenario:
        """A model of plain arrays takes a plain array."""
        if self.array_columns and isinstance(newdata, np.ndarray | list):
            newdata = _columns_of(newdata, self.array_columns)
        return super()._scenario(newdata, *rest)


def _columns_of(X: "pd.DataFrame | ArrayLike", names: Sequence[str] | None = None) -> dict[str, np.ndarray]:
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
    formula: "str | pd.DataFrame | ArrayLike",
    data: Any,
    family: FamilyLike,
    weights: PerRow,
    offset: PerRow,
    intercept: bool | None,
    start: Model | None,
    options: LinearOptions,
) -> LinearModel:
    names, formula = list[str](), as_text(formula)
    if isinstance(formula, str) or (
        isinstance(formula, list | tuple) and formula and isinstance(formula[0], str)
    ):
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


@lists_options(LinearModel.__init__)
def lm(
    formula: "str | pd.DataFrame | ArrayLike",
    data: "Data | ArrayLike",
    *,
    weights: PerRow = None,
    offset: PerRow = None,
    intercept: bool | None = None,
    start: Model | None = None,
    **options: Unpack[LinearOptions],
) -> LinearModel:
    """Fit a linear model, as R's `lm` does.

    Parameters
    ----------
    formula : str or array
        R's formula as text. Or else the whole model matrix, as for R's `lm.fit`.
    data : table, path or array
        The table that the formula reads, or the response that goes with a matrix.
    weights, offset
        As in `gam`.
    intercept : bool, optional
        For a plain matrix: whether to add a constant. A first column of ones counts as one.
    solver : str, default "qr"
        "qr"; "svd", to judge the rank by singular values; or "cholesky", to use cross-products.
    force : bool, default False
        Whether `solver="cholesky"` goes on with an ill-conditioned design.
    start, contrasts, context, missing, execution_path, device, mesh, control, progress
        As in `gam`.

    Returns
    -------
    LinearModel
        The fitted model. A column that the others explain has NaN for its coefficient.

    Raises
    ------
    InputError
        If the formula, the data or an option cannot be used, or if the model has no fit. The message
        names the cause.

    Examples
    --------
    >>> jaxgam.lm("y ~ z + site", jaxgam.example_data()).coefficients_.round(2)
    array([-0.11,  0.79,  0.56,  1.01])
    """
    refuse_unknown(options, lm)
    return _fit(formula, data, "gaussian", weights, offset, intercept, start, options)


@lists_options(LinearModel.__init__)
def glm(
    formula: "str | pd.DataFrame | ArrayLike",
    data: "Data | ArrayLike",
    family: FamilyLike = "gaussian",
    *,
    weights: PerRow = None,
    offset: PerRow = None,
    intercept: bool | None = None,
    start: Model | None = None,
    **options: Unpack[GLMOptions],
) -> LinearModel:
    """Fit a generalized linear model, as R's `glm` does.

    Parameters
    ----------
    formula : str or array
        R's formula as text. Or else the whole model matrix.
    data : table, path or array
        The table that the formula reads, or the response that goes with a matrix.
    family, weights, offset
        As in `gam`.
    intercept : bool, optional
        For a plain matrix: whether to add a constant. A first column of ones counts as one.
    solver : str, default "qr"
        "qr"; "svd", to judge the rank by singular values; or "cholesky", to use cross-products.
    force : bool, default False
        Whether `solver="cholesky"` goes on with an ill-conditioned design.
    start, contrasts, context, missing, execution_path, device, mesh, control, progress
        As in `gam`.
    ziformula, dispformula
        As in `gam`, without smooths or random effects.

    Returns
    -------
    LinearModel
        The fitted model.

    Raises
    ------
    InputError
        If the formula, the data or an option cannot be used, or if the model has no fit. The message
        names the cause.

    Examples
    --------
    >>> jaxgam.glm("count ~ z", jaxgam.example_data(), "quasipoisson").coefficients_.round(2)
    array([0.93, 0.58])
    """
    refuse_unknown(options, glm)
    return _fit(formula, data, family, weights, offset, intercept, start, options)
