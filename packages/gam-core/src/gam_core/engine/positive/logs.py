"""The passes in working coefficients, which are the logarithms of those that must be positive.

This is the form of Pya and Wood (2015, Statistics and Computing 25). With the working u, the coefficients
`b(u)`, their derivative c, and the loss's gradient r and Hessian G in b, the loss has in u

    the gradient  c r,   and the Hessian  c G c + diag(c r),  the last only where b is positive.

A coefficient that the data push to zero has no finite logarithm. A faint ridge stops it where it no longer
matters.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gam_core.arrays import Symmetric, diagonal_of
from gam_core.engine.context import Context
from gam_core.engine.estimate import Totals
from gam_core.engine.passes import Expansion, Passes, WeightDerivative
from gam_core.engine.thresholds import LOG_RIDGE
from gam_core.errors import InputError
from gam_core.problem import Design
from gam_core.solvers.dense import DenseSolver


class Logs(NamedTuple):
    """`positive` marks the logarithms. A ridge of this `weight` draws them to `centre`."""

    positive: np.ndarray
    centre: np.ndarray
    weight: float

    def linear(self, u: np.ndarray) -> np.ndarray:
        return np.exp(u, out=u.copy(), where=self.positive)

    def working(self, b: np.ndarray, floor: float) -> np.ndarray:
        """No logarithm is put more than `floor` below the centre."""
        logs = np.maximum(np.log(np.maximum(b, 1e-300)), self.centre - floor)
        return np.where(self.positive, logs, b)

    def ridge(self, u: np.ndarray) -> float:
        gaps = (u - self.centre)[self.positive]
        return self.weight * float(gaps.dot(gaps)) / 2

    def gradient(self, u: np.ndarray, c: np.ndarray, r: np.ndarray) -> np.ndarray:
        return c * r + self.weight * self.positive * (u - self.centre)

    def hessian(self, G: np.ndarray, c: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        """`curvature` is `c r`, or what stands in for it."""
        H = G * c * c[:, None]
        diagonal_of(H)[:] += self.positive * (curvature + self.weight)
        return H


class LogPasses(Passes):
    """Its expansions have b, the gradient and `gram` in u. All else, and every other pass, is as it is in
    b."""

    def __init__(self, passes: Passes, logs: Logs) -> None:
        vars(self).update(vars(passes))
        self._linear, self.logs = passes, logs

    def expansion(self, u: np.ndarray, theta: np.ndarray) -> Expansion:
        return self.lifted(u, self._linear.expansion(self.logs.linear(u), theta))

    def lifted(self, u: np.ndarray, linear: Expansion) -> Expansion:
        logs, c = self.logs, np.where(self.logs.positive, linear.b, 1.0)
        gram = logs.hessian(np.asarray(linear.gram), c, c * linear.gradient)
        gradient = logs.gradient(u, c, linear.gradient)
        return linear._replace(
            b=u, loss=linear.loss + logs.ridge(u), gradient=gradient, gram=gram, linear=linear
        )

    def loss(self, u: np.ndarray, theta: np.ndarray) -> float:
        return self._linear.loss(self.logs.linear(u), theta) + self.logs.ridge(u)

    def expected_gram(self, expansion: Expansion) -> Symmetric:
        return self._linear.expected_gram(expansion.linear or expansion)

    def weight_derivative(
        self, expansion: Expansion, M: Symmetric, expected: bool = False
    ) -> WeightDerivative:
        return self._linear.weight_derivative(expansion.linear or expansion, M, expected)

    def totals(self, u: np.ndarray, theta: np.ndarray, for_scale: bool) -> Totals:
        return self._linear.totals(self.logs.linear(u), theta, for_scale)


def on_logs(context: Context, expansion: Expansion) -> tuple[Context, Logs]:
    """The context in working coefficients. `expansion` is at any rough fit in b, and sets the units."""
    design, gram = context.passes.design, np.asarray(expansion.gram)
    positive, unit, centre = (
        np.asarray(design.positive),
        context.rough_scale(expansion.criterion_loss),
        np.zeros(design.n_coef),
    )
    for own in design.term_slices:
        if positive[own].any():  # together, its coefficients are then worth about one residual deviation
            information = np.abs(gram.diagonal()[own][positive[own]]).mean() + 1e-300
            centre[own] = np.log(unit * context.n / information) / 2 - np.log(positive[own].sum())
    logs = Logs(positive, centre, LOG_RIDGE * unit)
    return replace(context, passes=LogPasses(context.passes, logs)), logs


def refuse_repeats(design: Design, gram: np.ndarray, aliased: tuple[int, ...]) -> None:
    """A positive direction that free coefficients can cancel constrains nothing."""
    for term, own in zip(design.terms, design.term_slices) if aliased else ():
        pinned = np.zeros(design.n_coef)
        pinned[own] = np.asarray(design.positive)[own] * gram.diagonal()[own]
        if len(DenseSolver(design.penalties, gram + np.diag(pinned)).aliased) < len(aliased):
            raise InputError(
                f"{term.label} is constrained, and another term can undo that: both have the same constant "
                "or slope. Remove the other, such as a linear term in its covariate."
            )
