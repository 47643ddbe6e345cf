"""`qgam`: one quantile of the response, or several on one design."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, overload

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gam_core import Family, InputError, registry, warn
from jaxgam.annotations import Axes, Data, Drawn, Formulas, Location, NewData, PerRow
from jaxgam.checks import refuse_unknown
from jaxgam.data.containers import open_data
from jaxgam.data.source import Source
from jaxgam.fitted.fit import Fit
from jaxgam.inference import quantiles, typical
from jaxgam.inference.stored import store_all
from jaxgam.models.bam import BAM
from jaxgam.models.gam import GAM
from jaxgam.pipeline.tuning import ByTuning
from jaxgam.storage.model_file import write_model

OF_BAM = ("discrete", "chunk_size", "workers", "timeout")
OTHERS = "other quantiles"
"""In a saved file, the option of the first model that holds the rest."""


class Quantiles(Mapping[float, GAM]):
    """A model for each of several quantiles, in rising order: `fits[0.9]` is an ordinary `GAM`."""

    def __init__(self, models: Sequence[GAM]) -> None:
        self._models = {float(model.family_.quantile or 0): model for model in models}

    def __getitem__(self, quantile: float) -> GAM:
        near = [
            share for share in self._models if isinstance(quantile, float) and abs(share - quantile) < 1e-12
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

    def _predicted(self, newdata: NewData, options: Mapping[str, Any]) -> pd.DataFrame:
        refuse_unknown(options, GAM.predict, without=("pred_type", "se_fit"))
        data = None if newdata is None else self._first._fit.variables.table(newdata, options.get("offset"))
        index = newdata.index if isinstance(newdata, pd.DataFrame) else None
        return pd.DataFrame({share: model.predict(data, **options) for share, model in self.items()}, index)

    def predict(self, newdata: NewData = None, *, rearrange: bool = False, **options: Any) -> pd.DataFrame:
        """A column for each quantile. It warns if they cross. The `options` are those of `Model.predict`.

        With `rearrange`, each row is sorted. That never takes the curves further from the true quantiles
        (Chernozhukov, Fernandez-Val and Galichon 2010, Econometrica 78).
        """
        table = self._predicted(newdata, options)
        if rearrange:
            return pd.DataFrame(np.sort(table.to_numpy(), axis=1), table.index, table.columns)
        _warn_of_crossing(table, "rows")
        return table

    def crossings(self, newdata: NewData = None, **options: Any) -> pd.DataFrame:
        """For neighbouring quantiles, the rows at which the lower is the higher, and by how much at most.

        The columns are `quantile_1 quantile_2 n share largest`.
        """
        return quantiles.crossings(list(self), self._predicted(newdata, options).to_numpy())

    def shares_below(
        self, along: str | None = None, data: NewData = None, *, bins: int = 10, level: float = 0.95
    ) -> pd.DataFrame:
        """The tables of `Model.shares_below`, one after another."""
        parts = [model.shares_below(along, data, bins=bins, level=level) for model in self.values()]
        return pd.concat(parts, ignore_index=True)

    def plot_shares_below(
        self,
        along: str,
        data: NewData = None,
        *,
        bins: int = 10,
        level: float = 0.95,
        axes: "Sequence[Axes] | None" = None,
    ) -> Drawn:
        """Draws `shares_below`. Returns `(figure, axes)`."""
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
        axes: "Sequence[Axes] | None" = None,
    ) -> Drawn:
        """The quantiles along the column `x`, by default the first numeric one. Returns `(figure, axes)`.

        Other columns are held where `at` says, or else at typical values. `points` draws the data too.
        """
        from jaxgam.plot.quantiles import plot_fan

        fit = self._first._fit
        numbers = [name for name, known in typical.columns(fit).items() if known.levels is None]
        x = next(iter(numbers), None) if x is None else x
        if (
            x is None
            or x not in numbers
            or x in (at or {})
            or any(np.size(value) != 1 for value in (at or {}).values())
        ):
            raise InputError(
                f"A fan needs x to be a numeric column ({', '.join(numbers) or 'the model has none'}), and "
                "one value in at= for any other."
            )
        grid = typical.grid(fit, [x], n, at or {})
        return plot_fan(fit, grid[x], self.predict(grid, rearrange=rearrange), points, axes)

    def save(self, path: Location, *, keep_data: bool = False) -> None:
        """Write all the models to one file, which `jaxgam.load` opens as `Quantiles`."""
        first, *others = (model._saved() for model in self.values())
        for other in others:
            store_all(other.fit)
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


def _warn_of_crossing(table: pd.DataFrame, rows: str) -> None:
    found = quantiles.crossings(list(table), table.to_numpy()).query("n > 0")
    if len(found):
        pairs = "; ".join(
            f"{a:g} and {b:g} at {n:,}" for a, b, n in found.iloc[:, :3].itertuples(index=False)
        )
        warn(
            f"Quantiles cross: {pairs} of {len(table):,} {rows}. predict(rearrange=True) puts them in order."
        )


@overload
def qgam(formula: Formulas, data: Data, qu: float = ..., **options: Any) -> GAM: ...


@overload
def qgam(formula: Formulas, data: Data, qu: Sequence[float] | np.ndarray, **options: Any) -> Quantiles: ...


def qgam(
    formula: Formulas,
    data: Data,
    qu: float | Sequence[float] | np.ndarray = 0.5,
    *,
    lsig: float | Sequence[float] | None = None,
    err: float | Sequence[float] | None = None,
    link: str = "identity",
    weights: PerRow = None,
    offset: PerRow = None,
    **options: Any,
) -> GAM | Quantiles:
    """An additive model for the quantile `qu`, or `Quantiles` for a sequence of them.

    A second formula models the variance. `lsig` is minus the log of the learning rate, and `err` bounds the
    bias that smoothing the loss brings; both are chosen from the data unless given. Other options are those
    of `bam`.
    """
    refuse_unknown(options, qgam, BAM.__init__, GAM.__init__, without=("family", "rho", "ar_start"))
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
    template = (BAM if streams else GAM)(formula, families[0], **{"method": "REML", **options})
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
        _warn_of_crossing(pd.DataFrame(etas), "rows of the fit" if fits[0].rows.in_memory else "sampled rows")
    return Quantiles(models)
