"""Read: from the user's data to complete rows, wherever they are kept."""

from contextlib import ExitStack
from dataclasses import dataclass
from typing import NamedTuple

from gam_core import Family, InputError
from gam_core.errors import note
from gam_core.problem import MemoryRows, Rows
from gam_core.protocols.cluster import ClusterPath
from jaxgam.annotations import Context, Contrasts, Data, Formulas, PerRow
from jaxgam.data.containers import open_data
from jaxgam.data.source import Source
from jaxgam.data.table import own
from jaxgam.design.arguments import with_contrasts
from jaxgam.design.autoregression import SERIES, series_numbers
from jaxgam.design.file_rows import FileRows, prepare_files
from jaxgam.design.frame import Prepared, prepare
from jaxgam.fitted.fit import Origin, Training


class Cluster(NamedTuple):
    path: type[ClusterPath]
    workers: int
    timeout: float


class Input(NamedTuple):
    """The fit runs on `rows`, which may be with workers that end with it. The model keeps `training`."""

    prepared: Prepared
    rows: Rows
    training: Training
    n_dropped: int


@dataclass(frozen=True, eq=False)
class Reader:
    """`extra` lists variables beyond the formula's. With `in_blocks`, large files stay on disk.

    If the rows are a `series`, `ar_start` marks where each begins.
    """

    formula: Formulas
    context: Context
    missing: str
    extra: tuple[str, ...] = ()
    in_blocks: bool = False
    cluster: Cluster | None = None
    series: bool = False
    ar_start: PerRow = None
    contrasts: Contrasts = None

    def __post_init__(self) -> None:
        if self.missing == "fail":
            object.__setattr__(self, "missing", "raise")

    def read(
        self, data: Data, weights: PerRow, offset: PerRow, family: Family, resources: ExitStack
    ) -> Input:
        """`resources` holds any workers for as long as the fit takes."""
        source, cluster = open_data(data), self.cluster
        if cluster and (not isinstance(source, Source) or self.series):
            raise InputError(
                f"The {cluster.path.name} path takes a folder or a list of files as data, and no rho."
            )
        if not (self.in_blocks and isinstance(source, Source) and (cluster or not source.small)):
            prepared = prepare(
                self.formula, source, family, weights, offset, self.context, self.missing, self.extra
            )
            rows = self.mark_series(prepared)
            origin = Origin(
                source if isinstance(source, Source) else prepared.table, own(weights), own(offset)
            )
            training = Training(rows, prepared.table, prepared.kept, origin)
            return Input(self._coded(prepared), rows, training, len(prepared.kept) - rows.n_rows)

        shares = source.divide(cluster.workers) if cluster else [source]
        workers = cluster and resources.enter_context(cluster.path.start_workers(shares, cluster.timeout))
        everywhere = workers.call if workers else lambda function: [function(source)]
        prepared, counts = prepare_files(
            self.formula, source, family, everywhere, weights, offset, self.context, self.missing
        )
        rows = self.mark_series(prepared)
        assert isinstance(rows, FileRows)
        resources.callback(rows.forget_distinct)
        held = (
            workers.hold(rows, [rows.share(own, n) for own, (_, n) in zip(shares, counts)])
            if workers
            else rows
        )
        return Input(
            self._coded(prepared),
            held,
            Training(rows, origin=Origin(source, weights, offset)),
            sum(read - complete for read, complete in counts),
        )

    def _coded(self, prepared: Prepared) -> Prepared:
        if self.contrasts is None:
            return prepared
        return prepared._replace(
            formulas=with_contrasts(prepared.formulas, self.contrasts, prepared.variables.levels)
        )

    def mark_series(self, prepared: Prepared) -> Rows:
        rows, starts = prepared.rows, self.ar_start
        if self.series and not prepared.kept.all():
            note("Rows on either side of a dropped one count as neighbours in the AR(1) series.")
        if starts is None:
            return rows
        if isinstance(rows, FileRows):
            if not isinstance(starts, str):
                raise InputError("With files as data, ar_start must be the name of a column.")
            rows.series = starts
            return rows
        frame, obs = rows.sample()
        return MemoryRows({**frame, SERIES: series_numbers(prepared.table, starts)[prepared.kept]}, obs)
