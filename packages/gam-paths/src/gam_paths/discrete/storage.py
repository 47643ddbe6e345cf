"""Between passes a block is only its place in the indexes, and the covariates that stay exact."""

from gam_core import Observations
from gam_core.covariates import Frame
from gam_core.paths.storage import Storage, chunk_rows
from gam_core.problem import Problem, RowBlock
from gam_core.protocols.path import Kernel, Sums
from gam_paths.discrete.binning import binned_rows
from gam_paths.discrete.block import DiscreteBlock, Layout
from gam_paths.discrete.groups import make_groups

BLOCK_ROWS = 1 << 16
EXACT_ENTRIES = 1 << 21

Place = tuple[slice, Frame, Observations]


class DiscreteStorage(Storage[Place]):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        groups = make_groups(self.design, binned_rows(problem.rows, problem.options))
        tables = [table for group in groups for table in group.tables]
        exact, binned = [t for t in tables if t.values is None], [t.binned for t in tables if t.binned]
        self._layouts = [Layout(group) for group in groups]
        self._kept = {name for table in exact for name in table.variables}
        self._rounded = {name: count for part in binned for name, count in part.rounded.items()}
        longest = max((len(part.counts) for part in binned), default=0)
        size = max(BLOCK_ROWS, min(self.design.n_coef**2 // 4 + 8 * longest, 4 * BLOCK_ROWS))
        size = min(size, max(EXACT_ENTRIES // (1 + sum(table.width for table in exact)), 1024))
        self.block_rows = chunk_rows(problem, size) if "chunk_size" in problem.options else size

    def store(self, rows: RowBlock, first: int) -> Place:
        return slice(first, first + rows.n), {name: rows.frame[name] for name in self._kept}, rows.obs

    def apply(self, kernel: Kernel, stored: Place, arguments: tuple[object, ...]) -> Sums:
        return kernel(self.family, DiscreteBlock(self._layouts, *stored), *arguments)

    def notes(self) -> tuple[str, ...]:
        if not self._rounded:
            return ("No covariate needed rounding, so the discrete fit is exact.",)
        listed = ", ".join(f"{name} to {count:,} values" for name, count in self._rounded.items())
        return (f"The fit is approximate: it rounded {listed}. Predictions use the exact values.",)
