"""Freeze: from parsed formulas and their rows to the terms of one kind of model."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gam_core import Family, InputError, warn
from gam_core.penalties import PenaltySet
from gam_core.problem import Design
from jaxgam.annotations import Knots
from jaxgam.design.build import build_design
from jaxgam.design.frame import Prepared
from jaxgam.design.parametric import freeze_parametric
from jaxgam.design.penalties import Smoothing
from jaxgam.design.random_term import freeze_random, grouped, with_random

MAX_CONDITION = 1e4
MAX_CHOLESKY_CONDITION = 1e6

Freeze = Callable[[Prepared, Family], Design]


@dataclass(frozen=True, eq=False)
class SmoothTerms:
    """Parametric terms and smooths; and terms such as `(1 | g)` if it takes `random` ones."""

    knots: Knots = None
    select: bool = False
    smoothing: Smoothing | None = None
    drop_intercept: object = None
    random: bool = False

    def __call__(self, prepared: Prepared, family: Family) -> Design:
        formulas, rows, times = prepared.formulas, prepared.rows, prepared.variables.times
        if not self.random and any(formula.random for formula in formulas):
            raise InputError("A GAM takes random effects as s(g, bs='re'). For (1 | g), use lmer or glmer.")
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
        if self.random and design.known is not None:
            raise InputError("A smooth with known boundary values needs gam or bam.")
        if self.random and design.positive is not None:
            raise InputError(
                "A smooth with a constrained shape needs gam or bam. Use s(g, bs='re') for groups."
            )
        return (
            with_random(design, [freeze_random(t, rows) for t in formulas[0].random])
            if self.random
            else design
        )


@dataclass(frozen=True)
class LinearTerms:
    """A triangular factor of the rows finds the aliased columns, and makes the rest orthonormal."""

    solver: str
    on_device: bool
    force: bool = False

    def __call__(self, prepared: Prepared, family: Family) -> Design:
        formulas = prepared.formulas
        if formulas[0].smooths or formulas[0].random:
            raise InputError("lm and glm take neither smooths nor random effects. Use gam, lmer or glmer.")
        term = freeze_parametric(formulas[0].parametric, prepared.rows, weighted=True, solver=self.solver)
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
        return Design(((term,),), PenaltySet(term.n_coef, (), (), np.zeros(0)))


def mixed_terms(prepared: Prepared, family: Family) -> Design:
    """Fixed effects, and at least one random term."""
    (formula,), n = prepared.formulas, prepared.rows.n_rows
    if formula.smooths or not formula.random:
        raise InputError(
            "A mixed model needs a term such as (1 | g), and no smooth. For smooths use gamm; "
            "for neither, lm or glm."
        )
    design = SmoothTerms(random=True)(prepared, family)
    for term, _ in grouped(design):
        if family.has_scale and term.n_coef >= n:
            raise InputError(
                f"{term.label} has {term.n_coef:,} effects for {n:,} rows, so its variance "
                "cannot be told from the residual's. Remove the term or its slopes."
            )
    return design
