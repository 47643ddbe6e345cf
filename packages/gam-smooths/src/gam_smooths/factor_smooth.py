"""Factor smooths: a random curve for each level, all with the same smoothing parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gam_core import Covariate, DiagonalPenalty, Factor, Penalty, SmoothSpec
from gam_core.covariates import categorical
from gam_smooths.random_effect import RandomEffect
from gam_smooths.tensor import Product, Rebased
from gam_smooths.tensor_anova import separate


def split_factors(
    spec: SmoothSpec, covariates: Sequence[Covariate]
) -> tuple[list[int], tuple[int, ...], SmoothSpec]:
    """The positions of the factors and of the numbers, and the smooth of the numbers that `xt` names."""
    factors = [j for j, x in enumerate(covariates) if isinstance(x, Factor)]
    numbers = tuple(j for j in range(len(covariates)) if j not in factors)
    if not factors or not numbers:
        spec.refuse(f"bs={spec.bs!r} needs a numeric covariate and a factor. For group codes, use factor(g).")
    xt = dict(spec.xt) if isinstance(spec.xt, Mapping) else {} if spec.xt is None else {"bs": spec.xt}
    bs = xt.pop("bs", "tp")
    bs = bs[0] if isinstance(bs, list) and len(bs) == 1 else bs
    return (
        factors,
        numbers,
        replace(spec, variables=tuple(spec.variables[j] for j in numbers), bs=bs, xt=xt or None),
    )


@dataclass(frozen=True, eq=False)
class FactorSmooth(Product):
    """`bs="fs"`. One penalty is for wiggliness, and each unpenalized function of the basis gets another."""

    centred = False
    nests = False
    display = "levels"

    @classmethod
    def setup(cls, spec: SmoothSpec, covariates: Sequence[Covariate]) -> Self:
        factors, numbers, own = split_factors(spec, covariates)
        if len(factors) > 1:
            spec.refuse("bs='fs' takes one factor. For several, use interaction(a, b).")
        columns = [covariates[j] for j in numbers]
        curve = separate(Rebased.setup(own, columns), own, columns, orthogonal=True)
        return cls(
            (RandomEffect((categorical(covariates[factors[0]]).levels,)), curve), (tuple(factors), numbers)
        )

    def penalties(self) -> Sequence[Penalty]:
        n_levels, wiggly = self.parts[0].penalties()[0].size, self.parts[1].penalties()[0].diagonal()
        parts = [wiggly, *np.eye(len(wiggly))[wiggly == 0]]
        return [DiagonalPenalty(np.tile(part, n_levels)) for part in parts]
