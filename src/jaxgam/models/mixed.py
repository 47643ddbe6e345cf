"""`lmer` and `glmer`: linear and generalized linear mixed models, as lme4 fits them."""

import copy
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from gam_core import Family, InputError, saveable, warn
from gam_core.engine.fit import numerics
from gam_core.engine.mixed.criterion import Criterion
from gam_core.engine.mixed.search import Found, conclude, laplace_search, on_boundary, uncertainty
from gam_core.errors import collect_notes, note
from gam_core.problem import Problem
from gam_core.router import Route, route
from jaxgam.design.build import build_design
from jaxgam.design.frame import prepare
from jaxgam.design.random_term import freeze_random, grouped, runs, with_factors, with_random
from jaxgam.fitted.fit import Fit, Training
from jaxgam.fitted.scenario import Scenario
from jaxgam.fitted.selection import term_labels
from jaxgam.inference import mixed_tables
from jaxgam.inference.predict import predict_matrix
from jaxgam.inference.report import Summary
from jaxgam.inference.satterthwaite import VarianceSlopes, row_df, variance_slopes
from jaxgam.models.model import Model
from jaxgam.models.options import choose, refuse_unknown, resolve_family, resolve_settings
from jaxgam.models.progress import progress_bar
from jaxgam.models.trouble import report_trouble


@saveable
class MixedModel(Model):
    """What `lmer` and `glmer` return. `coefficients_` and `Vp_` are those of the fixed effects.

    `context`, `missing`, `execution_path`, `control` and `progress` are as for `GAM`.
    """

    def __init__(
        self,
        formula: str,
        family: Any = "gaussian",
        method: str = "REML",
        *,
        nAGQ: int = 1,
        context: Mapping[str, Any] | None = None,
        missing: str = "drop",
        execution_path: str = "auto",
        control: Mapping[str, Any] | None = None,
        progress: bool | str = "auto",
    ) -> None:
        if isinstance(nAGQ, bool) or nAGQ not in (0, 1):
            raise InputError(
                f"nAGQ must be 0 or 1, not {nAGQ!r}. Quadrature with more points is not available."
            )
        self.formula, self.family, self.method = formula, family, choose("method", method, ("REML", "ML"))
        self.nAGQ, self.context, self.missing = nAGQ, context, missing
        self.execution_path, self.control, self.progress = execution_path, control, progress

    def fit(self, data: Any, weights: Any = None, offset: Any = None) -> Self:
        """Fit to a table or a file."""
        family = resolve_family(self.family, self.context)
        _check_family(family, self.method)
        settings = resolve_settings(family, self.method, control=self.control)
        with collect_notes() as notes:
            given = {"weights": weights, "offset": offset, "context": self.context, "missing": self.missing}
            (formula,), variables, rows, table, kept = prepare(self.formula, data, family, **given)
            if formula.smooths or not formula.random:
                raise InputError(
                    "A mixed model needs a term such as (1 | g), and no smooth. For smooths use gamm; "
                    "for neither, lm or glm."
                )
            terms = [freeze_random(term, rows) for term in formula.random]
            for term in terms:
                if family.has_scale and term.n_coef >= rows.n_rows:
                    raise InputError(
                        f"{term.label} has {term.n_coef:,} effects for {rows.n_rows:,} rows, so its variance "
                        "cannot be told from the residual's. Remove the term or its slopes."
                    )
            design = with_random(build_design([formula], rows, family), terms)
            found = self._search(Problem(design, family, rows, self.method), settings)
        dropped, training = len(kept) - rows.n_rows, Training(rows, table, kept)
        known: dict[str, Any] = {"n_dropped": dropped, "notes": tuple(notes), "training": training}
        self._result = Fit((formula.text,), variables, family=family, settings=settings, **found, **known)
        return self

    @contextmanager
    def _criterion(self, problem: Problem, settings: Any) -> Iterator[tuple[Route, Criterion]]:
        chosen = route(problem, self.execution_path)
        with numerics(problem), chosen.path(problem) as path:
            yield chosen, Criterion(problem, path, settings, runs(problem.design))
            for message in path.notes():
                note(message)

    def _search(self, problem: Problem, settings: Any) -> dict[str, Any]:
        """The fields of the `Fit` that the engine decides."""
        with (
            progress_bar(self.progress) as progress,
            self._criterion(problem, settings) as (chosen, criterion),
        ):
            aliased = criterion.context.solver.aliased
            found = laplace_search(criterion, self._joint(problem.family), progress)
            estimate, point = conclude(found, aliased)
        design = with_factors(problem.design, point.triangles)
        report_trouble(design, estimate)
        report_singular(design, found)
        memo = {"mixed": found.x}
        return {
            "design": design,
            "estimate": estimate,
            "path": chosen.path.name,
            "path_reason": chosen.reason,
            "memo": memo,
        }

    def _joint(self, family: Family) -> bool:
        return bool(self.nAGQ) and not family.quadratic

    def _problem(self, method: str) -> Problem:
        fit = self._fit
        return Problem(with_factors(fit.design, None), fit.family, fit.rows, method)

    @property
    def coefficients_(self) -> np.ndarray:
        """The fixed effects. An aliased column has NaN."""
        term, own = self._fit.parametric[0]
        coefficients = np.full(len(term.names), np.nan)
        coefficients[term.kept] = term.to_user @ self._fit.estimate.coefficients[own]
        return coefficients

    @property
    def coefficient_names_(self) -> list[str]:
        """The names of the fixed effects."""
        return list(self._fit.parametric[0][0].names)

    @property
    def smoothing_params_(self) -> np.ndarray:
        """Empty: see `variance_components`."""
        return np.zeros(0)

    @property
    def log_likelihood_(self) -> float:
        """lme4's `logLik`: the restricted one under REML, and Laplace's approximation for `glmer`."""
        return -self.score_

    @property
    def deviance_(self) -> float:
        """As in lme4: for `lmer` the minimized criterion, and for `glmer` the squared deviance residuals."""
        return 2 * self.score_ if self._fit.family.quadratic else super().deviance_

    @property
    def null_deviance_(self) -> float:
        """NaN: lme4 defines none."""
        return float("nan")

    @property
    def singular_(self) -> bool:
        """Whether a variance is zero or a correlation perfect."""
        return any(not term.factor.diagonal().all() for term, _ in grouped(self._fit.design))

    def _covariance(self, kind: str) -> np.ndarray:
        if kind == "corrected":
            raise InputError("Vc_ is for smoothing parameters. A mixed model has Vp_.")
        term, own = self._fit.parametric[0]
        V = np.full((len(term.names),) * 2, np.nan)
        V[np.ix_(term.kept, term.kept)] = term.to_user @ self._fit.covariance(own) @ term.to_user.T
        return V

    def _likelihood_df(self) -> float:
        fit = self._fit
        covariances = sum(term.tied * (term.tied + 1) // 2 for term, _ in grouped(fit.design))
        return fit.parametric[0][0].n_coef - len(fit.estimate.aliased) + covariances + (not fit.scale_known)

    def _by_maximum_likelihood(self) -> Any:
        if self.method == "ML":
            return self
        model, settings = copy.copy(self), replace(self._fit.settings, method="ML")
        model.method = "ML"
        model._result = replace(self._fit, settings=settings, **model._search(self._problem("ML"), settings))
        return model

    def predict_matrix(
        self,
        newdata: Any = None,
        *,
        terms: Any = None,
        exclude: Any = None,
        varying: str = "include",
        allow_new_levels: bool = False,
    ) -> np.ndarray:
        """The columns of the fixed effects."""
        fixed = without_random(self._fit)
        chosen = Scenario(self._fit, terms=terms, exclude=exclude, varying=varying).labels
        return predict_matrix(Scenario(fixed, newdata, terms=set(chosen) & set(term_labels(fixed.design))))

    def sample(
        self, newdata: Any = None, n: int = 1000, pred_type: str = "response", **options: Any
    ) -> np.ndarray:
        """As `GAM.sample`. The `coefficients` are the fixed effects."""
        refuse_unknown(options, MixedModel.sample, Model.sample)
        draws = super().sample(newdata, n, pred_type, **options)
        return draws[: len(self.coefficient_names_)] if str(pred_type).lower() == "coefficients" else draws

    def random_effects(self) -> pd.DataFrame:
        """The conditional modes: `group term level estimate std_error`."""
        return mixed_tables.conditional_modes(self._fit)

    def variance_components(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each standard deviation, with a log-scale Wald interval, correlations and the ICC."""
        fit = self._fit
        rows = mixed_tables.components(fit) + mixed_tables.residual_component(fit)
        self._measure_uncertainty()
        return mixed_tables.component_table(fit, rows, fit.memo["log_sd_errors"], level)

    def _measure_uncertainty(self) -> None:
        """Of the variance parameters, once."""
        fit, x = self._fit, self._fit.memo["mixed"]
        if "log_sd_errors" in fit.memo and ("slopes" in fit.memo or fit.training is None):
            return
        with self._criterion(self._problem(self.method), fit.settings) as (_, criterion):
            if self._joint(fit.family):
                criterion.hold_fixed_effects()
            found = Found(x, criterion.at(x), 0.0, 0.0, 0)
            V = uncertainty(lambda _: (criterion, 0.0), found, 0)
            terms, p = [term for term, _ in grouped(fit.design)], fit.parametric[0][0].n_coef
            fit.memo["log_sd_errors"] = mixed_tables.log_sd_errors(terms, found, V)
            fit.memo["slopes"] = variance_slopes(found, V, p) if fit.family.quadratic else None

    def _variance_slopes(self) -> VarianceSlopes | None:
        if not self._fit.family.quadratic:
            return None
        self._measure_uncertainty()
        if "slopes" not in self._fit.memo:
            warn(
                "This model was saved without Satterthwaite's degrees of freedom, so the normal is used. "
                "Fit it again."
            )
        return self._fit.memo.get("slopes")

    def _interval_df(self, *rows: Any) -> Any:
        slopes = self._variance_slopes()
        return np.inf if slopes is None else row_df(self._fit, slopes, *rows)

    def _remember_all(self) -> None:
        super()._remember_all()
        self._measure_uncertainty()

    def summary(self, *, df: str = "satterthwaite") -> Summary:
        """Fit statistics, variance components and Wald tests.

        As in lmerTest, a linear model has t tests on Satterthwaite's degrees of freedom. `df="normal"` gives
        z tests, which any other family always has.
        """
        from jaxgam.inference.model_summaries import summarize_mixed

        by_t = choose("df", df, ("satterthwaite", "normal")) == "satterthwaite"
        return summarize_mixed(self, self._variance_slopes() if by_t else None)


def without_random(fit: Fit) -> Fit:
    """The fit's design up to its first random term. The estimate is left as it is."""
    design, terms = fit.design, grouped(fit.design)
    kept, penalties = len(design.penalties.names) - len(terms), design.penalties
    penalties = replace(
        penalties,
        n_coef=terms[0][1].start if terms else design.n_coef,
        blocks=penalties.blocks[: len(penalties.blocks) - len(terms)],
        names=penalties.names[:kept],
        fixed=penalties.fixed[:kept],
    )
    return replace(
        fit,
        design=replace(
            design, predictors=(design.terms[: len(design.terms) - len(terms)],), penalties=penalties
        ),
    )


def report_singular(design: Any, found: Found) -> None:
    criterion = found.point.criterion
    zero = on_boundary(found)[criterion.in_factors] & criterion.factors.on_diagonal
    labels = {
        grouped(design)[t][0].label: None for (t, _, _), flag in zip(criterion.factors.cells, zero) if flag
    }
    if labels:
        warn(
            f"The fit is singular: in {', '.join(labels)}, a variance is zero or a correlation is perfect. "
            "The estimates stand, but the data do not support so many random effects."
        )


def _check_family(family: Family, method: str) -> None:
    if not family.classical or family.name.startswith("quasi"):
        raise InputError(
            f"glmer needs a likelihood with a fixed variance function, and {family.name} is not one. "
            "Use gam with s(g, bs='re'), which takes every family."
        )
    if method == "REML" and not family.quadratic:
        raise InputError("REML is for Gaussian mixed models. Use glmer.")


def lmer(
    formula: str, data: Any, *, method: str = "REML", weights: Any = None, offset: Any = None, **options: Any
) -> MixedModel:
    """A linear mixed model by `REML` or `ML`, such as `y ~ x + (x | g)`. See `MixedModel` for the options."""
    refuse_unknown(options, lmer, MixedModel.__init__, without=("family", "nAGQ"))
    return MixedModel(formula, "gaussian", method, **options).fit(data, weights, offset)


def glmer(
    formula: str,
    data: Any,
    family: Any,
    *,
    nAGQ: int = 1,
    weights: Any = None,
    offset: Any = None,
    **options: Any,
) -> MixedModel:
    """A generalized linear mixed model by Laplace's approximation.

    With `nAGQ=0`, the fixed effects are found with the conditional modes, which is faster and less exact.
    """
    refuse_unknown(options, glmer, MixedModel.__init__, without=("method",))
    return MixedModel(formula, family, "ML", nAGQ=nAGQ, **options).fit(data, weights, offset)
