"""Cubic splines as tables of polynomial pieces, the quickest form to evaluate."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from gam_core import SmoothSpec, saveable
from gam_core.lazy import cached_property
from gam_core.threads import in_long_job

CELLS_PER_KNOT = 16


@saveable
@dataclass(frozen=True, eq=False)
class NaturalSplines:
    """Several cubic splines on shared `knots`, given by their values and second derivatives there.

    They continue as straight lines beyond the knots. Second derivatives are on the knots' range as unit.
    """

    knots: np.ndarray
    values: np.ndarray
    curvatures: np.ndarray

    @cached_property
    def _pieces(self) -> tuple[np.ndarray, np.ndarray]:
        """The origin of each piece, the two lines included, and (piece, power, function) coefficients."""
        span = self.knots[-1] - self.knots[0]
        h, f, c = (self.knots[1:, None] - self.knots[:-1, None]) / span, self.values, self.curvatures
        table = np.zeros((len(f) + 1, 4, f.shape[1]))
        table[1:, 0], table[0, 0] = f, f[0]
        slopes = (f[1:] - f[:-1]) / h
        table[1:-1, 1] = slopes - h / 6 * (2 * c[:-1] + c[1:])
        table[0, 1], table[-1, 1] = table[1, 1], slopes[-1] + h[-1] / 6 * (c[-2] + 2 * c[-1])
        table[1:-1, 2], table[1:-1, 3] = c[:-1] / 2, (c[1:] - c[:-1]) / (6 * h)
        return np.append(self.knots[0], self.knots), table

    def scaled(self, factors: np.ndarray) -> "NaturalSplines":
        return NaturalSplines(self.knots, self.values * factors, self.curvatures * factors)

    def _cell_of(self, x: np.ndarray) -> np.ndarray:
        """On an even grid that is much finer than the knots. It never falls as x rises."""
        cells = CELLS_PER_KNOT * len(self.knots)
        scaled = (x - self.knots[0]) * (cells / (self.knots[-1] - self.knots[0]))
        return scaled.clip(0, cells, out=scaled).astype(np.intp)

    @cached_property
    def _guide(self) -> tuple[np.ndarray, np.ndarray]:
        """For each cell, the number of knots in earlier cells; and the knots, followed by infinity."""
        counts = np.bincount(self._cell_of(self.knots), minlength=CELLS_PER_KNOT * len(self.knots) + 1)
        return np.cumsum(counts) - counts, np.append(self.knots, np.inf)

    def _piece_of(self, x: np.ndarray) -> np.ndarray:
        if len(self.knots) > 32 and len(x) > 2000:  # the guide leaves few values to search for
            guide, knots = self._guide
            pieces = guide.take(self._cell_of(x), mode="clip")
            beyond = np.flatnonzero(knots.take(pieces) <= x)
            pieces[beyond] = self.knots.searchsorted(x[beyond], "right")
            return pieces
        if len(self.knots) > 32 or len(x) < 200:
            return self.knots.searchsorted(x, "right")
        # Counting a few knots beats a search, whose branches mispredict.
        return (self.knots[:, None] <= x).view(np.uint8).sum(axis=0, dtype=np.uint8).astype(np.intp)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        piece = self._piece_of(x)
        if len(x) <= 4 * len(self.knots) and (self.knots[piece - 1] == x).all():
            return self.values.take(
                piece - 1, axis=0
            )  # as in a small thin plate fit, whose rows are its knots
        origins, table = self._pieces
        if in_long_job():
            from gam_smooths.piecewise_loop import cubics

            return cubics(np.ascontiguousarray(x), piece, origins, self.knots[-1] - self.knots[0], table)
        t = (x - origins[piece]) / (self.knots[-1] - self.knots[0])
        piece *= 4
        powers, columns = np.ones((len(x), 4)), np.empty((len(x), 4), dtype=np.int32)
        for power in range(4):
            np.add(piece, power, out=columns[:, power], casting="unsafe")
            if power:
                np.multiply(powers[:, power - 1], t, out=powers[:, power])
        rows = csr_array(
            (powers.ravel(), columns.ravel(), np.arange(0, powers.size + 1, 4, dtype=np.int32)),
            (len(x), 4 * len(table)),
        )
        return rows @ table.reshape(4 * len(table), -1)


def distinct_values(x: np.ndarray) -> np.ndarray:
    """The sorted distinct values."""
    ordered = np.sort(x)
    repeats = ordered[1:] == ordered[:-1]
    return ordered[np.append(True, ~repeats)] if repeats.any() else ordered


def quantile_knots(distinct: np.ndarray, count: int) -> np.ndarray:
    """Knots spread evenly through sorted distinct values."""
    position = np.arange(count) * (len(distinct) - 1) / (count - 1)
    below = np.minimum(position.astype(int), len(distinct) - 2)
    share = position - below
    return np.where(
        share == 1, distinct[below + 1], distinct[below] + share * (distinct[below + 1] - distinct[below])
    )


def given_knots(spec: SmoothSpec) -> np.ndarray | None:
    """The user's knots for a smooth of one covariate, sorted."""
    knots = spec.knots.get(spec.variables[0])
    return None if knots is None else np.sort(knots)
