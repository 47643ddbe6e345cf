"""The correlation of residuals with those some rows earlier."""

import numpy as np
import pandas as pd

from gam_core import InputError
from jaxgam.checks import count, tail_area
from jaxgam.fitted.fit import Fit
from jaxgam.fitted.inputs import input_labels
from jaxgam.inference.diagnostics.residuals import residuals


def autocorrelation(fit: Fit, kind: str, lags: int, groups: str | None, level: float) -> pd.DataFrame:
    from scipy.special import ndtri

    errors, z = residuals(fit, kind), -ndtri(tail_area(level))
    if errors.shape != (fit.rows.n_rows,):
        raise InputError(f"The {fit.family.name} family has no single {kind} residual for each row.")
    series, used = fit.series_and_use()
    series = series if groups is None else pd.factorize(input_labels(fit, groups))[0]
    order = np.flatnonzero(used)[np.argsort(series[used], kind="stable")]
    errors, series, rows = errors[order] - errors[used].mean(), series[order], []
    for lag in range(1, min(count("lags", lags), len(errors) - 1) + 1):
        paired = series[lag:] == series[:-lag]
        if paired.any():
            estimate, bound = (
                errors[lag:] @ (errors[:-lag] * paired) / (errors @ errors),
                z * paired.sum() ** 0.5 / len(errors),
            )
            rows.append((lag, estimate, int(paired.sum()), -bound, bound))
    if not rows:
        raise InputError("No group has two rows, so there is no autocorrelation.")
    return pd.DataFrame(rows, columns=["lag", "estimate", "n_pairs", "lower", "upper"])
