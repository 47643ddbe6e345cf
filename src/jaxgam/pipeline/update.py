"""A fit that has also seen more rows, on the same bases."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from gam_core import InputError
from gam_core.engine.estimate import Estimate
from gam_core.engine.fit import fit as run_engine
from gam_core.engine.online_update import UpdatingPath, expand_loss
from gam_core.engine.outer_hessian import measure_outer_hessian
from gam_core.engine.spherical import spherical
from gam_core.engine.thresholds import AMPLIFICATION_FOR_QR
from gam_core.errors import collect_notes, note
from gam_core.problem import Design, MemoryRows, Problem, RowBlock, Rows
from gam_core.router import Route
from gam_core.scratch import scratch_space
from gam_core.spool import spooling
from jaxgam.annotations import Data, PerRow
from jaxgam.data.containers import open_data
from jaxgam.data.source import Source
from jaxgam.design.file_rows import FileRows, survey_variables
from jaxgam.design.frame import Prepared
from jaxgam.design.random_term import with_random
from jaxgam.fitted.extras import ColumnSummary, RowStatistics, RowSummaries, Span
from jaxgam.fitted.fit import Fit, Training, with_errors
from jaxgam.fitted.fit_warnings import warn_about_fit, warn_if_singular
from jaxgam.fitted.refitting import in_layout
from jaxgam.inference.prediction import typical
from jaxgam.inference.summaries.goodness import (
    gaussian_log_likelihood,
    null_centre,
    null_deviance,
    null_has_constant,
)
from jaxgam.pipeline.optimize import Optimize, Task
from jaxgam.pipeline.pipeline import Pipeline
from jaxgam.pipeline.routing import Routing, verdicts_of
from jaxgam.progress import Monitor, monitoring


class ChainedRows(Rows):
    """The rows of `first`, and then those of `second`."""

    def __init__(self, first: Rows, second: Rows) -> None:
        self._parts, self.n_rows = (first, second), first.n_rows + second.n_rows

    @property
    def in_memory(self) -> bool:
        return all(part.in_memory for part in self._parts)

    def blocks(self, size: int) -> Iterator[RowBlock]:
        if size >= self.n_rows and self.in_memory:
            return iter([self.sample()])
        return (block for part in self._parts for block in part.blocks(size))

    def sample(self) -> RowBlock:
        return self._parts[0].sample().join(self._parts[1].sample())


def _read(
    fit: Fit, data: Data, weights: PerRow, offset: PerRow, series: PerRow, missing: str
) -> tuple[Prepared, int]:
    """The new rows, and how many were dropped."""
    variables = fit.variables
    wanted = [*variables.inputs, *(name for name in (weights, offset, series) if isinstance(name, str))]
    source = open_data(data).spelt_as(wanted)
    if isinstance(source, Source) and not source.small and weights is None and offset is None:
        survey = survey_variables(variables, (), missing, source)
        if not survey.n_complete:
            raise InputError("The new data has no complete row.")
        table = survey.sample()
        block, kept = variables.row_block(table, fit.family)
        rows = FileRows(source, variables, fit.family, survey.n_complete, block, {})
        return Prepared((), variables, rows, table, kept), survey.n_read - survey.n_complete
    table = source.read(wanted)
    if not table.n_rows:
        raise InputError("The new data has no complete row.")
    block, kept = variables.row_block(table, fit.family, weights, offset)
    if not block.obs.weights.any() or (missing == "raise" and not kept.all()):
        raise InputError("The new data has missing values (NaN), or no complete row of positive weight.")
    return Prepared((), variables, MemoryRows(*block), table, kept), int((~kept).sum())


def updated(
    pipeline: Pipeline, old: Fit, data: Data, weights: PerRow, offset: PerRow, ar_start: PerRow
) -> Fit:
    """See `GAM.update`."""
    constrained = old.design.known is not None or old.design.positive is not None or bool(old.design.random)
    needs_rows = not old.family.quadratic or old.settings.criterion.leaves_out or constrained
    if needs_rows and old.errors is not None:
        raise InputError(
            "A model with correlated errors can be updated only if it is Gaussian. Fit all the rows."
        )
    if needs_rows and old.training is None:
        raise InputError(
            "Only a Gaussian model can be updated without its rows, and not by NCV, with constrained "
            f"smooths or with random effects such as (1 | g). Save this {old.family.name} model with "
            "keep_data=True, or fit all the rows with "
            "start=."
        )
    if ar_start is None and not isinstance(pipeline.reader.ar_start, str | None):
        raise InputError("The fit was given ar_start as an array. Give ar_start= for these rows too.")
    if ar_start is not None and old.errors is None:
        raise InputError("ar_start has no effect on a model without rho.")
    reader = pipeline.reader if ar_start is None else replace(pipeline.reader, ar_start=ar_start)
    with collect_notes() as notes, monitoring(pipeline.progress) as monitor, scratch_space(), spooling():
        prepared, dropped = _read(old, data, weights, offset, reader.ar_start, reader.missing)
        for term in old.grouped_terms:
            term.refuse_new_levels(prepared.rows.sample().frame)
        rows, row_summaries = reader.mark_series(prepared), RowSummaries(columns=_widen(old, prepared))
        fit = replace(
            old, row_summaries=row_summaries, n_dropped=old.n_dropped + dropped, training=Training(rows)
        )
        note("The model was updated with more rows. Its knots and centring are those of the first fit.")
        monitor.begin("fit")
        imprecise = old.estimate.amplification > AMPLIFICATION_FOR_QR
        if not needs_rows and not (imprecise and old.training is not None and old.errors is None):
            fit = _from_statistics(pipeline.routing, old, fit)
        else:
            fit = _refit(pipeline, replace(fit, training=Training(ChainedRows(old.rows, rows))), monitor)
        warn_about_fit(fit.design, fit.estimate)
        warn_if_singular(fit.grouped_terms)
        monitor.begin("finish")
    return replace(fit, notes=tuple(notes), timing=monitor.seconds)


def _record(fit: Fit, design: Design, estimate: Estimate, chosen: Route) -> Fit:
    design, estimate = spherical(design, estimate)
    return replace(
        fit,
        design=design,
        estimate=estimate,
        path=chosen.path.name,
        path_reason=chosen.reason,
        verdicts=verdicts_of(chosen),
    )


def _refit(pipeline: Pipeline, fit: Fit, monitor: Monitor) -> Fit:
    design, record = fit.design.with_covariances(None), partial(_record, fit)
    return pipeline.optimize(
        Task(design, fit.problem(), fit.settings, pipeline.routing, fit.plain.state, monitor, record)
    )


def on_some_rows(optimize: Optimize, fit: Fit, chosen: np.ndarray) -> Fit:
    """The same terms, with the same knots and constants, fitted to those of the fit's rows that are
    chosen."""
    design = with_random(fit.design, [fit.integrated]).with_covariances(None)
    rows, errors = MemoryRows(*fit.rows.sample().take(chosen)), None if fit.averaged else fit.errors
    some = replace(
        fit,
        row_summaries=RowSummaries(),
        training=Training(rows),
        averaged=None,
        errors=errors,
        hessian_covariance=None,
    )
    problem = with_errors(Problem(design, fit.family, rows, fit.settings.method, fit.path_options), errors)
    start, routing = None if fit.averaged else fit.plain.state, Routing("auto", fit.path_options)
    return optimize(Task(design, problem, fit.settings, routing, start, None, partial(_record, some)))


def _widen(old: Fit, new: Prepared) -> dict[str, ColumnSummary]:
    more = typical.describe_columns(old.variables, new.table, new.kept)
    pairs = {name: (own, more[name].span) for name, own in typical.columns(old).items() if name in more}
    return {
        name: replace(own, span=_span(own.span, span)) if own.span and span else own
        for name, (own, span) in pairs.items()
    }


def _span(a: Span, b: Span) -> Span:
    return min(a[0], b[0]), max(a[1], b[1])


def _from_statistics(routing: Routing, old: Fit, new: Fit) -> Fit:
    """`new` has the new rows alone. The old ones are not read."""
    problem, settings = new.problem(), new.settings
    chosen = routing.route(problem)
    with chosen.path(problem) as path:
        both = UpdatingPath(path, old.estimate, old.design.penalties)
        estimate = run_engine(problem, both, settings, old.estimate.state)
        for message in path.notes():
            note(message)
        if settings.criterion.marginal:
            new.row_summaries.outer_hessian = measure_outer_hessian(problem, both, settings, estimate)
    fit = _record(new, new.design, estimate, chosen)
    fit = in_layout(fit, fit.layout)
    if old.training is not None and old.rows.in_memory and old.errors is None:
        return replace(fit, training=Training(ChainedRows(old.rows, new.rows)))
    if fit.errors is not None:
        note("The earlier rows are not kept, so the deviances and R-squared are those of the whitened rows.")
    return replace(fit, row_summaries=_summaries_without_rows(old, fit), training=None)


def _summaries_without_rows(old: Fit, fit: Fit) -> RowSummaries:
    """`fit` has the new rows alone. An intercept is the first coefficient, so the Gram matrix then holds
    the null model and the column sums.
    """
    estimate, penalties, totals = fit.estimate, fit.design.penalties, fit.estimate.totals
    null, gradient = expand_loss(estimate, penalties, np.zeros(penalties.n_coef))
    (w1, m1), (w2, m2), term = null_centre(old), null_centre(fit), fit.parametric[0][0]
    if term.has_intercept:
        first = np.eye(1, penalties.n_coef)[0]
        sums = estimate.gram @ first
        null = expand_loss(estimate, penalties, -gradient[0] / sums[0] * first)[0]
        means = sums / sums[0] * term.whiten[0, 0]
    else:
        share = old.estimate.totals.n / totals.n
        means = share * typical.column_means(old) + (1 - share) * typical.column_means(fit)
        if null_has_constant(fit):
            null = (null_deviance(old) + null_deviance(fit) + w1 * w2 / (w1 + w2) * (m1 - m2) ** 2) / 2
            null = np.nan if fit.errors else null
    r_squared = 1 - totals.deviance / fit.residual_df / (2 * null / (totals.n - 1))
    statistics = RowStatistics(gaussian_log_likelihood(fit), float(r_squared), hash(totals.deviance))
    ranges = typical.ranges(fit)
    return replace(
        fit.row_summaries,
        null_deviance=float(2 * null),
        row_statistics=statistics,
        null_centre=(w1 + w2, (w1 * m1 + w2 * m2) / (w1 + w2)),
        column_means=means,
        plain_deviance=totals.deviance,
        ranges={
            name: _span(own, ranges[name]) for name, own in typical.ranges(old).items() if name in ranges
        },
    )
