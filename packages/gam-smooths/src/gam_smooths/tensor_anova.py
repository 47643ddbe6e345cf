"""Tensor products with non-overlapping identity penalties (Wood, Scheipl and Faraway 2013, Stat.

Comput. 23).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import product
from typing import Self

import numpy as np

from gam_core import Covariate, DiagonalPenalty, Penalty, SmoothSpec
from gam_smooths.tensor import Product, Rebased, set_up_margins


def separate(part: Rebased, spec: SmoothSpec, covariates: Sequence[Covariate], orthogonal: bool) -> Rebased:
    """The smooth with an identity penalty on its first columns and none on the rest.

    Both groups have mean square 1 over the data. If `orthogonal`, they are also uncorrelated over the data.
    """
    rank, size = part.penalty.rank, part.penalty.size
    if rank == size and part.penalty.as_diagonal() is not None and np.ptp(part.penalty.diagonal()) == 0:
        return Rebased(part.inner, part.transform, DiagonalPenalty(np.ones(size)))
    mean, square = part.moments(spec, covariates)
    values, vectors = (array[..., ::-1] for array in np.linalg.eigh(part.penalty.toarray()))
    wiggly, null = vectors[:, :rank] / np.sqrt(values[:rank]), vectors[:, rank:]
    if rank < size and orthogonal:
        null = null @ np.linalg.inv(np.linalg.cholesky(null.T @ square @ null)).T
        wiggly = wiggly - null @ (null.T @ square @ wiggly)
        wiggly = wiggly @ np.linalg.eigh(wiggly.T @ square @ wiggly)[1]
        # mgcv's first unpenalized function is the projection of the basis's first column.
        null = null @ np.linalg.qr(null.T @ np.column_stack([square[0], mean]), mode="complete")[0]
    elif rank < size:
        null = null @ np.linalg.qr(null.T, mode="complete")[0]
        null = null / np.sqrt((null.T @ square @ null).diagonal())
        null = null @ np.linalg.eigh(null.T @ (square - np.outer(mean, mean)) @ null)[1]
    wiggly = wiggly / np.sqrt(np.trace(wiggly.T @ square @ wiggly) / rank)
    return part.then(np.hstack([wiggly, null]), DiagonalPenalty((np.arange(size) < rank).astype(float)))


@dataclass(frozen=True, eq=False)
class TensorAnova(Product):
    """`t2()`. Each product of a penalized or unpenalized part of each margin has its own penalty.

    With `full`, each unpenalized column of a margin counts as a part.
    """

    full: bool

    @classmethod
    def setup(cls, spec: SmoothSpec, covariates: Sequence[Covariate]) -> Self:
        margins, parts = set_up_margins(spec, ("full",), covariates), []
        for part, own, positions in margins:
            columns = [covariates[j] for j in positions]
            parts.append(separate(part, own, columns, orthogonal=False))
        return cls(
            tuple(parts), tuple(positions for *_, positions in margins), bool(spec.options.get("full"))
        )

    def penalties(self) -> Sequence[Penalty]:
        groups = []
        for part in self.parts:
            wiggly = part.penalties()[0].diagonal()
            null = [np.arange(len(wiggly)) == j for j in np.flatnonzero(wiggly == 0)]
            groups.append([wiggly, *(null if self.full or not null else [1 - wiggly])])
        choices = [choice[::-1] for choice in product(*(range(len(group)) for group in reversed(groups)))]
        return [
            DiagonalPenalty(reduce(np.kron, (group[j] for group, j in zip(groups, choice))).astype(float))
            for choice in choices
            if 0 in choice
        ]
