"""What a family and the engine hand each other, for n rows, K linear predictors and T extra parameters."""

from typing import NamedTuple

import numpy as np

from gam_core.arrays import Array, Index


class Observations(NamedTuple):
    """What a likelihood needs of each row, besides the model matrix.

    `y` is (n,) or (n, d), `weights` (n,) and `offset` (K, n). `extra` is the family's own, with a
    row per observation, such as binomial trials. A row of weight zero must contribute nothing.
    """

    y: Array
    weights: Array
    offset: Array
    extra: Array | None = None

    @classmethod
    def unobserved(cls, weights: Array, offset: Array, extra: Array) -> "Observations":
        """Rows whose responses are yet to be drawn."""
        return cls(np.full(len(weights), np.nan), weights, offset, extra)

    @property
    def own(self) -> Array:
        """`extra`, for a family that always has it."""
        assert self.extra is not None
        return self.extra

    def take(self, rows: Index) -> "Observations":
        """The rows that a slice, a mask or an index array selects."""
        extra = None if self.extra is None else self.extra[rows]
        return Observations(self.y[rows], self.weights[rows], self.offset[:, rows], extra)


class Derivatives(NamedTuple):
    """The loss of some rows, and its derivatives. The last three are None if there is no `theta`."""

    loss: float  # summed over rows
    gradient: Array  # (K, n)
    hessian: Array  # (K, K, n)
    theta_gradient: Array | None = None  # (T,), summed
    theta_hessian: Array | None = None  # (T, T), summed
    cross: Array | None = None  # (T, K, n)


class Start(NamedTuple):
    """Where a fit begins: a valid constant for each predictor, and any extra parameters."""

    eta: np.ndarray
    theta: np.ndarray = np.zeros(0)
