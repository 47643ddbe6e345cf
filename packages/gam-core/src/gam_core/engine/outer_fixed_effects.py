"""The unpenalized coefficients as part of x, so that they minimize the marginal likelihood too.

That is lme4's `glmer` from `nAGQ=1`, and glmmTMB. To the criterion they are just more of the family's
parameters: theta is followed by beta, the rows see `b + N beta`, and the solver leaves the directions N
alone.
"""

from dataclasses import replace

import numpy as np

from gam_core.arrays import Symmetric
from gam_core.engine.context import Context
from gam_core.engine.estimate import Totals
from gam_core.engine.passes import Expansion, Passes, Taylor, WeightDerivative


class OuterFixedPasses(Passes):
    """The `directions` are N. Its expansions keep the one in all the coefficients as `linear`."""

    def __init__(self, passes: Passes, directions: np.ndarray) -> None:
        vars(self).update(vars(passes))
        self._plain, self.directions, self.n_outer_fixed = passes, directions, directions.shape[1]

    def whole(self, b: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        own = self.family.n_theta
        return b + self.directions @ theta[own:], theta[:own]

    def expansion(self, b: np.ndarray, theta: np.ndarray) -> Expansion:
        return self.lifted(b, theta, self._plain.expansion(*self.whole(b, theta)))

    def lifted(self, b: np.ndarray, theta: np.ndarray, plain: Expansion) -> Expansion:
        N = self.directions
        cross = np.hstack([plain.cross, plain.gram @ N])
        lower = N.T @ cross
        return plain._replace(
            b=b,
            theta=theta,
            theta_gradient=np.append(plain.theta_gradient, plain.gradient @ N),
            theta_hessian=np.block([[plain.theta_hessian, lower[:, : len(plain.theta)].T], [lower]]),
            cross=cross,
            linear=plain,
        )

    def loss(self, b: np.ndarray, theta: np.ndarray) -> float:
        return self._plain.loss(*self.whole(b, theta))

    def expected_gram(self, expansion: Expansion) -> Symmetric:
        return self._plain.expected_gram(expansion.linear or expansion)

    def weight_derivative(
        self, expansion: Expansion, M: Symmetric, expected: bool = False
    ) -> WeightDerivative:
        plain = self._plain.weight_derivative(expansion.linear or expansion, M, expected)
        return WeightDerivative(plain.b, np.append(plain.theta, plain.b @ self.directions))

    def totals(self, b: np.ndarray, theta: np.ndarray, for_scale: bool) -> Totals:
        return self._plain.totals(*self.whole(b, theta), for_scale)

    def normalizer(self, theta: np.ndarray, log_scale: float) -> Taylor:
        own = self.family.n_theta
        plain, at = self._plain.normalizer(theta[:own], log_scale), [own] * self.n_outer_fixed
        hessian = np.insert(np.insert(plain.hessian, at, 0, axis=0), at, 0, axis=1)
        return Taylor(np.append(theta, log_scale), plain.value, np.insert(plain.gradient, at, 0), hessian)


def with_fixed_effects_in_x(
    context: Context, expansion: Expansion, x: np.ndarray
) -> tuple[Context, Expansion, np.ndarray]:
    """The same fit with beta in x. It starts at zero, and a unit of it moves the rows by a residual
    deviation."""
    places, basis = context.penalties.null_space
    N = basis[:, ~np.isin(places, context.solver.aliased)]
    # Along its own axes, a direction with no finite estimate stays apart from those that have one.
    information, axes = np.linalg.eigh(
        N.T @ (expansion.gram @ N) / (context.n * context.rough_scale(expansion.criterion_loss))
    )
    sizes = np.maximum(np.abs(information), 1e-4 * np.abs(information).max(initial=0))
    passes = OuterFixedPasses(context.passes, N @ axes / np.sqrt(sizes + 1e-300))
    solver = passes.path.solver(context.penalties, expansion.gram, tuple(places.tolist()))
    held = replace(context, passes=passes, solver=solver, aliased=context.aliased)
    x = np.insert(x, context.theta.stop, np.zeros(passes.n_outer_fixed))
    return held, passes.lifted(expansion.b, x[held.theta], expansion), x
