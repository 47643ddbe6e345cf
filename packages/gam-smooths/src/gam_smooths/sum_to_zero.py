"""Smooth deviations by level, which sum to zero over the levels of each factor."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Self

import numpy as np

from gam_core import Covariate, DensePenalty, KroneckerPenalty, Penalty, SmoothSpec
from gam_core.covariates import categorical
from gam_smooths.factor_smooth import split_factors
from gam_smooths.random_effect import RandomEffect
from gam_smooths.tensor import Product, Rebased

MAX_SEPARATE = 1500


@dataclass(frozen=True, eq=False)
class SumToZero(Product):
    """`bs="sz"`. Each combination of levels has its own smoothing parameter, unless the term has an `id`."""

    shared: bool

    centred = False
    accepts_new_levels = False
    nests = False
    display = "levels"

    @classmethod
    def setup(cls, spec: SmoothSpec, covariates: Sequence[Covariate]) -> Self:
        factors, numbers, own = split_factors(spec, covariates)
        curve = Rebased.setup(own, [covariates[j] for j in numbers])
        counts, shared = [len(categorical(covariates[j]).levels) for j in factors], "id" in spec.options
        if min(counts) < 2:
            spec.refuse("each factor needs at least two levels.")
        if math.prod(counts) * curve.penalty.size > (5 * MAX_SEPARATE if shared else MAX_SEPARATE):
            spec.refuse(
                f"{math.prod(counts):,} levels are too many for bs='sz'. Give it an id, lower k, "
                "or use bs='fs'."
            )
        parts = (*(RandomEffect((categorical(covariates[j]).levels,)) for j in factors), curve)
        return cls(parts, (*((j,) for j in factors), numbers), shared)

    def penalties(self) -> Sequence[Penalty]:
        *levels, curve = (part.penalties()[0] for part in self.parts)
        count = math.prod(penalty.size for penalty in levels)
        if self.shared:
            return [KroneckerPenalty(count, curve, 1)]
        return [DensePenalty(np.kron(np.diag(unit), curve.toarray()), curve.rank) for unit in np.eye(count)]

    def constraint(self) -> np.ndarray:
        """The last level of each factor is minus the sum of the others."""
        *counts, width = (part.penalties()[0].size for part in self.parts)
        return reduce(
            lambda a, b: np.kron(a, b),
            [*(np.vstack([np.eye(n - 1), -np.ones(n - 1)]) for n in counts), np.eye(width)],
        )
