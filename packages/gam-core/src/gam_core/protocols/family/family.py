"""The Family protocol.

Shapes, for n rows, K linear predictors and T extra parameters: `eta` is (K, n), even when K is 1,
and `theta` is (T,), on an unbounded working scale.
"""

from gam_core.protocols.family.diagnostics import Diagnostics


class Family(Diagnostics):
    """A distribution for the response, given its linear predictors.

    Implement it as a frozen, hashable dataclass with a `name` and the four members of `Required`: `links`,
    `log_likelihood`, `start` and `draw`. The rest is optional, and is grouped by purpose: `Traits`,
    `Response`, `Fitting`, `Prediction` and `Diagnostics`.
    """
