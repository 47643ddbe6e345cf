"""The upper tail of a weighted sum of chi-squares, to a small relative error however far out.

With the cumulant function K, `P(Q > x)` is the integral of `exp(K(s) - s x) / (2 pi i s)` up any line that
passes between 0 and K's first singularity. The line here goes through the saddle point and leans right,
so that the integrand decays at once and the trapezoid rule converges geometrically.
"""

import numpy as np

LEAN = 0.3
STEP = 0.05
NODES = np.arange(0, 30, STEP)


def upper_tail(x: float, weights: np.ndarray, residual_df: float = np.inf) -> float:
    """`P(Q > x D)`, where Q sums weighted 1-df chi-squares and D is a chi-square over its `residual_df`."""
    if not x > 0 or not len(weights) or not weights.max() > 0:
        return float("nan") if np.isnan(x) else 1.0
    if np.isinf(x):
        return 0.0
    weights, x, df = weights / weights.max(), x / weights.max(), np.ones(len(weights))
    if np.isfinite(residual_df):
        weights, df, x = np.append(weights, -x / residual_df), np.append(df, residual_df), 0.0
    lower, upper = 0.0, 0.5
    for _ in range(45):
        centre = (lower + upper) / 2
        rates = weights / (1 - 2 * weights * centre)
        lower, upper = (lower, centre) if df @ rates > x + 1 / centre else (centre, upper)
    width = 1 / np.sqrt(2 * df @ rates**2 + 1 / centre**2)
    s = centre + width * (1j * np.sinh(NODES) + LEAN * (np.cosh(NODES) - 1))
    slope = width * (1j * np.cosh(NODES) + LEAN * np.sinh(NODES))
    with np.errstate(under="ignore"):
        values = (np.exp(-np.log(1 - 2 * np.outer(s, weights)) @ df / 2 - s * x) * slope / s).imag
    return float(np.clip((values.sum() - values[0] / 2) * STEP / np.pi, 0, 1))


def chi_square_tail(x: float, df: float, residual_df: float = np.inf) -> float:
    """The same for `df` equal weights of 1: a chi-square test, or an F test of `x / df`."""
    from scipy.special import chdtrc, fdtrc

    return float(chdtrc(df, x) if np.isinf(residual_df) else fdtrc(df, residual_df, x / df))
