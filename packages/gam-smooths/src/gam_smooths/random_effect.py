"""Independent Gaussian random effects: intercepts, slopes and their interactions."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Self

import numpy as np

from gam_core import Basis, Compact, Covariate, DiagonalPenalty, Factor, Penalty, Smooth, SmoothSpec, warn
from gam_core.covariates import categorical, numeric
from gam_core.penalties.from_matrix import as_penalty, checked_matrix
from gam_core.protocols.smooth import row_product

MAX_EFFECTS = 20_000_000


def indicators(factor: Factor, levels: tuple[str, ...]) -> Compact:
    """A column for each of `levels`. A row of any other level is zero."""
    codes = factor.codes_in(levels)[:, None]
    return Compact(np.maximum(codes, 0), (codes >= 0).astype(float), len(levels))


@dataclass(frozen=True, eq=False)
class RandomEffect(Smooth):
    """`bs="re"`. `levels` has None for a numeric covariate. The first factor's level changes fastest.

    `given` are the penalties of `xt=list(S=)`, which take the place of the identity.
    """

    levels: tuple[tuple[str, ...] | None, ...]
    given: tuple[Penalty, ...] = ()

    centred = False
    takes_factors = True
    takes_constants = True
    accepts_new_levels = True
    nests = False
    display = "random"

    @classmethod
    def setup(cls, spec: SmoothSpec, covariates: Sequence[Covariate]) -> Self:
        spec.expect(xt=("S", "rank"))
        levels = tuple(x.levels if isinstance(x, Factor) else None for x in covariates)
        if math.prod(len(own) for own in levels if own) > MAX_EFFECTS:
            spec.refuse(
                f"it has more than {MAX_EFFECTS:,} combinations of levels. Use interaction(a, b), "
                "which keeps those that occur."
            )
        if not any(levels) and all((x == np.round(x)).all() for x in map(numeric, covariates)):
            name = spec.variables[-1]
            warn(
                f"{spec.label}: {name} holds whole numbers, and is fitted as one random slope. "
                f"If they are group codes, use factor({name})."
            )
        factors = [own for own in levels if own]
        names = factors[0] if len(factors) == 1 else ()
        return cls(levels, tuple(_read_penalties(spec, math.prod(map(len, factors)), names)))

    @property
    def exchangeable(self) -> bool:
        return not self.given

    def basis(self, covariates: Sequence[Covariate]) -> Basis:
        parts = [
            numeric(x)[:, None] if levels is None else indicators(categorical(x), levels)
            for x, levels in zip(covariates, self.levels)
        ]
        return reduce(row_product, reversed(parts))

    def penalties(self) -> Sequence[Penalty]:
        return self.given or [
            DiagonalPenalty(np.ones(math.prod(len(levels) for levels in self.levels if levels)))
        ]

    def margins(self) -> Sequence[tuple[Smooth, tuple[int, ...]]]:
        return [(RandomEffect((levels,)), (j,)) for j, levels in enumerate(self.levels)][::-1]


def _read_penalties(spec: SmoothSpec, size: int, names: Sequence[str]) -> Iterator[Penalty]:
    if not spec.xt:
        return
    given = spec.xt.get("S", ())
    given = (
        list(given.values())
        if isinstance(given, Mapping)
        else given
        if isinstance(given, list | tuple)
        else [given]
    )
    ranks = np.ravel(spec.xt.get("rank", [None] * len(given))).tolist()
    if not given or len(ranks) != len(given):
        spec.refuse("xt needs S, a list of penalty matrices. Any rank must have one value for each.")
    for j, (matrix, rank) in enumerate(zip(given, ranks), 1):
        what = f"{spec.label}: penalty {j} of xt"
        yield as_penalty(checked_matrix(matrix, size, what, names), what, rank)
