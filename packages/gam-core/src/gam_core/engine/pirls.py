"""Penalized iteratively reweighted least squares (PIRLS): the coefficients b at a fixed x.

It is Newton's method on the penalized loss (Wood 2017, section 6.1.1). With the working weights W, which are
the second derivatives of the loss in the linear predictor, and the gradient g of the loss in b, a step is

    b <- b - (X'WX + S)^-1 (g + S b)

and it is halved until the penalized loss does not rise. The weights may be negative, so `H = X'WX + S` is
damped where it is not positive definite.
"""

import numpy as np

from gam_core.arrays import Symmetric
from gam_core.engine.context import Context
from gam_core.engine.passes import Expansion
from gam_core.engine.penalty import TotalPenalty
from gam_core.engine.step_halving import halve_step
from gam_core.engine.thresholds import DAMPINGS, MAX_PIRLS_STEPS, PIRLS_ROUNDING
from gam_core.protocols.solver import Factorization, NotPositiveDefinite


def factorize_damped(
    penalty: TotalPenalty, gram: Symmetric, brake: float = 0.0
) -> tuple[Factorization, float]:
    """H factorized with the least damping, beyond `brake`, that makes it positive definite.

    Returns the factorization, and the damping that it needed.
    """
    for damping in DAMPINGS:
        try:
            factor = penalty.factorize(gram, damping=brake + damping)
        except NotPositiveDefinite:
            continue
        # Just enough damping leaves an indefinite H nearly singular, and its step enormous.
        return (penalty.factorize(gram, damping=brake + 2 * damping) if damping else factor), damping
    raise NotPositiveDefinite


def step_towards(
    context: Context, b: np.ndarray, loss: float, target: np.ndarray, penalty: TotalPenalty, theta: np.ndarray
) -> tuple[Expansion | None, bool]:
    """Move from `b`, where the loss is `loss`, towards `target` so that the penalized loss does not rise.

    Returns the expansion there, or None if no step helps; and whether the whole step was taken.
    """
    passes, before = context.passes, loss + penalty.value(b)
    limit = before + 1e-12 * abs(before) + 1e-9 * context.rough_scale(loss) if np.isfinite(before) else np.inf

    def accept(step: np.ndarray, halvings: int) -> tuple[Expansion, bool] | None:
        trial = b + step if halvings else target
        allowed = limit - penalty.value(trial)
        if halvings and not passes.loss(trial, theta) <= allowed:  # the loss alone is a cheaper pass
            return None
        expansion = passes.expansion(trial, theta)
        return (expansion, not halvings) if expansion.loss <= allowed and expansion.valid else None

    return halve_step(target - b, accept) or (None, False)


def pirls(
    context: Context, expansion: Expansion, penalty: TotalPenalty, tolerance: float
) -> tuple[Expansion, bool]:
    """Iterate until the squared Newton step, in standard errors, is below `tolerance`.

    Returns the expansion at the last coefficients, and whether they converged.
    """
    previous = np.inf
    for _ in range(MAX_PIRLS_STEPS):
        factor, damping = factorize_damped(penalty, expansion.gram)
        residual = expansion.gradient + penalty.gradient(expansion.b)
        step = factor.solve(residual)
        decrement = step @ residual / context.rough_scale(expansion.criterion_loss)
        # Newton's steps shrink faster than this, unless they are rounding error or head for infinity.
        at_rounding_error = previous <= decrement < PIRLS_ROUNDING
        if (decrement < tolerance and not damping) or decrement < 1e-20 or at_rounding_error:
            return expansion, not damping
        moved, whole = step_towards(
            context, expansion.b, expansion.loss, expansion.b - step, penalty, expansion.theta
        )
        if moved is None or (
            not whole and np.abs(moved.b - expansion.b).max() <= 1e-14 * np.abs(expansion.b).max()
        ):
            break
        expansion, previous = moved, decrement
    return expansion, False
