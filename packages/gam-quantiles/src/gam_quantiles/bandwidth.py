"""How far to round the loss's corner: the width of least asymptotic error (Fasiolo et al. 2021).

It needs the density of the standardized residuals at their quantile, and its slope. Those come from a fit of
the sinh-arcsinh distribution (Jones and Pewsey 2009, Biometrika 96), in which `sinh(delta asinh(z) -
epsilon)` is standard normal, for `z = (r - mu) / (sigma delta)`.
"""

import math

import numpy as np
from scipy.special import ndtri

from gam_core.engine.newton import differenced_hessian, newton_step
from gam_core.engine.step_halving import halve_step

BOUND = math.sqrt(2 * math.pi) / (2 * math.log(2))
"""A width of this many deviations moves the share of rows below the quantile by no more than 1."""

FROM_MODE = 0.05
"""At the mode the density has no slope, and the best width is infinite. So it is taken this far away."""

TAIL_RIDGE = 1e-3


def _log_density(r: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """With its slope in r, and in x = (mu, log sigma, epsilon, log delta)."""
    delta, spread = np.exp(x[3]), np.exp(x[1] + x[3])
    z = (r - x[0]) / spread
    angle, root = np.arcsinh(z), np.hypot(1, z)
    t = delta * angle - x[2]
    S, C = np.sinh(t), np.cosh(t)
    in_t = S / C - S * C
    in_z = in_t * delta / root - z / root**2
    slopes = np.array([-in_z / spread, -1 - z * in_z, -in_t, in_t * delta * angle - z * in_z])
    return np.log(C / root) - S * S / 2 - x[1] - math.log(2 * math.pi) / 2, in_z / spread, slopes


def _fit(r: np.ndarray, weights: np.ndarray) -> np.ndarray:
    def at(x: np.ndarray) -> tuple[float, np.ndarray]:
        values, _, slopes = _log_density(r, x)
        pull = TAIL_RIDGE * x * [0, 0, 0, 1]
        return float(pull @ x - weights @ values), 2 * pull - slopes @ weights

    def accept(step: np.ndarray, _: int) -> tuple[np.ndarray, tuple[float, np.ndarray]] | None:
        return (x + step, trial) if (trial := at(x + step))[0] <= value else None

    x = np.zeros(4)
    value, gradient = at(x)
    for _ in range(100):
        step = newton_step(gradient, differenced_hessian(lambda x: at(x)[1], x, gradient, 1e-6))
        if not -step @ gradient > 1e-12 * len(r):
            return x + step if -step @ gradient >= 0 else x
        if (moved := halve_step(step, accept)) is None:
            break
        x, (value, gradient) = moved
    return x


def _quantile(share: np.ndarray | float, x: np.ndarray) -> np.ndarray:
    return x[0] + np.exp(x[1] + x[3]) * np.sinh((np.arcsinh(ndtri(share)) + x[2]) / np.exp(x[3]))


def _share_below_mode(x: np.ndarray) -> float:
    low, high = 1e-4, 1 - 1e-4
    for _ in range(6):
        shares = np.linspace(low, high, 101)
        best = int(_log_density(_quantile(shares, x), x)[0].argmax())
        low, high = shares[max(best - 1, 0)], shares[min(best + 1, 100)]
    return float(low + high) / 2


def best_width(r: np.ndarray, weights: np.ndarray, share: float, edf: float, n_rows: int) -> float:
    """In units of the standardized residuals `r`, which may be a sample. `edf` are those of the mean."""
    with np.errstate(all="ignore"):
        x = _fit(r, weights / weights.mean())
        mode = _share_below_mode(x)
        if abs(share - mode) < FROM_MODE:
            share = min(max(mode + math.copysign(FROM_MODE, share - mode), 0.01), 0.99)
        log_density, slope, _ = _log_density(_quantile(np.array([share]), x), x)
        width = float((9 * edf / (n_rows * np.pi**4 * np.exp(log_density[0]) * slope[0] ** 2)) ** (1 / 3))
    return min(width, BOUND) if width > 0 else BOUND
