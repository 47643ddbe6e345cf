"""A long Markov series of effects, held by its tridiagonal precision and never by a dense factor.

The effects are `b = sd v`, and v has the precision `Q = R'R`. With r for each one's correlation with the one
before, which is zero where a level's series begins,

    (R v)_t = (v_t - r_t v_{t-1}) / sqrt(1 - r_t^2)

So the factor T has only the standard deviation, and Q takes the place of the identity in `H = T'GT + S`.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from gam_core.arrays import Sparse
from gam_core.covariances.correlated import Markov
from gam_core.lazy import cached_property
from gam_core.protocols.covariance import STEP, Covariance

LARGEST = 1 - 1e-11
"""No correlation is nearer to 1, as H would lose the data's share to rounding."""


@dataclass(frozen=True)
class Chain(Covariance):
    """To the engine, each effect of the `series` is a level with one effect."""

    series: Markov
    size: int = 1

    @property
    def roles(self) -> tuple[str, ...]:
        return self.series.roles

    def factor(self, values: np.ndarray) -> np.ndarray:
        return values[:1, None]

    def slopes(self, values: np.ndarray) -> np.ndarray:
        return np.eye(len(values), 1)[:, :, None]

    def mirrored(self, values: np.ndarray, zero: np.ndarray) -> np.ndarray:
        return self.series.mirrored(values, zero)

    def links(self, columns: slice, shapes: np.ndarray) -> "Links":
        def at(shapes: np.ndarray) -> np.ndarray:
            one = np.append(0.0, np.clip(self.series.neighbours(shapes), -LARGEST, LARGEST))
            return np.tile(one, (columns.stop - columns.start) // self.series.size)

        changes = [(at(shapes + h) - at(shapes - h)) / (2 * STEP) for h in STEP * np.eye(len(shapes))]
        return Links(columns, self.series.size, at(shapes), np.array(changes))

    def pairs(self, columns: slice) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients that follow another in their series, and those others."""
        later = np.arange(columns.start, columns.stop).reshape(-1, self.series.size)[:, 1:].ravel()
        return later, later - 1


@dataclass(frozen=True, eq=False)
class Links:
    """Q on some `columns`, in series of one `length`. `changes` has the derivative of `r` in each shape.

    A tridiagonal matrix is a pair of rows: its diagonal, and the entries before those.
    """

    columns: slice
    length: int
    r: np.ndarray
    changes: np.ndarray

    @cached_property
    def _gain(self) -> np.ndarray:
        return 1 / ((1 - self.r) * (1 + self.r))

    @cached_property
    def _bands(self) -> np.ndarray:
        """R, as LAPACK stores it."""
        root = np.sqrt(self._gain)
        return np.array([root, np.roll(-self.r * root, -1)], order="F")

    @cached_property
    def precision(self) -> np.ndarray:
        return np.array([self._gain + np.roll(self._gain - 1, -1), -self.r * self._gain])

    @cached_property
    def slopes(self) -> np.ndarray:
        """The derivative of `precision` in each shape."""
        own, off = 2 * self.r * self._gain**2 * self.changes, (1 + self.r**2) * self._gain**2 * self.changes
        return np.stack([own + np.roll(own, -1, axis=1), -off], axis=1)

    @property
    def log_det(self) -> float:
        return float(np.log(self._gain).sum())

    @property
    def log_det_slopes(self) -> np.ndarray:
        return self.changes @ (2 * self.r * self._gain)

    @cached_property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column of each entry of a tridiagonal matrix. A series' first has its diagonal
        twice."""
        rows = np.arange(self.columns.start, self.columns.stop)
        return np.array([rows, rows]), np.array([rows, rows - ((rows - rows[0]) % self.length > 0)])

    def whiten(self, v: np.ndarray, transpose: bool = False) -> np.ndarray:
        """`R v`, or `R'v`."""
        own, beside = self._bands
        return own * v + (beside * np.roll(v, -1) if transpose else np.roll(beside * v, 1))

    def colour(self, u: np.ndarray, transpose: bool = False) -> np.ndarray:
        """`R^-1 u`, or `R'^-1 u`, for a vector or a matrix of columns."""
        solved = lapack.dtbtrs(self._bands, u.reshape(len(u), -1), uplo="L", trans="T" if transpose else "N")
        return solved[0].reshape(u.shape)

    def correlate(self, values: np.ndarray) -> np.ndarray:
        """`Q^-1 values`."""
        return self.colour(self.colour(values, True))

    def tosparse(self) -> Sparse:
        diagonal, off = self.precision
        return sparse.diags_array([off[1:], diagonal, off[1:]], offsets=[-1, 0, 1], format="csr")


def times(tridiagonal: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Its product with a vector or a matrix of columns."""
    (diagonal, off), rows = tridiagonal, values.T
    return (diagonal * rows + off * np.roll(rows, 1, axis=-1) + np.roll(off * rows, -1, axis=-1)).T


def whitened(chains: Sequence[Links], v: np.ndarray, transpose: bool = False) -> np.ndarray:
    """All the coefficients, with R or R' applied to those of the chains."""
    u = v.copy() if chains else v
    for links in chains:
        u[links.columns] = links.whiten(v[links.columns], transpose)
    return u
