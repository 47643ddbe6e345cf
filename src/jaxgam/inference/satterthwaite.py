"""Satterthwaite's degrees of freedom for a linear mixed model (Giesbrecht and Burns 1985, Biometrics 41).

A variance v that depends on estimated parameters is taken to be a scaled chi-square with `2 v^2 / var(v)`
degrees of freedom, where `var(v)` comes from the delta method.
"""

from collections.abc import Sequence

import numpy as np

from gam_core.arrays import Matrix, to_dense
from gam_core.engine.mixed.conclusion import on_boundary
from gam_core.engine.mixed.search import Found
from jaxgam.design.random_term import grouped
from jaxgam.fitted.extras import VarianceSlopes
from jaxgam.fitted.fit import Fit
from jaxgam.fitted.new_groups import NewEffects
from jaxgam.fitted.scenario import NewRows

STEP = 1e-4


def variance_slopes(found: Found, V: np.ndarray, n_fixed: int) -> VarianceSlopes:
    """`V` is the covariance of x and the log scale."""
    point = found.point

    def covariances(x: np.ndarray) -> list[np.ndarray]:
        there = point.criterion.at(x)
        fixed = there.factor.inverse_block(slice(0, n_fixed), len(there.c))
        return [fixed, *(L @ L.T for L in there.triangles), np.ones(())]

    def slopes(j: int) -> list[np.ndarray]:
        step = STEP * np.eye(len(found.x))[j]
        return [
            (a - b) / (2 * STEP) for a, b in zip(covariances(found.x + step), covariances(found.x - step))
        ]

    free = np.flatnonzero(~on_boundary(found))
    values, vectors = np.linalg.eigh(V[np.ix_([*free, -1], [*free, -1])])
    root = point.scale * vectors * np.sqrt(np.maximum(values, 0))
    by_parameter = zip(*map(slopes, free.tolist()), covariances(found.x))
    fixed, *groups, residual = (np.tensordot(root.T, np.array(parts), 1) for parts in by_parameter)
    return VarianceSlopes(fixed, tuple(groups), residual)


def _df(variance: np.ndarray, moves: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.where(variance > 0, 2 * variance**2 / np.square(moves).sum(axis=0), np.inf)


def _quadratics(X: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    return np.array([np.einsum("ij,ij->i", X @ matrix, X) for matrix in matrices])


def contrast_df(fit: Fit, slopes: VarianceSlopes, contrasts: np.ndarray) -> np.ndarray:
    """For each row, a function of the internal fixed effects."""
    variance = _quadratics(contrasts, fit.covariance(fit.parametric[0][1])[None])[0]
    return _df(variance, _quadratics(contrasts, slopes.fixed))


def joint_df(fit: Fit, slopes: VarianceSlopes, contrasts: np.ndarray) -> float:
    """The denominator's, for an F test of all the rows (Fai and Cornelius 1996, JSCS 54)."""
    axes = np.linalg.eigh(contrasts @ fit.covariance(fit.parametric[0][1]) @ contrasts.T)[1]
    df = contrast_df(fit, slopes, axes.T @ contrasts)
    if np.ptp(df) < 1e-6 * df.min():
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
    """For intervals. A row that uses a fitted group's own effect has the residual degrees of freedom."""
    p = slopes.fixed.shape[1]
    moves = _quadratics(to_dense(X[:, :p]), slopes.fixed) + np.outer(slopes.residual, residuals)
    for (term, _), own in zip(grouped(fit.design), slopes.groups):
        for part in (part for part in effects if part.term is term):
            moves += _quadratics(part.effects[rows.positions], own)
    return np.where(abs(X[:, p:]).sum(axis=1) > 0, fit.residual_df, _df(variance, moves))
