"""Generalized additive models: from a formula and a table to a `Fit`."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from gam_core import Family, InputError, saveable
from gam_core.engine.estimate import Estimate, Settings, State
from gam_core.engine.fit import fit as run_engine
from gam_core.errors import ConvergenceWarning, collect_notes, note, warn
from gam_core.problem import Design, Problem
from gam_core.router import route
from gam_core.threads import single_threaded_blas
from jaxgam.design.build import build_design
from jaxgam.design.frame import prepare
from jaxgam.design.parametric import ParametricTerm
from jaxgam.design.variables import Variables
from jaxgam.formula.terms import Formula
from jaxgam.models.fit import Fit, Training
from jaxgam.models.model import Model
from jaxgam.models.options import refuse_unknown, resolve_family, resolve_settings
from jaxgam.models.progress import progress_bar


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
            training = Training(prepared.rows, prepared.table, prepared.kept)
            n_dropped = len(prepared.kept) - prepared.rows.n_rows
            self._finish(prepared.formulas, prepared.variables, training, family, settings, start, n_dropped)
        return self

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

    def _finish(
        self,
        formulas: Sequence[Formula],
        variables: Variables,
        training: Training,
        family: Family,
        settings: Settings,
        start: Model | None,
        n_dropped: int,
    ) -> None:
        """Freeze the terms, route, run the engine, and keep the result."""
        if any(formula.random for formula in formulas):
            raise InputError(
                "A GAM takes random effects as s(g, bs='re'). For (1 | g) terms, use lmer or glmer."
            )
        with collect_notes() as notes:
            with single_threaded_blas():
                design = build_design(
                    formulas, training.rows, family, knots=self.knots, select=self.select, sp=self.sp
                )
            if not design.n_coef:
                raise InputError(
                    "The formula has no terms and no intercept, so there is nothing to estimate."
                )
            problem = Problem(design, family, training.rows, settings.method, self._path_options())
            state = None if start is None else starting_state(start, design, family)
            path, reason, estimate = self._run(problem, settings, state)
            report_trouble(design, estimate)
        texts = tuple(formula.text for formula in formulas)
        self._result = Fit(
            texts,
            variables,
            design,
            family,
            settings,
            estimate,
            path,
            reason,
            n_dropped,
            tuple(notes),
            {},
            training,
        )

    def _run(self, problem: Problem, settings: Settings, state: State | None) -> tuple[str, str, Estimate]:
        """The name of the path that ran, the reason for it, and the estimate."""
        chosen = route(problem, self.execution_path)
        with progress_bar(self.progress) as progress, chosen.path(problem) as path:
            estimate = run_engine(problem, path, settings, state, progress)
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


def report_trouble(design: Design, estimate: Estimate) -> None:
    """Warn of everything about the estimate that a user must not miss."""
    for term, columns in zip(design.terms, design.term_slices):
        lost = [j - columns.start for j in estimate.aliased if columns.start <= j < columns.stop]
        if lost:
            what = (
                ", ".join(term.kept_names[j] for j in lost)
                if isinstance(term, ParametricTerm)
                else term.label
            )
            warn(
                f"{what}: {len(lost)} unpenalized direction(s) are aliased with earlier terms and are held at zero. "
                "The fit stands, but how these terms share it is arbitrary. Remove the repeated effect."
            )
    if not estimate.converged:
        warn(
            f"The fit did not converge in {estimate.n_iter} iterations (the largest gradient is "
            f"{estimate.gradient:.2g}). Do not rely on it. Simplify the model, or raise control={{'max_iter': ...}}.",
            ConvergenceWarning,
        )
    if estimate.totals.at_boundary:
        warn(
            f"{estimate.totals.at_boundary:,} fitted values are numerically at the edge of their range, a sign of "
            "separation. Some coefficients may have no finite estimate; their standard errors and tests mislead.",
            ConvergenceWarning,
        )
