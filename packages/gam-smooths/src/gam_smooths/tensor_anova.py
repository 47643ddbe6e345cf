"""Tensor products with non-overlapping identity penalties (Wood, Scheipl and Faraway 2013, Stat.

Comput. 23).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import product
from typing import Self

import numpy as np

from gam_core import Covariate, DiagonalPenalty, Penalty, SmoothSpec
from gam_core.arrays import null_space_of, to_dense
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

    With `full`, each unpenalized column of a margin counts as a part. A product's order is the number of its
    penalized parts. If only some `orders` are kept, `selection` leaves out the rest, and centres any
    constant.
    """

    full: bool
    orders: tuple[int, ...] | None = None
    selection: np.ndarray | None = None

    @classmethod
    def setup(cls, spec: SmoothSpec, covariates: Sequence[Covariate]) -> Self:
        margins, parts = set_up_margins(spec, ("full", "ord"), covariates), []
        for part, own, positions in margins:
            columns = [covariates[j] for j in positions]
            parts.append(separate(part, own, columns, orthogonal=False))
        whole = cls(
            tuple(parts), tuple(positions for *_, positions in margins), bool(spec.options.get("full"))
        )
        return whole if "ord" not in spec.options else whole._of_orders(spec, covariates)

    def _of_orders(self, spec: SmoothSpec, covariates: Sequence[Covariate]) -> Self:
        orders = np.ravel(spec.options["ord"]).tolist()
        present = reduce(np.add.outer, (part.penalties()[0].diagonal() for part in self.parts)).ravel()
        if not set(orders) <= set(range(len(self.parts) + 1)) or not np.isin(present, orders).any():
            spec.refuse(f"ord must list orders from 0 to {len(self.parts)}, of which it has at least one.")
        selection = np.eye(len(present))[:, np.isin(present, orders)]
        if 0 in orders and self.centred:
            sums = spec.total(lambda columns, counts: counts @ to_dense(self.basis(columns)), covariates)
            selection = selection @ null_space_of(sums @ selection)
        return replace(self, orders=tuple(map(int, orders)), selection=selection)

    @property
    def centred(self) -> bool:  # type: ignore[override]
        return self.selection is None and super().centred

    def constraint(self) -> np.ndarray | None:
        return self.selection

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
            if 0 in choice and (self.orders is None or choice.count(0) in self.orders)
        ]
