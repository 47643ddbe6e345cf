"""Tests that a whole smooth is zero."""

from typing import NamedTuple

import numpy as np

from gam_core.arrays import to_dense, to_plain
from jaxgam.fitted.extras import VarianceSlopes
from jaxgam.fitted.fit import Fit
from jaxgam.inference.significance.chi_square_sum import chi_square_tail, upper_tail
from jaxgam.inference.uncertainty.satterthwaite import joint_df

EPSILON = np.finfo(float).eps
MAX_EXACT = 1500
"""A term with more coefficients than this gets the two-moment test."""


class Test(NamedTuple):
    """`statistic` is on the chi-square scale."""

    statistic: float
    df: float
    p_value: float
    approximate: bool = False


def test_smooth(fit: Fit, columns: slice, slopes: VarianceSlopes | None = None) -> Test:
    """With `slopes`, a smooth that has unpenalized functions is tested on Satterthwaite's degrees of
    freedom."""
    size = columns.stop - columns.start
    if not 0 < fit.scale < np.inf:
        return Test(np.nan, fit.reference_df(columns), np.nan)
    blocks = [block for block in fit.design.penalties.blocks if block.start == columns.start]
    if size > MAX_EXACT or size * fit.design.n_coef > 3e7:
        return _two_moment_test(fit, columns)
    known = fit.design.known is not None and fit.design.known[columns].any()
    if blocks and blocks[0].rank == size and not known and fit.estimate.covariances is None:
        return _random_effect_test(fit, columns)
    return _fractional_rank_test(fit, columns, slopes)


def _residual_df(fit: Fit) -> float:
    return np.inf if fit.scale_known else fit.residual_df


def _whole(df: float) -> float:
    return max(float(np.round(df)), 1.0) if df < 1e8 else np.inf


def _root(matrix: np.ndarray) -> np.ndarray:
    """R with `R'R = matrix`, after scaling to a unit diagonal."""
    sizes = np.sqrt(np.abs(matrix.diagonal())) + 1e-150
    values, vectors = np.linalg.eigh(matrix / np.outer(sizes, sizes))
    return (vectors * np.sqrt(np.maximum(values, 0))).T * sizes


def _fractional_rank_test(fit: Fit, columns: slice, slopes: VarianceSlopes | None) -> Test:
    """Wood (2013, Biometrika 100, 221): a Wald statistic of the fitted values, at the reference rank."""
    R = _root(_own_block(fit, columns))
    values, vectors = np.linalg.eigh(R @ fit.covariance(columns) @ R.T)
    usable = np.flatnonzero(values > values[-1] * EPSILON**0.9)[::-1]
    if not len(usable):
        return Test(0.0, 0.0, np.nan)
    vectors = vectors[:, usable] * np.where(R[:, 0] @ vectors[:, usable] < 0, -1, 1)
    b = fit.estimate.coefficients[columns] - (0 if fit.design.known is None else fit.design.known[columns])
    z = (R @ b) @ vectors / np.sqrt(values[usable])
    rank = float(np.clip(fit.reference_df(columns), 1, len(z)))
    k, part = int(rank + 1e-9), rank % 1
    df = (
        _residual_df(fit)
        if slopes is None
        else min(joint_df(fit, slopes, vectors[:, :k].T @ R, columns), _residual_df(fit))
    )
    if min(part, 1 - part) < 1e-9:
        statistic = float(z[:k] @ z[:k])
        return Test(statistic, k, chi_square_tail(statistic, k, df))
    plain, cross = z[:k] @ z[:k] + part * z[k] ** 2, np.sqrt(2 * part * (1 - part)) * z[k - 1] * z[k]
    larger = (1 + part + np.sqrt(1 - part**2)) / 2
    weights = np.append(np.ones(k - 1), [larger, 1 + part - larger])
    p_value = np.mean([upper_tail(plain + sign * cross, weights, _whole(df)) for sign in (1, -1)])
    return Test(float(plain + cross), rank, float(p_value))


def _random_effect_test(fit: Fit, columns: slice) -> Test:
    """Wood (2013, Biometrika 100, 1005): `b'V^-1 b`, whose null distribution counts other random effects."""
    whiten, response = _whitened_response(fit, columns)
    pushed = fit.gram @ response
    under_null = response.T @ pushed
    random = [own for term, own in fit.smooths if term.smooth.display == "random" and own != columns]
    for own in (*random, *(own for own, _ in fit.design.random)):
        under_null += pushed[own].T @ _prior_covariance_times(fit, own, pushed[own])
    statistic = float(np.square(fit.estimate.coefficients[columns] @ whiten).sum() / fit.scale)
    weights = np.linalg.eigvalsh(under_null)
    weights = weights[weights > max(weights[-1] * EPSILON**0.8, min(fit.rounding, weights[-1] / 2))]
    return Test(statistic, len(weights), upper_tail(statistic, weights, _whole(_residual_df(fit))))


def _prior_covariance_times(fit: Fit, columns: slice, values: np.ndarray) -> np.ndarray:
    parts = [
        (w, penalty) for w, (penalty, own) in zip(fit.weights, fit.design.penalties.members) if own == columns
    ]
    if any(penalty.as_diagonal() is None for _, penalty in parts):
        return np.linalg.pinv(sum(w * penalty.toarray() for w, penalty in parts), 1e-12, True) @ values
    precision = sum((w * penalty.diagonal() for w, penalty in parts), np.zeros(len(values)))
    return values / np.where(precision > 0, precision, np.inf)[:, None]


def _whitened_response(fit: Fit, columns: slice) -> tuple[np.ndarray, np.ndarray]:
    """W with `W'[H^-1]_jj W = I` for the term's block, and the term's columns of `H^-1` times W."""
    p, size = fit.design.n_coef, columns.stop - columns.start
    if fit.estimate.root is not None:  # `H^-1` itself would lose what QR kept
        root = fit.posterior.draw(np.eye(p))
        left, singular, right = np.linalg.svd(root[columns], full_matrices=False)
        kept = singular > singular[0] * EPSILON**0.9
        return left[:, kept] / singular[kept], root @ right[kept].T
    response = fit.posterior.solve(np.eye(p, size, -columns.start))
    values, vectors = np.linalg.eigh(response[columns])
    kept = values > values[-1] * EPSILON**0.9
    whiten = vectors[:, kept] / np.sqrt(values[kept])
    return whiten, response @ whiten


def _two_moment_test(fit: Fit, columns: slice) -> Test:
    """The same statistic, with every other penalized term random and nothing dense.

    Its weights are then the eigenvalues of the term's block of F. A scaled chi-square matches their sum
    and their sum of squares (Satterthwaite 1946).
    """
    from scipy.sparse import block_diag, csc_array, csr_array
    from scipy.sparse.linalg import splu

    design, b = fit.design, fit.estimate.coefficients[columns]
    b = b / design.coefficient_jacobian(fit.estimate.coefficients)[columns]
    H, members = (
        csr_array(to_plain(fit.estimate.gram) if fit.estimate.newton is None else fit.estimate.newton),
        design.penalties.members,
    )
    for weight, (penalty, own) in zip(fit.weights, members):
        parts = (
            csr_array((own.start,) * 2),
            weight * penalty.tosparse(),
            csr_array((design.n_coef - own.stop,) * 2),
        )
        H = H + block_diag(parts, "csr")
    rest = np.setdiff1d(np.r_[: columns.start, columns.stop : design.n_coef], fit.estimate.aliased)
    pushed = H[:, columns] @ b
    statistic = b @ pushed[columns]
    if len(rest):
        factor = splu(csc_array(H[rest][:, rest]), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        statistic -= pushed[rest] @ factor.solve(pushed[rest])
    mean, square = max(fit.edf(columns), 1e-12), max(fit.edf_squared(columns), 1e-24)
    df = float(np.clip(mean**2 / square, 1, len(b)))
    p_value = chi_square_tail(statistic / fit.scale * df / mean, df, _residual_df(fit))
    return Test(float(statistic / fit.scale), len(b), p_value, True)


def _own_block(fit: Fit, columns: slice) -> np.ndarray:
    gram, size = fit.estimate.gram, columns.stop - columns.start
    if isinstance(gram, np.ndarray) or size > 100:
        return to_dense(to_plain(gram)[columns, columns])
    return (gram @ np.eye(fit.design.n_coef, size, -columns.start))[columns]
