"""`qgam`: one quantile of the response, or several on one design."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, Unpack, overload

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gam_core import Family, InputError, registry
from jaxgam.annotations import Data, Drawn, Formulas, Location, NewData, Panels, PerRow
from jaxgam.checks import refuse_unknown
from jaxgam.data.containers import open_data
from jaxgam.data.source import Source
from jaxgam.fitted.fit import Fit
from jaxgam.inference.anova import anova
from jaxgam.inference.diagnostics import quantile_checks
from jaxgam.inference.prediction import typical
from jaxgam.inference.summaries.row_summaries import summarize_rows
from jaxgam.models.bam import BAM
from jaxgam.models.gam import GAM
from jaxgam.models.keywords import PredictOptions, QuantileOptions, lists_options
from jaxgam.pipeline.tuning import ByTuning
from jaxgam.storage.model_file import write_model

OF_BAM = ("discrete", "chunk_size", "workers", "timeout")
OTHERS = "other quantiles"
"""In a saved file, the option of the first model that holds the rest."""


class Quantiles(Mapping[float, GAM]):
    """What `qgam` gives for several quantiles: a mapping from each, in rising order, to its model.

    Parameters
    ----------
    models : list of GAM
        The fitted quantile models.

    Examples
    --------
    >>> fits = jaxgam.qgam("y ~ s(x)", jaxgam.example_data(), [0.1, 0.5, 0.9])
    >>> list(fits), fits[0.9].converged_
    ([0.1, 0.5, 0.9], True)
    """

    def __init__(self, models: Sequence[GAM]) -> None:
        self._models = {float(model.family_.quantile or 0): model for model in models}

    def __getitem__(self, quantile: float) -> GAM:
        near = [
            share for share in self._models if isinstance(quantile, Real) and abs(share - quantile) < 1e-7
        ]
        if not near:
            raise KeyError(f"{quantile!r} is not among the fitted quantiles, {list(self)}")
        return self._models[near[0]]

    def __iter__(self) -> Iterator[float]:
        return iter(self._models)

    def __len__(self) -> int:
        return len(self._models)

    def __repr__(self) -> str:
        return f"<Quantiles {', '.join(f'{share:g}' for share in self)} of {self._first._fit.formulas[0]}>"

    @property
    def _first(self) -> GAM:
        return next(iter(self.values()))

    def _predicted(self, newdata: NewData, options: PredictOptions) -> pd.DataFrame:
        if options.keys() & {"pred_type", "se_fit"}:
            raise InputError(
                "For se_fit or pred_type, predict one quantile, as in "
                f"fits[{next(iter(self)):g}].predict(...)."
            )
        refuse_unknown(options, Quantiles.predict)
        data = None if newdata is None else self._first._fit.variables.table(newdata, options.get("offset"))
        index = newdata.index if isinstance(newdata, pd.DataFrame) else None
        return pd.DataFrame({share: model.predict(data, **options) for share, model in self.items()}, index)

    @lists_options(GAM.predict)
    def predict(
        self, newdata: NewData = None, *, rearrange: bool = False, **options: Unpack[PredictOptions]
    ) -> pd.DataFrame:
        """Predict every quantile. It warns if they cross.

        Parameters
        ----------
        newdata : table or path, optional
            As in `Model.predict`.
        rearrange : bool, default False
            Whether to sort each row, which never moves the curves further from the true quantiles.
        offset : str or array, optional
            As in `gam`.
        terms, exclude, varying, unconditional, allow_new_levels
            As in `Model.predict`.

        Returns
        -------
        DataFrame
            A row for each row of the data, and a column for each quantile.

        Raises
        ------
        InputError
            If the rows lack a column that the model reads, or have a level that the fit did not see.

        Examples
        --------
        >>> fits = jaxgam.qgam("y ~ s(x)", jaxgam.example_data(), [0.1, 0.5, 0.9])
        >>> fits.predict({"x": [0.25]}).round(1)
           0.1  0.5  0.9
        0  0.8  1.9  2.8
        """
        table = self._predicted(newdata, options)
        if rearrange:
            return pd.DataFrame(np.sort(table.to_numpy(), axis=1), table.index, table.columns)
        quantile_checks.warn_of_crossing(table, "rows")
        return table

    def summary(self) -> pd.DataFrame:
        """Set the tests of every quantile side by side. `fits[0.9].summary()` has all of one.

        Returns
        -------
        DataFrame
            The `anova` table of each model, by `quantile` and `term`.

        Examples
        --------
        >>> fits = jaxgam.qgam("y ~ s(x)", jaxgam.example_data(), [0.1, 0.5, 0.9])
        >>> (fits.summary()["p_value"] < 0.001).tolist()
        [True, True, True]
        """
        return pd.concat({share: anova(model) for share, model in self.items()}, names=["quantile", "term"])

    @lists_options(GAM.predict)
    def crossings(self, newdata: NewData = None, **options: Unpack[PredictOptions]) -> pd.DataFrame:
        """Count the rows at which a quantile lies above the next one.

        Parameters
        ----------
        newdata : table or path, optional
            As in `Model.predict`.
        offset : str or array, optional
            As in `gam`.
        terms, exclude, varying, unconditional, allow_new_levels
            As in `Model.predict`.

        Returns
        -------
        DataFrame
            For each pair of neighbours: `quantile_1 quantile_2 n share`, and the `largest` excess.

        Raises
        ------
        InputError
            If the rows lack a column that the model reads, or have a level that the fit did not see.

        Examples
        --------
        >>> fits = jaxgam.qgam("y ~ s(x)", jaxgam.example_data(), [0.1, 0.5, 0.9])
        >>> fits.crossings()["n"].tolist()
        [0, 0]
        """
        return quantile_checks.crossings(list(self), self._predicted(newdata, options).to_numpy())

    def shares_below(
        self, along: str | None = None, data: NewData = None, *, bins: int = 10, level: float = 0.95
    ) -> pd.DataFrame:
        """Check each quantile by the share of rows that lie below it.

        Parameters
        ----------
        along, data, bins, level
            As in `Model.shares_below`.

        Returns
        -------
        DataFrame
            The tables of `Model.shares_below`, one after another.

        Raises
        ------
        InputError
            If `along` is not a column of the data.

        Examples
        --------
        >>> fits = jaxgam.qgam("y ~ s(x)", jaxgam.example_data(), [0.1, 0.5, 0.9])
        >>> fits.shares_below()[".share"].round(2).tolist()
        [0.09, 0.5, 0.91]
        """
        parts = [model.shares_below(along, data, bins=bins, level=level) for model in self.values()]
        return pd.concat(parts, ignore_index=True)

    def plot_shares_below(
        self,
        along: str,
        data: NewData = None,
        *,
        bins: int = 10,
        level: float = 0.95,
        axes: Panels = None,
    ) -> Drawn:
        """Draw the table of `shares_below`. A ring marks a share that is outside its range.

        Parameters
        ----------
        axes : matplotlib Axes, or a list of them, optional
            As in `Model.plot`.
        along, data, bins, level
            As in `Model.shares_below`.

        Returns
        -------
        (Figure, array of Axes)
            The matplotlib figure, and its panels in a flat array.

        Raises
        ------
        InputError
            If `along` is not a column of the data.

        Examples
        --------
        >>> fits = jaxgam.qgam("y ~ s(x)", jaxgam.example_data(), [0.1, 0.5, 0.9])
        >>> figure, axes = fits.plot_shares_below("x")
        """
        from jaxgam.plot.quantiles import plot_shares

        return plot_shares(self.shares_below(along, data, bins=bins, level=level), axes)

    def plot_fan(
        self,
        x: str | None = None,
        *,
        at: Mapping[str, ArrayLike] | None = None,
        rearrange: bool = True,
        points: bool = True,
        n: int = 200,
        axes: Panels = None,
    ) -> Drawn:
        """Draw the quantiles along one column, with the space between them shaded.

        Parameters
        ----------
        x : str, optional
            A numeric column. By default it is the first that the model reads.
        at : dict, optional
            One value for any other column. The rest are at their median or commonest level.
        rearrange : bool, default True
            Whether to sort quantiles that cross.
        points : bool, default True
            Whether to show the data too, if the model has them.
        n : int, default 200
            The number of points along a curve.
        axes : matplotlib Axes, or a list of them, optional
            As in `Model.plot`.

        Returns
        -------
        (Figure, array of Axes)
            The matplotlib figure, and its panels in a flat array.

        Raises
        ------
        InputError
            If `x` is not numeric, or `at` has several values for a column.

        Examples
        --------
        >>> fits = jaxgam.qgam("y ~ s(x)", jaxgam.example_data(), [0.1, 0.5, 0.9])
        >>> figure, axes = fits.plot_fan("x")
        """
        from jaxgam.plot.quantiles import plot_fan

        fit = self._first._fit
        numbers = [name for name, known in typical.columns(fit).items() if known.levels is None]
        x = next(iter(numbers), None) if x is None else x
        if x is None or x not in numbers:
            raise InputError(
                f"A fan is drawn along a numeric column. The model has {', '.join(numbers) or 'none'}."
            )
        if x in (at or {}) or any(np.size(value) != 1 for value in (at or {}).values()):
            raise InputError(f"at must have one value for each of its columns, and none for {x}.")
        grid = typical.grid(fit, [x], n, at or {})
        return plot_fan(fit, grid[x], self.predict(grid, rearrange=rearrange), points, at or {}, axes)

    def save(self, path: Location, *, keep_data: bool = False) -> None:
        """Write all the models to one file, which `load` opens as `Quantiles`.

        Parameters
        ----------
        path : str or path
            The file to write. An older one is replaced only when the new one is complete.
        keep_data : bool, default False
            Whether to save the rows too. Residuals, checks and `refit` need them.

        Raises
        ------
        InputError
            If the file cannot be written.

        Examples
        --------
        >>> fits = jaxgam.qgam("y ~ s(x)", jaxgam.example_data(), [0.1, 0.5, 0.9])
        >>> fits.save("fits.gam")
        >>> list(jaxgam.load("fits.gam"))
        [0.1, 0.5, 0.9]
        """
        first, *others = (model._saved() for model in self.values())
        for other in others:
            summarize_rows(other.fit)
        rest = [(other.options["family"], other.fit) for other in others]
        write_model(first._replace(options={**first.options, OTHERS: rest}), path, keep_data)


def with_others(model: GAM) -> Quantiles:
    """From a loaded model that holds the rest."""
    others, fit = vars(model).pop(OTHERS), model._fit
    shared = {"training": fit.training, "variables": fit.variables}
    return Quantiles([model, *(_like(model, family, replace(own, **shared)) for family, own in others)])


def _like(template: GAM, family: Family, fit: Fit) -> GAM:
    model = copy.copy(template)
    model.family, model._result = family, fit
    return model


class _Options(QuantileOptions, total=False):
    lsig: float | Sequence[float] | None
    err: float | Sequence[float] | None
    link: str
    method: str
    weights: PerRow
    offset: PerRow


@overload
def qgam(formula: Formulas, data: Data, qu: float = ..., **options: Unpack[_Options]) -> GAM: ...


@overload
def qgam(
    formula: Formulas, data: Data, qu: Sequence[float] | np.ndarray, **options: Unpack[_Options]
) -> Quantiles: ...


@lists_options(BAM.__init__)
def qgam(
    formula: Formulas,
    data: Data,
    qu: float | Sequence[float] | np.ndarray = 0.5,
    *,
    lsig: float | Sequence[float] | None = None,
    err: float | Sequence[float] | None = None,
    link: str = "identity",
    method: str = "REML",
    weights: PerRow = None,
    offset: PerRow = None,
    **options: Unpack[QuantileOptions],
) -> GAM | Quantiles:
    """Fit an additive model to one quantile of the response, or to several.

    Parameters
    ----------
    formula : str or list of str
        R's formula for the quantile, or a list of that and a second one for the variance.
    data : table or path
        As in `gam`.
    qu : float or list of float, default 0.5
        The share of the rows that should lie below the fit.
    lsig : float or list of float, optional
        The log of the loss's scale. A larger one gives smoother curves and wider intervals. By default
        it is calibrated.
    err : float or list of float, optional
        How far rounding the loss may move the share of rows below the fit, were the residuals normal.
        By default the rounding is chosen from the data.
    link : str, default "identity"
        "identity", "log", "sqrt" or "inverse".
    method : str, default "REML"
        REML or ML.
    weights, offset
        As in `gam`.
    chunk_size, workers, timeout, discrete
        As in `bam`.
    sp, select, gamma, knots, drop_intercept, paraPen, H, min_sp, in_out
        As in `gam`.
    optimizer, contrasts, context, missing, execution_path, device, mesh, control, progress
        As in `gam`.

    Returns
    -------
    GAM or Quantiles
        A model for one number in `qu`, and `Quantiles` for a list.

    Raises
    ------
    InputError
        If the formula, the data or an option cannot be used, or if the model has no fit. The message
        names the cause.

    Examples
    --------
    >>> model = jaxgam.qgam("y ~ s(x)", jaxgam.example_data(), 0.9)
    >>> model.predict({"x": [0.25, 0.75]}).round(1)
    array([2.8, 1.2])
    """
    refuse_unknown(options, qgam)
    try:
        settings = np.broadcast_arrays(*(np.array(value, dtype=object, ndmin=1) for value in (qu, lsig, err)))
    except ValueError:
        settings = ()
    if not settings or settings[0].shape != (np.size(qu),) or len(set(settings[0])) < max(np.size(qu), 1):
        raise InputError(
            "qu must be different quantiles. lsig and err take one value, or one for each of those."
        )
    elf, source = registry.get("family", "elf"), open_data(data)
    families = sorted(
        (elf(theta, link, share, err=bound) for share, theta, bound in zip(*settings)),
        key=lambda f: f.quantile,
    )
    streams = options.keys() & OF_BAM or (isinstance(source, Source) and not source.small)
    kind: Any = BAM if streams else GAM
    template = kind(formula, families[0], method, **options)
    fits = replace(template._pipeline(), optimize=ByTuning(families)).run_each(source, weights, offset)
    models = [_like(template, family, fit) for family, fit in zip(families, fits)]
    if not np.ndim(qu):
        return models[0]
    if fits[0].training is not None:
        rows = fits[0].rows.sample()
        etas = {
            fit.family.quantile: fit.family.predict(
                fit.eta(rows.frame, rows.n) + rows.obs.offset, np.zeros(0)
            )
            for fit in fits
        }
        quantile_checks.warn_of_crossing(
            pd.DataFrame(etas), "rows of the fit" if fits[0].rows.in_memory else "sampled rows"
        )
    return Quantiles(models)
