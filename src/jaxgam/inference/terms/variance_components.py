"""The standard deviations of a model's random parts: its smooths, its terms such as `(x | g)`, and its
errors."""

from collections.abc import Sequence
from dataclasses import asdict

import numpy as np
import pandas as pd

from gam_core.engine.estimate import OuterHessian
from jaxgam.checks import tail_area
from jaxgam.design.smooth_term import SmoothTerm
from jaxgam.fitted.extras import Component
from jaxgam.fitted.fit import Fit

COLUMNS = ["group", "term", "std_dev", "variance", "lower", "upper"]


def names_of(fit: Fit, term: SmoothTerm) -> tuple[str, str]:
    """The grouping factor and the effect, as lme4 would name them."""
    factors = [name for name in term.covariates if name in fit.variables.levels]
    if term.smooth.display != "random" or term.by or not factors:
        return term.label, term.label
    return ":".join(factors), ":".join(
        name for name in term.covariates if name not in factors
    ) or "(Intercept)"


def _of_smooths(fit: Fit) -> dict[int, Component]:
    """For each smoothing parameter in use."""
    penalties, found = fit.design.penalties, dict[int, Component]()
    terms, variances = {columns.start: term for term, columns in fit.smooths}, fit.estimate.scale
    for block in penalties.blocks:
        reported = [j for j in block.parameters if j < penalties.n_reported]
        if any(block.start == own.start and term.n_coef for term, own in fit.parametric):
            for j in reported:
                sd = float(np.sqrt(variances / fit.estimate.sp[j]))
                found[j] = Component(penalties.names[j], penalties.names[j], sd)
        elif block.start in terms:
            term, first = terms[block.start], penalties.names[block.parameters[0]]
            group, effect = names_of(fit, term)
            skipped = int(first[len(term.label) :] or 1) - 1 if first.startswith(term.label) else 0
            for j in reported:
                scale = term.penalty_scales[skipped + j - block.parameters[0]]
                name = penalties.names[j] if effect == term.label else effect
                found.setdefault(
                    j, Component(group, name, float(np.sqrt(variances * scale / fit.estimate.sp[j])))
                )
    return found


def of_groups(fit: Fit) -> list[Component]:
    """Those of the terms such as `(x | g)`, and then that of the errors, if it is estimated.

    A series with one variance has one row: its first effect, and that one's correlation with the second.
    """
    rows = []
    for term in fit.grouped_terms:
        V = fit.estimate.scale * term.to_user @ term.to_user.T
        sd, names = np.sqrt(V.diagonal()), term.effects.kept_names
        if (neighbours := term.neighbours) is not None:
            between = {term.effect_names[1]: float(neighbours[0]) if sd[0] else np.nan}
            rows.append(Component(":".join(term.group), term.effect_names[0], float(sd[0]), between))
            continue
        with np.errstate(all="ignore"):
            R, correlated = np.clip(V / np.outer(sd, sd), -1, 1), term.correlated
        for j, name in enumerate(names):
            own = {other: float(R[j, k]) for k, other in enumerate(names[:j]) if correlated}
            rows.append(Component(":".join(term.group), name, float(sd[j]), own))
    unit = 1.0 if fit.variances is None else fit.variances.unit
    return rows + [Component("Residual", "", float(np.sqrt(fit.estimate.scale)) / unit)] * (
        not fit.scale_known
    )


def components(fit: Fit) -> list[Component]:
    if fit.averaged is not None and fit.averaged.components:
        return list(fit.averaged.components)
    return [*_of_smooths(fit).values(), *of_groups(fit)]


def as_frame(rows: Sequence[Component]) -> pd.DataFrame:
    return pd.DataFrame(map(asdict, rows), columns=["group", "term", "std_dev", "correlations"])


def _log_sd_errors(fit: Fit, outer_hessian: OuterHessian) -> np.ndarray:
    """By the delta method, the standard errors of the logs of `components`."""
    axes, free = np.eye(len(outer_hessian.hessian)), np.flatnonzero(np.isnan(fit.design.penalties.fixed))
    slopes = [-axes[: len(free)].T @ (free == j) for j in _of_smooths(fit)]
    for term, changes in zip(fit.grouped_terms, outer_hessian.changes):
        rows = term.effects.to_user[: None if term.neighbours is None else 1]
        with np.errstate(all="ignore"):
            variances = np.square(rows @ term.factor).sum(axis=1)
            slopes += list(np.einsum("ea,jab,eb->ej", rows, changes, rows) / variances[:, None])
    in_scale = axes[-1] * (not fit.scale_known)
    slopes = [own + in_scale for own in slopes] + [in_scale] * (not fit.scale_known)
    return np.linalg.norm(np.reshape(slopes, (-1, len(axes))) @ outer_hessian.root, axis=1) / 2


def variance_components(fit: Fit, level: float) -> pd.DataFrame:
    """Intervals are on the log scale. They are NaN under GCV, and from 0 to infinity where the criterion is
    flat.

    A model with terms such as `(x | g)` has further columns. `correlation` is with the term's first effect,
    and `correlations` has all. `icc` is for random intercepts.
    """
    from scipy.special import ndtri

    table = as_frame(components(fit))
    sd, errors = table["std_dev"].to_numpy(float), fit.row_summaries.log_sd_errors
    if errors is None:
        errors = (
            _log_sd_errors(fit, fit.outer_hessian()) if fit.has_outer_hessian else np.full(len(sd), np.nan)
        )
    errors = np.asarray(errors, dtype=float)[: len(sd)]
    with np.errstate(all="ignore"):
        factor = np.where((sd > 0) & (errors > 0), np.exp(-ndtri(tail_area(level)) * errors), np.nan)
        table = table.assign(variance=sd**2, lower=sd / factor, upper=sd * factor)
    if not (fit.design.random or fit.averaged):
        return table[COLUMNS]
    table["correlation"] = [next(iter(own.values()), np.nan) for own in table["correlations"]]
    intercepts = table["variance"].where(table["term"] == "(Intercept)")
    latent = fit.family.latent_variance or np.nan
    residual = np.nan if fit.variances else fit.estimate.scale if fit.family.quadratic else latent
    table["icc"] = intercepts / (intercepts.sum() + residual)
    return table[[*COLUMNS, "correlation", "correlations", "icc"]]
