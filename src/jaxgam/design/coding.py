"""R's model matrix: how the variables of each parametric term become columns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce

import numpy as np
from scipy import sparse

from gam_core import Factor, InputError
from gam_core.arrays import Sparse, row_kronecker
from gam_core.covariates import Frame, categorical, numeric
from jaxgam.formula.contrasts import Contrast, polynomial_contrasts
from jaxgam.formula.terms import Parametric

MIN_INDICATORS = 12
INDICATING = ("indicator", "treatment")


@dataclass(frozen=True)
class Coding:
    """How a variable becomes columns.

    `kind` is `number`; or for a factor `indicator`, `treatment`, `polynomial`, or `matrix` with its row for
    each level.
    """

    variable: str
    kind: str
    suffixes: tuple[str, ...]
    matrix: np.ndarray | None = field(default=None, compare=False)

    def columns(self, frame: Frame) -> np.ndarray:
        value, width = frame[self.variable], len(self.suffixes)
        if self.kind == "number":
            return numeric(value).reshape(len(value), width)
        if self.kind in ("polynomial", "matrix"):
            return (polynomial_contrasts(width + 1) if self.matrix is None else self.matrix)[
                categorical(value).codes
            ]
        first = int(self.kind == "treatment")
        return (categorical(value).codes[:, None] == np.arange(first, first + width)).astype(float)


def width_of(term: Sequence[Coding]) -> int:
    return math.prod(len(coding.suffixes) for coding in term)


def model_matrix(codings: Sequence[Sequence[Coding]], frame: Frame, n: int) -> np.ndarray:
    def block(term: Sequence[Coding]) -> np.ndarray:
        return (
            reduce(row_kronecker, (coding.columns(frame) for coding in reversed(term)))
            if term
            else np.ones((n, 1))
        )

    X, start = np.empty((n, sum(map(width_of, codings))), order="F"), 0
    for term in codings:
        X[:, start : start + width_of(term)] = block(term)
        start += width_of(term)
    return X


def code_terms(parametric: Parametric, frame: Frame, intercept: bool) -> list[tuple[Coding, ...]]:
    """A factor takes contrasts if the rest of its term lies in an earlier one (Chambers and Hastie 1992)."""
    coded, spans_constant = [], intercept
    for position, term in enumerate(parametric.terms):
        codings = []
        for name in term:
            contrasts = False
            if isinstance(frame[name], Factor):
                rest = set(term) - {name}
                contrasts = spans_constant and (
                    not rest or any(rest <= set(t) for t in parametric.terms[:position])
                )
                spans_constant = True
            codings.append(_code(parametric, name, frame[name], contrasts))
        coded.append(tuple(codings))
    return coded


def _code(parametric: Parametric, name: str, value: Factor | np.ndarray, contrasts: bool) -> Coding:
    if not isinstance(value, Factor):
        if value.ndim == 1:
            return Coding(name, "number", ("",))
        numbered = tuple(str(j + 1) for j in range(value.shape[1]))
        return Coding(name, "number", parametric.columns.get(name, numbered))
    if value.ndim > 1:
        raise InputError(f"{name} is a matrix of text, which only a smooth with bs='re' can sum over.")
    if not contrasts:
        return Coding(name, "indicator", value.levels)
    if len(value.levels) < 2:
        raise InputError(
            f"{name} has only the level {value.levels[0]!r} in the rows used. Remove it from the formula."
        )
    contrast = parametric.contrasts.get(name, Contrast())
    if not value.ordered and contrast.is_default:
        return Coding(name, "treatment", value.levels[1:])
    try:
        matrix, suffixes = contrast.coding(value.levels, value.ordered)
    except ValueError as error:
        raise InputError(f"{name}: {error}.") from None
    return Coding(name, "matrix", suffixes, matrix)


def column_names(term: Sequence[Coding]) -> list[str]:
    names = [""] if term else ["(Intercept)"]
    for coding in term:
        names = [
            f"{name}{':' if name else ''}{coding.variable}{s}" for s in coding.suffixes for name in names
        ]
    return names


def mostly_zero(term: Sequence[Coding]) -> bool:
    """Whether a term has many indicators, of which each row has at most one."""
    return width_of([coding for coding in term if coding.kind in INDICATING]) >= MIN_INDICATORS


def sparse_matrix(codings: Sequence[Sequence[Coding]], frame: Frame, n: int) -> Sparse:
    """`model_matrix`, for terms that are `mostly_zero`."""
    indexes, values, start = [], [], 0
    for term in codings:
        index, value, stride = np.full((n, 1), start, dtype=np.int32), np.ones((n, 1)), 1
        for coding in term:
            if coding.kind in INDICATING:
                codes = categorical(frame[coding.variable]).codes[:, None] - (coding.kind == "treatment")
                index, value = index + stride * np.maximum(codes, 0).astype(np.int32), value * (codes >= 0)
            else:
                steps = stride * np.arange(len(coding.suffixes), dtype=np.int32)
                index = (steps[:, None] + index[:, None]).reshape(n, -1)
                value = row_kronecker(coding.columns(frame), value)
            stride *= len(coding.suffixes)
        indexes.append(index)
        values.append(value)
        start += stride
    index = np.hstack(indexes)
    starts = np.arange(0, index.size + 1, index.shape[1], dtype=np.int32)
    return sparse.csr_array((np.hstack(values).ravel(), index.ravel(), starts), (n, start))


def split_matrix(codings: Sequence[Sequence[Coding]], frame: Frame, n: int) -> tuple[np.ndarray, Sparse]:
    """The columns of the terms that are not `mostly_zero`, and of those that are."""
    dense = model_matrix([term for term in codings if not mostly_zero(term)], frame, n)
    return dense, sparse_matrix([term for term in codings if mostly_zero(term)], frame, n)


def sparse_columns(codings: Sequence[Sequence[Coding]]) -> np.ndarray:
    return np.repeat([mostly_zero(term) for term in codings], [width_of(term) for term in codings]).astype(
        bool
    )


def shifted_parts(
    codings: Sequence[Sequence[Coding]], shift: np.ndarray, frame: Frame, n: int
) -> tuple[np.ndarray, Sparse]:
    D, Z = split_matrix(codings, frame, n)
    return D - shift, Z


def kept_parts(
    codings: Sequence[Sequence[Coding]],
    dense: np.ndarray,
    indicators: np.ndarray,
    shift: np.ndarray,
    whiten: np.ndarray,
    frame: Frame,
    n: int,
) -> tuple[np.ndarray, Sparse]:
    """`dense` and `indicators` mark the columns of each kind that are kept."""
    D, Z = split_matrix(codings, frame, n)
    D = (whiten.T @ ((D if dense.all() else D[:, dense]) - shift).T).T
    return D, Z if indicators.all() else Z[:, indicators]


def has_one_entry(term: Sequence[Coding]) -> bool:
    return mostly_zero(term) and all(c.kind in INDICATING or len(c.suffixes) == 1 for c in term)
