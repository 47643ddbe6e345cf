"""A finished estimate with its covariance factors moved into the columns of its random terms.

It is then a model with ordinary penalties in the spherical coefficients, even where a variance is zero, so
nothing after the engine needs to know of T.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import issparse

from gam_core.block_diagonal import BlockDiagonal
from gam_core.engine.estimate import Estimate, OuterHessian
from gam_core.problem import Design


def spherical(design: Design, estimate: Estimate) -> tuple[Design, Estimate]:
    if not design.random:
        return design, estimate
    T, sp = design.factor(estimate.factors), estimate.sp.copy()
    sp[design.random_parameters] = 1.0
    root, covariances = estimate.root, estimate.covariances
    return design.with_covariances(estimate.factors), replace(
        estimate,
        coefficients=T.inverse @ estimate.coefficients,
        sp=sp,
        gram=_congruence(T, estimate.gram),
        root=root and ((T.T @ root[0].T).T, (T.T @ root[1].T).T),
        covariances=covariances
        and (_congruence(T.inverse.T, covariances[0]), _congruence(T.inverse.T, covariances[1])),
        newton=None if estimate.newton is None else _congruence(T, estimate.newton),
    )


def spherical_outer_hessian(T: BlockDiagonal, outer_hessian: OuterHessian) -> OuterHessian:
    """Each covariance parameter is also put in a unit in which it changes its term as a log smoothing
    parameter does."""
    sizes = np.zeros(len(outer_hessian.hessian))
    for (_, inverse), changes in zip(T.inverse.runs, outer_hessian.changes):
        sizes += np.abs(np.linalg.eigvalsh(inverse @ changes @ inverse.T)).max(axis=1)
    moved = replace(outer_hessian, slopes=T.inverse @ outer_hessian.slopes)
    return moved.in_coordinates(np.diag(1 / np.where(sizes > 1e-6, sizes, 1.0)))


def _congruence(T: BlockDiagonal, matrix: Any) -> Any:
    return (T.T.tocsr() @ matrix @ T.tocsr()).tocsr() if issparse(matrix) else T.congruence(matrix)
