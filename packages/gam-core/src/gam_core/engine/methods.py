"""What the rest of the engine must know of each criterion. `criteria` has their values and derivatives."""

from typing import NamedTuple


class Method(NamedTuple):
    """A `marginal` likelihood estimates the scale within x, and says how uncertain x is.

    It is `restricted` if the unpenalized coefficients are integrated out too. With `scoring`, the weights are
    Fisher's and are held fixed. A `free_scale` is estimated even if the family's is 1. With
    `pearson`, the criterion takes its scale from that statistic. One that `leaves_out` rows is minimized
    by `engine.ncv`.
    """

    marginal: bool
    restricted: bool = False
    scoring: bool = False
    free_scale: bool = False
    pearson: bool = False
    leaves_out: bool = False

    @property
    def on_range_space(self) -> bool:
        """Whether its determinant is that of H on the range space of S."""
        return self.marginal and not self.restricted


METHODS = {
    "REML": Method(marginal=True, restricted=True),
    "ML": Method(marginal=True),
    "fREML": Method(marginal=True, restricted=True, scoring=True),
    "GCV": Method(marginal=False, free_scale=True),
    "UBRE": Method(marginal=False),
    "GACV": Method(marginal=False, free_scale=True, pearson=True),
    "P-REML": Method(marginal=True, restricted=True, pearson=True),
    "P-ML": Method(marginal=True, pearson=True),
    "NCV": Method(marginal=False, leaves_out=True),
    "QNCV": Method(marginal=False, leaves_out=True),
}
