"""The contract of a covariance structure."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from gam_core.covariances import Markov
from gam_core.protocols.covariance import LOADING, SCALE, SHAPE, Covariance
from gam_core.testing.expect import difference, expect, expect_close


def check_covariance(kind: type[Covariance], levels: Sequence[str] = "1245", **arguments: Any) -> None:
    """On effects with these `levels`, and with the `arguments` of its call in a formula."""
    covariance, rng = kind.create(tuple(levels), **arguments), np.random.default_rng(0)
    roles, size = np.array(covariance.roles), len(levels)
    expect(covariance.size == size, "its size is the number of effects")
    expect(set(roles) <= {SCALE, LOADING, SHAPE}, f"each role is {SCALE}, {LOADING} or {SHAPE}")
    expect(SCALE in roles, "it has a scale")
    expect(covariance == kind.create(tuple(levels), **arguments), "the same call gives an equal structure")
    start = np.asarray(covariance.start(2.0), dtype=float)
    expect(start.shape == roles.shape and (start[roles == SCALE] > 0).all(), "it starts at positive scales")
    others = [
        np.where(roles == SCALE, rng.uniform(0.5, 2, len(roles)), rng.normal(0, 1, len(roles)))
        for _ in range(5)
    ]
    for values in (start, *others):
        try:
            L = np.asarray(covariance.factor(values))
        except np.linalg.LinAlgError:
            L = np.zeros((size, size))
        expect(L.shape == (size, size), "its factor has a row and a column for each effect")
        expect(
            np.isfinite(L).all() and np.linalg.matrix_rank(L) == size,
            "positive scales give an invertible factor",
        )
        doubled = covariance.factor(np.where(roles == SHAPE, values, 2 * values))
        expect_close(doubled, 2 * L, "doubling its scales and loadings doubles its factor")
        slopes = [difference(partial(_moved, covariance, values, axis)) for axis in np.eye(len(values))]
        expect_close(covariance.slopes(values), slopes, "slopes are the derivatives of factor", 1e-6)
        if (nearest := covariance.nearest(np.linalg.cholesky(L @ L.T))) is not None:
            again = covariance.factor(nearest)
            expect_close(again @ again.T, L @ L.T, "nearest recovers a covariance of its own kind")
        if isinstance(covariance, Markov):
            shapes = values[roles == SHAPE]
            expect_close(
                np.diagonal(covariance.correlation(shapes), 1),
                covariance.neighbours(shapes),
                "neighbours gives the correlations beside the diagonal",
            )


def _moved(covariance: Covariance, values: np.ndarray, direction: np.ndarray, step: float) -> np.ndarray:
    return covariance.factor(values + step * direction)
