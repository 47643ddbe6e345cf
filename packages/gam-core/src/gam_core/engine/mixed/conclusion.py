"""The estimate where a mixed model's search ended, and how uncertain its parameters are."""

from dataclasses import replace

import numpy as np

from gam_core.arrays import to_plain
from gam_core.engine.driver import Driver
from gam_core.engine.estimate import Estimate
from gam_core.engine.mixed.correlated import CorrelatedCriterion
from gam_core.engine.mixed.criterion import MixedPoint
from gam_core.engine.mixed.factors import FLOOR
from gam_core.engine.mixed.search import Found


def on_boundary(found: Found) -> np.ndarray:
    """Which of x are covariance parameters that are zero: at the floor, or in a row or column that is."""
    own, factors = found.point.criterion.in_factors, found.point.criterion.factors
    zero = np.zeros(len(found.x), dtype=bool)
    zero[own] = np.abs(found.x[own]) < 30 * FLOOR
    stuck = {(t, i) for (t, i, j), flag in zip(factors.cells, zero[own]) if i == j and flag}
    zero[own] &= np.array([(t, i) in stuck or (t, j) in stuck for t, i, j in factors.cells], dtype=bool)
    return zero


def conclude(found: Found, aliased: tuple[int, ...]) -> tuple[Estimate, MixedPoint]:
    """The estimate in the spherical coefficients, with variances on the boundary set to exactly zero."""
    point, zero = found.point, on_boundary(found)[: len(found.point.x)]
    if zero.any():
        point = point.criterion.at(np.where(zero, 0.0, point.x))
    context, scale = point.context, point.scale
    totals = context.passes.totals(point.sweep.b, point.theta, context.family.has_scale)
    if context.family.has_scale and not context.family.quadratic:
        scale = (totals.pearson + point.c @ point.products.sum(axis=1)) / totals.n
    estimate = Estimate(
        coefficients=point.c,
        sp=context.sp(point.x),
        theta=point.theta,
        scale=float(scale),
        score=float(found.value - found.point.value + point.value),
        gram=to_plain(point.gram),
        aliased=aliased,
        totals=replace(totals, pearson=np.nan),
        converged=Driver(context.settings).converged(found.remaining),
        n_iter=max(found.n_iter, 1),
        gradient=float(found.remaining),
        strategy="newton",
        strategy_reason="mixed models take Newton steps on the average information",
        amplification=point.factor.amplification(point.gram.diagonal()),
    )
    return estimate, point


def uncertainty(criterion: CorrelatedCriterion, found: Found) -> np.ndarray:
    """The covariance of x and the log scale, by differences of the gradient. The boundary has none."""
    here, axes = criterion.at(found.x), np.eye(len(found.x))
    fixed = here.inner.criterion.in_factors.stop + np.arange(len(here.inner.criterion.outer))
    free = ~on_boundary(found)
    if len(fixed):  # nor has a fixed effect with no finite estimate
        sizes, axes[np.ix_(fixed, fixed)] = np.linalg.eigh(here.inner.hessian[np.ix_(fixed, fixed)])
        free[fixed] = sizes > 1e-7 * sizes[-1]
    axes, step = axes[:, free], 1e-4 if here.inner.context.family.quadratic and not criterion.size else 1e-3
    moves = [criterion.at(found.x + step * axis).gradient - here.gradient for axis in axes.T]
    hessian = np.reshape(moves, axes.T.shape) @ axes / step
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    in_scale = here.penalized_gradient / here.inner.penalized if np.isfinite(here.inner.df) else 0 * found.x
    slopes = np.vstack([axes, in_scale @ axes])
    V = slopes @ (vectors / np.maximum(values, 1e-10)) @ vectors.T @ slopes.T
    V[-1, -1] += 2 / here.inner.df
    return V
