"""First-order autoregressions, in discrete and in continuous time."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import sparse
from scipy.special import expit, logit

from gam_core import InputError
from gam_core.engine.correlated.whitening import Whitener
from jaxgam.correlation.base import Bound, Correlation, positions_in_group


class _Series(Bound):
    """Given the row before it in its group, a row is independent of all earlier ones."""

    names = ("Phi",)

    def __init__(self, groups: np.ndarray, positions: np.ndarray, continuous: bool) -> None:
        times = positions_in_group(groups) if not positions.shape[1] else positions[:, 0]
        order = np.lexsort((times, groups))
        follows = groups[order][1:] == groups[order][:-1]
        self._later, self._earlier = order[1:][follows], order[:-1][follows]
        self._gaps, self._n, self._continuous = (
            times[self._later] - times[self._earlier],
            len(groups),
            continuous,
        )
        if positions.shape[1] > 1 or not self._gaps.all():
            raise InputError(
                "An AR(1) structure needs one time covariate, with no value repeated in a group."
            )
        if not continuous and (self._gaps % 1).any():
            raise InputError("corAR1 needs times that are whole numbers. For others, use corCAR1.")
        self._unit = float(np.median(self._gaps)) if continuous else 1.0
        self.starts = (
            [[-1.0], [1.0]] if continuous else [[0.4], [2 * np.arctanh(0.5 ** (1 / np.median(self._gaps)))]]
        )

    def natural(self, x: np.ndarray) -> np.ndarray:
        return expit(x) ** (1 / self._unit) if self._continuous else np.tanh(x / 2)

    def working(self, natural: np.ndarray) -> np.ndarray:
        return logit(natural**self._unit) if self._continuous else 2 * np.arctanh(natural)

    def whitener(self, x: np.ndarray) -> Whitener:
        r = (expit(x[0]) if self._continuous else np.tanh(x[0] / 2)) ** (self._gaps / self._unit)
        scale = np.ones(self._n)
        scale[self._later] = (1 - r * r) ** -0.5
        values = np.column_stack([scale, np.zeros(self._n)])
        values[self._later, 1] = -r * scale[self._later]
        columns = np.arange(self._n, dtype=np.int32).repeat(2)
        columns[2 * self._later + 1] = self._earlier
        starts = np.arange(0, len(columns) + 1, 2, dtype=np.int32)
        inverse_root = sparse.csr_array((values.ravel(), columns, starts), (self._n,) * 2)
        return inverse_root.__matmul__, float(np.log1p(-r * r).sum())


@dataclass(frozen=True)
class corAR1(Correlation):
    """Errors whose correlation is `Phi` to the power of the gap between whole times, which default to the
    order of the rows.

    Parameters
    ----------
    value : float or array, optional
        Where the parameters start.
    form : str, default "~1"
        nlme's "~ positions | groups". Rows of different groups are independent.
    fixed : bool, default False
        Whether the parameters stay at `value`.

    Examples
    --------
    >>> errors = jaxgam.correlation.corAR1(form="~1|subject")
    >>> data = jaxgam.example_data()
    >>> jaxgam.gamm("y ~ s(x)", data, correlation=errors).correlation_.round(2)
    array([0.15])
    """

    continuous: ClassVar[bool] = False

    def bind(self, groups: np.ndarray, positions: np.ndarray) -> Bound:
        return _Series(groups, positions, self.continuous)


@dataclass(frozen=True)
class corCAR1(corAR1):
    """Errors whose correlation is a positive `Phi` to the power of the gap between any times.

    Parameters
    ----------
    value, form, fixed
        As in `corAR1`.

    Examples
    --------
    >>> errors = jaxgam.correlation.corCAR1(form="~z|subject")
    >>> data = jaxgam.example_data()
    >>> jaxgam.gamm("y ~ s(x)", data, correlation=errors).converged_
    True
    """

    continuous = True
