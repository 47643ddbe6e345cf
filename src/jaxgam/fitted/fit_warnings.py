"""Warnings about a finished estimate."""

from collections.abc import Iterable, Iterator
from itertools import islice

from gam_core.arrays import to_dense
from gam_core.engine.estimate import Estimate
from gam_core.engine.thresholds import MAX_AMPLIFICATION
from gam_core.errors import ConvergenceWarning, warn
from gam_core.problem import Design
from jaxgam.design.parametric import ParametricTerm
from jaxgam.design.random_term import GroupedTerm
from jaxgam.design.smooth_term import SmoothTerm
from jaxgam.formula.syntax import names_in, parse

CLOSE = 1e-3
VANISHED = 1e-4


def warn_about_fit(design: Design, estimate: Estimate) -> None:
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
                f"{what}: {len(lost)} unpenalized direction(s) are aliased with earlier terms and are held "
                "at zero. The fit stands, but how these terms share it is arbitrary. Remove the repeated "
                "effect."
            )
    for label in _flattened(design, estimate):
        warn(
            f"{label}: the data run against its shape, so it is fitted at the very edge of that shape. Its "
            "standard errors take the shape for certain. Compare the fit with an unconstrained one."
        )
    for shaped, other in _overlaps(design):
        warn(f"{shaped} has its shape, but {other} reads the same covariate, so their sum need not have it.")
    for label in _positive_beside_intercept(design):
        warn(f"{label} is positive, but the intercept is free, so predictions need not be. Write - 1.")
    if not estimate.converged and estimate.gradient < CLOSE:
        warn(
            f"The fit did not converge to its tolerance: a gradient of {estimate.gradient:.2g} remains. "
            "That is close, and in an ill-conditioned model rounding error may allow no better. "
            "If it will do, state it as control={'tolerance': ...}.",
            ConvergenceWarning,
        )
    elif not estimate.converged:
        warn(
            f"The fit did not converge in {estimate.n_iter} iterations (the largest gradient is "
            f"{estimate.gradient:.2g}). Do not rely on it. Simplify the model, "
            "or if that many is the limit, raise control={'max_iter': ...}.",
            ConvergenceWarning,
        )
    if (
        estimate.root is None
        and estimate.amplification > MAX_AMPLIFICATION
        and not estimate.totals.at_boundary
    ):
        warn(
            f"The model is ill-conditioned: rounding error grows {estimate.amplification:.0e} times, so "
            "degrees of freedom, standard errors and tests may have few correct digits. A term with almost "
            "no penalty may repeat another.",
            ConvergenceWarning,
        )
    if estimate.totals.at_boundary:
        warn(
            f"{estimate.totals.at_boundary:,} fitted values are numerically at the edge of their range, a "
            "sign of separation. Some coefficients may have no finite estimate; their standard errors and "
            "tests mislead.",
            ConvergenceWarning,
        )


def _flattened(design: Design, estimate: Estimate) -> Iterator[str]:
    """The terms whose positive coefficients together are far less than a standard error from zero."""
    for term, columns in zip(design.terms, design.term_slices):
        if design.positive is not None and design.positive[columns].any():
            b = (estimate.coefficients * design.positive)[columns]
            if b @ to_dense(estimate.gram)[columns, columns] @ b < VANISHED * estimate.scale:
                yield term.label


def _overlaps(design: Design) -> Iterator[tuple[str, str]]:
    """Each constrained smooth, with the first free term of its predictor that shares a covariate."""
    for terms in design.predictors if design.positive is not None else ():
        smooths = [term for term in terms if isinstance(term, SmoothTerm)]
        free = {t.label: t.variables for t in smooths if t.smooth.positive() is None}
        free |= {name: (name,) for t in terms if isinstance(t, ParametricTerm) for name in t.variables}
        for term in (term for term in smooths if term.label not in free):
            own = _names(term.covariates)
            yield from islice(((term.label, label) for label, read in free.items() if own & _names(read)), 1)


def _names(variables: Iterable[str]) -> set[str]:
    return {name for text in variables for name in names_in(parse(text))}


def _positive_beside_intercept(design: Design) -> Iterator[str]:
    names = [name for term in design.terms if isinstance(term, ParametricTerm) for name in term.kept_names]
    for term, columns in zip(design.terms, design.term_slices) if "(Intercept)" in names else ():
        whole = isinstance(term, SmoothTerm) and term.by is None and term.smooth.constraint() is None
        if whole and design.positive is not None and design.positive[columns].all():
            yield term.label


def warn_if_singular(terms: Iterable[GroupedTerm]) -> None:
    """Warn of each random term whose covariance is on the boundary."""
    if labels := {term.label: None for term in terms if term.singular}:
        warn(
            f"The fit is singular: in {', '.join(labels)}, a variance is zero or a correlation is perfect. "
            "The estimates stand, but the data do not support so many random effects."
        )
