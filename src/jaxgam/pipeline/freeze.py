"""Freeze: from parsed formulas and their rows to the terms of one kind of model."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gam_core import Covariance, Family, InputError, warn
from gam_core.covariances.chain import Chain
from gam_core.problem import Design
from jaxgam.annotations import Knots
from jaxgam.design.build import build_design
from jaxgam.design.frame import Prepared
from jaxgam.design.parametric import ParametricTerm
from jaxgam.design.parametric_setup import freeze_parametric
from jaxgam.design.penalties import Smoothing
from jaxgam.design.random_term import grouped

MAX_CONDITION = 1e4
MAX_CHOLESKY_CONDITION = 1e6

Freeze = Callable[[Prepared, Family], Design]


@dataclass(frozen=True, eq=False)
class SmoothTerms:
    """Parametric terms, smooths, and terms such as `(1 | g)`."""

    knots: Knots = None
    select: bool = False
    smoothing: Smoothing | None = None
    drop_intercept: object = None

    def __call__(self, prepared: Prepared, family: Family) -> Design:
        formulas, rows, times = prepared.formulas, prepared.rows, prepared.variables.times
        design = build_design(
            formulas,
            rows,
            family,
            knots=self.knots,
            times=times,
            select=self.select,
            smoothing=self.smoothing,
            drop_intercept=self.drop_intercept,
        )
        _refuse_one_effect_a_row(design, family, rows.n_rows)
        return design


@dataclass(frozen=True)
class LinearTerms:
    """A triangular factor of the rows finds the aliased columns, and makes the rest orthonormal."""

    solver: str
    on_device: bool
    force: bool = False

    def __call__(self, prepared: Prepared, family: Family) -> Design:
        formulas = prepared.formulas
        if any(formula.smooths or formula.random for formula in formulas):
            raise InputError("lm and glm take neither smooths nor random effects. Use gam, lmer or glmer.")
        return build_design(formulas, prepared.rows, family, freeze_columns=self._columns)

    def _columns(self, *arguments: Any, **options: Any) -> ParametricTerm:
        term = freeze_parametric(
            *arguments, **options, weighted=True, solver=self.solver, dense=self.on_device
        )
        if term.n_coef and (self.on_device or self.solver == "cholesky"):
            R = np.linalg.inv(term.to_user)
            condition = np.linalg.cond(R / np.linalg.norm(R, axis=0))
            if term.aliased or condition > (MAX_CONDITION if self.on_device else MAX_CHOLESKY_CONDITION):
                found = "aliased columns" if term.aliased else f"condition number {condition:.2g}"
                problem = f"The design is ill-conditioned ({found})"
                if self.on_device:
                    raise InputError(f"{problem}, so it is not solved on a device. Leave device= out.")
                if not self.force:
                    raise InputError(
                        f"{problem}, which Cholesky's method squares. Use solver='qr', or force=True."
                    )
                warn(
                    f"{problem}, and Cholesky's method was forced. It may misjudge which columns are aliased."
                )
        return term


def mixed_terms(prepared: Prepared, family: Family, knots: Knots, nodes: int) -> Design:
    """With at least one random term. `nodes` is lme4's `nAGQ`."""
    if not any(formula.random for formula in prepared.formulas):
        raise InputError("A mixed model needs a term such as (1 | g). Without one, use lm, glm or gam.")
    design = SmoothTerms(knots)(prepared, family)
    if design.positive is not None and not family.quadratic:
        raise InputError(
            "glmer takes no smooth with a constrained shape. gam takes it, with the same formula."
        )
    single = family.n_predictors == 1 and family.independent_rows
    one_effect = len(design.penalties.blocks) == 1 and design.terms[-1].tied == 1 and not design.chains
    if nodes > 1 and not (single and one_effect):
        raise InputError(
            f"nAGQ={nodes} needs a single random effect for each group, such as (1 | g), no penalized "
            "smooth, and a family with one predictor and independent rows. Use nAGQ=1."
        )
    return design


def _refuse_one_effect_a_row(design: Design, family: Family, n: int) -> None:
    for term, _ in grouped(design):
        if family.has_scale and term.n_coef >= n and _can_mimic_errors(term.covariance):
            raise InputError(
                f"{term.label} has {term.n_coef:,} effects for {n:,} rows, so its variance "
                "cannot be told from the residual's. Remove the term or its slopes."
            )


def _can_mimic_errors(covariance: Covariance) -> bool:
    """Whether some change of its parameters just adds the same to every variance."""
    values = np.arange(1.0, len(covariance.roles) + 1) ** -0.5
    halves = covariance.slopes(values) @ covariance.factor(values).T
    changes, wanted = (
        (halves + halves.swapaxes(1, 2)).reshape(len(values), -1).T,
        np.eye(covariance.size).ravel(),
    )
    left = wanted - changes @ np.linalg.lstsq(changes, wanted, rcond=None)[0]
    return not isinstance(covariance, Chain) and bool(np.abs(left).max() < 1e-6)


def gamm_terms(prepared: Prepared, family: Family, knots: Knots) -> Design:
    design = SmoothTerms(knots)(prepared, family)
    if design.known is not None:
        raise InputError("A smooth with known boundary values needs gam or bam.")
    if design.positive is not None:
        raise InputError("A smooth with a constrained shape needs gam or bam, which take (1 | g) for groups.")
    return design
