"""`bam`: the same models for rows that are too many for a model matrix, or for memory."""

import re
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from numbers import Real
from typing import Any, Self

import numpy as np

from gam_core import Family, InputError, registry, saveable
from gam_core.errors import collect_notes, note
from gam_core.paths.discrete import DEFAULT_BINS
from gam_core.problem import MemoryRows, Problem, Rows
from gam_core.protocols.cluster import ClusterPath
from gam_core.router import Route, route
from jaxgam.data.containers import open_data
from jaxgam.data.source import Source
from jaxgam.design.autoregression import SERIES, series_numbers
from jaxgam.design.file_rows import FileRows, prepare_files
from jaxgam.design.frame import Prepared
from jaxgam.fitted.fit import Training
from jaxgam.inference.typical import describe_columns
from jaxgam.models.gam import GAM
from jaxgam.models.model import Model
from jaxgam.models.options import count, positive, refuse_unknown

UNITS = {"b": 1, "kb": 1e3, "mb": 1e6, "gb": 1e9, "kib": 2**10, "mib": 2**20, "gib": 2**30}


@saveable
class BAM(GAM):
    """What `bam` returns. It takes the arguments of `GAM` too.

    Args:
        discrete: Whether to round the covariates of smooths; or to how many values, if not 1,000.
        chunk_size: The rows in a block, or the memory for blocks, such as `"256MB"`.
        rho: The known AR(1) correlation of neighbouring rows, for a Gaussian model.
        ar_start: A column's name or an array, True where a new series begins.
        workers: The number of processes, for the `ray` path.
        timeout: The seconds after which a worker that has made no progress has failed.
    """

    def __init__(
        self,
        formula: str | Sequence[str],
        family: Any = "gaussian",
        method: str = "fREML",
        *,
        discrete: bool | int = False,
        chunk_size: int | str | None = None,
        rho: float = 0.0,
        ar_start: Any = None,
        workers: int | None = None,
        timeout: float = 120.0,
        **options: Any,
    ) -> None:
        self.discrete, self.chunk_size, self.rho, self.ar_start = discrete, chunk_size, rho, ar_start
        self.workers, self.timeout = workers, positive("timeout", timeout)
        super().__init__(formula, family, method, **options)
        if isinstance(rho, bool) or not isinstance(rho, Real) or not -1 < float(rho) < 1:
            raise InputError(f"rho must lie between -1 and 1, not {rho!r}.")
        if rho and not self._resolve()[0].quadratic:
            raise InputError("rho is for Gaussian models with the identity link. For others, use gamm.")
        if ar_start is not None and not rho:
            raise InputError("ar_start has no effect without rho.")
        if discrete and self.execution_path not in ("auto", "discrete"):
            raise InputError(f"discrete=True cannot go with execution_path={self.execution_path!r}.")
        if workers is not None and self._cluster() is None:
            raise InputError("workers= goes with execution_path='ray'.")
        self._path_options()

    def fit(self, data: Any, weights: Any = None, offset: Any = None, *, start: Model | None = None) -> Self:
        """As `GAM.fit`. Files, Arrow datasets and lazy frames are read in blocks."""
        with collect_notes():
            return self._fit_to(open_data(data), weights, offset, start)

    def _fit_to(self, files: Any, weights: Any, offset: Any, start: Model | None) -> Self:
        cluster = self._cluster()
        if cluster and (not isinstance(files, Source) or self.rho):
            raise InputError(
                f"The {cluster.name} path takes a folder or a list of files as data, and no rho."
            )
        if not isinstance(files, Source) or (files.small and not cluster):
            return super().fit(files, weights, offset, start=start)
        family, settings = self._resolve()
        given = {"weights": weights, "offset": offset, "context": self.context, "missing": self.missing}
        shares = files.divide(count("workers", self.workers or 1)) if cluster else [files]
        with collect_notes(), ExitStack() as stack:
            crew = stack.enter_context(cluster.start_workers(shares, self.timeout)) if cluster else None
            everywhere = crew.call if crew else lambda function: [function(files)]
            prepared, counts = prepare_files(self.formula, files, family, everywhere, **given)
            rows = held = self._mark_series(prepared)
            assert isinstance(rows, FileRows)
            if crew:
                held = crew.hold(rows, [rows.share(own, n) for own, (_, n) in zip(shares, counts)])
            dropped = sum(read - complete for read, complete in counts)
            fit = self._estimate(prepared, Training(held), family, settings, start, dropped)
            fit.memo["columns"] = describe_columns(prepared.variables, prepared.table, prepared.kept)
            if crew:
                from jaxgam.inference.remembered import remember_all

                remember_all(fit)
        rows.forget_distinct()
        self._result = replace(fit, training=Training(rows))
        return self

    def _cluster(self) -> Any:
        path = None if self.execution_path == "auto" else registry.get("path", self.execution_path)
        return path if path is not None and issubclass(path, ClusterPath) else None

    def _mark_series(self, prepared: Prepared, ar_start: Any = None) -> Rows:
        rows, starts = prepared.rows, self.ar_start if ar_start is None else ar_start
        if self.rho and not prepared.kept.all():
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

    def _bins(self) -> int:
        if isinstance(self.discrete, bool | np.bool_):
            return DEFAULT_BINS if self.discrete or self.execution_path == "discrete" else 0
        return count("discrete", self.discrete, 10)

    def _path_options(self) -> dict[str, Any]:
        options, size = super()._path_options(), self.chunk_size
        if isinstance(size, str):
            found = re.fullmatch(r"\s*(\d+\.?\d*)\s*([a-z]+)\s*", size.lower())
            if not found or found[2] not in UNITS or not float(found[1]):
                raise InputError(
                    f"chunk_size must be a number of rows, or a size such as '256MB'; not {size!r}."
                )
            options["chunk_size"] = "bytes", int(float(found[1]) * UNITS[found[2]])
        elif size is not None:
            options["chunk_size"] = "rows", count("chunk_size", size)
        return options | ({"bins": self._bins()} if self._bins() and not self.rho else {})

    def _setup_rows(self, rows: Rows) -> Rows:
        if not self._bins() or self.rho:
            return rows
        from gam_core.paths.discrete.binning import BinnedRows

        return BinnedRows(rows, self._bins())

    def _memo(self, family: Family) -> dict[str, Any]:
        return {"correlation": (float(self.rho),), "whitened": "ar1"} if self.rho else {}

    def _route(self, problem: Problem) -> Route:
        design = problem.design
        mostly_zero = 4 * sum(term.nonzeros_per_row() for term in design.terms) < design.n_coef
        holders = ("dense",) if mostly_zero else ("dense", "sparse")
        if self._bins() and self.rho:
            note("With rho the fit takes a few exact passes, so nothing was rounded.")
            return route(problem, exclude=holders)
        if "bins" not in problem.options or self.execution_path != "auto":
            return route(problem, self.execution_path, exclude=holders)
        exact = replace(problem, options={k: v for k, v in problem.options.items() if k != "bins"})
        if mostly_zero and design.n_coef > 500 and registry.has("path", "sparse") and not exact.options:
            costs = [registry.get("path", name).estimate(exact) for name in ("sparse", "discrete")]
            if not any(isinstance(cost, str) for cost in costs) and costs[0].seconds < costs[1].seconds:
                note("The sparse path is faster than rounding for this model, so nothing was rounded.")
                return route(exact, "sparse")._replace(
                    reason="terms with many levels make it faster than discrete"
                )
        return route(problem, "discrete")


def bam(
    formula: str | Sequence[str],
    data: Any,
    family: Any = "gaussian",
    *,
    weights: Any = None,
    offset: Any = None,
    start: Model | None = None,
    **options: Any,
) -> BAM:
    """A GAM that never forms its model matrix, by fREML. `BAM` and `GAM` describe the options."""
    refuse_unknown(options, bam, BAM.__init__, GAM.__init__)
    return BAM(formula, family, **options).fit(data, weights, offset, start=start)
