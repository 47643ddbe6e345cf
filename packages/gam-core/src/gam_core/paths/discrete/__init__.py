"""The `discrete` path (Li and Wood 2020, Stat.

Comput. 30): small tables of basis rows, and an index a row.
"""

from collections.abc import Callable
from typing import Any

from gam_core.paths.dense import PASSES, dense_cost
from gam_core.problem import Problem
from gam_core.protocols.path import Cost, ExecutionPath
from gam_core.threads import ordered_map, sum_results

DEFAULT_BINS = 1000


class DiscretePath(ExecutionPath):
    """Rounds each covariate of a smooth to one of `bins` values. It never forms X."""

    name = "discrete"
    automatic = False
    accepts = frozenset({"bins", "chunk_size"})

    @classmethod
    def estimate(cls, problem: Problem) -> Cost | str:
        if not problem.family.independent_rows:
            return f"the rows of the {problem.family.name} family are not independent"
        design, n = problem.design, problem.rows.n_rows
        factorizations = dense_cost(problem, n_rows=0)
        names = {name for term in design.terms for name in term.variables}
        seconds = (
            PASSES * n * 1e-9 * (40 + 0.2 * len(names) * sum(t.nonzeros_per_row() for t in design.terms))
        )
        return Cost(factorizations.seconds + seconds, factorizations.memory + n * (32.0 + 4 * len(names)))

    def __init__(self, problem: Problem) -> None:
        from gam_core.paths.discrete.binning import BinnedRows
        from gam_core.paths.discrete.block import make_blocks

        rows, self._family = problem.rows, problem.family
        if not isinstance(rows, BinnedRows):
            rows = BinnedRows(rows, problem.options.get("bins", DEFAULT_BINS))
        self._blocks, self._rounded = make_blocks(problem, rows)

    def total(self, kernel: Callable[..., tuple[Any, ...]], *arguments: Any) -> tuple[Any, ...]:
        return sum_results(ordered_map(lambda make: kernel(self._family, make(), *arguments), self._blocks))

    def notes(self) -> tuple[str, ...]:
        if not self._rounded:
            return ("No covariate needed rounding, so the discrete fit is exact.",)
        listed = ", ".join(f"{name} to {count:,} values" for name, count in self._rounded.items())
        return (f"The fit is approximate: it rounded {listed}. Predictions use the exact values.",)

    def close(self) -> None:
        self._blocks = []
