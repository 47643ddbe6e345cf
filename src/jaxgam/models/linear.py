"""`lm` and `glm`, from a formula or from plain arrays."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gam_core import InputError
from jaxgam.annotations import Data, FamilyLike, NewData, PerRow
from jaxgam.checks import choose, refuse_unknown
from jaxgam.data.containers import as_table, open_data
from jaxgam.design.variables import column_key
from jaxgam.fitted.scenario import Scenario
from jaxgam.inference.influence import influence
from jaxgam.models.gam import GAM
from jaxgam.models.options import resolve_family
from jaxgam.pipeline.freeze import LinearTerms
from jaxgam.pipeline.optimize import by_likelihood
from jaxgam.pipeline.pipeline import Pipeline

OF_SMOOTHS: tuple[str, ...] = ("method", "sp", "select", "gamma", "scale", "knots", "optimizer")
OF_SMOOTHS += ("drop_intercept", "paraPen", "H", "min_sp", "in_out", "nei")


class LinearModel(GAM):
    """What `lm` and `glm` return.

    `solver` is `qr`; `svd`, to judge the rank by singular values; or `cholesky`, which refuses an
    ill-conditioned design unless `force` is True. `contrasts`, `context`, `missing`, `execution_path`,
    `device`, `mesh`, `control` and `progress` are as for `GAM`.
    """

    _saved_as = "linear"
    _fixed_options = OF_SMOOTHS
    force = False

    def __init__(
        self,
        formula: str,
        family: FamilyLike = "gaussian",
        *,
        solver: str = "qr",
        force: bool = False,
        **options: Any,
    ) -> None:
        self.solver, self.array_columns = choose("solver", solver, ("qr", "svd", "cholesky")), list[str]()
        if not isinstance(force, bool) or (force and self.solver != "cholesky"):
            raise InputError("force must be True or False, and goes with solver='cholesky'.")
        self.force = force
        super().__init__(formula, family, "ML", **options)

    def _pipeline(self) -> Pipeline:
        pipeline = super()._pipeline()
        if not (family := resolve_family(self.family, self.context)).classical:
            raise InputError(
                f"glm needs a fixed variance function, which {family.name} lacks. gam takes it, "
                "with or without smooths."
            )
        terms = LinearTerms(self.solver, self.device is not None, self.force)
        return replace(pipeline, freeze=terms, optimize=by_likelihood)

    def _scenario(self, newdata: NewData, *rest: Any) -> Scenario:
        """A model of plain arrays takes a plain array."""
        if self.array_columns and isinstance(newdata, np.ndarray | list):
            newdata = _columns_of(newdata, self.array_columns)
        return super()._scenario(newdata, *rest)

    def influence(self) -> pd.DataFrame:
        """R's `influence.measures` and `rstudent` for the rows used."""
        return influence(self._fit)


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
    options: dict[str, Any],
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
    formula: "str | pd.DataFrame | ArrayLike",
    data: "Data | ArrayLike",
    *,
    weights: PerRow = None,
    offset: PerRow = None,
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
    formula: "str | pd.DataFrame | ArrayLike",
    data: "Data | ArrayLike",
    family: FamilyLike = "gaussian",
    *,
    weights: PerRow = None,
    offset: PerRow = None,
    intercept: bool | None = None,
    **options: Any,
) -> LinearModel:
    """A generalized linear model, from a formula or from plain arrays as `lm` takes them."""
    refuse_unknown(options, glm, LinearModel.__init__, GAM.__init__, GAM.fit, without=OF_SMOOTHS)
    return _fit(formula, data, family, weights, offset, intercept, options)
