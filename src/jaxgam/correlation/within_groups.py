"""One correlation for all the rows of a group, or one for each pair of occasions."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import expit, logit

from gam_core import InputError
from gam_core.engine.correlated.whitening import Whitener
from jaxgam.correlation.base import Bound, ByGroup, Correlation, whole_times

MAX_OCCASIONS = 15


class _Exchangeable(Bound):
    """Whitening subtracts a share of each group's mean."""

    names = ("Rho",)

    def __init__(self, groups: np.ndarray) -> None:
        self._sizes = np.bincount(groups)
        self._members = sparse.csr_array((np.ones(len(groups)), (np.arange(len(groups)), groups)))
        self._least = -1 / (self._sizes.max() - 1)
        self.starts = [list(self.working(np.array([rho]))) for rho in (0.05, 0.5)]

    def natural(self, x: np.ndarray) -> np.ndarray:
        return self._least + (1 - self._least) * expit(x)

    def working(self, natural: np.ndarray) -> np.ndarray:
        return logit((natural - self._least) / (1 - self._least))

    def whitener(self, x: np.ndarray) -> Whitener:
        rho, sizes, J = self.natural(x)[0], self._sizes, self._members
        shares = sparse.diags_array((1 - np.sqrt((1 - rho) / (1 + (sizes - 1) * rho))) / sizes)
        log_det = ((sizes - 1) * np.log1p(-rho) + np.log1p((sizes - 1) * rho)).sum()
        return lambda M: (M - J @ (shares @ (J.T @ M))) / np.sqrt(1 - rho), float(log_det)


@dataclass(frozen=True)
class corCompSymm(Correlation):
    """Errors with the same correlation between all rows of a group.

    Parameters
    ----------
    value, form, fixed
        As in `corAR1`.

    Examples
    --------
    >>> errors = jaxgam.correlation.corCompSymm(form="~1|subject")
    >>> data = jaxgam.example_data()
    >>> jaxgam.gamm("y ~ s(x)", data, correlation=errors).correlation_.round(2)
    array([0.21])
    """

    def bind(self, groups: np.ndarray, positions: np.ndarray) -> Bound:
        return _Exchangeable(groups)


class _General(Bound):
    """x holds partial correlations, on Fisher's scale, which give the rows of the Cholesky factor."""

    def __init__(self, groups: np.ndarray, positions: np.ndarray) -> None:
        times, self._groups = whole_times("corSymm", groups, positions), ByGroup(groups, "")
        occasions, codes = np.unique(times, return_inverse=True)
        if len(occasions) > MAX_OCCASIONS:
            raise InputError(
                f"corSymm may have {MAX_OCCASIONS} occasions, and these have {len(occasions):,}. Use corARMA."
            )
        self._size, self._codes = len(occasions), [codes[rows] for rows in self._groups.rows]
        self._pairs = np.triu_indices(self._size, 1)[::-1]
        together = np.zeros((self._size,) * 2, dtype=bool)
        for own in self._codes:
            together[own[:, :, None], own[:, None, :]] = True
        if not together.all():
            a, b = occasions[np.argwhere(~together)[0]]
            raise InputError(
                f"No group has both occasion {a} and {b}, so corSymm cannot estimate their correlation."
            )
        self.names = tuple(f"r({j + 1},{i + 1})" for i, j in zip(*self._pairs))
        self.starts = [list(self.working(np.full(len(self.names), rho))) for rho in (0.0, 0.5)]

    def _matrix(self, x: np.ndarray) -> np.ndarray:
        partial = np.eye(self._size)
        partial[self._pairs] = np.tanh(x / 2)
        left = np.cumprod(np.sqrt(1 - partial[:, :-1] ** 2), axis=1)
        L = partial * np.column_stack([np.ones(self._size), left])
        return L @ L.T

    def natural(self, x: np.ndarray) -> np.ndarray:
        return self._matrix(x)[self._pairs]

    def working(self, natural: np.ndarray) -> np.ndarray:
        C = np.eye(self._size)
        C[self._pairs] = natural
        L = np.linalg.cholesky(C)
        left = np.sqrt(np.cumsum(L[:, ::-1] ** 2, axis=1)[:, ::-1])
        return 2 * np.arctanh(L[self._pairs] / left[self._pairs])

    def whitener(self, x: np.ndarray) -> Whitener:
        C = self._matrix(x)
        return self._groups.whitener([C[own[:, :, None], own[:, None, :]] for own in self._codes])


@dataclass(frozen=True)
class corSymm(Correlation):
    """Errors with their own correlation for each pair of occasions, which default to the order of the rows.

    Parameters
    ----------
    value, form, fixed
        As in `corAR1`.

    Examples
    --------
    >>> errors = jaxgam.correlation.corSymm(form="~1|subject")
    >>> data = jaxgam.example_data().groupby("subject").head(3)
    >>> jaxgam.gamm("y ~ s(x)", data, correlation=errors).correlation_.round(2)
    array([ 0.25,  0.38, -0.29])
    """

    def bind(self, groups: np.ndarray, positions: np.ndarray) -> Bound:
        return _General(groups, positions)
