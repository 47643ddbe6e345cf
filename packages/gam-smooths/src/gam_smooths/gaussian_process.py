"""Low-rank Gaussian process smooths (Kammann and Wand 2003, JRSS C 52)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gam_core import Covariate, DiagonalPenalty, Penalty, Piecewise, Smooth, SmoothSpec, namespace
from gam_core.covariates import as_points
from gam_smooths import kernels, radial
from gam_smooths.lanczos import leading_eigenpairs

CORRELATIONS: dict[int, Callable[[np.ndarray, float], np.ndarray]] = {
    1: lambda r, _: namespace(r).where(r < 1, 1 - 1.5 * r + 0.5 * r**3, 0.0),  # spherical
    2: lambda r, power: namespace(r).exp(-(r**power)),  # power exponential
    3: lambda r, _: (1 + r) * namespace(r).exp(-r),  # Matern 3/2
    4: lambda r, _: (1 + r + r**2 / 3) * namespace(r).exp(-r),  # Matern 5/2
    5: lambda r, _: (1 + r + 0.4 * r**2 + r**3 / 15) * namespace(r).exp(-r),  # Matern 7/2
}


@dataclass(frozen=True, eq=False)
class GaussianProcess(Smooth):
    """`bs="gp"`, with `m=c(kernel, range, power)`. A negative kernel leaves out the linear trend."""

    centre: np.ndarray
    reach: float
    kernel: int
    power: float
    knots: np.ndarray
    weights: np.ndarray
    variances: np.ndarray

    @classmethod
    def setup(cls, spec: SmoothSpec, covariates: Sequence[Covariate]) -> Self:
        spec.expect(m=True, xt=radial.KNOT_OPTIONS)
        given = () if spec.m is None else spec.m if isinstance(spec.m, tuple) else (spec.m,)
        kernel, reach, power = (*given, *(3, -1, 1)[len(given) :])[:3]
        numbers = all(isinstance(value, int | float) for value in given) and len(given) <= 3
        if not numbers or abs(kernel) not in CORRELATIONS or not 0 < power <= 2:
            spec.refuse(
                "m must be c(kernel, range, power): kernel from 1 to 5 or its negative, power in (0, 2]."
            )
        d = len(covariates)
        n_null = 1 if kernel < 0 else d + 1
        points, centre = radial.choose_knots(spec, covariates), radial.centre_of(spec, covariates)
        k = spec.size(d + 1 + (10, 30, 100)[min(d, 3) - 1], len(points), d + 2)
        if not reach > 0:
            reach = float(
                np.sqrt(kernels.kernel_product(kernels.squared_distances, points, points, None).max())
            )
        knots = (points - centre) / reach
        bare = cls(centre, float(reach), int(kernel), float(power), knots, np.empty(0), np.empty(0))
        matrix = kernels.kernel_product(bare._correlation, knots, knots, None)
        values, vectors = leading_eigenpairs(matrix, len(knots), k - n_null)
        if values[-1] < 1e-14 * values[0]:
            spec.refuse(
                f"at this range the kernel has rank {(values > 1e-14 * values[0]).sum()}. "
                "Lower k or the range."
            )
        kernels.tabulate(bare._correlation, (as_points(covariates) - centre) / reach, knots, vectors)
        return replace(bare, weights=vectors, variances=np.append(values, np.zeros(n_null)))

    def _correlation(self, points: np.ndarray, knots: np.ndarray) -> np.ndarray:
        return CORRELATIONS[abs(self.kernel)](
            namespace(points).sqrt(kernels.squared_distances(points, knots)), self.power
        )

    def basis(self, covariates: Sequence[Covariate]) -> np.ndarray:
        centred = as_points(covariates) - self.centre
        wiggly = kernels.kernel_product(self._correlation, centred / self.reach, self.knots, self.weights)
        return namespace(centred).column_stack(
            [
                wiggly,
                centred[:, 0] ** 0,
                *([centred / radial.working_unit(self.reach)] if self.kernel > 0 else []),
            ]
        )

    def pieces(self) -> Sequence[Piecewise] | None:
        return radial.pieces(self.centre + self.reach * self.knots)

    def penalties(self) -> Sequence[Penalty]:
        return [DiagonalPenalty(self.variances)]
