"""A term on the response scale: what the model predicts along it, with all else at its mean.

Every term of the plotted variables moves with them. A `by` variable is set to the curve's level, or to 1.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from gam_core import Covariate, Factor, InputError, warn
from gam_core.arrays import Matrix, to_dense
from gam_core.covariates import Frame
from gam_core.problem import Term
from gam_core.protocols.family import HazardFamily
from jaxgam.design.parametric import ParametricTerm
from jaxgam.design.smooth_term import SmoothTerm
from jaxgam.fitted.fit import Fit
from jaxgam.fitted.parts import PART_NAMES
from jaxgam.inference.prediction import typical
from jaxgam.inference.terms.curves import MAX_SIMULTANEOUS, Contrast


@dataclass(frozen=True)
class _Piece:
    """A smooth, or one of R's terms among the parametric columns."""

    label: str
    variables: tuple[str, ...]
    matrix: Callable[[Frame, int], Matrix]
    mean: np.ndarray


def _pieces(term: Term, mean: np.ndarray) -> Iterator[_Piece]:
    if not isinstance(term, ParametricTerm):
        yield _Piece(term.label, term.variables, term.matrix, mean)
        return
    own = np.linalg.solve(term.to_user.T, mean) if term.n_coef else mean
    for label, variables, positions in term.assign:
        yield _Piece(
            label, variables, partial(term.term_matrix, label), own[positions] @ term.to_user[positions]
        )


def setting_of(fit: Fit, term: SmoothTerm) -> dict[str, Covariate]:
    """One row of the term's `by` variable."""
    if fit.variables.widths.keys() & set(term.variables):
        raise InputError(f"{term.label} sums over a matrix, so it has no curve on the response scale.")
    if term.by is None or term.by in term.covariates:
        return {}
    if term.by_level is None:
        return {term.by: np.ones(1)}
    levels = fit.variables.levels[term.by]
    return {term.by: Factor(np.array([levels.index(term.by_level)]), levels)}


def partial_contrast(fit: Fit, k: int, points: Frame, n: int, setting: Frame) -> Contrast:
    """Predictor k at `n` points, without offsets."""
    frame, means, found = {**_repeated(setting, n), **points}, typical.column_means(fit), []
    own = [(fit.design.terms[j], fit.design.term_slices[j]) for j in fit.design.terms_of[k]]
    few = sum(term.n_coef for term, _ in own) <= MAX_SIMULTANEOUS
    for term, columns in own:
        if not term.n_coef:
            continue
        if not isinstance(term, ParametricTerm) and set(term.variables) <= frame.keys():
            found.append((columns, term.matrix(frame, n)))
        elif few or not fit.groups_of(term):  # else it averages to nothing
            X = np.zeros((n, 1)) + means[columns]
            for piece in _pieces(term, means[columns]):
                if set(piece.variables) <= frame.keys():
                    X += piece.matrix(frame, n) - piece.mean
                elif setting.keys() & set(piece.variables):
                    X += _mean_at(fit, term, piece, setting) - piece.mean
            found.append((columns, X))
    return [(columns, X) for columns, X in found if abs(X).sum()] or found[:1]


def _repeated(setting: Frame, n: int) -> dict[str, Covariate]:
    return {name: value[np.zeros(n, dtype=int)] for name, value in setting.items()}


def _mean_at(fit: Fit, term: Term, piece: _Piece, setting: Frame) -> np.ndarray:
    """The piece's mean over the rows, were they all at this setting."""
    ((by, value),) = setting.items()
    level = value.levels[value.codes[0]] if isinstance(value, Factor) else None
    if isinstance(term, SmoothTerm) and term.by == by and term.by_level != level:
        return 0 * piece.mean

    def sums(frame: Frame, counts: np.ndarray) -> np.ndarray:
        return np.ravel(
            to_dense(counts @ piece.matrix({**frame, **_repeated(setting, len(counts))}, len(counts)))
        )

    known, key = fit.row_summaries.means_at, (piece.label, by, level)
    if key not in known and fit.training is None:
        warn(f"The model has no rows, so {piece.label} was taken at typical values, not at its mean.")
        return sums(
            fit.variables.evaluate(fit.variables.table(typical.typical_row(fit)), piece.variables)[0],
            np.ones(1),
        )
    if key not in known:
        known[key] = fit.rows.fold_scan(piece.variables, sums) / fit.rows.n_rows
    return known[key]


def store_means(fit: Fit) -> None:
    """Compute the means that curves by level will need."""
    for term, _ in fit.smooths:
        if term.by is not None and not fit.variables.widths.keys() & set(term.variables):
            setting, means = setting_of(fit, term), typical.column_means(fit)
            for other, own in zip(fit.design.terms, fit.design.term_slices):
                pieces = _pieces(other, means[own]) if setting.keys() & set(other.variables) else ()
                for piece in pieces:
                    if term.by in piece.variables and not set(piece.variables) <= set(term.variables):
                        _mean_at(fit, other, piece, setting)


def predictor_of(fit: Fit, columns: slice) -> int:
    """The first, for a term that several share."""
    return fit.design.rows_fed_by(columns)[0]


def response_map(
    fit: Fit, k: int, points: Frame, n: int, setting: Frame
) -> tuple[Callable[[np.ndarray], np.ndarray], str]:
    """From predictor k at the points to what the family predicts there; and the name of that."""
    family, theta, b = fit.family, fit.estimate.theta, fit.estimate.coefficients
    if isinstance(family, HazardFamily):
        return lambda eta: np.exp(eta - typical.column_means(fit) @ b), "Hazard, relative to the mean row"
    if k and family.formula_prefixes:
        name = {"zi": "zprob"}.get(family.formula_prefixes[k - 1], "disp")
        return lambda eta: family.part(name).value(eta[None], theta), PART_NAMES[name].capitalize()
    etas = np.zeros((family.n_predictors, n))
    for j in set(range(len(etas))) - {k}:
        etas[j] = sum(X @ b[columns] for columns, X in partial_contrast(fit, j, points, n, setting))

    def response(eta: np.ndarray) -> np.ndarray:
        etas[k] = eta
        values = family.mean(etas, theta) if family.classes == "ordered" else family.predict(etas, theta)
        return np.array(values if values.ndim == 1 else values[:, k + bool(family.classes)])

    levels = fit.variables.levels.get(fit.variables.responses[0], range(len(etas) + 1))
    names: Mapping[str | None, str] = {
        "ordered": "Mean class",
        "nominal": f"Probability of class {levels[min(k + 1, len(levels) - 1)]}",
    }
    return response, names.get(family.classes, family.outputs[k] if family.outputs else "Response")
