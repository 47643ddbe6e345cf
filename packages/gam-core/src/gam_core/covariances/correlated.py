"""The covariance structures that are standard deviations times a correlation matrix."""

import re
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gam_core.arrays import Array, namespace
from gam_core.covariances.linear import Exchangeable
from gam_core.errors import InputError
from gam_core.protocols.covariance import SCALE, SHAPE, STEP, Covariance

NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")


@dataclass(frozen=True)
class Correlated(Covariance):
    """A subclass gives the `correlation`. The effects share one standard deviation if they are `hom`."""

    size: int
    hom: bool = False

    @property
    def n_shapes(self) -> int:
        """The number of parameters of the correlation."""
        return 1

    @abstractmethod
    def correlation(self, shapes: Array) -> Array:
        """A positive definite matrix for any real `shapes`. The search begins where they are zero."""

    @property
    def roles(self) -> tuple[str, ...]:
        return (SCALE,) * self._n_scales + (SHAPE,) * self.n_shapes

    @property
    def own_units(self) -> bool:
        return not self.hom

    @property
    def _n_scales(self) -> int:
        return 1 if self.hom else self.size

    def factor(self, values: Array) -> Array:
        root = namespace(values).linalg.cholesky(self.correlation(values[self._n_scales :]))
        return values[: self._n_scales, None] * root

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """With `C = R R'`, `dR` is R times the lower half of `R^-1 dC R'^-1`."""
        scales, shapes = np.split(values, [self._n_scales])
        root = np.linalg.cholesky(self.correlation(shapes))
        inverse, lower_half = np.linalg.inv(root), np.tri(self.size) - np.eye(self.size) / 2
        changes = [
            self.correlation(shapes + h) - self.correlation(shapes - h) for h in STEP * np.eye(len(shapes))
        ]
        in_shapes = root @ (inverse @ np.array(changes) @ inverse.T * lower_half) / (2 * STEP)
        return np.concatenate([np.eye(len(scales))[:, :, None] * root, scales[:, None] * in_shapes])

    def mirrored(self, values: np.ndarray, zero: np.ndarray) -> np.ndarray:
        """Without any variance the correlation is arbitrary, and another may have a use for some.

        Near a perfect correlation the criterion is too flat to show whether a lesser one is better.
        """
        scales, shapes = np.split(values, [self._n_scales])
        other = np.where(np.abs(shapes) < 1, 1.5, -np.sign(shapes))
        lesser = np.where(np.abs(shapes) > 5, 2 * np.sign(shapes), shapes)
        return np.append(scales, other if zero[: self._n_scales].all() else lesser)


@dataclass(frozen=True)
class CompoundSymmetric(Correlated):
    """`cs`: every pair of effects has the same correlation."""

    @classmethod
    def create(cls, levels: Sequence[str], hom: bool = False) -> Covariance:  # type: ignore[override]
        return Exchangeable(len(levels)) if hom else cls(len(levels))

    def correlation(self, shapes: Array) -> Array:
        ratio = namespace(shapes).exp(2 * shapes[0])
        return np.eye(self.size) + (1 - np.eye(self.size)) * (ratio - 1) / (ratio + self.size - 1)


@dataclass(frozen=True)
class Toeplitz(Correlated):
    """`toep`: a correlation for each lag. The shapes give the partial autocorrelations, so any are valid."""

    counts_steps = True

    def caution(self, levels: Sequence[str]) -> str | None:
        return _unless_evenly_spaced(levels, "toep")

    @property
    def n_shapes(self) -> int:
        return self.size - 1

    def correlation(self, shapes: Array) -> Array:
        """By the recursion of Durbin (1960, Rev. Int. Stat. Inst. 28)."""
        xp = namespace(shapes)
        by_lag, weights, unexplained = xp.ones(1), xp.zeros(0), 1.0
        for partial in xp.tanh(shapes):
            by_lag = xp.append(by_lag, weights @ by_lag[:0:-1] + partial * unexplained)
            weights = xp.append(weights - partial * weights[::-1], partial)
            unexplained = unexplained * (1 - partial**2)
        return by_lag[np.abs(np.subtract.outer(*[np.arange(self.size)] * 2))]


@dataclass(frozen=True)
class HomogeneousToeplitz(Toeplitz):
    """glmmTMB's `homtoep`."""

    hom: bool = True


@dataclass(frozen=True)
class Markov(Correlated):
    """A series in which each effect depends on the earlier ones only through the one before.

    Its precision is tridiagonal, so a long series with one variance costs in proportion to its length.
    """

    hom: bool = True

    @abstractmethod
    def neighbours(self, shapes: Array) -> Array:
        """The correlation of each effect with the next: `size - 1` values between -1 and 1."""

    def correlation(self, shapes: Array) -> Array:
        xp, later = namespace(shapes), np.tri(self.size, k=-1, dtype=bool)
        steps = xp.append(1.0, self.neighbours(shapes))
        below = xp.cumprod(xp.where(later, steps[:, None], 1.0), axis=0)
        return xp.where(later, below, below.T)


@dataclass(frozen=True)
class Autoregressive(Markov):
    """`ar1`: effects that are k levels apart have the correlation `rho^k`."""

    counts_steps = True

    def caution(self, levels: Sequence[str]) -> str | None:
        return _unless_evenly_spaced(levels, "ar1")

    def neighbours(self, shapes: Array) -> Array:
        return namespace(shapes).tanh(shapes[0]) * np.ones(self.size - 1)


@dataclass(frozen=True)
class HeterogeneousAutoregressive(Autoregressive):
    """glmmTMB's `hetar1`."""

    hom: bool = False


@dataclass(frozen=True)
class OrnsteinUhlenbeck(Markov):
    """`ou`: effects at times a distance d apart have the correlation `exp(-rate d)`.

    `gaps` are the distances between neighbours, over their median.
    """

    gaps: tuple[float, ...] = ()

    @classmethod
    def create(cls, levels: Sequence[str], hom: bool = True) -> Covariance:  # type: ignore[override]
        times = [level.strip("()") for level in levels]
        gaps = np.diff([float(time) if NUMBER.fullmatch(time) else np.nan for time in times])
        if not (gaps > 0).all():
            raise InputError(
                "ou needs one factor whose levels are rising numbers, as in ou(0 + numFactor(time) | g)."
            )
        return cls(len(levels), hom, tuple((gaps / np.median(gaps)).tolist()))

    def neighbours(self, shapes: Array) -> Array:
        xp = namespace(shapes)
        return xp.exp(-xp.exp(-2 * shapes[0]) * np.array(self.gaps))


def _unless_evenly_spaced(levels: Sequence[str], name: str) -> str | None:
    """Where each level has just one number in it, such as `week3`, that is taken to be its time."""
    if "(Intercept)" in levels:
        return f"{name} takes the intercept for the first time of its series. Write {name}(0 + time | g)."
    numbers = [NUMBER.findall(level) for level in levels]
    if any(len(found) != 1 for found in numbers):
        return None
    gaps = np.diff([float(found[0]) for found in numbers])
    if not len(uneven := np.flatnonzero(np.abs(gaps - gaps[0]) > 0.01 * abs(gaps[0]))):
        return None
    shown = ", ".join(levels[uneven[0] - 1 : uneven[0] + 2])
    return (
        f"{name} takes its levels to be evenly spaced times, in their order, but they run {shown}. "
        "ou(0 + numFactor(time) | g) uses the times themselves."
    )
