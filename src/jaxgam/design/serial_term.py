"""A term such as `ar1(0 + time | g)` with many times, which has one column for each level and time."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from gam_core.arrays import Matrix
from gam_core.covariances import Markov
from gam_core.covariances.chain import Chain, Links
from gam_core.covariates import Frame, categorical
from gam_core.lazy import cached_property
from jaxgam.design.random_term import GroupedTerm


@dataclass(frozen=True, eq=False)
class SerialTerm(GroupedTerm):
    """Its `effects` are a constant, and its `factor` is their standard deviation.

    So to whatever looks at one row at a time, it is a random intercept. `time` is the factor, and `times` are
    its levels. The `shapes` of their correlation are in the term's penalty too.
    """

    time: str = ""
    times: tuple[str, ...] = ()
    shapes: tuple[float, ...] = ()

    @property
    def variables(self) -> tuple[str, ...]:  # type: ignore[override]
        return (self.time, *self.groups)

    @property
    def n_coef(self) -> int:  # type: ignore[override]
        return len(self.cells) * len(self.times)

    @cached_property
    def covariance(self) -> Chain:
        series = self.structure_on(self.times)
        assert isinstance(series, Markov)
        return Chain(series)

    def with_covariance(self, values: np.ndarray | None) -> "SerialTerm":
        shapes = () if values is None else tuple(values[1:].tolist())
        return replace(self, factor=super().with_covariance(values).factor, shapes=shapes)

    @property
    def effect_names(self) -> list[str]:
        return [self.effects.marked(self.time + time) for time in self.times]

    @property
    def level_map(self) -> Matrix:
        return sparse.eye_array(len(self.times), format="csr") * self.factor[0, 0]

    @property
    def neighbours(self) -> np.ndarray:
        return self.covariance.series.neighbours(np.array(self.shapes))

    def links(self, n_levels: int) -> Links:
        """Those of so many levels."""
        return self.covariance.links(slice(0, n_levels * len(self.times)), np.array(self.shapes))

    def loadings(self, frame: Frame, n: int) -> np.ndarray:
        used, rows = np.unique(categorical(frame[self.time]).codes, return_inverse=True)
        units = np.zeros((len(self.times), len(used)))
        units[used, np.arange(len(used))] = 1
        root = np.asarray(np.linalg.qr(self.links(1).colour(units, transpose=True), mode="r")).T
        return self.factor[0, 0] * root[rows]

    def first_columns(self, frame: Frame, places: np.ndarray) -> np.ndarray:
        return places * len(self.times) + categorical(frame[self.time]).codes
