"""A surface that is piecewise polynomial in each of two covariates, as a sum of products of curves.

Such a surface has a finite rank. So with points X and Z that determine every piece, and the singular value
decomposition `f(X, Z) = U S V'`, it is exactly `f(x, Z) V  S^-1 U' f(X, z)`.
"""

from collections.abc import Sequence

import numpy as np

from gam_core import Piecewise, Smooth
from gam_core.arrays import to_dense
from jaxgam.scoring.curves import Columns

NEGLIGIBLE = 1e-13


def separated(
    smooth: Smooth, coefficients: np.ndarray, shapes: Sequence[Piecewise]
) -> tuple[Columns, Columns]:
    """`u` and `v`, such that the surface is the sum of `u(x) * v(z)` along each row."""

    def on_grid(x: np.ndarray, z: np.ndarray) -> np.ndarray:
        basis = smooth.basis([np.repeat(x, len(z)), np.tile(z, len(x))])
        return (to_dense(basis) @ coefficients).reshape(len(x), len(z))

    X, Z = map(_determining, shapes)
    U, S, Vt = np.linalg.svd(on_grid(X, Z), full_matrices=False)
    kept = NEGLIGIBLE * S[0] <= S
    return (
        lambda x: on_grid(x, Z) @ (Vt[kept].T / (S[kept] + (S[0] == 0))),
        lambda z: on_grid(X, z).T @ U[:, kept],
    )


def _determining(shape: Piecewise) -> np.ndarray:
    knots = np.unique(shape.knots)
    edges = np.concatenate([[2 * knots[0] - knots[-1]], knots, [2 * knots[-1] - knots[0]]])
    count = (shape.degree or 0) + 1
    return (edges[:-1, None] + np.diff(edges)[:, None] * (np.arange(count) + 0.5) / count).ravel()
