"""Splines on the sphere (Wahba 1981, SIAM J. Sci. Stat. Comput. 2; Wendelberger 1981)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from gam_core import Covariate, DensePenalty, Penalty, Smooth, SmoothSpec, namespace, special
from gam_core.covariates import numeric
from gam_smooths import kernels, radial
from gam_smooths.lanczos import leading_eigenpairs


def _unit_vectors(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    xp = namespace(latitude)
    north, east = xp.radians(latitude), xp.radians(longitude)
    return xp.column_stack([xp.cos(north) * xp.sin(east), xp.cos(north) * xp.cos(east), xp.sin(north)])


def _kernel(points: np.ndarray, knots: np.ndarray, order: int) -> np.ndarray:
    """The reproducing kernel, from the squared chord between two points, which is 2 - 2 cos(angle)."""
    xp = namespace(points)
    chord2 = xp.clip(kernels.squared_distances(points, knots), 1e-200, 4.0)
    if order == -2:
        return -xp.sqrt(chord2)
    if order == -1:
        return chord2 * xp.log(chord2) / (16 * np.pi)
    if order == 0:
        return (1 - np.pi**2 / 6 + special(points).spence(chord2 / 4)) / (4 * np.pi)
    return (_wahba_integral(chord2, order) / math.factorial(order) - 1 / math.factorial(order + 1)) / (
        2 * np.pi
    )


def _wahba_integral(chord2: np.ndarray, order: int) -> np.ndarray:
    """q_m = int_0^1 u^m / sqrt(u^2 - c u + c) du, for the squared chord c, by parts from q_0."""
    chord = namespace(chord2).sqrt(chord2)
    before, q = 0.0 * chord, namespace(chord2).log1p(2 / chord)
    for m in range(1, order + 1):
        before, q = q, (1 - chord * (m == 1) + chord2 * ((m - 0.5) * q - (m - 1) * before)) / m
    return q


def _polynomials(points: np.ndarray, order: int) -> np.ndarray:
    return namespace(points).column_stack([points[:, 0] ** 0, *([points] if order == -1 else [])])


@dataclass(frozen=True, eq=False)
class Sphere(Smooth):
    """`s(latitude, longitude, bs="sos")`, in degrees."""

    order: int
    knots: np.ndarray
    weights: np.ndarray
    penalty: np.ndarray

    display = "sphere"

    @classmethod
    def setup(cls, spec: SmoothSpec, covariates: Sequence[Covariate]) -> Self:
        spec.expect(2, m=True, xt=radial.KNOT_OPTIONS)
        order = 0 if spec.m is None else spec.m
        if order not in range(-2, 5):
            spec.refuse("m must be a whole number from -2 to 4.")
        if np.abs(numeric(covariates[0])).max() > 90:
            spec.refuse(f"{spec.variables[0]} goes beyond 90 degrees. Give latitude first, then longitude.")
        knots = _unit_vectors(*radial.choose_knots(spec, covariates).T)
        polynomials = _polynomials(knots, order)
        k = spec.size(50, len(knots), polynomials.shape[1] + 2)
        matrix = kernels.kernel_product(partial(_kernel, order=order), knots, knots, None)
        weights, penalty = radial.constrain(spec, *leading_eigenpairs(matrix, len(knots), k), polynomials)
        kernels.tabulate(
            partial(_kernel, order=order), _unit_vectors(*map(numeric, covariates)), knots, weights
        )
        raw = cls(order, knots, weights, penalty)

        def moments(columns: Sequence[Covariate], counts: np.ndarray) -> np.ndarray:
            return counts @ raw.basis(columns)[:, : weights.shape[1]] ** np.arange(3)[:, None, None]

        n, sums, squares = spec.total(moments, covariates)
        scales = np.append(np.sqrt((n - 1) / (squares - sums**2 / n)), np.ones(polynomials.shape[1]))
        return cls(order, knots, weights * scales[: len(n)], penalty * np.outer(scales, scales))

    def basis(self, covariates: Sequence[Covariate]) -> np.ndarray:
        points = _unit_vectors(*map(numeric, covariates))
        wiggly = kernels.kernel_product(partial(_kernel, order=self.order), points, self.knots, self.weights)
        return namespace(points).hstack([wiggly, _polynomials(points, self.order)])

    def penalties(self) -> Sequence[Penalty]:
        return [DensePenalty(self.penalty, self.weights.shape[1])]
