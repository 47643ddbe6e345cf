"""Checks of fitted quantiles: the share of rows below each, and whether they cross."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from gam_core import InputError, warn
from gam_core.errors import suggest
from jaxgam.annotations import NewData
from jaxgam.checks import count, tail_area
from jaxgam.data.containers import as_table
from jaxgam.design.variables import AS_ARRAY
from jaxgam.fitted.fit import Fit
from jaxgam.fitted.inputs import input_labels
from jaxgam.fitted.scenario import Scenario
from jaxgam.inference.prediction.predict import predict
from jaxgam.values.read import as_series


def _rows(fit: Fit, along: str | None, data: NewData) -> pd.DataFrame:
    """Each row's `gap` above its prediction, its `weight`, and where it lies `along` the column."""
    variables = fit.variables
    if data is None:
        y, weights = map(np.concatenate, zip(*(block.obs[:2] for block in fit.rows.blocks(1 << 16))))
        table, places = None, along and input_labels(fit, along)
    else:
        if variables.offset == AS_ARRAY:
            raise InputError("The fit's offset was an array, which new data lack. Fit it from a column.")
        table = as_table(data, [*variables.inputs, *filter(None, [along])])
        if along is not None and along not in table.names:
            raise InputError(f"The data has no column {along!r}. {suggest(along, table.names)}")
        y = variables.raw(table, variables.responses[0])
        weights = variables.weight_values(table) if variables.weights in table.names else np.ones(len(y))
        places = along and pd.Series(as_series(table.values(along), along)).reset_index(drop=True)
    gaps = y - np.asarray(predict(Scenario(fit, table), "response", False))
    return (
        pd.DataFrame({"gap": gaps, "weight": weights, "along": 0 if along is None else places})
        .dropna()
        .query("weight > 0")
    )


def shares_below(fit: Fit, along: str | None, data: NewData, bins: int, level: float) -> pd.DataFrame:
    from scipy.special import bdtr

    wanted, tail = fit.family.quantile, tail_area(level)
    if wanted is None:
        raise InputError(f"The {fit.family.name} family predicts no quantile. Use qgam.")
    rows, found = _rows(fit, along, data), []
    if rows.empty:
        raise InputError("No row of the data is complete.")
    binned = rows["along"].dtype.kind in "iufMm" and rows["along"].nunique() > count("bins", bins)
    keys = np.floor((rows["along"].rank() - 0.5) * bins / len(rows)) if binned else rows["along"]
    for key, own in rows.groupby(keys, observed=True):
        weights = own["weight"].to_numpy()
        n = round(weights.sum() ** 2 / (weights @ weights))
        limits = bdtr(np.arange(n + 1), n, wanted).searchsorted([tail, 1 - tail]) / n
        place = own["along"].median() if binned else key
        found.append((wanted, place, len(own), weights @ (own["gap"] < 0) / weights.sum(), *limits))
    table = pd.DataFrame(found, columns=[".quantile", along or "", ".n", ".share", ".lower", ".upper"])
    return table.drop(columns=[""]) if along is None else table


def crossings(shares: Sequence[float], predictions: np.ndarray) -> pd.DataFrame:
    """For each pair of neighbouring quantiles, which are the columns of `predictions`."""
    excess = -np.diff(predictions[~np.isnan(predictions).any(axis=1)], axis=1)
    counts = (excess > 0).sum(axis=0)
    columns = shares[:-1], shares[1:], counts, counts / max(len(excess), 1), excess.max(axis=0, initial=0)
    return pd.DataFrame(dict(zip(["quantile_1", "quantile_2", "n", "share", "largest"], columns)))


def warn_of_crossing(table: pd.DataFrame, rows: str, remedy: str = "predict(rearrange=True)") -> None:
    found = crossings(list(table), table.to_numpy()).query("n > 0")
    if len(found):
        pairs = "; ".join(
            f"{a:g} and {b:g} at {n:,}" for a, b, n in found.iloc[:, :3].itertuples(index=False)
        )
        warn(f"Quantiles cross: {pairs} of {len(table):,} {rows}. {remedy} puts them in order.")
