"""The `Solver` of the sparse path."""

import numpy as np

from gam_core.arrays import Symmetric
from gam_core.penalties import PenaltySet
from gam_core.protocols.solver import Solver
from gam_sparse.arrangement import Arrangement
from gam_sparse.bordered import Bordered
from gam_sparse.factorization import SparseFactorization


class SparseSolver(Solver):
    """If `iterate` is None, it iterates only where that should be much quicker."""

    def __init__(
        self, penalties: PenaltySet, gram: Symmetric, aliased: tuple[int, ...] | None, iterate: bool | None
    ) -> None:
        self._arrangement = Arrangement(penalties, gram, aliased, iterate)
        self.aliased, self._last = self._arrangement.aliased, (gram, self._arrangement.rotated)

    def factorize(
        self, gram: Symmetric, weights: np.ndarray, *, restricted: bool = False, damping: float = 0.0
    ) -> SparseFactorization:
        last = self._last
        if last[0] is not gram:
            assert isinstance(gram, Bordered)
            last = self._last = gram, self._arrangement.rotate(gram)
        return SparseFactorization(self._arrangement, last[1], weights, restricted, damping)
