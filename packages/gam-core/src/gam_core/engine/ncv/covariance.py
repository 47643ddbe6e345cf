"""A covariance that allows for correlation within neighbourhoods (Wood 2024, section 5).

Each row's pull on the coefficients is taken at its residual from the fit without its neighbourhood. The
products of neighbours' pulls estimate the frequentist covariance. The smoothing bias that the Bayesian one
adds is then scaled up as much as the variance was.
"""

import numpy as np

from gam_core.engine.ncv.criterion import LeaveOutPoint
from gam_core.engine.ncv.neighbourhoods import Neighbourhoods


def jackknife(point: LeaveOutPoint, sets: Neighbourhoods) -> np.ndarray:
    """The spread of the fits without each neighbourhood (Busing, Meijer and van der Leeden 1999)."""
    n, p = len(point.Z) - 1, point.Z.shape[2]
    total = np.zeros((p, p))
    for batch in sets.batches(point.Z[0].size):
        delta, sizes = point.step(batch.dropped).delta, (batch.dropped < n).sum(axis=1)
        total += (delta.T * (n - sizes) / n) @ delta
    total *= n / sets.dropped.nnz
    return point.root @ total @ point.root.T


def within_neighbourhoods(
    point: LeaveOutPoint, sets: Neighbourhoods, scale: float
) -> tuple[np.ndarray, np.ndarray]:
    """The Bayesian and the frequentist covariance. Each row must be predicted once."""
    Z, n = point.Z, len(point.Z) - 1
    moves = np.zeros(point.r.shape)
    for batch in sets.batches(Z[0].size):
        moves[batch.predicted] = np.einsum(
            "gdkp,gp->gdk", Z[batch.predicted], point.step(batch.dropped).delta
        )
    unbiased = np.zeros((Z.shape[2],) * 2)
    for residuals in (point.r, point.r + np.einsum("nkl,nl->nk", point.W, moves)):
        pulls = np.einsum("nk,nkp->np", residuals, Z)[:n]
        unbiased += (sets.predicted @ pulls).T @ (sets.dropped @ pulls) / 2
    fitted = point.root.T @ point.expansion.gram @ point.root
    values, vectors = np.linalg.eigh((unbiased + unbiased.T) / 2 * n / (n - np.trace(fitted)))
    frequentist = (vectors * np.maximum(values, 0)) @ vectors.T
    growth = max(float((frequentist * fitted).sum() / (fitted * fitted).sum()), scale)
    bayesian = frequentist + growth * (np.eye(len(fitted)) - fitted)
    return point.root @ bayesian @ point.root.T, point.root @ frequentist @ point.root.T
