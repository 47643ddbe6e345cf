"""Autoregressive moving averages: `e[t] = sum(Phi[i] e[t-i]) + a[t] + sum(Theta[j] a[t-j])`.

x holds the partial autocorrelations of each polynomial on Fisher's scale (Jones 1980, Technometrics 22), so
the process is stationary and invertible. A series with no gap is whitened in linear time: after the
autoregression is subtracted, its covariance is banded (Ansley 1979, Biometrika 66).
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from gam_core import InputError
from gam_core.engine.correlated.whitening import Whitener
from jaxgam.checks import count
from jaxgam.correlation.base import Bound, ByGroup, Correlation, also_sparse, positions_in_group, whole_times

MAX_ORDER = 30
MAX_SPAN = 1_000_000


def _from_partial(partial: np.ndarray) -> np.ndarray:
    """The recursion of Durbin and Levinson."""
    coefficients = np.zeros(0)
    for r in partial:
        coefficients = np.append(coefficients - r * coefficients[::-1], r)
    return coefficients


def _to_partial(coefficients: np.ndarray) -> np.ndarray:
    partial = np.zeros(len(coefficients))
    for k in reversed(range(len(partial))):
        partial[k], rest = coefficients[k], coefficients[:k]
        coefficients = (rest + partial[k] * rest[::-1]) / (1 - partial[k] ** 2)
    return partial


def _autocovariances(phi: np.ndarray, theta: np.ndarray, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """For innovations of variance 1, up to this lag. Also each lag's covariance of e with the moving
    average."""
    p, q, ma = len(phi), len(theta), np.append(1.0, theta)
    psi = ma.copy()
    for j in range(1, q + 1):
        psi[j] += phi[:j] @ psi[j - 1 :: -1][:p]
    shared = np.zeros(max(lags, p, q) + 1)
    shared[: q + 1] = [ma[h:] @ psi[: q + 1 - h] for h in range(q + 1)]
    system, gamma = np.eye(p + 1), shared.copy()
    for h in range(p + 1):
        np.subtract.at(system[h], np.abs(h - np.arange(1, p + 1)), phi)
    gamma[: p + 1] = np.linalg.solve(system, shared[: p + 1])
    for h in range(p + 1, len(gamma) if p else 0):
        gamma[h] += phi @ gamma[h - 1 : h - p - 1 : -1]
    return gamma, shared


class _Arma(Bound):
    def __init__(self, groups: np.ndarray, positions: np.ndarray, p: int, q: int) -> None:
        times, self._groups, self._p, self._q = whole_times("corARMA", groups, positions), groups, p, q
        self.names = (*(f"Phi{j + 1}" for j in range(p)), *(f"Theta{j + 1}" for j in range(q)))
        self.starts = [[0.0] * (p + q), [1.0 if p else -1.0] + [0.0] * (p + q - 1)]
        self._order = np.lexsort((times, groups))
        self._place, self._dense = positions_in_group(groups[self._order]).astype(int), None
        if (np.diff(times[self._order])[self._place[1:] > 0] > 1).any():
            self._dense = ByGroup(groups, "Only a series with gaps has that limit.")
            self._lags = [
                np.abs(times[rows][:, :, None] - times[rows][:, None, :]) for rows in self._dense.rows
            ]
            self._span = max(int(lags.max()) for lags in self._lags)
            if self._span > MAX_SPAN:
                raise InputError(
                    f"The times of corARMA span {self._span:,} steps. Count them in the series' own step."
                )

    def natural(self, x: np.ndarray) -> np.ndarray:
        partial = np.tanh(x / 2)
        return np.append(_from_partial(partial[: self._p]), -_from_partial(partial[self._p :]))

    def working(self, natural: np.ndarray) -> np.ndarray:
        return 2 * np.arctanh(np.append(_to_partial(natural[: self._p]), _to_partial(-natural[self._p :])))

    def whitener(self, x: np.ndarray) -> Whitener:
        phi, theta = np.split(self.natural(x), [self._p])
        if self._dense is not None:
            gamma = _autocovariances(phi, theta, self._span)[0]
            return self._dense.whitener([gamma[lags] / gamma[0] for lags in self._lags])
        L, failed = lapack.dpbtrf(self._band(phi, theta), lower=True)
        if failed:
            raise np.linalg.LinAlgError("the covariance of the series is singular")
        later = (self._place >= self._p)[:, None]

        def whiten(M: np.ndarray) -> np.ndarray:
            ordered, out = M[self._order], np.empty(M.shape)
            filtered = ordered.copy()
            for lag, coefficient in enumerate(phi, 1):
                filtered[lag:] -= coefficient * later[lag:] * ordered[:-lag]
            out[self._order] = lapack.dtbtrs(L, filtered, "L")[0]
            return out

        return also_sparse(whiten, self._groups), 2 * float(np.log(L[0]).sum())

    def _band(self, phi: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """Row h has the covariance of each filtered value with the one h later."""
        p, place, ma = self._p, self._place, np.append(1.0, theta)
        band = np.zeros((max(p - 1, self._q) + 1, len(place)))
        gamma, shared = _autocovariances(phi, theta, len(band))
        for h in range(min(len(band), len(place))):
            first, second = place[: len(place) - h], place[h:]
            moving = ma[h:] @ ma[: max(len(ma) - h, 0)]
            band[h, : len(first)] = np.where(second < p, gamma[h], np.where(first < p, shared[h], moving)) * (
                second >= h
            )
        return band / gamma[0]


@dataclass(frozen=True)
class corARMA(Correlation):
    """Errors that follow an autoregression with a moving average, at whole times that default to the order
    of the rows.

    Parameters
    ----------
    p, q : int, default 0
        The numbers of autoregressive and of moving-average terms.
    value, form, fixed
        As in `corAR1`.

    Examples
    --------
    >>> errors = jaxgam.correlation.corARMA(p=2, form="~1|subject")
    >>> data = jaxgam.example_data()
    >>> jaxgam.gamm("y ~ s(x)", data, correlation=errors).correlation_.round(2)
    array([0.13, 0.16])
    """

    p: int = 0
    q: int = 0

    def bind(self, groups: np.ndarray, positions: np.ndarray) -> Bound:
        if not 0 < count("p", self.p, 0) + count("q", self.q, 0) <= MAX_ORDER:
            raise InputError(f"corARMA needs p and q whose sum is from 1 to {MAX_ORDER}.")
        return _Arma(groups, positions, self.p, self.q)
