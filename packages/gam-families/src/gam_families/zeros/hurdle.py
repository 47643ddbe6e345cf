"""A count that is zero, or else Poisson truncated at zero.

`log_rate` is that of the Poisson, and `presence` is the complementary log-log of P(y > 0).
"""

import numpy as np

from gam_core import Array, namespace
from gam_families.base.stirling import log_gamma


def log_positive(x: Array) -> Array:
    """`log(1 - exp(-exp(x)))`, with derivatives that stay finite in both tails."""
    xp = namespace(x)
    rate = xp.exp(xp.minimum(x, 6.5))
    series = x - rate / 2 + rate**2 / 24 - rate**4 / 2880
    return xp.where(x < -5, series, xp.log(-xp.expm1(-xp.where(x < -5, 1.0, rate))))


def loss_slopes(y: np.ndarray, log_rate: np.ndarray, presence: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first three derivatives of minus `log_density`, in `log_rate` and then in `presence`."""
    in_rate = np.exp(log_rate) + _log_positive_slopes(log_rate)
    in_rate[0] -= y
    return np.where(y > 0, in_rate, 0.0), np.where(y > 0, -_log_positive_slopes(presence), np.exp(presence))


def _log_positive_slopes(x: np.ndarray) -> np.ndarray:
    rate = np.exp(np.clip(x, -700.0, 6.5))
    first = rate / np.expm1(rate)
    change = np.where(x < -5, -rate * (0.5 + rate * (1 / 12 - rate * rate / 720)), 1 - rate - first)
    return np.array([first, first * change, first * (change * (change - first) - rate)])


def truncated_log_density(y: Array, log_rate: Array) -> Array:
    return y * log_rate - namespace(log_rate).exp(log_rate) - log_gamma(y + 1) - log_positive(log_rate)


def log_density(y: Array, log_rate: Array, presence: Array) -> Array:
    xp = namespace(log_rate, presence)
    counted = log_positive(presence) + truncated_log_density(y, xp.where(y > 0, log_rate, 0.0))
    return xp.where(y > 0, counted, -xp.exp(xp.where(y > 0, 0.0, presence)))


def truncated_moments(log_rate: Array) -> tuple[Array, Array]:
    """The mean and variance of a positive count."""
    xp = namespace(log_rate)
    mean, rate = xp.exp(log_rate - log_positive(log_rate)), xp.exp(log_rate)
    return mean, mean * xp.where(rate < 1e-5, rate / 2, 1 - mean * xp.exp(-rate))


def mean_slopes(log_rate: np.ndarray, presence: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    centre, spread = truncated_moments(log_rate)
    return np.exp(log_positive(presence)) * spread, np.exp(presence - np.exp(presence)) * centre


def starting_values(y: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """The constant `log_rate` and `presence` of highest likelihood."""
    share = np.clip(np.average(y > 0, weights=weights), 1e-6, 1 - 1e-6)
    rate = centre = max(np.average(y, weights=weights) / share, 1.001)
    for _ in range(100):
        rate = -centre * np.expm1(-rate)
    return float(np.log(rate)), float(np.log(-np.log1p(-share)))
