"""Smooths seen as random effects: their standard deviations and their conditional modes."""

from itertools import product

import numpy as np
import pandas as pd

from gam_core import InputError
from jaxgam.checks import tail_area
from jaxgam.design.smooth_term import SmoothTerm
from jaxgam.fitted.fit import Fit
from jaxgam.inference.covariance import PRIOR_PRECISION

COLUMNS = ["group", "term", "std_dev", "variance", "lower", "upper"]


def _names(fit: Fit, term: SmoothTerm) -> tuple[str, str]:
    """The grouping factor and the effect, as lme4 would name them."""
    factors = [name for name in term.covariates if name in fit.variables.levels]
    if term.smooth.display != "random" or term.by or not factors:
        return term.label, term.label
    return ":".join(factors), ":".join(
        name for name in term.covariates if name not in factors
    ) or "(Intercept)"


def smooth_components(fit: Fit) -> dict[int, tuple[str, str, float]]:
    """For each smoothing parameter in use: the group, the term, and the standard deviation."""
    penalties, found = fit.design.penalties, dict[int, tuple[str, str, float]]()
    terms = {columns.start: term for term, columns in fit.smooths}
    for block in penalties.blocks:
        reported = [j for j in block.parameters if j < penalties.n_reported]
        if any(block.start == own.start and term.n_coef for term, own in fit.parametric):
            for j in reported:
                found[j] = (
                    penalties.names[j],
                    penalties.names[j],
                    float(np.sqrt(fit.estimate.scale / fit.estimate.sp[j])),
                )
        elif block.start in terms:
            term, first = terms[block.start], penalties.names[block.parameters[0]]
            group, effect = _names(fit, term)
            skipped = int(first[len(term.label) :] or 1) - 1 if first.startswith(term.label) else 0
            for j in reported:
                scale = term.penalty_scales[skipped + j - block.parameters[0]]
                name = penalties.names[j] if effect == term.label else effect
                found.setdefault(
                    j, (group, name, float(np.sqrt(fit.estimate.scale * scale / fit.estimate.sp[j])))
                )
    return found


def variance_components(fit: Fit, level: float) -> pd.DataFrame:
    """Intervals are on the log scale.

    They are NaN under GCV, and from 0 to infinity where the criterion is flat.
    """
    from scipy.special import ndtri

    z, free = -ndtri(tail_area(level)), np.flatnonzero(np.isnan(fit.design.penalties.fixed))
    size = len(free) + fit.family.n_theta + (not fit.scale_known)
    V = np.full((size, size), np.nan)
    if size and fit.settings.criterion.marginal:
        values, vectors = np.linalg.eigh(fit.curvature().hessian)
        V = (vectors / np.maximum(values, 1e-9 * PRIOR_PRECISION)) @ vectors.T
    parts = smooth_components(fit)
    if not fit.scale_known:
        parts[-1] = "Residual", "", float(np.sqrt(fit.estimate.scale))
    rows = []
    for j, (group, term, sd) in parts.items():
        slope = np.zeros(size)
        slope[: len(free)] = -0.5 * (free == j)
        slope[size - 1 :] += 0.5 * (not fit.scale_known)
        with np.errstate(over="ignore"):
            factor = np.exp(z * np.sqrt(slope @ V @ slope)) if slope.any() else np.nan
        rows.append((group, term, sd, sd * sd, sd / factor, sd * factor))
    return pd.DataFrame(rows, columns=COLUMNS)


def random_effects(fit: Fit) -> pd.DataFrame:
    tables, variances = [], None
    for term, columns in fit.smooths:
        if term.smooth.display == "random":
            variances = fit.scale * fit.spread.inverse().diagonal() if variances is None else variances
            factors = [fit.variables.levels[name] for name in term.covariates if name in fit.variables.levels]
            labels = [":".join(reversed(levels)) for levels in product(*reversed(factors))]
            group, effect = _names(fit, term)
            estimates = {
                "estimate": fit.estimate.coefficients[columns],
                "std_error": np.sqrt(variances[columns]),
            }
            tables.append(pd.DataFrame({"group": group, "term": effect, "level": labels, **estimates}))
    if not tables:
        raise InputError("The model has no random effects. They are terms such as s(g, bs='re').")
    return pd.concat(tables, ignore_index=True)
