"""The covariance structures whose factor is linear in their parameters."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gam_core.lazy import cached_property
from gam_core.protocols.covariance import LOADING, SCALE, Covariance


class Linear(Covariance):
    """L is the sum of each parameter times its own one of the `bases`."""

    @property
    @abstractmethod
    def bases(self) -> np.ndarray:
        """(parameters, size, size)."""

    @property
    @abstractmethod
    def spans(self) -> np.ndarray:
        """Symmetric matrices, of which every `L L'` is a weighted sum."""

    def factor(self, values: np.ndarray) -> np.ndarray:
        return (values @ self.bases.reshape(len(values), -1)).reshape(self.size, self.size)

    def slopes(self, values: np.ndarray) -> np.ndarray:
        return self.bases


@dataclass(frozen=True)
class Unstructured(Linear):
    """`us`: any covariance. The parameters are the lower triangle of its Cholesky factor, a column at a
    time."""

    size: int

    @cached_property
    def _cells(self) -> tuple[np.ndarray, np.ndarray]:
        return np.triu_indices(self.size)[::-1]

    @cached_property
    def roles(self) -> tuple[str, ...]:
        return tuple(SCALE if i == j else LOADING for i, j in zip(*self._cells))

    @cached_property
    def bases(self) -> np.ndarray:
        rows, columns = (np.eye(self.size)[own] for own in self._cells)
        return rows[:, :, None] * columns[:, None]

    @property
    def spans(self) -> np.ndarray:
        return self.bases + self.bases.swapaxes(1, 2)

    def nearest(self, factor: np.ndarray) -> np.ndarray:
        return factor[self._cells]

    def vanishing(self, small: np.ndarray) -> np.ndarray:
        """A small entry of the diagonal, and the other small ones of its row and its column."""
        rows, columns = self._cells
        lost = small[rows == columns]
        return small & (lost[rows] | lost[columns])

    def mirrored(self, values: np.ndarray, zero: np.ndarray) -> np.ndarray:
        """A column whose diagonal entry is zero may change its sign."""
        rows, columns = self._cells
        return np.where(zero[rows == columns][columns] & (rows > columns), -values, values)


class Spectral(Linear):
    """The `bases` are orthogonal projections, and each parameter is the standard deviation within one."""

    @property
    def roles(self) -> tuple[str, ...]:
        return (SCALE,) * len(self.bases)

    @property
    def spans(self) -> np.ndarray:
        return self.bases

    def nearest(self, factor: np.ndarray) -> np.ndarray:
        return np.sqrt(np.square(self.bases @ factor).sum(axis=(1, 2)) / np.einsum("jaa->j", self.bases))


@dataclass(frozen=True)
class Identical(Spectral):
    """`homdiag`: independent effects with one variance."""

    size: int

    @cached_property
    def bases(self) -> np.ndarray:
        return np.eye(self.size)[None]


@dataclass(frozen=True)
class Diagonal(Spectral):
    """`diag`: independent effects, each with its own variance."""

    size: int

    @classmethod
    def create(cls, levels: Sequence[str], hom: bool = False) -> Covariance:  # type: ignore[override]
        return (Identical if hom else cls)(len(levels))

    @property
    def own_units(self) -> bool:
        return True

    @cached_property
    def bases(self) -> np.ndarray:
        return np.eye(self.size)[:, :, None] * np.eye(self.size)


@dataclass(frozen=True)
class Exchangeable(Spectral):
    """`homcs`: one variance, and one correlation. The effects' mean has one standard deviation, and their
    differences another."""

    size: int

    @cached_property
    def bases(self) -> np.ndarray:
        mean = np.full((self.size, self.size), 1 / self.size)
        return np.array([mean, np.eye(self.size) - mean])
