"""The one pipeline. Models differ in the parts that they hand it."""

from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gam_core import Family, InputError, warn
from gam_core.blas import single_threaded_blas
from gam_core.engine.estimate import Estimate, Settings, State
from gam_core.engine.spherical import spherical
from gam_core.engine.tuning import relabelled
from gam_core.errors import collect_notes
from gam_core.problem import Design, Problem
from gam_core.router import Route
from gam_core.scratch import scratch_space
from gam_core.spool import spooling
from jaxgam.annotations import Data, PerRow
from jaxgam.design.parametric import ParametricTerm
from jaxgam.design.random_term import GroupedTerm
from jaxgam.fitted.extras import CorrelatedErrors
from jaxgam.fitted.fit import Fit, Training, with_errors
from jaxgam.fitted.fit_warnings import warn_about_fit, warn_if_singular
from jaxgam.inference.diagnostics.family_check import has_mean
from jaxgam.inference.prediction.typical import describe_columns
from jaxgam.inference.summaries.goodness import is_constant
from jaxgam.inference.summaries.row_summaries import summarize_rows
from jaxgam.pipeline.agreement import require_same
from jaxgam.pipeline.freeze import Freeze
from jaxgam.pipeline.optimize import Optimize, Task
from jaxgam.pipeline.read import Input, Reader
from jaxgam.pipeline.routing import Routing, verdicts_of
from jaxgam.pipeline.tuning import ByTuning
from jaxgam.progress import Monitor, monitoring


@dataclass(frozen=True, eq=False)
class Pipeline:
    """`errors` are known AR(1) errors. `progress` is the user's choice of a bar."""

    family: Family
    settings: Settings
    reader: Reader
    freeze: Freeze
    routing: Routing
    optimize: Optimize
    progress: bool | str
    errors: CorrelatedErrors | None = None

    def run(self, data: Data, weights: PerRow, offset: PerRow, start: Fit | None = None) -> Fit:
        return self.run_each(data, weights, offset, start)[0]

    def run_each(self, data: Data, weights: PerRow, offset: PerRow, start: Fit | None = None) -> list[Fit]:
        """One fit, or one for each of several families that tune themselves. Each has its own notes."""
        optimize, fits = self.optimize, []
        if start is not None and isinstance(optimize, ByTuning):
            raise InputError(
                f"The {optimize.families[0].name} family makes its own start, so it takes no start=."
            )
        with collect_notes() as notes, monitoring(self.progress) as monitor:
            with scratch_space(), spooling(), ExitStack() as resources:
                peers = self.routing.peers()
                read = self.reader.read(data, weights, offset, self.family, resources, peers)
                if peers is not None:
                    first = start and start.estimate.state
                    require_same(peers, {"options": (self.settings, self.freeze, optimize), "starts": first})
                monitor.begin("terms")
                task = self._task(read, start, monitor)
                monitor.begin("fit")
                shared = len(notes)
                for fit in optimize.each(task) if isinstance(optimize, ByTuning) else map(optimize, [task]):
                    monitor.begin("finish")
                    fits.append((_finished(fit, read), tuple(notes)))
                    del notes[shared:]
                    monitor.begin("fit")
            monitor.begin("finish")
        return [replace(fit, notes=own, timing=monitor.seconds) for fit, own in fits]

    def _task(self, read: Input, start: Fit | None, monitor: Monitor) -> Task:
        rows = self.routing.rows_for_setup(read.rows)
        with single_threaded_blas():
            design = self.freeze(read.prepared._replace(rows=rows), self.family)
        if not design.n_coef:
            raise InputError("The formula has no terms and no intercept, so there is nothing to estimate.")
        method, efs = self.settings.criterion, self.settings.optimizer == "efs"
        if design.positive is not None and (method.pearson or method.leaves_out or efs):
            raise InputError(
                "A constrained shape is fitted by REML, ML, GCV or UBRE, and by optimizer='newton'."
            )
        problem = Problem(design, self.family, rows, self.settings.method, self.routing.options)
        state = None if start is None else _starting_state(start, design, self.family)
        problem, record = with_errors(problem, self.errors), partial(self._record, read)
        kept = read.training.kept if read.training else None
        return Task(design, problem, self.settings, self.routing, state, monitor, record, kept)

    def _record(self, read: Input, design: Design, estimate: Estimate, chosen: Route) -> Fit:
        design, estimate = spherical(design, estimate)
        return Fit(
            formulas=tuple(formula.text for formula in read.prepared.formulas),
            variables=read.prepared.variables,
            design=design,
            family=self.family,
            settings=self.settings,
            estimate=estimate,
            path=chosen.path.name,
            path_reason=chosen.reason,
            n_dropped=read.n_dropped,
            path_options=self.routing.kept_options(chosen.path.name),
            errors=self.errors,
            training=Training(read.rows),
            verdicts=verdicts_of(chosen),
        )


def _finished(fit: Fit, read: Input) -> Fit:
    """With its warnings given, and whatever needs rows that will not outlast the fit."""
    warn_about_fit(fit.design, fit.estimate)
    warn_if_singular(fit.grouped_terms)
    estimate = fit.estimate
    if exact := not fit.scale_known and is_constant(fit):  # its residuals are rounding error
        totals = replace(estimate.totals, pearson=np.nan)
        fit = replace(fit, estimate=replace(estimate, scale=np.nan, totals=totals))
    if exact or (fit.design.n_coef >= estimate.totals.n and np.isnan(fit.scale)):
        warn("The fit passes through every row, so it has no scale and no standard errors.")
    if fit.family.defines("limit_reached"):
        sample = fit.rows.sample()
        eta = fit.eta(sample.frame, sample.n) + sample.obs.offset
        if message := fit.family.limit_reached(sample.obs, eta, fit.estimate.theta):
            warn(message)
    fit = replace(fit, has_mean=has_mean(fit))
    if not read.rows.in_memory:
        fit.row_summaries.columns = describe_columns(fit.variables, read.prepared.table, read.prepared.kept)
    if read.training is None or read.rows is not read.training.rows:
        summarize_rows(fit)
    if read.training is None:
        return replace(fit, training=None)
    own, rows = fit.trained_on, read.training.rows
    if own.relabel is not None:
        rows = own.rows if rows is read.rows else relabelled(rows, own.relabel)
    return replace(fit, training=replace(read.training, rows=rows, normalized=own.normalized))


def _starting_state(earlier: Fit, design: Design, family: Family) -> State:
    """An earlier model's estimates, in the internal coefficients of `design`."""

    def layout(terms: Design) -> list[object]:
        return [t.kept_names if isinstance(t, ParametricTerm) else (t.label, t.n_coef) for t in terms.terms]

    if earlier.family.name != family.name or earlier.family.links != family.links:
        raise InputError(
            f"start has another family or link ({earlier.family.name}) than this model ({family.name})."
        )
    if layout(earlier.design) != layout(design):
        raise InputError(
            f"start has other terms, levels or sizes than this model: {', '.join(earlier.formulas)}."
        )
    b = earlier.reported(earlier.estimate.coefficients)
    for term, columns in zip(design.terms, design.term_slices):
        if isinstance(term, ParametricTerm) and term.n_coef:
            b[columns] = np.linalg.solve(term.to_user, b[columns])
        elif isinstance(term, GroupedTerm):
            b[columns] = np.linalg.solve(term.to_user, b[columns].reshape(-1, term.tied).T).T.ravel()
    return earlier.plain.state._replace(coefficients=b)
