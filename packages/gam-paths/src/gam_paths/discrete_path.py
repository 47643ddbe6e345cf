"""The `discrete` path. The router imports this module for every large model, so Numba waits."""

from typing import TYPE_CHECKING

from gam_core.paths.dense import PASSES, coupled, dense_cost
from gam_core.paths.residence import Held
from gam_core.problem import PathOptions, Problem, Rows
from gam_core.protocols.path import Cost

if TYPE_CHECKING:
    from gam_paths.discrete.storage import DiscreteStorage


class DiscretePath(Held):
    """Rounds each covariate of a smooth to one of `bins` values. It never forms X."""

    name = "discrete"
    automatic = False
    accepts = frozenset({"bins", "chunk_size"})
    chosen_by = frozenset({"bins"})

    @classmethod
    def estimate(cls, problem: Problem) -> Cost | str:
        if refusal := coupled(problem):
            return refusal
        design, n = problem.design, problem.rows.n_rows
        factorizations = dense_cost(problem, n_rows=0)
        names = {name for term in design.terms for name in term.variables}
        seconds = (
            PASSES * n * 1e-9 * (40 + 0.2 * len(names) * sum(t.nonzeros_per_row() for t in design.terms))
        )
        return Cost(factorizations.seconds + seconds, factorizations.memory + n * (32.0 + 4 * len(names)))

    @classmethod
    def rows_for_setup(cls, rows: Rows, options: PathOptions) -> Rows:
        from gam_paths.discrete.binning import binned_rows

        return binned_rows(rows, options) if "bins" in options else rows

    @classmethod
    def storage(cls, problem: Problem) -> "DiscreteStorage":
        from gam_paths.discrete.storage import DiscreteStorage

        return DiscreteStorage(problem)
