"""Thin plate regression splines (Wood 2003, JRSS B 65)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from gam_core import Covariate, DensePenalty, Penalty, Piecewise, Smooth, SmoothSpec, namespace
from gam_core.covariates import as_points, numeric
from gam_smooths import kernels, radial
from gam_smooths.lanczos import leading_eigenpairs
from gam_smooths.piecewise import NaturalSplines


@dataclass(frozen=True, eq=False)
class ThinPlate(Smooth):
    """`bs="tp"`: kernel columns, then polynomials, each with root mean square 1 over the data.

    `knots` are centred, in multiples of `unit`. With one covariate and m up to 2 the basis is a linear
    or a natural cubic spline on the knots, which `splines` evaluates with no kernel. Without the polynomials
    there is no constant to constrain away, so each column loses its mean, from `means`.
    """

    centre: np.ndarray
    unit: float
    knots: np.ndarray
    order: int
    weights: np.ndarray
    powers: np.ndarray
    scales: np.ndarray
    penalty: np.ndarray
    splines: NaturalSplines | None
    means: np.ndarray | None = None

    @property
    def centred(self) -> bool:  # type: ignore[override]
        return self.means is None

    @classmethod
    def setup(cls, spec: SmoothSpec, covariates: Sequence[Covariate]) -> Self:
        spec.expect(m=True, xt=radial.KNOT_OPTIONS)
        dimensions = len(covariates)
        order, keep_polynomials = _read_order(spec, dimensions)
        n_null = math.comb(order + dimensions - 1, dimensions)
        centre = radial.centre_of(spec, covariates)
        points = radial.choose_knots(spec, covariates, centre)
        k = spec.size(n_null + (8, 27, 100)[min(dimensions, 3) - 1], len(points), n_null + 1)
        unit = float(np.abs(points - centre).max())
        knots, powers = (points - centre) / unit, radial.exponents(dimensions, order)
        polynomials, piecewise = radial.monomials(knots, powers), dimensions == 1 and order <= 2
        kernel = partial(kernels.power_kernel, power=2 * order - dimensions, log_unit=math.log(unit))
        matrix = (
            _OddKernel(knots[:, 0], 2 * order - 1)
            if piecewise
            else kernels.kernel_product(kernel, knots, knots, None)
        )
        values, vectors = leading_eigenpairs(matrix, len(knots), k)
        weights, penalty = radial.constrain(spec, values, vectors, polynomials, from_end=True)
        penalty /= _kernel_constant(order, dimensions) * unit ** (2 * order - dimensions)
        if not keep_polynomials:
            powers, polynomials, penalty = powers[:0], polynomials[:, :0], penalty[:-n_null, :-n_null]
        splines = None
        if isinstance(matrix, _OddKernel):
            at_knots = np.hstack([(vectors * values) @ (vectors.T @ weights), polynomials])
            splines = matrix.splines(points[:, 0], weights, at_knots)
            knots, weights = knots[:0], weights[:0]
        else:
            kernels.tabulate(kernel, (as_points(covariates) - centre) / unit, knots, weights)
        raw = cls(centre, unit, knots, order, weights, powers, np.ones(len(penalty)), penalty, splines)
        sums = spec.total(
            lambda columns, counts: np.append(counts @ raw.basis(columns) ** 2, counts.sum()), covariates
        )
        scaled = raw._scaled(np.sqrt(sums[-1] / sums[:-1]))
        if keep_polynomials:
            return scaled
        return replace(
            scaled, means=spec.total(lambda x, counts: counts @ scaled.basis(x), covariates) / sums[-1]
        )

    def _scaled(self, scales: np.ndarray) -> Self:
        splines = self.splines and self.splines.scaled(scales)
        return replace(self, scales=scales, penalty=self.penalty * np.outer(scales, scales), splines=splines)

    def basis(self, covariates: Sequence[Covariate]) -> np.ndarray:
        columns = self._columns(covariates)
        return columns if self.means is None else columns - self.means

    def _columns(self, covariates: Sequence[Covariate]) -> np.ndarray:
        if self.splines is not None:
            return self.splines(numeric(covariates[0]))
        points = (as_points(covariates) - self.centre) / self.unit
        kernel = partial(
            kernels.power_kernel, power=2 * self.order - len(self.centre), log_unit=math.log(self.unit)
        )
        wiggly = kernels.kernel_product(kernel, points, self.knots, self.weights)
        return namespace(points).hstack([wiggly, radial.monomials(points, self.powers)]) * self.scales

    def pieces(self) -> Sequence[Piecewise] | None:
        if self.splines is not None:
            return [Piecewise(self.splines.knots, 2 * self.order - 1)]
        return radial.pieces(self.centre + self.unit * self.knots)

    def penalties(self) -> Sequence[Penalty]:
        return [DensePenalty(self.penalty, self.weights.shape[1])]


@dataclass(frozen=True, eq=False)
class ShrinkageThinPlate(ThinPlate):
    """`bs="ts"`: the polynomials are penalized too, a tenth as much as the smoothest other direction."""

    def penalties(self) -> Sequence[Penalty]:
        rank, penalty = self.weights.shape[1], self.penalty.copy()
        null = np.arange(rank, len(penalty))
        penalty[null, null] = 0.1 * np.linalg.eigvalsh(penalty[:rank, :rank])[0]
        return [DensePenalty(penalty, len(penalty))]


def _kernel_constant(m: int, d: int) -> float:
    """It makes the penalty the integral of squared derivatives, which variance components are measured by."""
    common = 2 ** (2 * m) * math.pi ** (d / 2) * math.factorial(m - 1)
    return abs(math.gamma(d / 2 - m)) / common if d % 2 else 2 / (common * math.factorial(m - d // 2))


def _read_order(spec: SmoothSpec, dimensions: int) -> tuple[int, bool]:
    """The order of the penalty, and whether to keep the polynomials, which `m=c(2, 0)` drops."""
    order, *rest = spec.m if isinstance(spec.m, tuple) else (spec.m,)
    if order is None or order == 0 or order != order:
        order = (dimensions + 1) // 2 + 1
    if not isinstance(order, int) or not dimensions < 2 * order <= 20 + dimensions or rest not in ([], [0]):
        spec.refuse(
            f"m must be a whole number above {dimensions / 2:g}, or c(m, 0). For lower orders use bs='ds'."
        )
    return order, not rest


class _OddKernel:
    """Multiplies by `|x_i - x_j|^3`, or by `-|x_i - x_j|`, for sorted x in linear time, by running sums."""

    def __init__(self, x: np.ndarray, power: int) -> None:
        self._powers = np.array([np.ones(len(x)), x, x * x, x * x * x][: power + 1])
        signs = [[1.0], [-3.0], [3.0], [-1.0]] if power == 3 else [[-1.0], [1.0]]
        binomial = 2 * self._powers[::-1] * np.array(signs)
        # A running sum of complex numbers does two at the cost of one.
        self._pairs, self._factors = (
            self._powers[::2] + 1j * self._powers[1::2],
            binomial[::2] - 1j * binomial[1::2],
        )

    def __call__(self, row: np.ndarray) -> np.ndarray:
        running = np.add.accumulate(row * self._pairs, axis=1)
        running -= running[:, -1:] / 2
        running *= self._factors
        return (running[0] + running[1] if len(running) > 1 else running[0]).real

    def splines(self, x: np.ndarray, weights: np.ndarray, values: np.ndarray) -> NaturalSplines:
        """The kernel's sums with these weights, then any polynomials. All have `values` at the knots `x`."""
        curvatures = np.zeros(values.shape)
        if len(self._powers) == 2:  # piecewise linear, and level beyond the knots
            ends = np.r_[0, : len(x), -1]
            return NaturalSplines(
                np.r_[2 * x[0] - x[-1], x, 2 * x[-1] - x[0]], values[ends], curvatures[ends]
            )
        t = self._powers[1][:, None]
        first, second = np.cumsum(weights, axis=0), np.cumsum(t * weights, axis=0)
        sums = t * (2 * first - first[-1]) - (2 * second - second[-1])
        curvatures[:, : weights.shape[1]] = 6 * np.ptp(t) ** 2 * sums
        return NaturalSplines(x, values, curvatures)
