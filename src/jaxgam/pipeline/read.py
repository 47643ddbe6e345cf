"""Read: from the user's data to complete rows, wherever they are kept."""

from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import NamedTuple

from gam_core import Family, InputError
from gam_core.errors import note
from gam_core.problem import MemoryRows, Rows
from gam_core.protocols.cluster import ClusterPath, Peers, Workers
from jaxgam.annotations import Context, Contrasts, Data, Formulas, PerRow
from jaxgam.data.containers import open_data
from jaxgam.data.source import OwnShare, Source
from jaxgam.data.table import Table, own
from jaxgam.design.arguments import with_contrasts
from jaxgam.design.autoregression import SERIES, series_numbers
from jaxgam.design.file_rows import FileRows, prepare_files
from jaxgam.design.frame import Prepared, column_words, prepare
from jaxgam.design.learned import NeedsAllRows
from jaxgam.design.variables import read_argument
from jaxgam.fitted.fit import Origin, Training
from jaxgam.pipeline.agreement import require_same, warn_of_repeats


class Cluster(NamedTuple):
    path: type[ClusterPath]
    workers: int
    timeout: float


class Input(NamedTuple):
    """The fit runs on `rows`, which may be with workers that end with it. The model keeps `training`."""

    prepared: Prepared
    rows: Rows
    training: Training | None
    n_dropped: int
    counts: Sequence[int] = ()
    """The rows that each process read."""


@dataclass(frozen=True, eq=False)
class Reader:
    """`extra` lists variables beyond the formula's. With `in_blocks`, large files stay on disk.

    So do those with more rows than `blocks_from`, if that changes no result and the model does not
    say that it `needs_table`. If the rows are a `series`, `ar_start` marks where each begins.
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
    blocks_from: int | None = None
    needs_table: bool = False

    def __post_init__(self) -> None:
        if self.missing == "fail":
            object.__setattr__(self, "missing", "raise")

    def read(
        self,
        data: Data,
        weights: PerRow,
        offset: PerRow,
        family: Family,
        resources: ExitStack,
        peers: Peers | None,
    ) -> Input:
        """`resources` holds any workers or `peers` for as long as the fit takes."""
        texts = [*(self.formula if isinstance(self.formula, list | tuple) else [self.formula]), *self.extra]
        words = column_words(texts, self.context, weights, offset, self.ar_start)
        source, cluster = open_data(data).spelt_as(words), self.cluster
        if isinstance(source, Table):
            weights, offset = source.in_row_order(weights, "weights"), source.in_row_order(offset, "offset")
        if peers is not None:
            return self._with_peers(source, weights, offset, family, resources, peers)
        if cluster:
            if self.series:
                raise InputError(f"The {cluster.path.name} path takes no rho, as it splits the series.")
            if not isinstance(source, Source):
                raise InputError(f"The {cluster.path.name} path takes a folder or a list of files as data.")
            shares = source.divide(cluster.workers)
            workers = resources.enter_context(cluster.path.start_workers(shares, cluster.timeout))
            return self._in_blocks(source, weights, offset, family, resources, workers, shares)
        if isinstance(source, Source) and not source.small:
            if self.in_blocks:
                return self._in_blocks(source, weights, offset, family, resources)
            by_name = isinstance(weights, str | None) and isinstance(offset, str | None)
            if self.blocks_from is not None and source.longer_than(self.blocks_from):
                with suppress(NeedsAllRows):
                    if by_name and not self.needs_table:
                        return self._in_blocks(source, weights, offset, family, resources)
                note("The data was read whole, as the model needs all its rows at once.")
        prepared = prepare(
            self.formula, source, family, weights, offset, self.context, self.missing, self.extra
        )
        rows = self.mark_series(prepared)
        origin = Origin(source if isinstance(source, Source) else prepared.table, own(weights), own(offset))
        training = Training(rows, prepared.table, prepared.kept, origin)
        return Input(self._coded(prepared), rows, training, len(prepared.kept) - rows.n_rows)

    def _in_blocks(
        self,
        source: Source,
        weights: PerRow,
        offset: PerRow,
        family: Family,
        resources: ExitStack,
        workers: Workers | None = None,
        shares: Sequence[Source] = (),
    ) -> Input:
        everywhere = workers.call if workers else lambda function: [function(source)]
        exact = not (self.in_blocks or workers)
        prepared, counts = prepare_files(
            self.formula, source, family, everywhere, weights, offset, self.context, self.missing, exact
        )
        rows = self.mark_series(prepared)
        assert isinstance(rows, FileRows)
        resources.callback(rows.forget_distinct)
        own_rows = [rows.share(share, n) for share, (_, n) in zip(shares, counts)]
        return Input(
            self._coded(prepared),
            workers.hold(rows, own_rows) if workers else rows,
            Training(rows, origin=Origin(source, weights, offset)),
            sum(read - complete for read, complete in counts),
            [read for read, _ in counts],
        )

    def _with_peers(
        self, data: Data, weights: PerRow, offset: PerRow, family: Family, resources: ExitStack, peers: Peers
    ) -> Input:
        """No process has all the rows, so the model keeps none."""
        resources.enter_context(peers)
        if self.series or self.needs_table or self.cluster:
            raise InputError("A mesh of several processes does not go with gamm, rho, nAGQ above 1 or Ray.")
        local, given = open_data(data), {"(weights)": weights, "(offset)": offset}
        if isinstance(local, Table):
            arrays = {
                key: read_argument(local, v, key[1:-1])
                for key, v in given.items()
                if not isinstance(v, str | None)
            }
            local, given = local.assign(arrays, local.names), given | {key: key for key in arrays}
        source = peers.share = OwnShare(local, peers.rank, peers.count)
        named = {key: value for key, value in (self.context or {}).items() if key in str(self.formula)}
        call = {"formulas": self.formula, "families": family, "weights or offsets": given, "contexts": named}
        require_same(peers, call | {"options": (self.missing, self.contrasts)})
        weights, offset = given.values()
        read = self._in_blocks(source, weights, offset, family, resources, peers, [source] * peers.count)
        require_same(peers, {"functions in context": read.rows.sample()})
        warn_of_repeats(peers, source, list(read.prepared.variables.inputs), read.counts)
        return read._replace(training=None)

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
