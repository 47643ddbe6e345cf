"""The k-index (Wood 2017, section 5.9): residuals that resemble their neighbours mean too small a basis."""

import numpy as np
import pandas as pd

from gam_core import Factor
from gam_core.covariates import Frame, as_points, numeric
from jaxgam.checks import count
from jaxgam.design.smooth_term import SmoothTerm
from jaxgam.fitted.fit import Fit
from jaxgam.inference.diagnostics.residuals import residuals_at, some_rows

NEIGHBOURS = 3


def k_check(fit: Fit, subsample: int, n_permutations: int, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    block, eta = some_rows(fit, count("subsample", subsample, 10), rng)
    residuals = residuals_at(fit, block.obs, eta, "deviance", rng).reshape(block.n, -1)
    residuals = residuals / np.sqrt(np.mean(residuals**2) or np.nan)
    pairs = {term.covariates: _neighbours(term, block.frame) for term, _ in fit.smooths}

    def indexes(values: np.ndarray) -> list[float]:
        return [
            np.nan if p is None else np.mean((values[p[0]] - values[p[1]]) ** 2) / 2 for p in pairs.values()
        ]

    observed = np.array(indexes(residuals))
    lower = np.mean(
        [
            indexes(rng.permutation(residuals)) < observed
            for _ in range(count("n_permutations", n_permutations))
        ],
        axis=0,
    )
    found = dict(zip(pairs, zip(observed, np.where(np.isnan(observed), np.nan, lower))))
    rows = {
        term.label: (term.n_coef, fit.edf(columns), *found[term.covariates]) for term, columns in fit.smooths
    }
    return pd.DataFrame(list(rows.values()), list(rows), ["k", "edf", "k_index", "p_value"])


def _neighbours(term: SmoothTerm, frame: Frame) -> tuple[np.ndarray, np.ndarray] | None:
    """Pairs of rows that are close in the term's covariates; None for a factor or a matrix."""
    columns = [frame[name] for name in term.covariates]
    if any(isinstance(x, Factor) or x.ndim > 1 for x in columns):
        return None
    if len(columns) == 1:
        order = np.argsort(numeric(columns[0]), kind="stable")
        return order[:-1], order[1:]
    from scipy.spatial import KDTree

    points = as_points(columns)
    if not term.smooth.isotropic:
        points = points / (np.ptp(points, axis=0) + 1e-300)
    rows = np.arange(len(points))[:, None]
    nearest = KDTree(points).query(points, min(NEIGHBOURS + 1, len(points)))[1]
    nearest = np.where(nearest == rows, nearest[:, :1], nearest)[:, 1:]
    return np.broadcast_to(rows, nearest.shape).ravel(), nearest.ravel()
