"""What the kernel smooths share: their knots, and the rank reduction of Wood (2003, JRSS B 65)."""

import math
from collections.abc import Sequence
from itertools import product

import numpy as np

from gam_core import Covariate, Piecewise, SmoothSpec, namespace
from gam_core.arrays import Number, is_numpy, null_space_of
from gam_core.covariates import numeric
from gam_smooths.piecewise import distinct_values
from gam_smooths.subsample import printed_order, r_sample

KNOT_OPTIONS = ("max.knots", "seed")
MAX_KNOTS = 20_000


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


def exponents(dimensions: int, below: int) -> np.ndarray:
    """The powers of each monomial of total degree under `below`, the first covariate's changing fastest."""
    if dimensions == 1:
        return np.arange(below)[:, None]
    rows = [
        [*rest, last] for last in range(below) for rest in exponents(dimensions - 1, below - last).tolist()
    ]
    return np.array(rows)


def monomials(points: np.ndarray, powers: np.ndarray) -> np.ndarray:
    if not is_numpy(points):
        products = [
            math.prod((x ** int(p) for x, p in zip(points.T, row)), start=points[:, 0] ** 0) for row in powers
        ]
        return namespace(points).stack(products, axis=1) if products else points[:, :0]
    columns = np.ones((len(powers), len(points)))
    for i, j in product(*map(range, powers.shape)):
        for _ in range(powers[i, j]):
            columns[i] *= points[:, j]
    return columns.T


def pieces(knots: np.ndarray) -> Sequence[Piecewise] | None:
    """In one dimension, a sum of kernels is smooth between its knots."""
    return [Piecewise(knots[:, 0])] if knots.shape[1] == 1 else None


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
