"""P-values and intervals that hold their level over a whole family of tests."""

from collections.abc import Callable

import numpy as np

ADJUSTMENTS = ("tukey", "dunnett", "mvt", "holm", "bonferroni", "sidak", "scheffe", "fdr", "BH", "none")
DIRECTIONS = 20_000
LIMITS = np.linspace(0, 6, 241) ** 2
"""Where the tail of the largest |z| is tabulated."""


def adjusted(
    method: str, statistics: np.ndarray, df: np.ndarray, root: np.ndarray, alpha: float, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """The p-values, and the standard errors in half an interval. `root root'` is the covariance.

    As in emmeans, `holm` and `fdr` have Bonferroni's intervals.
    """
    from scipy.special import stdtr, stdtrit

    p_value, critical = 2 * stdtr(df, -np.abs(statistics)), -stdtrit(df, alpha / 2)
    for first in range(0, len(df) * (method != "none"), size):
        own = first + np.flatnonzero(np.isfinite(statistics[first : first + size]))
        if len(own) > 1:
            parts = np.abs(statistics[own]), p_value[own], df[own], root[own]
            p_value[own], critical[own] = _family(method, *parts, alpha)
    return np.minimum(p_value, 1), critical


def _family(
    method: str, t: np.ndarray, p: np.ndarray, df: np.ndarray, root: np.ndarray, alpha: float
) -> tuple[np.ndarray, np.ndarray]:
    from scipy.special import stdtrit

    m, order = len(p), np.argsort(p)
    bonferroni, back = -stdtrit(df, alpha / (2 * m)), np.argsort(order)
    if method == "bonferroni":
        return m * p, bonferroni
    if method == "holm":
        return np.maximum.accumulate(p[order] * np.arange(m, 0, -1))[back], bonferroni
    if method in ("fdr", "BH"):
        return np.minimum.accumulate((p[order] * m / np.arange(1, m + 1))[::-1])[::-1][back], bonferroni
    if method == "sidak":
        return -np.expm1(m * np.log1p(-p)), -stdtrit(df, -np.expm1(np.log1p(-alpha) / m) / 2)
    tail = _studentized(_range_tail(m) if method == "tukey" else _largest_tail(root, method == "scheffe"), df)
    low, high = np.zeros(m), bonferroni * np.sqrt(m)
    for _ in range(45):
        middle = (low + high) / 2
        low, high = np.where(tail(middle) > alpha, (middle, high), (low, middle))
    return np.maximum(tail(t), p), high


def _range_tail(n_pairs: int) -> np.ndarray:
    """Of the largest standardized difference among independent normals (Tukey 1953)."""
    from scipy.special import ndtr

    k = np.ceil((1 + np.sqrt(1 + 8 * n_pairs)) / 2)
    gap = np.sqrt(2) * LIMITS[:, None]
    z = gap / 2 + np.linspace(-9, 9, 181)
    beyond = -np.expm1((k - 1) * np.log1p(-ndtr(z - gap) / ndtr(z)))
    return (k * np.exp(-z * z / 2) * ndtr(z) ** (k - 1) * beyond).sum(axis=1) * 0.1 / np.sqrt(2 * np.pi)


def _largest_tail(root: np.ndarray, every_direction: bool) -> np.ndarray:
    """Of the largest |z| among correlated ones: exact in their length, and over seeded directions."""
    from scipy.special import chdtrc

    left, singular, _ = np.linalg.svd(root / np.linalg.norm(root, axis=1, keepdims=True), full_matrices=False)
    loadings = (left * singular)[:, singular > 1e-7 * singular[0]]
    rank = loadings.shape[1]
    if every_direction:
        return chdtrc(rank, LIMITS**2)
    directions = np.random.default_rng(0).standard_normal((rank, DIRECTIONS))
    largest = np.abs(loadings @ directions).max(axis=0) / np.linalg.norm(directions, axis=0)
    shares = np.sort(largest).reshape(2000, -1).mean(axis=1)
    return chdtrc(rank, (LIMITS[:, None] / shares) ** 2).mean(axis=1)


def _studentized(tail: np.ndarray, df: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """The same tail, averaged over the log of the estimated standard deviation."""
    from scipy.interpolate import CubicSpline

    spline, df = CubicSpline(LIMITS, np.log(np.maximum(tail, 1e-300))), np.minimum(df, 1e12)[:, None]
    logs = np.linspace(-40 / df - 12 / np.sqrt(df), 6 / np.sqrt(df), 500, axis=1)[:, :, 0]
    weights = np.exp(df * (logs - np.expm1(2 * logs) / 2))
    weights, sd = weights / weights.sum(axis=1, keepdims=True), np.exp(logs)
    return lambda t: (weights * np.exp(spline(np.minimum(t[:, None] * sd, LIMITS[-1])))).sum(axis=1)
