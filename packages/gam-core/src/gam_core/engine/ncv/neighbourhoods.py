"""Sets of rows to leave out, each with the rows that it then predicts."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gam_core.arrays import Sparse

BATCH_ENTRIES = 1 << 19


class Batch(NamedTuple):
    """A row of row numbers for each of some neighbourhoods. The number n, which is no row, pads them."""

    dropped: np.ndarray
    predicted: np.ndarray


@dataclass(frozen=True, eq=False)
class Neighbourhoods:
    """Both matrices have a row for each neighbourhood, with a 1 for each of its rows of data."""

    dropped: Sparse
    predicted: Sparse

    @classmethod
    def single_rows(cls, n: int) -> "Neighbourhoods":
        return cls(*(sparse.eye_array(n, format="csr"),) * 2)

    @property
    def are_single_rows(self) -> bool:
        return bool(np.diff(self.dropped.indptr).max() <= 1)

    def take(self, chosen: np.ndarray) -> "Neighbourhoods":
        return Neighbourhoods(self.dropped[chosen], self.predicted[chosen])

    def batches(self, entries_per_row: int) -> Iterator[Batch]:
        """Neighbourhoods of about one size go together."""
        sizes = np.array([np.diff(part.indptr) for part in (self.dropped, self.predicted)])
        classes = np.ceil(2 * np.log2(np.maximum(sizes, 1))).astype(int).T @ [1000, 1]
        for kind in np.unique(classes[sizes[1] > 0]):
            members = np.flatnonzero((classes == kind) & (sizes[1] > 0))
            step = max(BATCH_ENTRIES // (entries_per_row * sizes[:, members].max()), 1)
            for first in range(0, len(members), step):
                own = members[first : first + step]
                yield Batch(_padded(self.dropped, own), _padded(self.predicted, own))


def _padded(sets: Sparse, own: np.ndarray) -> np.ndarray:
    first, last = sets.indptr[own, None], sets.indptr[own + 1, None]
    places = first + np.arange(max((last - first).max(), 1))
    return np.where(places < last, sets.indices.take(places, mode="clip"), sets.shape[1])
