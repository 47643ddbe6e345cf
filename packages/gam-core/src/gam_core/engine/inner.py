"""The fit at fixed smoothing parameters: Newton's method on the penalized loss, with step halving."""

import numpy as np

from gam_core.arrays import Symmetric
from gam_core.engine.context import Context
from gam_core.engine.limits import DAMPINGS, INNER_ROUNDING, MAX_INNER_HALVINGS, MAX_INNER_STEPS
from gam_core.engine.passes import Sweep
from gam_core.engine.penalty import TotalPenalty
from gam_core.protocols.solver import Factorization, NotPositiveDefinite


def factorize_damped(
    penalty: TotalPenalty, gram: Symmetric, brake: float = 0.0
) -> tuple[Factorization, float]:
    """The factorization with the least damping, beyond `brake`, that makes H positive definite; and that."""
    for damping in DAMPINGS:
        try:
            factor = penalty.factorize(gram, damping=brake + damping)
        except NotPositiveDefinite:
            continue
        # Just enough damping leaves an indefinite H nearly singular, and its step enormous.
        return (penalty.factorize(gram, damping=brake + 2 * damping) if damping else factor), damping
    raise NotPositiveDefinite


def descend(
    context: Context, b: np.ndarray, loss: float, target: np.ndarray, penalty: TotalPenalty, theta: np.ndarray
) -> tuple[Sweep | None, bool]:
    """Move from `b`, where the loss is `loss`, towards `target` so that the penalized loss does not rise.

    Returns the sweep there, or None if no step helps; and whether the whole step was taken.
    """
    passes, before = context.passes, loss + penalty.value(b)
    limit = before + 1e-12 * abs(before) + 1e-9 * context.unit(loss) if np.isfinite(before) else np.inf
    for halvings in range(MAX_INNER_HALVINGS):
        allowed = limit - penalty.value(target)
        if not halvings or passes.loss(target, theta) <= allowed:
            sweep = passes.sweep(target, theta)
            if sweep.loss <= allowed and sweep.valid:
                return sweep, not halvings
        target = (b + target) / 2
    return None, False


def fit_coefficients(
    context: Context, sweep: Sweep, penalty: TotalPenalty, tolerance: float
) -> tuple[Sweep, bool]:
    """Iterate until the squared Newton step, in standard errors, is below `tolerance`.

    Says if it got there.
    """
    previous = np.inf
    for _ in range(MAX_INNER_STEPS):
        factor, damping = factorize_damped(penalty, sweep.gram)
        residual = sweep.gradient + penalty.gradient(sweep.b)
        step = factor.solve(residual)
        decrement = step @ residual / context.unit(sweep.misfit)
        # Newton's steps shrink faster than this, unless they are rounding error or head for infinity.
        at_rounding_error = previous <= decrement < INNER_ROUNDING
        if (decrement < tolerance and not damping) or decrement < 1e-20 or at_rounding_error:
            return sweep, not damping
        moved, whole = descend(context, sweep.b, sweep.loss, sweep.b - step, penalty, sweep.theta)
        if moved is None or (not whole and np.abs(moved.b - sweep.b).max() <= 1e-14 * np.abs(sweep.b).max()):
            break
        sweep, previous = moved, decrement
    return sweep, False
