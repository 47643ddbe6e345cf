"""The upper tail of a weighted sum of chi-squares, to a small relative error however far out.

With the cumulant function K, `P(Q > x)` is the integral of `exp(K(s) - s x) / (2 pi i s)` up any line that
passes between 0 and K's first singularity. A line on the other side of 0 gives `P(Q > x) - 1`, and is the
one to take below the mean. The line goes through the saddle point and leans to the side where the integrand
decays at once, so that the trapezoid rule converges geometrically.
"""

import math

import numpy as np

LEANS = (0.3, 0.0, -0.3)
STEP = 0.05
NODES = np.arange(0, 40, STEP)
_SINH, _COSH = np.sinh(NODES), np.cosh(NODES)
FIRST_NODES = 150
"""The integrand has mostly vanished by then."""
SETTLED = 1e-7
"""The relative change from doubling the step, within which a rule has converged."""


def upper_tail(x: float, weights: np.ndarray, residual_df: float = np.inf) -> float:
    """`P(Q > x D)`, where Q sums weighted 1-df chi-squares and D is a chi-square over its `residual_df`."""
    if np.isnan(x):
        return float("nan")
    if not len(weights) or not weights.max() > 0 or x < 1e-40 * weights.max():
        return 1.0
    if x > 1e100 * weights.max():
        return 0.0
    x, (weights, df) = x / weights.max(), np.unique(weights / weights.max(), return_counts=True)
    below, leans = x < df @ weights, LEANS[: 3 if np.isfinite(residual_df) else 1]
    if np.isfinite(residual_df):
        weights, df, x = np.append(weights, -x / residual_df), np.append(df, residual_df), 0.0
    centre, found = _saddle(x, weights, df, below), list[tuple[float, float]]()
    for lean in leans:
        found.append(_integral(x, weights, df, centre, lean))
        if found[-1][0] <= SETTLED * abs(found[-1][1]):
            break
    return float(np.clip(below + min(found)[1], 0, 1))


def _saddle(x: float, weights: np.ndarray, df: np.ndarray, below: bool) -> float:
    """The root of `K'(s) = x + 1/s` on one side of zero, roughly, by bisection in the log of its size."""
    limit = 0.5 if not below else (1 + df.sum()) / x if x else -0.5 / weights.min()
    sign, lower, upper = -1 if below else 1, math.log(min(limit, 1.0)) - 40, math.log(limit)
    edge, pairs = upper, list(zip(df.tolist(), weights.tolist())) if len(df) < 20 else None
    close = 0.05 / math.sqrt(df.sum())  # a small share of the integrand's width
    for _ in range(50):
        middle = (lower + upper) / 2
        s = sign * math.exp(middle)
        slope = (
            sum(d * w / (1 - 2 * w * s) for d, w in pairs)
            if pairs
            else df @ (weights / (1 - 2 * weights * s))
        )
        lower, upper = (lower, middle) if sign * (slope - x - 1 / s) > 0 else (middle, upper)
        if upper - lower < min(edge - upper, 1.0) * close:
            break
    return sign * math.exp(lower)


def _integral(
    x: float, weights: np.ndarray, df: np.ndarray, centre: float, lean: float, count: int = FIRST_NODES
) -> tuple[float, float]:
    """An estimate of its error, and its value."""
    width = 1 / np.sqrt(2 * df @ (weights / (1 - 2 * weights * centre)) ** 2 + 1 / centre**2)
    sinh, cosh = _SINH[:count], _COSH[:count]
    s, slope = centre + width * (1j * sinh + lean * (cosh - 1)), width * (1j * cosh + lean * sinh)
    with np.errstate(all="ignore"):
        # log(1 + z), in parts that stay accurate for a tiny z with very many degrees of freedom
        real, imaginary = np.outer(s.real, -2 * weights), np.outer(s.imag, -2 * weights)
        sizes = np.where(
            real > -0.5, np.log1p(real * (2 + real) + imaginary**2), np.log((1 + real) ** 2 + imaginary**2)
        )
        logs = sizes @ df / 2 + 1j * (np.arctan2(imaginary, 1 + real) @ df)
        terms = np.exp(-logs / 2 - s * x) * slope / s
        if count < len(NODES) and not abs(terms[-1]) <= 1e-18 * abs(terms[0]):
            return _integral(x, weights, df, centre, lean, len(NODES))
        values = terms.imag * STEP / np.pi
        fine, coarse = values.sum() - values[0] / 2, 2 * values[::2].sum() - values[0]
        error = abs(fine - coarse) + 1e-15 * np.abs(values).sum()
    return (float(error), float(fine)) if np.isfinite(error) else (np.inf, np.nan)


def chi_square_tail(x: float, df: float, residual_df: float = np.inf) -> float:
    """The same for `df` equal weights of 1: a chi-square test, or an F test of `x / df`."""
    from scipy.special import chdtrc, fdtrc

    return float(chdtrc(df, x) if np.isinf(residual_df) else fdtrc(df, residual_df, x / df))
