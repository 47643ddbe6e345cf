"""What the kernel smooths share: their knots, and the rank reduction of Wood (2003, JRSS B 65)."""

import math
from collections.abc import Callable, Sequence
from itertools import product

import numpy as np

from gam_core import Covariate, SmoothSpec
from gam_core.arrays import Number, null_space_of
from gam_core.covariates import numeric
from gam_smooths.piecewise import distinct_values
from gam_smooths.subsample import printed_order, r_sample

KNOT_OPTIONS = ("max.knots", "seed")
MAX_KNOTS = 20_000
KERNEL_ENTRIES = 1 << 16

Kernel = Callable[[np.ndarray, np.ndarray], np.ndarray]


def choose_knots(spec: SmoothSpec, covariates: Sequence[Covariate], origin: Number = 0.0) -> np.ndarray:
    """The user's knots, or the distinct points, thinned as mgcv does if there are too many.

    Rows are sorted. Which are drawn depends on the `origin` that they are measured from.
    """
    given = [spec.knots[name] for name in spec.variables if name in spec.knots]
    if given and (len(given) < len(spec.variables) or len(set(map(len, given))) > 1):
        spec.refuse("give knots for every covariate, in vectors of one length.")
    columns = given or list(map(numeric, covariates))
    if len(columns) == 1:
        points = distinct_values(columns[0])[:, None]
    else:
        points = np.column_stack(columns)[np.lexsort(columns[::-1])]
        points = points[np.append(True, np.diff(points, axis=0).any(axis=1))]
    most, seed = (spec.xt or {}).get("max.knots", 2000), (spec.xt or {}).get("seed", 1)
    if not (isinstance(most, int) and isinstance(seed, int) and 1 < most <= MAX_KNOTS) or (
        given and len(points) > MAX_KNOTS
    ):
        spec.refuse(f"there may be up to {MAX_KNOTS:,} knots, and max.knots and seed must be whole numbers.")
    if isinstance(spec.k, int) and len(points) >= spec.k > most and not given:
        spec.refuse(f"k={spec.k} exceeds the {most} knots. Raise them with xt=list(max.knots={spec.k}).")
    if given or len(points) <= most:
        return points
    drawn = r_sample(len(points), most, seed)
    return points[np.sort(drawn if len(columns) == 1 else printed_order(points - origin)[drawn])]


def centre_of(spec: SmoothSpec, covariates: Sequence[Covariate]) -> np.ndarray:
    """The mean of each covariate over all rows."""
    sums = spec.total(
        lambda columns, counts: np.array([counts.sum(), *(counts @ x for x in columns)]), covariates
    )
    return sums[1:] / sums[0]


def squared_distances(points: np.ndarray, knots: np.ndarray) -> np.ndarray:
    total = np.square(points[:, :1] - knots[:, 0])
    for j in range(1, knots.shape[1]):
        gap = points[:, j : j + 1] - knots[:, j]
        total += np.square(gap, out=gap)
    return total


def power_kernel(points: np.ndarray, knots: np.ndarray, power: float, log_unit: float) -> np.ndarray:
    """`r^power`, times `log r` if the power is even, with the sign that makes the penalty positive.

    The points are in units whose log is `log_unit`. The log is of r in the user's own units, as in mgcv.
    """
    squares, sign = squared_distances(points, knots), 1 if (power // 2) % 2 else -1
    if power % 2:
        return sign * (np.sqrt(squares) if power == 1 else squares ** (power / 2))
    logs = np.log(np.maximum(squares, 1e-300))
    logs += 2 * log_unit
    logs *= squares if power == 2 else squares ** (power // 2)
    logs *= sign / 2
    return logs


def kernel_product(
    kernel: Kernel, points: np.ndarray, knots: np.ndarray, weights: np.ndarray | None
) -> np.ndarray:
    """`kernel(points, knots) @ weights`, or the kernel matrix itself, a cache-sized piece at a time."""
    result = np.empty((len(points), len(knots) if weights is None else weights.shape[1]))
    size = max(KERNEL_ENTRIES // len(knots), 16)
    for first in range(0, len(points), size):
        piece = kernel(points[first : first + size], knots)
        result[first : first + size] = piece if weights is None else piece @ weights
    return result


def exponents(dimensions: int, below: int) -> np.ndarray:
    """The powers of each monomial of total degree under `below`, the first covariate's changing fastest."""
    if dimensions == 1:
        return np.arange(below)[:, None]
    rows = [
        [*rest, last] for last in range(below) for rest in exponents(dimensions - 1, below - last).tolist()
    ]
    return np.array(rows)


def monomials(points: np.ndarray, powers: np.ndarray) -> np.ndarray:
    columns = np.ones((len(powers), len(points)))
    for i, j in product(*map(range, powers.shape)):
        for _ in range(powers[i, j]):
            columns[i] *= points[:, j]
    return columns.T


def leading_eigenpairs(
    matrix: np.ndarray | Callable[[np.ndarray], np.ndarray], size: int, k: int
) -> tuple[np.ndarray, np.ndarray]:
    """The k eigenvalues largest in magnitude, in descending order, and their vectors as columns.

    `matrix` may be a function that multiplies one vector by it. Block Lanczos with full reorthogonalization
    finds them; a block wider than one also finds the repeated eigenvalues of a regular grid.
    """
    width = 1 if callable(matrix) else 8
    basis = np.empty((min(size, 4 * k + 40 * width), size))
    images, used, check_at = np.empty_like(basis), 0, int(1.5 * k) + 6 * width
    start = rows = np.random.default_rng(0).standard_normal((width, size))
    while size > 2 * check_at + 20 and used + width <= len(basis):
        if callable(matrix):
            row, known = rows[0], basis[:used]
            row = row - (known[-2:] @ row) @ known[-2:]  # along the others there is only rounding error
            row -= (errors := known @ row) @ known
            if errors @ errors > row @ row:
                row -= (known @ row) @ known
            basis[used] = row = row / math.sqrt(row @ row)
            images[used] = matrix(row)
        else:
            for _ in range(2):
                rows = np.linalg.qr((rows - (rows @ basis[:used].T) @ basis[:used]).T)[0].T
            basis[used : used + width], images[used : used + width] = rows, rows @ matrix
        rows, used = images[used : used + width], used + width
        if used >= check_at:
            values, vectors = _largest(basis[:used] @ images[:used].T, k)
            ritz = vectors.T @ basis[:used]
            residuals = np.linalg.norm(vectors.T @ images[:used] - values[:, None] * ritz, axis=1)
            if (residuals <= 1e-9 * np.abs(values) + 1e-14 * np.abs(values).max()).all():
                return values, (ritz * np.sign(ritz @ start[0])[:, None]).T
            check_at = used + max(k // 4, 3 * width)
    values, vectors = _largest(np.array([*map(matrix, np.eye(size))]) if callable(matrix) else matrix, k)
    return values, vectors * np.sign(start[0] @ vectors)


def _largest(matrix: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    chosen = np.sort(np.argsort(np.abs(values))[-k:])[::-1]
    return values[chosen], vectors[:, chosen]


def constrain(
    spec: SmoothSpec, values: np.ndarray, vectors: np.ndarray, polynomials: np.ndarray, from_end: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Kernel weights orthogonal to the polynomials at the knots, and their penalty, padded with zeros.

    `from_end` reflects onto the last coordinates, which gives a thin plate spline the columns that mgcv has.
    """
    scaled = polynomials / np.maximum(np.linalg.norm(polynomials, axis=0), 1e-300)
    if np.linalg.svd(scaled, compute_uv=False)[-1] < 1e-9:
        spec.refuse(
            "its covariates are collinear, or one has too few distinct values. Remove one, or lower m."
        )
    constraints = polynomials.T @ vectors
    Z = null_space_of(constraints[:, ::-1])[::-1, ::-1] if from_end else null_space_of(constraints)
    penalty = np.zeros((len(values), len(values)))
    penalty[: Z.shape[1], : Z.shape[1]] = (Z.T * values) @ Z
    return vectors @ Z, penalty


def working_unit(extent: float) -> float:
    """1 for ordinary units, so that `sp` means what it does in mgcv; otherwise, one that keeps precision."""
    return 1.0 if 1e-3 < extent < 1e3 else float(extent)
