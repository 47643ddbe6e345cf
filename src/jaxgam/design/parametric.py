"""The parametric columns of one predictor: R's model matrix, made orthonormal inside."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import reduce

import numpy as np
from scipy.linalg import solve_triangular

from gam_core import Factor, InputError, warn
from gam_core.arrays import row_kronecker, stack_triangles, triangle_of
from gam_core.covariates import Frame, categorical, numeric
from gam_core.lazy import cached_property
from gam_core.problem import SCAN_ROWS, RowBlock, Rows, Term
from jaxgam.formula.contrasts import Contrast, polynomial_contrasts
from jaxgam.formula.terms import Parametric

MAX_COLUMNS = 10_000
ALIAS_TOLERANCE = 1e-7  # that of R's lm
ROUNDING = 1e-13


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


@dataclass(frozen=True, eq=False)
class ParametricTerm(Term):
    """The internal columns are `(X[:, kept] - shift) @ whiten`, where X has a column for each of `names`.

    `codings` has one entry for each of R's terms. An empty one is the intercept.
    """

    label: str
    variables: tuple[str, ...]
    n_coef: int
    codings: tuple[tuple[Coding, ...], ...]
    suffix: str
    names: tuple[str, ...]
    kept: np.ndarray
    shift: np.ndarray
    whiten: np.ndarray

    @property
    def has_intercept(self) -> bool:
        return self.codings[:1] == ((),)

    @property
    def kept_names(self) -> tuple[str, ...]:
        return tuple(self.names[j] for j in self.kept)

    @property
    def aliased(self) -> tuple[str, ...]:
        return tuple(self.names[j] for j in np.setdiff1d(np.arange(len(self.names)), self.kept))

    @cached_property
    def to_user(self) -> np.ndarray:
        """Maps internal coefficients to those of the kept columns."""
        matrix = self.whiten.copy()
        if self.has_intercept:
            matrix[0] -= self.shift @ self.whiten
        return matrix

    @property
    def log_det_to_user(self) -> float:
        return float(np.linalg.slogdet(self.whiten)[1])

    @cached_property
    def assign(self) -> tuple[tuple[str, tuple[str, ...], np.ndarray], ...]:
        """The label, variables and positions among the kept columns of each term but the intercept."""
        owner = np.repeat(np.arange(len(self.codings)), [_width(term) for term in self.codings])[self.kept]
        names = [tuple(coding.variable for coding in term) for term in self.codings]
        return tuple(
            (":".join(v) + self.suffix, v, np.flatnonzero(owner == j)) for j, v in enumerate(names) if v
        )

    def user_matrix(self, frame: Frame, n: int) -> np.ndarray:
        """The kept columns, as R has them."""
        X = _model_matrix(self.codings, frame, n)
        return X if len(self.kept) == len(self.names) else X[:, self.kept]

    def term_matrix(self, label: str, frame: Frame, n: int) -> np.ndarray:
        """One of the terms in `assign`, as it acts on the internal coefficients.

        It reads its own variables.
        """
        j = [":".join(coding.variable for coding in term) + self.suffix for term in self.codings].index(label)
        first = sum(map(_width, self.codings[:j]))
        positions = next(positions for name, _, positions in self.assign if name == label)
        return (
            _model_matrix(self.codings[j : j + 1], frame, n)[:, self.kept[positions] - first]
            @ self.to_user[positions]
        )

    def matrix(self, frame: Frame, n: int) -> np.ndarray:
        if self.codings == ((),):
            return np.ones((n, 1))
        return (self.user_matrix(frame, n) - self.shift) @ self.whiten


def _width(term: Sequence[Coding]) -> int:
    return math.prod(len(coding.suffixes) for coding in term)


def _model_matrix(codings: Sequence[Sequence[Coding]], frame: Frame, n: int) -> np.ndarray:
    def block(term: Sequence[Coding]) -> np.ndarray:
        return (
            reduce(row_kronecker, (coding.columns(frame) for coding in reversed(term)))
            if term
            else np.ones((n, 1))
        )

    return np.hstack([np.empty((n, 0)), *map(block, codings)])


def _code_terms(parametric: Parametric, frame: Frame, intercept: bool) -> list[tuple[Coding, ...]]:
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
    if not contrasts:
        return Coding(name, "indicator", value.levels)
    if len(value.levels) < 2:
        raise InputError(
            f"{name} has only the level {value.levels[0]!r} in the rows used. Remove it from the formula."
        )
    if not value.ordered and name not in parametric.contrasts:
        return Coding(name, "treatment", value.levels[1:])
    try:
        matrix, suffixes = parametric.contrasts.get(name, Contrast()).coding(value.levels, value.ordered)
    except ValueError as error:
        raise InputError(f"{name}: {error}.") from None
    return Coding(name, "matrix", suffixes, matrix)


def _column_names(term: Sequence[Coding]) -> list[str]:
    names = [""] if term else ["(Intercept)"]
    for coding in term:
        names = [
            f"{name}{':' if name else ''}{coding.variable}{s}" for s in coding.suffixes for name in names
        ]
    return names


def constant_term(name: str) -> ParametricTerm:
    """One column of ones, called `name`."""
    return ParametricTerm(
        name, (), 1, ((),), "", (name,), np.zeros(1, dtype=int), np.zeros(1), np.ones((1, 1))
    )


def freeze_parametric(
    parametric: Parametric,
    rows: Rows,
    *,
    suffix: str = "",
    drop_intercept: bool = False,
    weighted: bool = False,
    svd: bool = False,
) -> ParametricTerm:
    """Code the terms, and find the aliased columns and the whitening from a QR decomposition of all rows.

    With `svd`, the singular values of the triangle have the last word on the rank, and give the whitening.
    """
    intercept = parametric.intercept or drop_intercept
    if intercept and not drop_intercept and not parametric.terms:
        return replace(constant_term("(Intercept)" + suffix), suffix=suffix)
    sample = rows.sample()
    codings = [()] * intercept + _code_terms(parametric, sample.frame, intercept)
    _refuse_if_huge(codings)
    names = [name + suffix for term in codings for name in _column_names(term)]
    variables = tuple(dict.fromkeys(name for term in parametric.terms for name in term))
    shift, shrink = _centres(codings, sample.frame, intercept)

    typical = sample.obs.weights.mean() or 1.0

    def triangle(block: RowBlock) -> np.ndarray:
        X = _model_matrix(codings, block.frame, block.n) - shift
        return triangle_of(X * np.sqrt(block.obs.weights / typical)[:, None] if weighted else X)

    R = stack_triangles(rows.each(SCAN_ROWS, triangle)) if names else np.eye(0)
    sizes = np.linalg.norm(R, axis=0)
    limits = np.maximum(
        ALIAS_TOLERANCE * shrink * sizes, ROUNDING * (sizes + np.abs(shift) * rows.n_rows**0.5)
    )
    kept = _independent(R, limits)
    while svd and len(kept) > 1:
        singular, right = np.linalg.svd(R[:, kept] / (sizes * shrink)[kept])[1:]
        if singular[-1] > ALIAS_TOLERANCE:
            break
        kept = np.delete(kept, np.flatnonzero(np.abs(right[-1]) > 0.1 * np.abs(right[-1]).max())[-1])
    if len(kept) < len(names):
        R = triangle_of(R[:, kept]) if len(kept) else np.eye(0)
    whiten = (
        solve_triangular(R * np.sign(np.diag(R))[:, None], np.eye(len(R)) * rows.n_rows**0.5) if len(R) else R
    )
    if svd and len(kept):
        _, singular, right = np.linalg.svd(R / sizes[kept])
        whiten = right.T / singular / sizes[kept, None] * rows.n_rows**0.5
    if drop_intercept:
        codings, names, kept, shift, whiten = codings[1:], names[1:], kept[1:] - 1, shift[1:], whiten[1:, 1:]
        shift = shift * 0
    term = ParametricTerm(
        "parametric" + suffix,
        variables,
        len(kept),
        tuple(codings),
        suffix,
        tuple(names),
        kept,
        shift[kept],
        whiten,
    )
    if term.aliased:
        listed = ", ".join(term.aliased[:20]) + (", ..." if len(term.aliased) > 20 else "")
        warn(
            f"{len(term.aliased)} column(s) are aliased with earlier ones, and their coefficients are NaN: "
            f"{listed}."
        )
    return term


def _refuse_if_huge(codings: Sequence[Sequence[Coding]]) -> None:
    if sum(map(_width, codings)) > MAX_COLUMNS:
        widest = max(codings, key=_width)
        raise InputError(
            f"{':'.join(c.variable for c in widest)} needs {_width(widest):,} columns, "
            "and the parametric part may have "
            f"{MAX_COLUMNS:,} in all. If it should be numeric, convert it; otherwise make it a random effect."
        )


def _centres(
    codings: Sequence[Sequence[Coding]], frame: Frame, intercept: bool
) -> tuple[np.ndarray, np.ndarray]:
    """What to subtract from each column, and by how much to tighten its test for aliasing.

    A covariate far from zero makes any product with it nearly parallel to the product without it,
    though the data tell them apart. Centring cures that only for the covariate's own column.
    """
    shifts, shrinks = [np.zeros(0)], [np.zeros(0)]
    for term in codings:
        numbers = [coding.columns(frame) for coding in term if coding.kind == "number"]
        centred = intercept and len(term) == len(numbers) == 1
        shifts.append(numbers[0].mean(axis=0) if centred else np.zeros(_width(term)))
        spreads = [] if centred else [x.std() / (np.abs(x).max() or 1) for x in numbers]
        shrinks.append(np.full(_width(term), math.prod(min(10 * spread, 1.0) or 1.0 for spread in spreads)))
    return np.concatenate(shifts), np.concatenate(shrinks)


def _independent(R: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """The columns whose part that earlier ones cannot explain is longer than their limit."""
    if len(R) == R.shape[1] and (np.abs(np.diag(R)) > limits).all():
        return np.arange(len(R))
    kept: list[int] = []
    basis = np.zeros((len(R), len(R)))
    for j, column in enumerate(R.T):
        known = basis[: len(kept)]
        for _ in range(2):
            column = column - (known @ column) @ known
        length = np.linalg.norm(column)
        if length > limits[j] and len(kept) < len(R):
            basis[len(kept)] = column / length
            kept.append(j)
    return np.array(kept, dtype=int)
