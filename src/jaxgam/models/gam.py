"""Generalized additive models: from a formula and a table to a `Fit`."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from gam_core import Family, InputError, registry, saveable
from gam_core.blas import single_threaded_blas
from gam_core.engine.estimate import Estimate, Settings, State
from gam_core.engine.fit import fit as run_engine
from gam_core.engine.pilot import pilot_state
from gam_core.errors import collect_notes, note
from gam_core.problem import Design, Problem, Rows
from gam_core.router import Route, route
from jaxgam.design.build import build_design
from jaxgam.design.frame import Prepared, prepare
from jaxgam.design.parametric import ParametricTerm
from jaxgam.fitted.fit import NOT_SAVED, Fit, Training, with_errors
from jaxgam.inference.family_check import has_mean
from jaxgam.models.model import Model
from jaxgam.models.options import refuse_unknown, resolve_family, resolve_settings
from jaxgam.models.progress import progress_bar
from jaxgam.models.trouble import report_trouble


@saveable
class GAM(Model):
    """A generalized additive model, as mgcv's `gam` fits it.

    Args:
        formula: R's text, or a list of formulas with one for each linear predictor.
        family: A name, R's call as text such as `"Gamma(link=log)"`, or a `Family`.
        method: `REML`, `ML`, `fREML`, `GCV.Cp`, `GCV` or `UBRE`.
        sp: Smoothing parameters to fix. A negative one is estimated.
        select: Whether to penalize null spaces too, so that a term can vanish.
        gamma: Above 1, it makes fits smoother.
        scale: The dispersion, if it is known.
        knots: `{covariate: values}`.
        context: `{name: object}` for other things that the formula names.
        missing: `drop` or `raise`.
        optimizer: `auto`, `newton` or `efs` (Fellner-Schall).
        execution_path: `auto`, or the name of an installed path.
        device: A JAX device or platform name, for the `jax` path.
        mesh: A JAX mesh, for the `sharded` path.
        control: A dict with `tolerance` or `max_iter`.
        progress: True, False, or `auto` for a bar on long fits in a terminal or a notebook.
    """

    def __init__(
        self,
        formula: str | Sequence[str],
        family: Any = "gaussian",
        method: str = "REML",
        sp: Any = None,
        *,
        select: bool = False,
        gamma: float = 1.0,
        scale: float | None = None,
        knots: Mapping[str, Any] | None = None,
        context: Mapping[str, Any] | None = None,
        missing: str = "drop",
        optimizer: str = "auto",
        execution_path: str = "auto",
        device: Any = None,
        mesh: Any = None,
        control: Mapping[str, Any] | None = None,
        progress: bool | str = "auto",
        **unknown: Any,
    ) -> None:
        refuse_unknown(unknown, type(self).__init__, GAM.__init__)
        self.formula, self.family, self.method, self.sp = formula, family, method, sp
        self.select, self.gamma, self.scale, self.knots = select, gamma, scale, knots
        self.context, self.missing, self.optimizer = context, missing, optimizer
        self.execution_path, self.device, self.mesh = execution_path, device, mesh
        self.control, self.progress = control, progress
        self._resolve()

    def fit(self, data: Any, weights: Any = None, offset: Any = None, *, start: Model | None = None) -> Self:
        """Fit to a table or a file. A failed fit leaves the model as it was.

        Args:
            data: A pandas, polars or Arrow table, a dict of arrays, or a path.
            weights: Prior weights, as a column's name or an array.
            offset: Added to the linear predictor, as a column's name or an array.
            start: An earlier fit of the same terms, from any path, to continue from.
        """
        family, settings = self._resolve()
        with collect_notes():
            prepared = prepare(
                self.formula,
                data,
                family,
                weights=weights,
                offset=offset,
                context=self.context,
                missing=self.missing,
            )
            training = Training(self._mark_series(prepared), prepared.table, prepared.kept)
            n_dropped = len(prepared.kept) - prepared.rows.n_rows
            self._result = self._estimate(prepared, training, family, settings, start, n_dropped)
        return self

    def update(
        self, more_data: Any, weights: Any = None, offset: Any = None, *, ar_start: Any = None
    ) -> Self:
        """A new model that has also seen these rows, on the same bases.

        Smoothing parameters are estimated again.

        A Gaussian model does not read its old rows, so it works after `load`. Any other is refitted to all
        rows, starting from this fit. With `rho`, the new rows begin a new series.
        """
        from jaxgam.models.update import updated

        model = copy.copy(self)
        model._result = updated(self, more_data, weights, offset, ar_start)
        return model

    def _resolve(self) -> tuple[Family, Settings]:
        if not isinstance(self.select, bool | np.bool_):
            raise InputError(f"select must be True or False, not {self.select!r}.")
        family = resolve_family(self.family, self.context)
        return family, resolve_settings(
            family, self.method, self.optimizer, self.gamma, self.scale, self.control
        )

    def _path_options(self) -> dict[str, Any]:
        """What the user gave for particular paths."""
        given = {"device": self.device, "mesh": self.mesh}
        return {name: value for name, value in given.items() if value is not None}

    def _mark_series(self, prepared: Prepared, ar_start: Any = None) -> Rows:
        return prepared.rows

    def _setup_rows(self, rows: Rows) -> Rows:
        return rows

    def _memo(self, family: Family) -> dict[str, Any]:
        return {}

    def _route(self, problem: Problem) -> Route:
        return route(problem, self.execution_path)

    def _design(self, prepared: Prepared, rows: Rows, family: Family) -> Design:
        formulas, times = prepared.formulas, prepared.variables.times
        if any(formula.random for formula in formulas):
            raise InputError("A GAM takes random effects as s(g, bs='re'). For (1 | g), use lmer or glmer.")
        return build_design(
            formulas, rows, family, knots=self.knots, times=times, select=self.select, sp=self.sp
        )

    def _estimate(
        self,
        prepared: Prepared,
        training: Training,
        family: Family,
        settings: Settings,
        start: Model | None,
        n_dropped: int,
    ) -> Fit:
        """Freeze the terms, route, and run the engine."""
        options, rows = self._path_options(), self._setup_rows(training.rows)
        with collect_notes() as notes:
            with single_threaded_blas():
                design = self._design(prepared, rows, family)
            if not design.n_coef:
                raise InputError(
                    "The formula has no terms and no intercept, so there is nothing to estimate."
                )
            memo = self._memo(family)
            problem = with_errors(Problem(design, family, rows, settings.method, options), memo)
            state = None if start is None else starting_state(start, design, family)
            path, reason, estimate = self._run(problem, settings, state)
            report_trouble(design, estimate)
        accepted = registry.get("path", path).accepts - set(NOT_SAVED)
        memo["path_options"] = {name: value for name, value in options.items() if name in accepted}
        texts = tuple(formula.text for formula in prepared.formulas)
        found = prepared.variables, design, family, settings, estimate, path, reason
        fit = Fit(texts, *found, n_dropped, (), memo, training)
        memo["has_mean"] = has_mean(fit)
        return replace(fit, notes=tuple(notes))

    def _run(self, problem: Problem, settings: Settings, state: State | None) -> tuple[str, str, Estimate]:
        """The name of the path that ran, the reason for it, and the estimate."""
        chosen = self._route(problem)
        with progress_bar(self.progress) as progress, chosen.path(problem) as path:
            estimate = run_engine(problem, path, settings, state or pilot_state(problem, settings), progress)
            for message in path.notes():
                note(message)
        return chosen.path.name, chosen.reason, estimate


def gam(
    formula: str | Sequence[str],
    data: Any,
    family: Any = "gaussian",
    *,
    weights: Any = None,
    offset: Any = None,
    start: Model | None = None,
    **options: Any,
) -> GAM:
    """`GAM(formula, family, **options).fit(data, weights, offset, start=start)`."""
    refuse_unknown(options, gam, GAM.__init__)
    return GAM(formula, family, **options).fit(data, weights, offset, start=start)


def starting_state(start: Model, design: Design, family: Family) -> State:
    """An earlier model's estimates, in the internal coefficients of `design`."""
    if not isinstance(start, Model):
        raise InputError(f"start must be a fitted model, not {type(start).__name__}.")
    earlier = start._fit

    def layout(terms: Design) -> list[Any]:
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
    return earlier.estimate.state._replace(coefficients=b)
