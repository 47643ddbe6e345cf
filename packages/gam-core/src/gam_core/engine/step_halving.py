"""Step halving, which keeps every Newton iteration here from going uphill."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from gam_core.engine.thresholds import MAX_HALVINGS

T = TypeVar("T")
Step = TypeVar("Step", float, np.ndarray)


def halve_step(
    step: Step,
    accept: Callable[[Step, int], T | None],
    limit: int = MAX_HALVINGS,
    hopeless: Callable[[Step, int], bool] | None = None,
) -> T | None:
    """The first result of `accept(step, halvings)` that is not None, as the step is halved again and again.

    It gives None after `limit` trials, or as soon as a step is `hopeless`.
    """
    for halvings in range(limit):
        if hopeless is not None and hopeless(step, halvings):
            break
        if (accepted := accept(step, halvings)) is not None:
            return accepted
        step = step / 2
    return None
