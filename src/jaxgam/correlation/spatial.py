"""Correlations that fall with distance."""

from abc import abstractmethod
from dataclasses import dataclass
from numbers import Real

import numpy as np
from scipy.special import expit, gammaln, kve, logit

from gam_core import InputError
from gam_core.engine.correlated.whitening import Whitener
from jaxgam.correlation.base import Bound, ByGroup, Correlation, positions_in_group


class _Spatial(Bound):
    def __init__(self, groups: np.ndarray, positions: np.ndarray, structure: "Spatial") -> None:
        self._shape, self._groups = structure.shape, ByGroup(groups, "Use s(x, y, bs='gp').")
        positions = positions if positions.shape[1] else positions_in_group(groups)[:, None]
        self._distances = [
            np.sqrt(sum((own[:, :, None] - own[:, None, :]) ** 2 for own in positions.T[:, rows]))
            for rows in self._groups.rows
        ]
        apart = np.concatenate([d[:, ~np.tri(d.shape[1], dtype=bool)].ravel() for d in self._distances])
        if not apart.any() or not (structure.nugget or apart.all()):
            raise InputError("Two rows of a group are at the same place. Merge them, or use nugget=TRUE.")
        self._unit = float(np.median(apart[apart > 0]))
        self.names = ("range", "nugget") if structure.nugget else ("range",)
        logs = np.linspace(np.log(apart[apart > 0].min() / self._unit), np.log(apart.max() / self._unit), 16)
        self.starts = [[log, -1.5][: len(self.names)] for log in np.maximum(logs, -12)]

    def natural(self, x: np.ndarray) -> np.ndarray:
        return np.append(self._unit * np.exp(x[0]), expit(x[1:]))

    def working(self, natural: np.ndarray) -> np.ndarray:
        return np.append(np.log(natural[0] / self._unit), logit(natural[1:]))

    def whitener(self, x: np.ndarray) -> Whitener:
        reach, *nugget = self.natural(x)
        correlations = [(1 - sum(nugget)) * self._shape(distances / reach) for distances in self._distances]
        for C in correlations:
            np.einsum("gii->gi", C)[:] = 1
        return self._groups.whitener(correlations)


@dataclass(frozen=True)
class Spatial(Correlation):
    """`(1 - nugget) shape(distance / range)`, for Euclidean distance."""

    nugget: bool = False

    @abstractmethod
    def shape(self, r: np.ndarray) -> np.ndarray: ...

    def bind(self, groups: np.ndarray, positions: np.ndarray) -> Bound:
        return _Spatial(groups, positions, self)


@dataclass(frozen=True)
class corExp(Spatial):
    """Errors whose correlation is `exp(-r)`, where r is their distance over a range.

    Parameters
    ----------
    nugget : bool, default False
        Whether a share of the variance is independent even at no distance.
    value, form, fixed
        As in `corAR1`.

    Examples
    --------
    >>> errors = jaxgam.correlation.corExp(form="~z|subject", nugget=True)
    >>> data = jaxgam.example_data()
    >>> jaxgam.gamm("y ~ s(x)", data, correlation=errors).converged_
    True
    """

    def shape(self, r: np.ndarray) -> np.ndarray:
        return np.exp(-r)


@dataclass(frozen=True)
class corGaus(Spatial):
    """Errors whose correlation is `exp(-r^2)`, where r is their distance over a range.

    Parameters
    ----------
    nugget : bool, default False
        As in `corExp`.
    value, form, fixed
        As in `corAR1`.

    Examples
    --------
    >>> errors = jaxgam.correlation.corGaus(form="~z|subject", nugget=True)
    >>> data = jaxgam.example_data()
    >>> jaxgam.gamm("y ~ s(x)", data, correlation=errors).converged_
    True
    """

    def shape(self, r: np.ndarray) -> np.ndarray:
        return np.exp(-r * r)


@dataclass(frozen=True)
class corSpher(Spatial):
    """Errors whose correlation is `1 - 1.5 r + 0.5 r^3`, where r is their distance over a range.

    It is zero beyond the range.

    Parameters
    ----------
    nugget : bool, default False
        As in `corExp`.
    value, form, fixed
        As in `corAR1`.

    Examples
    --------
    >>> errors = jaxgam.correlation.corSpher(form="~z|subject", nugget=True)
    >>> data = jaxgam.example_data()
    >>> jaxgam.gamm("y ~ s(x)", data, correlation=errors).converged_
    True
    """

    def shape(self, r: np.ndarray) -> np.ndarray:
        return np.where(r < 1, 1 - r * (1.5 - 0.5 * r * r), 0.0)


@dataclass(frozen=True)
class corMatern(Spatial):
    """Errors whose correlation is `2^(1 - nu) r^nu K_nu(r) / Gamma(nu)`, where r is their distance over a
    range.

    Parameters
    ----------
    nugget : bool, default False
        As in `corExp`.
    nu : float, default 1.5
        The known smoothness. At 0.5 this is `corExp`.
    value, form, fixed
        As in `corAR1`.

    Examples
    --------
    >>> errors = jaxgam.correlation.corMatern(form="~z|subject", nugget=True)
    >>> data = jaxgam.example_data()
    >>> jaxgam.gamm("y ~ s(x)", data, correlation=errors).converged_
    True
    """

    nu: float = 1.5

    def shape(self, r: np.ndarray) -> np.ndarray:
        if not isinstance(self.nu, Real) or not 0 < self.nu <= 20:
            raise InputError(f"nu must be above 0 and at most 20, not {self.nu!r}.")
        r = np.maximum(r, 1e-12)
        return np.exp((1 - self.nu) * np.log(2) - gammaln(self.nu) + self.nu * np.log(r) - r) * kve(
            self.nu, r
        )
