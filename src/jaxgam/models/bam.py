"""`bam`: the same models for rows that are too many for a model matrix, or for memory."""

from dataclasses import replace
from numbers import Real
from typing import Unpack

import numpy as np

from gam_core import InputError, registry
from gam_core.problem import DEFAULT_BINS
from jaxgam.annotations import Data, FamilyLike, Formulas, PerRow
from jaxgam.checks import count, positive, refuse_unknown
from jaxgam.fitted.extras import CorrelatedErrors
from jaxgam.models.gam import GAM
from jaxgam.models.keywords import BAMOptions, GAMOptions, lists_options
from jaxgam.models.model import Model
from jaxgam.models.placement import cluster_for, path_options
from jaxgam.pipeline.pipeline import Pipeline
from jaxgam.pipeline.routing import Routing
from jaxgam.pipeline.tuning import ByTuning
from jaxgam.pipeline.working_errors import ByWorkingErrors


class BAM(GAM):
    """A generalized additive model for large data. `bam` makes one and fits it in one call.

    Parameters
    ----------
    formula, family
        As in `gam`.
    method, discrete, chunk_size, rho, ar_start, workers, timeout
        As in `bam`.
    sp, select, gamma, knots, drop_intercept, paraPen, H, min_sp, in_out, optimizer, ziformula, dispformula
        As in `gam`.
    scale, nei, contrasts, context, missing, execution_path, device, mesh, control, progress
        As in `gam`.

    Raises
    ------
    InputError
        If an option is unknown or cannot be used.

    Examples
    --------
    >>> jaxgam.BAM("y ~ s(x)", discrete=True).fit(jaxgam.example_data()).execution_path_
    'discrete'
    """

    _saved_as = "bam"

    @lists_options(GAM.__init__)
    def __init__(
        self,
        formula: Formulas,
        family: FamilyLike = "gaussian",
        method: str = "fREML",
        *,
        discrete: bool | int = False,
        chunk_size: int | str | None = None,
        rho: float = 0.0,
        ar_start: PerRow = None,
        workers: int | None = None,
        timeout: float = 120.0,
        **options: Unpack[GAMOptions],
    ) -> None:
        self.discrete, self.chunk_size, self.rho, self.ar_start = discrete, chunk_size, rho, ar_start
        self.workers, self.timeout = workers, positive("timeout", timeout)
        super().__init__(formula, family, method, **options)

    def _pipeline(self) -> Pipeline:
        pipeline, rho, asked = super()._pipeline(), self.rho, self.execution_path
        if isinstance(rho, bool) or not isinstance(rho, Real) or not -1 < float(rho) < 1:
            raise InputError(f"rho must lie between -1 and 1, not {rho!r}.")
        family = pipeline.family
        if rho and (family.n_predictors > 1 or not family.independent_rows):
            raise InputError(
                f"rho needs one working residual for each row, which the {family.name} family lacks."
            )
        if rho and pipeline.settings.criterion.leaves_out:
            raise InputError("rho and NCV are two answers to correlated errors. Use one of them.")
        if rho and isinstance(pipeline.optimize, ByTuning):
            raise InputError(f"The {pipeline.optimize.families[0].name} family takes no rho.")
        if self.ar_start is not None and not rho:
            raise InputError("ar_start has no effect without rho.")
        path = None if asked == "auto" else registry.get("path", asked)
        rounds = path is not None and "bins" in path.accepts
        if self.discrete and path is not None and not rounds:
            raise InputError(f"discrete=True cannot go with execution_path={asked!r}.")
        cluster = cluster_for(asked, self.workers, self.timeout)
        routing = Routing(asked, path_options(self.device, self.mesh, self.chunk_size), lean=True)
        bins = _bins(self.discrete, rounds)
        if bins and pipeline.settings.criterion.leaves_out:
            routing = replace(
                routing, requested="auto", remark="NCV needs the exact rows, so nothing was rounded."
            )
        elif bins and rho:
            remark = "With rho the fit takes a few exact passes, so nothing was rounded."
            routing = replace(routing, requested="auto", remark=remark)
        elif bins:
            routing = replace(routing, options={**routing.options, "bins": bins})
        reader = replace(
            pipeline.reader, in_blocks=True, cluster=cluster, series=bool(rho), ar_start=self.ar_start
        )
        errors = CorrelatedErrors("corAR1", ("rho",), (float(rho),)) if rho else None
        optimize = ByWorkingErrors(float(rho)) if rho and not family.quadratic else pipeline.optimize
        return replace(pipeline, reader=reader, routing=routing, errors=errors, optimize=optimize)


def _bins(discrete: bool | int, path_rounds: bool) -> int:
    if isinstance(discrete, bool | np.bool_):
        return DEFAULT_BINS if discrete or path_rounds else 0
    return count("discrete", discrete, 10)


@lists_options(BAM.__init__)
def bam(
    formula: Formulas,
    data: Data,
    family: FamilyLike = "gaussian",
    *,
    method: str = "fREML",
    weights: PerRow = None,
    offset: PerRow = None,
    start: Model | None = None,
    **options: Unpack[BAMOptions],
) -> BAM:
    """Fit a generalized additive model to large data, as mgcv's `bam` does.

    It never forms the whole model matrix, and reads files a block at a time.

    Parameters
    ----------
    formula, data, family
        As in `gam`.
    method : str, default "fREML"
        As in `gam`. fREML is REML with the weights held fixed within each step.
    weights, offset
        As in `gam`.
    chunk_size : int or str, optional
        The rows in a block, or the memory for all blocks, such as "256MB".
    workers : int, optional
        The number of processes, for `execution_path="ray"`.
    timeout : float, default 120.0
        The seconds to wait for room on a Ray cluster, or for a worker that makes no progress.
    discrete : bool or int, default False
        Whether to round the covariates of smooths, which is faster; or to how many values, if not
        1,000.
    rho : float, default 0.0
        The known AR(1) correlation between the errors of neighbouring rows.
    ar_start : str or array, optional
        With `rho`: a column's name or an array, True where a new series begins.
    ziformula, dispformula
        As in `gam`.
    start, sp, select, gamma, knots, drop_intercept, paraPen, H, min_sp, in_out, optimizer
        As in `gam`.
    contrasts, context, missing, execution_path, device, mesh, control, progress, scale, nei
        As in `gam`.

    Returns
    -------
    BAM
        The fitted model, which has every method of a `GAM`.

    Raises
    ------
    InputError
        If the formula, the data or an option cannot be used, or if the model has no fit. The message
        names the cause.

    Examples
    --------
    >>> jaxgam.example_data(5000).to_parquet("rows.parquet")
    >>> jaxgam.bam("count ~ s(x) + s(subject, bs='re')", "rows.parquet", "poisson").n_obs_
    5000
    """
    refuse_unknown(options, bam)
    return BAM(formula, family, method, **options).fit(data, weights, offset, start=start)
