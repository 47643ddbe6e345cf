"""Satterthwaite's degrees of freedom (Giesbrecht and Burns 1985, Biometrics 41).

A variance v that depends on estimated parameters is taken to be a scaled chi-square with `2 v^2 / var(v)`
degrees of freedom, where `var(v)` comes from the delta method. The engine gives both parts: the derivatives
of the coefficients' covariance, and the Hessian of the criterion.
"""

from collections.abc import Sequence

import numpy as np

from gam_core import InputError, warn
from gam_core.arrays import Matrix, to_dense
from jaxgam.checks import choose
from jaxgam.fitted.extras import VarianceSlopes
from jaxgam.fitted.fit import Fit
from jaxgam.fitted.new_groups import NewEffects
from jaxgam.fitted.scenario import NewRows

RULES = ("satterthwaite", "kenward-roger", "normal")
FEW = 30
"""With fewer degrees of freedom than this, a z test at 5% rejects over 6% of true hypotheses."""


def denominator_df(fit: Fit) -> float:
    """That of a test which takes all variances but the scale as known. It is infinite for a z test."""
    return np.inf if fit.scale_known or fit.layout == "lme4" else fit.residual_df


def variance_slopes(fit: Fit, rule: str | None = None) -> VarianceSlopes | None:
    """What these degrees of freedom need, if they are asked for by `rule`, or are the model's default."""
    rule = rule and choose("df", rule, RULES)
    usual = fit.family.quadratic and bool(fit.design.random or fit.averaged) and fit.has_outer_hessian
    if rule != "satterthwaite" and not (usual and rule is None):
        return None
    if not (fit.has_groups or fit.averaged) or not fit.has_outer_hessian:
        raise InputError(
            "Satterthwaite's degrees of freedom are for a model with random effects, by REML or ML."
        )
    if fit.row_summaries.variance_slopes is None:
        stale = fit.row_summaries.outer_hessian is None or fit.row_summaries.outer_hessian.covariances is None
        if stale and (fit.training is None or fit.averaged or fit.outdated):
            missing = "This model was saved without Satterthwaite's degrees of freedom"
            if not usual:
                raise InputError(f"{missing}. Fit it again.")
            warn(f"{missing}, so its tests take the variances between groups as known. Fit it again.")
            return None
        fit.row_summaries.outer_hessian = None if stale else fit.row_summaries.outer_hessian
        return _from_curvature(fit)
    return fit.row_summaries.variance_slopes


def _from_curvature(fit: Fit) -> VarianceSlopes:
    outer_hessian, scale = fit.outer_hessian(), fit.estimate.scale
    moved = outer_hessian.in_coordinates(outer_hessian.root)
    assert moved.covariances is not None
    residual = scale * outer_hessian.root[-1] * (not fit.scale_known)
    groups = [
        scale * own + np.multiply.outer(residual, t.factor @ t.factor.T)
        for t, own in zip(fit.grouped_terms, moved.changes)
    ]
    return VarianceSlopes(
        moved.covariances * (fit.scale / scale), tuple(groups), residual, fit.common_columns
    )


def _df(variance: np.ndarray, moves: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.where(variance > 0, 2 * variance**2 / np.square(moves).sum(axis=0), np.inf)


def _quadratics(X: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    return np.array([np.einsum("ij,ij->i", X @ matrix, X) for matrix in matrices]).reshape(
        len(matrices), len(X)
    )


def contrast_df(
    fit: Fit, slopes: VarianceSlopes, rows: np.ndarray, used: np.ndarray, variance: np.ndarray
) -> np.ndarray:
    """For each row, a function of the coefficients that are `used`, with this variance.

    One that reads a group's own effect has the residual degrees of freedom.
    """
    known = np.isin(used, slopes.places)
    own = np.searchsorted(slopes.places, used[known])
    moves = _quadratics(rows[:, known], slopes.fixed[:, own[:, None], own])
    return np.where(rows[:, ~known].any(axis=1), _residual_df(fit), _df(variance, moves))


def _residual_df(fit: Fit) -> float:
    return np.inf if fit.scale_known else fit.residual_df


def joint_df(fit: Fit, slopes: VarianceSlopes, contrasts: np.ndarray, columns: slice) -> float:
    """The denominator's, for an F test of all the rows (Fai and Cornelius 1996, JSCS 54)."""
    variances, axes = np.linalg.eigh(contrasts @ fit.covariance(columns) @ contrasts.T)
    df = contrast_df(fit, slopes, axes.T @ contrasts, np.arange(columns.start, columns.stop), variances)
    if df.min() > 1e9 or np.ptp(df) < 1e-6 * df.min():
        return float(df.mean())
    if (df <= 2).any():
        return 2.0
    mean = (1 / (1 - 2 / df)).sum()
    return float(2 * mean / (mean - len(df)))


def row_df(
    fit: Fit,
    slopes: VarianceSlopes,
    rows: NewRows,
    X: Matrix,
    effects: Sequence[NewEffects],
    residuals: np.ndarray,
    variance: np.ndarray,
) -> np.ndarray:
    """For intervals. `residuals` is how often the residual variance counts."""
    moves = _quadratics(to_dense(X[:, slopes.places]), slopes.fixed) + np.outer(slopes.residual, residuals)
    for term, own in zip(fit.grouped_terms, slopes.groups):
        for part in (part for part in effects if part.term is term):
            moves += _quadratics(part.effects[rows.positions], own)
    others = np.ones(X.shape[1])
    others[slopes.places] = 0
    return np.where(abs(X) @ others > 0, _residual_df(fit), _df(variance, moves))


def few_groups_note(fit: Fit) -> list[str]:
    """For tests that take the variances between groups as known: the terms for which that matters.

    If a random term with e EDF gives the share s of an estimate's variance, that has about `e / s^2` degrees
    of freedom. So only terms with few levels need a look.
    """
    if fit.averaged is not None:
        counts = [len(term.cells) for term in fit.integrated if len(term.cells) < FEW]
        return (
            [_few_groups("An effect that is the same within a group", f"{min(counts)} groups", fit)]
            if counts
            else []
        )
    pairs = zip(fit.design.terms, fit.design.term_slices)
    few = [(term, own) for term, own in pairs if fit.groups_of(term) and term.n_coef <= 4 * FEW * term.tied]
    resting = dict[str, None]()
    for term, columns in fit.parametric if few else ():
        rows = np.zeros((fit.design.n_coef, term.n_coef))
        rows[columns] = term.to_user.T
        response = fit.posterior.solve(rows)
        variances = np.einsum("ij,ij->j", rows, response) + 1e-300
        pulled = fit.design.penalties.product(response, fit.weights) * response
        excess = sum(
            (pulled[own].sum(axis=0) / variances) ** 2 * t.tied / max(fit.edf(own), 1e-8) for t, own in few
        )
        resting |= {
            label: None for label, _, places in term.assign if (np.asarray(excess)[places] > 1 / FEW).any()
        }
    return [_few_groups(f"The test of {', '.join(resting)}", "few groups", fit)] if resting else []


def _few_groups(subject: str, groups: str, fit: Fit) -> str:
    way = "" if fit.settings.criterion.marginal else "method='REML' and "
    return (
        f"{subject} rests on {groups}, and takes their variance as known, so its p-value may be too small. "
        f"Use {way}df='satterthwaite'."
    )
