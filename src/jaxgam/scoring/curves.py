"""Any functions of one covariate as polynomial pieces, from their values alone.

A piece interpolates at Chebyshev points, and is checked at other points. Where the functions are declared to
be polynomials between few knots, those are the pieces, and the check finds only rounding. Otherwise a piece
that misses the tolerance is halved, at a knot if it holds any. Beyond the ends the same goes on in steps that
double, until what is left is one polynomial.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gam_core import Piecewise
from jaxgam.scoring.expression import Pieces, refuse

TOLERANCE = 1e-8
"""Of a term's range. It leaves room for a hundred terms within a millionth."""
ROUNDING = 1e-11
"""Of the size of the sums. An error below this is not an approximation."""
DEGREE = 6
CHECKS = np.linspace(0, 1, 17)
MAX_PIECES = 20_000
TAIL_STEPS = 8
"""A curve that never becomes a polynomial is followed for up to 255 times its range on each side."""
TAIL_PIECES = 200
TAIL_CHECKS = np.concatenate([CHECKS, np.geomspace(1e-6, 1e6, 80)])

Columns = Callable[[np.ndarray], np.ndarray]
"""From n values to an (n, w) matrix."""


class Piece(NamedTuple):
    """It holds from `start` to just below `end`. `coefficients` is (degree + 1, w)."""

    start: float
    end: float
    origin: float
    coefficients: np.ndarray
    error: float


class Fitted(NamedTuple):
    """The pieces of each column. `error` is None if they are exact. They are missing outside `low` to
    `high`."""

    columns: list[Pieces]
    error: float | None
    low: float
    high: float


def as_pieces(
    label: str,
    columns: Columns,
    shape: Piecewise,
    weights: np.ndarray,
    most_exact: int,
    tolerance: float = TOLERANCE,
) -> Fitted:
    """The error is that of `columns(x) @ weights`. With more than `most_exact` knots, fewer pieces are
    fitted."""
    with np.errstate(all="ignore"):
        fitter = _Fitter(label, columns, shape, weights, tolerance)
        knots = fitter.knots
        exact = shape.degree is not None and len(knots) <= most_exact
        edges = np.append(knots[:-1] if exact else knots[:1], np.nextafter(knots[-1], np.inf))
        pieces = fitter.cover(edges, merge=not exact)
        if not shape.cyclic:
            pieces = [*fitter.tail(edges[0], -1)[::-1], *pieces, *fitter.tail(edges[-1], 1)]
    table = np.zeros((len(pieces), max(len(piece.coefficients) for piece in pieces), len(weights)))
    for row, piece in zip(table, pieces):
        row[: len(piece.coefficients)] = piece.coefficients
    breaks, origins = np.array([p.start for p in pieces[1:]]), np.array([p.origin for p in pieces])
    error, known = max(p.error for p in pieces), [p for p in pieces if not np.isnan(p.coefficients).all()]
    reach = (-np.inf, np.inf) if shape.cyclic else (known[0].start, known[-1].end)
    found = [Pieces(breaks, origins, table[..., j]) for j in range(len(weights))]
    return Fitted(found, error if error > fitter.rounding or not exact else None, *reach)


class _Fitter:
    def __init__(
        self, label: str, columns: Columns, shape: Piecewise, weights: np.ndarray, tolerance: float
    ) -> None:
        self._label, self._columns, self._weights, self._degree = label, columns, weights, shape.degree
        self.knots = np.unique(shape.knots)
        self._span = self.knots[-1] - self.knots[0]
        values = np.nan_to_num(columns(np.linspace(self.knots[0], self.knots[-1], 101)))
        self.rounding = ROUNDING * (np.abs(values) @ np.abs(weights)).max()
        self._tolerance = max(tolerance * np.ptp(values @ weights, axis=0).max(), self.rounding)

    def _at(self, x: np.ndarray) -> np.ndarray:
        return self._columns(x.ravel()).reshape(*x.shape, -1)

    def _errors(self, fitted: np.ndarray, values: np.ndarray) -> np.ndarray:
        """At each point. Missing values must be missing in both."""
        gaps = np.where(np.isnan(fitted) & np.isnan(values), 0.0, fitted - values)
        return np.nan_to_num(np.abs(gaps @ self._weights).max(axis=-1), nan=np.inf)

    def _polynomials(self, origins: np.ndarray, x: np.ndarray, units: np.ndarray) -> np.ndarray:
        """The (m, degree + 1, w) coefficients of those through the functions at each row of x."""
        powers = np.arange(x.shape[1])
        scaled = ((x - origins[:, None]) / units[:, None])[..., None] ** powers
        return np.linalg.solve(scaled, self._at(x)) / (units[:, None] ** powers)[..., None]

    def _interpolate(self, starts: np.ndarray, ends: np.ndarray, degree: int) -> list[Piece]:
        middles, halves = (starts + ends) / 2, (ends - starts) / 2
        points = middles[:, None] + halves[:, None] * _chebyshev_points(degree)
        coefficients = self._polynomials(middles, points, halves)
        x = np.minimum(starts[:, None] + 2 * halves[:, None] * CHECKS, np.nextafter(ends, -np.inf)[:, None])
        fitted = (x - middles[:, None])[..., None] ** np.arange(degree + 1) @ coefficients
        errors = self._errors(fitted, self._at(x)).max(axis=1)
        return [Piece(*fields) for fields in zip(starts, ends, middles, coefficients, errors)]

    def _inside(self, start: float, end: float) -> np.ndarray:
        inner = self.knots[:-1] if start < self.knots[-1] else self.knots
        return inner[np.searchsorted(inner, start, "right") : np.searchsorted(inner, end)]

    def _checked_throughout(self, piece: Piece) -> Piece:
        """A piece that has passed its first check is tried at many more points, and at its knots."""
        count = int(np.clip(2000 * (piece.end - piece.start) / self._span, 0, 400))
        x = np.append(np.linspace(piece.start, piece.end, count, False), self._inside(piece.start, piece.end))
        return piece if piece.error > self._tolerance or not len(x) else self._checked_at(piece, x)

    def _checked_at(self, piece: Piece, x: np.ndarray) -> Piece:
        fitted = (x - piece.origin)[:, None] ** np.arange(len(piece.coefficients)) @ piece.coefficients
        return piece._replace(error=max(piece.error, self._errors(fitted, self._at(x)).max()))

    def _constant(self, start: float, end: float) -> Piece:
        """On so few numbers that no polynomial can be fitted. Halving such pieces finds a jump exactly."""
        values = self._at(np.array([start, np.nextafter(end, -np.inf)]))
        at_zero = end - start < 1e-20 * self._span
        error = 0.0 if at_zero else self._errors(values[:1], values[1:]).max()
        return Piece(start, end, start, values[:1], error)

    def _fit(self, intervals: list[tuple[float, float]]) -> list[Piece]:
        found, by_degree = list[Piece](), dict[int, list[tuple[float, float]]]()
        for start, end in intervals:
            if end - start < 100 * max(np.spacing(abs(start)), np.spacing(abs(end)), 1e-20 * self._span):
                found.append(self._constant(start, end))
                continue
            declared = self._degree is not None and not len(self._inside(start, end))
            by_degree.setdefault(self._degree or 0 if declared else -1, []).append((start, end))
        for degree, own in by_degree.items():
            starts, ends = np.array(own).T
            pieces = self._interpolate(starts, ends, DEGREE if degree < 0 else degree)
            found += map(self._checked_throughout, pieces) if degree < 0 else pieces
        return found

    def cover(self, edges: np.ndarray, merge: bool = True, most: int = MAX_PIECES) -> list[Piece]:
        """Pieces between these edges. With `most` below its default, none if more would be needed."""
        done, waiting = list[Piece](), list(zip(edges[:-1], edges[1:]))
        while waiting:
            if len(done) + len(waiting) > most:
                if most < MAX_PIECES:
                    return []
                refuse(
                    self._label, f"{MAX_PIECES:,} polynomial pieces do not follow its curve closely enough"
                )
            pieces, waiting = self._fit(waiting), []
            for piece in pieces:
                if piece.error <= self._tolerance:
                    done.append(piece)
                    continue
                knots = self._inside(piece.start, piece.end)
                middle = knots[len(knots) // 2] if len(knots) else (piece.start + piece.end) / 2
                middle = 0.0 if piece.start < 0 < piece.end and not len(knots) else middle
                waiting += [(piece.start, middle), (middle, piece.end)]
        done.sort(key=lambda piece: piece.start)
        return self._merged(done) if merge else done

    def _merged(self, pieces: list[Piece]) -> list[Piece]:
        """Halving leaves neighbours that one polynomial would do for."""
        kept = pieces[:1]
        for piece in pieces[1:]:
            (both,) = self._fit([(kept[-1].start, piece.end)])
            near = np.array([np.nextafter(piece.start, -np.inf), piece.start])
            both = self._checked_at(both, near) if both.error <= self._tolerance else both
            kept[-1:] = [both] if both.error <= self._tolerance else [kept[-1], piece]
        return kept

    def tail(self, edge: float, side: int) -> list[Piece]:
        """The pieces from `edge` outwards. The last has no end, and is missing if no polynomial will do."""
        pieces, step = list[Piece](), self._span
        for _ in range(TAIL_STEPS):
            if (last := self._unbounded(edge, side)) is not None:
                return [*pieces, last]
            if len(pieces) > TAIL_PIECES:
                break
            more = self.cover(np.sort([edge, edge + side * step]), most=TAIL_PIECES)
            pieces += more[::side]
            edge, step = (edge + side * step, 2 * step) if more else (edge, step / 4)
        missing = np.full((1, len(self._weights)), np.nan)
        return [*pieces, Piece(*_outwards(edge, side), edge, missing, 0.0)]

    def _unbounded(self, edge: float, side: int) -> Piece | None:
        """The polynomial of the lowest degree that holds all the way out, if there is one."""
        x = edge + side * self._span * TAIL_CHECKS
        x[0] = edge if side > 0 else np.nextafter(edge, -np.inf)
        values, origin, unit = self._at(x), np.array([edge]), np.array([self._span])
        size = np.nan_to_num(np.abs(values @ self._weights).max(axis=1))
        for degree in range(max(DEGREE, self._degree or 0) + 1):
            points = edge + side * self._span * 2 * (1 + _chebyshev_points(degree))
            (coefficients,) = self._polynomials(origin, points[None], unit)
            errors = self._errors((x - edge)[:, None] ** np.arange(degree + 1) @ coefficients, values)
            if (errors <= self._tolerance + TOLERANCE * size).all():
                return Piece(*_outwards(edge, side), edge, coefficients, errors[: len(CHECKS)].max())
        return None


def _outwards(edge: float, side: int) -> tuple[float, float]:
    return (edge, np.inf) if side > 0 else (-np.inf, edge)


def _chebyshev_points(degree: int) -> np.ndarray:
    return np.cos(np.pi * (np.arange(degree + 1) + 0.5) / (degree + 1))
