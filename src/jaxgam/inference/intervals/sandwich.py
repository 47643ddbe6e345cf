"""Covariances that hold if the variance is wrong (MacKinnon and White 1985), or if rows cluster (Liang and
Zeger 1986)."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from gam_core import InputError, warn
from gam_core.protocols.family import HazardFamily
from jaxgam.annotations import PerRow
from jaxgam.checks import choose
from jaxgam.design.linear import linear_predictor
from jaxgam.fitted.fit import Fit
from jaxgam.fitted.inputs import input_labels, on_fitted_rows
from jaxgam.inference.diagnostics.residuals import leverage
from jaxgam.inference.prediction.survival import score_residuals

LEVERAGE_POWERS = {"HC0": 0.0, "HC1": 0.0, "HC2": 0.5, "HC3": 1.0}


def robust_covariance(fit: Fit, columns: np.ndarray, kind: str | None, cluster: PerRow) -> np.ndarray:
    """Of `columns' b`. A penalty's share of the Bayesian covariance is kept, as it stands for the bias."""
    if fit.design.random or fit.whitened:
        raise InputError(
            "Robust errors are not for a mixed model or correlated errors, which model the dependence."
        )
    warn_if_separated(fit, "Robust")
    usual = "HC1" if fit.linear and fit.family.quadratic else "HC0"
    kind = usual if kind is None else choose("vcov", kind, LEVERAGE_POWERS)
    if LEVERAGE_POWERS[kind] and (cluster is not None or not fit.family.independent_rows):
        raise InputError(f"{kind} is not defined for clusters, or for cox.ph. Use HC0 or HC1.")
    response, n = fit.posterior.solve(columns), fit.estimate.totals.n
    parts = _influences(fit, response, LEVERAGE_POWERS[kind])
    if cluster is None:
        V = sum(part.T @ part for part in parts) * (n / fit.residual_df if kind == "HC1" else 1)
    else:
        codes, first = cluster_codes(fit, cluster), 0
        sums = np.zeros((codes.max() + 1, columns.shape[1]))
        for part in parts:
            np.add.at(sums, codes[first : first + len(part)], part)
            first += len(part)
        # The sandwich package has this factor, and coxph does not.
        few = len(sums) / (len(sums) - 1) if fit.family.independent_rows else 1.0
        V = sums.T @ sums * few * ((n - 1) / fit.residual_df if kind == "HC1" else 1)
    penalized = [fit.design.penalties.product(column, fit.weights) for column in response.T]
    return V + fit.scale * np.array(penalized) @ response


def warn_if_separated(fit: Fit, kind: str) -> None:
    if fit.estimate.totals.at_boundary:
        warn(
            f"The fit shows separation. {kind} intervals of the affected coefficients are far too "
            "narrow; use the profile."
        )


def _influences(fit: Fit, response: np.ndarray, power: float) -> Iterator[np.ndarray]:
    """How each row moves the quantities."""
    if isinstance(fit.family, HazardFamily):
        yield score_residuals(fit)[0] @ response
        return
    for block, eta in fit.fitted_blocks():
        gradient = np.asarray(fit.family.derivatives(block.obs, eta, fit.estimate.theta).gradient)
        if power:
            spare = 1 - leverage(fit, block, eta)
            if (spare < 1e-9).any():
                raise InputError("A row has leverage 1, where HC2 and HC3 are not defined. Use HC1.")
            gradient = gradient / spare**power
        yield np.einsum("kn,knm->nm", gradient, linear_predictor(fit.design, block.frame, block.n, response))


def cluster_codes(fit: Fit, cluster: PerRow) -> np.ndarray:
    """For each row of the fit, from 0. A row of weight zero makes no cluster."""
    labels = (
        input_labels(fit, cluster) if isinstance(cluster, str) else on_fitted_rows(fit, cluster, "cluster")
    )
    used = fit.series_and_use()[1]
    codes = np.zeros(len(used), dtype=int)
    codes[used] = pd.factorize(labels[used])[0]
    if codes.min() < 0 or not codes.max():
        raise InputError("cluster needs a label in every row of the fit, and two or more clusters.")
    if codes.max() < 19:
        warn(f"With only {codes.max() + 1} clusters, clustered errors tend to be too small.")
    return codes
