"""Correlation structures for `gamm`, with nlme's names (Pinheiro and Bates 2000, section 5.3).

A structure bound to rows gives, for unbounded parameters x, a map that whitens the rows and the log
determinant of their correlation.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from numbers import Real
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.special import expit, gammaln, kve, logit

from gam_core import InputError
from gam_core.arrays import Matrix
from gam_core.engine.mixed.whitening import Whitener

MAX_GROUP = 5000


class Bound(ABC):
    """A structure on particular rows. `starts` are candidates for x."""

    names: tuple[str, ...]
    starts: list[list[float]]

    @abstractmethod
    def natural(self, x: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def working(self, natural: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def whitener(self, x: np.ndarray) -> Whitener: ...


@dataclass(frozen=True)
class Correlation(ABC):
    """`value` is where the parameters start, or stay if `fixed`. `form` is `~ positions | groups`."""

    value: ArrayLike | None = None
    form: str = "~1"
    fixed: bool = False

    @abstractmethod
    def bind(self, groups: np.ndarray, positions: np.ndarray) -> Bound:
        """`groups` are codes from 0, and `positions` has a column for each term of the form."""


class _Series(Bound):
    """Given the row before it in its group, a row is independent of all earlier ones."""

    names = ("Phi",)

    def __init__(self, groups: np.ndarray, positions: np.ndarray, continuous: bool) -> None:
        times = _times(groups) if not positions.shape[1] else positions[:, 0]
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


def _times(groups: np.ndarray) -> np.ndarray:
    """Each row's position within its group."""
    order, times = np.argsort(groups, kind="stable"), np.empty(len(groups))
    times[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return times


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


class _Spatial(Bound):
    """A dense Cholesky factor for each group. Groups of one size are factorized together."""

    def __init__(self, groups: np.ndarray, positions: np.ndarray, structure: "Spatial") -> None:
        self._shape, self._n, sizes = structure.shape, len(groups), np.bincount(groups)
        if sizes.max() > MAX_GROUP:
            raise InputError(
                f"A spatial group may have {MAX_GROUP:,} rows, and one has {sizes.max():,}. Use s(x, y, "
                "bs='gp')."
            )
        positions = positions if positions.shape[1] else _times(groups)[:, None]
        order = np.argsort(groups, kind="stable")
        self._rows = [order[sizes[groups[order]] == size].reshape(-1, size) for size in np.unique(sizes)]
        self._distances = [
            np.sqrt(sum((own[:, :, None] - own[:, None, :]) ** 2 for own in positions.T[:, rows]))
            for rows in self._rows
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
        from scipy.linalg import solve_triangular

        reach, *nugget = self.natural(x)
        factors = []
        for distances in self._distances:
            C = (1 - sum(nugget)) * self._shape(distances / reach)
            np.einsum("gii->gi", C)[:] = 1
            factors.append(np.linalg.cholesky(C))

        def whiten(M: Matrix) -> Matrix:
            if sparse.issparse(M):
                blocks = [sparse.coo_array(block) for L in factors for block in np.tril(np.linalg.inv(L))]
                order = np.concatenate([rows.ravel() for rows in self._rows])
                return (sparse.csr_array(sparse.block_diag(blocks)) @ M[order])[np.argsort(order)]
            out = np.empty(M.shape)
            for rows, L in zip(self._rows, factors):
                large = L.shape[1] > 50
                out[rows] = (
                    [solve_triangular(a, b, lower=True) for a, b in zip(L, M[rows])]
                    if large
                    else np.linalg.solve(L, M[rows])
                )
            return out

        return whiten, 2 * float(sum(np.log(np.einsum("gii->gi", L)).sum() for L in factors))


@dataclass(frozen=True)
class corAR1(Correlation):
    """`Phi^|s - t|` for whole times, which default to the order of the rows."""

    continuous: ClassVar[bool] = False

    def bind(self, groups: np.ndarray, positions: np.ndarray) -> Bound:
        return _Series(groups, positions, self.continuous)


@dataclass(frozen=True)
class corCAR1(corAR1):
    """`Phi^|s - t|` for any times, with a positive Phi."""

    continuous = True


@dataclass(frozen=True)
class corCompSymm(Correlation):
    """The same correlation between all rows of a group."""

    def bind(self, groups: np.ndarray, positions: np.ndarray) -> Bound:
        return _Exchangeable(groups)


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
    """`exp(-r)`."""

    def shape(self, r: np.ndarray) -> np.ndarray:
        return np.exp(-r)


@dataclass(frozen=True)
class corGaus(Spatial):
    """`exp(-r^2)`."""

    def shape(self, r: np.ndarray) -> np.ndarray:
        return np.exp(-r * r)


@dataclass(frozen=True)
class corSpher(Spatial):
    """`1 - 1.5 r + 0.5 r^3`, and 0 beyond the range."""

    def shape(self, r: np.ndarray) -> np.ndarray:
        return np.where(r < 1, 1 - r * (1.5 - 0.5 * r * r), 0.0)


@dataclass(frozen=True)
class corMatern(Spatial):
    """`2^(1 - nu) r^nu K_nu(r) / Gamma(nu)`, for a known smoothness `nu`. At 0.5 it is `corExp`."""

    nu: float = 1.5

    def shape(self, r: np.ndarray) -> np.ndarray:
        if not isinstance(self.nu, Real) or not 0 < self.nu <= 20:
            raise InputError(f"nu must be above 0 and at most 20, not {self.nu!r}.")
        r = np.maximum(r, 1e-12)
        return np.exp((1 - self.nu) * np.log(2) - gammaln(self.nu) + self.nu * np.log(r) - r) * kve(
            self.nu, r
        )


STRUCTURES = {
    cls.__name__: cls for cls in (corAR1, corCAR1, corCompSymm, corExp, corGaus, corSpher, corMatern)
}
