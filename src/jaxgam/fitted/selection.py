"""Part of a model: the same coefficients, with the columns of all other terms set to zero."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace

import numpy as np

from gam_core import InputError
from gam_core.arrays import Matrix
from gam_core.covariates import Frame
from gam_core.errors import suggest
from gam_core.problem import Design, Term
from jaxgam.design.parametric import ParametricTerm
from jaxgam.design.smooth_term import SmoothTerm


@dataclass(eq=False)
class Omitted(Term):
    """A term that is left out. It reads no variable, so new data need not have any for it."""

    label: str
    n_coef: int
    variables: tuple[str, ...] = ()

    def matrix(self, frame: Frame, n: int) -> Matrix:
        from scipy.sparse import csr_array

        return csr_array((n, self.n_coef))

    def nonzeros_per_row(self) -> float:
        return 0.0


class SomeColumns(Term):
    """The user's parametric columns at `positions`, as they act on the internal coefficients."""

    def __init__(self, whole: ParametricTerm, positions: np.ndarray) -> None:
        self._whole, self._positions = whole, positions
        self.label, self.variables, self.n_coef = whole.label, whole.variables, whole.n_coef

    def matrix(self, frame: Frame, n: int) -> Matrix:
        return self.user_matrix(frame, n) @ self._whole.to_user

    def user_matrix(self, frame: Frame, n: int) -> np.ndarray:
        return self._whole.user_matrix(frame, n) * np.isin(np.arange(self.n_coef), self._positions)


def parametric_positions(term: ParametricTerm) -> dict[str, np.ndarray]:
    """The kept columns of each parametric term by its label, the intercept's included."""
    intercept = {term.kept_names[0]: np.array([0])} if term.has_intercept else {}
    return intercept | {label: positions for label, _, positions in term.assign}


def term_labels(design: Design) -> list[str]:
    """Every label: parametric terms and intercepts first, then smooths."""
    parametric = [
        label for t in design.terms if isinstance(t, ParametricTerm) for label in parametric_positions(t)
    ]
    return parametric + [term.label for term in design.terms if not isinstance(term, ParametricTerm)]


def chosen_labels(
    design: Design, terms: str | Iterable[str] | None, exclude: str | Iterable[str] | None
) -> list[str]:
    """The labels in `terms` (or all of them) that are not in `exclude`. Spaces do not matter.

    Unless a term has that label, `s(x)` stands for every level of `s(x, by=f)`.
    """
    labels = term_labels(design)
    by_spelling: dict[str, list[str]] = {}
    for term in (term for term in design.terms if isinstance(term, SmoothTerm) and term.by_level is not None):
        by_spelling.setdefault(term.label.partition("):")[0].replace(" ", "") + ")", []).append(term.label)
    by_spelling |= {label.replace(" ", ""): [label] for label in labels}

    def match(asked: str | Iterable[str]) -> list[str]:
        names = [asked] if isinstance(asked, str) or not isinstance(asked, Iterable) else list(asked)
        for name in names:
            if str(name).replace(" ", "") not in by_spelling:
                raise InputError(f"The model has no term {name!r}. {suggest(name, labels)}")
        return [label for name in names for label in by_spelling[name.replace(" ", "")]]

    dropped = [] if exclude is None else match(exclude)
    return [label for label in (labels if terms is None else match(terms)) if label not in dropped]


def select(design: Design, labels: Collection[str]) -> Design:
    """The design in which only the terms with these labels are non-zero."""

    def part(term: Term) -> Term:
        if not isinstance(term, ParametricTerm):
            return term if term.label in labels else Omitted(term.label, term.n_coef)
        positions = parametric_positions(term)
        kept = [columns for label, columns in positions.items() if label in labels]
        if len(kept) == len(positions):
            return term
        return SomeColumns(term, np.concatenate(kept)) if kept else Omitted(term.label, term.n_coef)

    return replace(design, predictors=tuple(tuple(map(part, terms)) for terms in design.predictors))
