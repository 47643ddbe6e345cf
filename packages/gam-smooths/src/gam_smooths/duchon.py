"""Duchon splines (Duchon 1977): thin plate splines whose penalty also weights by frequency."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from gam_core import Covariate, DensePenalty, Penalty, Piecewise, Smooth, SmoothSpec, namespace
from gam_core.covariates import as_points
from gam_smooths import kernels, radial
from gam_smooths.lanczos import leading_eigenpairs


@dataclass(frozen=True, eq=False)
class Duchon(Smooth):
    """`bs="ds"`, with `m=c(m, s)`. `knots` are centred, in multiples of `unit`."""

    centre: np.ndarray
    unit: float
    knots: np.ndarray
    power: float
    weights: np.ndarray
    powers: np.ndarray
    penalty: np.ndarray

    @classmethod
    def setup(cls, spec: SmoothSpec, covariates: Sequence[Covariate]) -> Self:
        spec.expect(m=True, xt=radial.KNOT_OPTIONS)
        d = len(covariates)
        m, s = (
            (2, 0)
            if spec.m is None
            else spec.m
            if isinstance(spec.m, tuple) and len(spec.m) == 2
            else (spec.m, 0)
        )
        numbers = isinstance(m, int) and isinstance(s, int | float) and 1 <= m <= 10 and 2 * s % 1 == 0
        if not (numbers and abs(s) < d / 2 < m + s):
            spec.refuse(f"m=c(m, s) needs a whole m, and s a multiple of 0.5, with |s| < {d / 2:g} < m + s.")
        n_null = math.comb(m + d - 1, d)
        points, centre = radial.choose_knots(spec, covariates), radial.centre_of(spec, covariates)
        k = spec.size(n_null + (10, 30, 100)[min(d, 3) - 1], len(points), n_null + 1)
        unit, power = radial.working_unit(np.abs(points - centre).max()), 2 * m + 2 * s - d
        knots, powers = (points - centre) / unit, radial.exponents(d, m)
        kernel = partial(kernels.power_kernel, power=power, log_unit=math.log(unit))
        values, vectors = leading_eigenpairs(
            kernels.kernel_product(kernel, knots, knots, None), len(knots), k
        )
        weights, penalty = radial.constrain(spec, values, vectors, radial.monomials(knots, powers))
        kernels.tabulate(kernel, (as_points(covariates) - centre) / unit, knots, weights)
        return cls(centre, unit, knots, power, weights, powers, penalty)

    def basis(self, covariates: Sequence[Covariate]) -> np.ndarray:
        points = (as_points(covariates) - self.centre) / self.unit
        kernel = partial(kernels.power_kernel, power=self.power, log_unit=math.log(self.unit))
        return namespace(points).hstack(
            [
                kernels.kernel_product(kernel, points, self.knots, self.weights),
                radial.monomials(points, self.powers),
            ]
        )

    def pieces(self) -> Sequence[Piecewise] | None:
        return radial.pieces(self.centre + self.unit * self.knots)

    def penalties(self) -> Sequence[Penalty]:
        return [DensePenalty(self.penalty, self.weights.shape[1])]
