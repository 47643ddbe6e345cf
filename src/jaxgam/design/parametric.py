"""The parametric columns of one predictor: R's model matrix, made orthonormal inside."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import lapack

from gam_core import InputError, warn
from gam_core.arrays import Sparse, stack_triangles, triangle_of
from gam_core.covariates import Frame
from gam_core.lazy import cached_property
from gam_core.paths.blocks import DenseBlock, split_gram
from gam_core.problem import SCAN_ROWS, RowBlock, Rows, Split, Term
from jaxgam.design.coding import (
    Coding,
    code_terms,
    column_names,
    model_matrix,
    sparse_columns,
    split_matrix,
    width_of,
)
from jaxgam.formula.terms import Parametric

MAX_COLUMNS = 10_000
ALIAS_TOLERANCE = 1e-7  # that of R's lm
ROUNDING = 1e-13
WELL_CONDITIONED = 1e-6
"""The least eigenvalue of the columns' correlations at which their cross-products may stand for them."""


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
    def has_constant(self) -> bool:
        """Whether the intercept, or the indicators of a factor, span the constant."""
        return any(all(coding.kind == "indicator" for coding in term) for term in self.codings)

    @property
    def kept_names(self) -> tuple[str, ...]:
        return tuple(self.names[j] for j in self.kept)

    @property
    def aliased(self) -> tuple[str, ...]:
        kept = set(self.kept.tolist())
        return tuple(name for j, name in enumerate(self.names) if j not in kept)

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
        owner = np.repeat(np.arange(len(self.codings)), [width_of(term) for term in self.codings])[self.kept]
        names = [tuple(coding.variable for coding in term) for term in self.codings]
        return tuple(
            (":".join(v) + self.suffix, v, np.flatnonzero(owner == j)) for j, v in enumerate(names) if v
        )

    def user_matrix(self, frame: Frame, n: int) -> np.ndarray:
        """The kept columns, as R has them."""
        X = model_matrix(self.codings, frame, n)
        return X if len(self.kept) == len(self.names) else X[:, self.kept]

    def term_matrix(self, label: str, frame: Frame, n: int) -> np.ndarray:
        """One of the terms in `assign`, as it acts on the internal coefficients.

        It reads its own variables.
        """
        j = [":".join(coding.variable for coding in term) + self.suffix for term in self.codings].index(label)
        first = sum(map(width_of, self.codings[:j]))
        positions = next(positions for name, _, positions in self.assign if name == label)
        return (
            model_matrix(self.codings[j : j + 1], frame, n)[:, self.kept[positions] - first]
            @ self.to_user[positions]
        )

    def matrix(self, frame: Frame, n: int) -> np.ndarray:
        if self.codings == ((),):
            return np.ones((n, 1))
        return (self.whiten.T @ (self.user_matrix(frame, n) - self.shift).T).T

    @cached_property
    def split(self) -> Split | None:
        apart = sparse_columns(self.codings)
        if not apart.any() or not self.n_coef:
            return None
        root = np.linalg.inv(self.whiten)
        if not _well_conditioned(root.T @ root):
            return None
        shift, transform = np.zeros(len(apart)), np.zeros((len(apart), self.n_coef))
        shift[self.kept], transform[self.kept] = self.shift, self.whiten
        evaluate = partial(_shifted, self.codings, shift[~apart])
        return Split(evaluate, int((~apart).sum()), transform[np.argsort(apart, kind="stable")])


def _shifted(
    codings: Sequence[Sequence[Coding]], shift: np.ndarray, frame: Frame, n: int
) -> tuple[np.ndarray, Sparse]:
    D, Z = split_matrix(codings, frame, n)
    return D - shift, Z


def _well_conditioned(gram: np.ndarray) -> bool:
    return not lapack.dpotrf(gram - WELL_CONDITIONED * np.diag(gram.diagonal()))[1]


def _triangle(
    codings: Sequence[Sequence[Coding]], shift: np.ndarray, rows: Rows, weighted: bool, cholesky: bool
) -> np.ndarray:
    """The R of a QR decomposition of all rows. Many indicators make it much quicker from cross-products."""
    typical, apart = rows.sample().obs.weights.mean() or 1.0, sparse_columns(codings)

    def weights(block: RowBlock) -> np.ndarray:
        return block.obs.weights / typical if weighted else np.ones(block.n)

    def gram(block: RowBlock) -> np.ndarray:
        if not apart.any():
            X = model_matrix(codings, block.frame, block.n) - shift
            return X.T @ (X * weights(block)[:, None])
        D, Z = _shifted(codings, shift[~apart], block.frame, block.n)
        return split_gram(DenseBlock(D, block.obs, [slice(0, D.shape[1])]), Z, weights(block))

    def triangle(block: RowBlock) -> np.ndarray:
        return triangle_of(
            (model_matrix(codings, block.frame, block.n) - shift) * np.sqrt(weights(block))[:, None]
        )

    if apart.any() or cholesky:
        order = np.argsort(np.argsort(apart, kind="stable"))
        total = rows.fold(4 * SCAN_ROWS, gram)[np.ix_(order, order)]
        if np.isfinite(total).all() and (
            not lapack.dpotrf(total)[1] if cholesky else _well_conditioned(total)
        ):
            return np.linalg.cholesky(total).T
        if cholesky:
            raise InputError(
                "The design is singular to working precision, so it has no Cholesky factor. Use solver='qr'."
            )
    return rows.fold(SCAN_ROWS, triangle, stack_triangles)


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
    omit_intercept: bool = False,
    penalized: Collection[str] | None = (),
    weighted: bool = False,
    solver: str = "qr",
) -> ParametricTerm:
    """Code the terms, and find the aliased columns and the whitening from a QR decomposition of all rows.

    With the `solver` svd, the triangle's singular values decide the rank, and give the whitening.
    To `drop_intercept` is to have one that costs no coefficient; to `omit_intercept` is only to code factors
    as if there were one. The columns of `penalized` terms, or of all if that is None, stay as they are.
    """
    intercept = (parametric.intercept and not omit_intercept) or drop_intercept
    if intercept and not drop_intercept and not parametric.terms:
        return replace(constant_term("(Intercept)" + suffix), suffix=suffix)
    sample = rows.sample()
    codings = [()] * intercept + code_terms(parametric, sample.frame, intercept or omit_intercept)
    _refuse_if_huge(codings)
    names = [name + suffix for term in codings for name in column_names(term)]
    variables = tuple(dict.fromkeys(name for term in parametric.terms for name in term))
    shift, shrink = _centres(codings, sample.frame, intercept)

    labels = [(":".join(coding.variable for coding in term) + suffix).replace(" ", "") for term in codings]
    as_given = (
        np.repeat([penalized is None or label in penalized for label in labels], [*map(width_of, codings)])
        == 1
    )
    as_given[: int(drop_intercept)] = False
    shift[as_given], free = 0, np.flatnonzero(~as_given)
    kept, whiten = np.flatnonzero(as_given), np.eye(as_given.sum())
    if len(free):
        R = _triangle(codings, shift, rows, weighted, solver == "cholesky")
        R = R if len(free) == len(names) else triangle_of(R[:, free])
        own, inner = _whitening(R, shift[free], shrink[free], rows.n_rows, solver == "svd")
        kept = np.sort(np.append(kept, free[own]))
        whiten, places = np.eye(len(kept)), np.flatnonzero(~as_given[kept])
        whiten[places[:, None], places] = inner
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


def _whitening(
    R: np.ndarray, shift: np.ndarray, shrink: np.ndarray, n_rows: int, svd: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The columns that are not aliased, and the map that makes those orthonormal."""
    sizes = np.linalg.norm(R, axis=0)
    limits = np.maximum(ALIAS_TOLERANCE * shrink * sizes, ROUNDING * (sizes + np.abs(shift) * n_rows**0.5))
    kept = independent_columns(R, limits)
    while svd and len(kept) > 1:
        singular, right = np.linalg.svd(R[:, kept] / (sizes * shrink)[kept])[1:]
        if singular[-1] > ALIAS_TOLERANCE:
            break
        kept = np.delete(kept, np.flatnonzero(np.abs(right[-1]) > 0.1 * np.abs(right[-1]).max())[-1])
    if not len(kept):
        return kept, np.eye(0)
    R = R if len(kept) == len(sizes) else triangle_of(R[:, kept])
    if not svd:
        return kept, lapack.dtrtri(R * np.sign(R.diagonal())[:, None])[0] * n_rows**0.5
    _, singular, right = np.linalg.svd(R / sizes[kept])
    return kept, right.T / singular / sizes[kept, None] * n_rows**0.5


def _refuse_if_huge(codings: Sequence[Sequence[Coding]]) -> None:
    if sum(map(width_of, codings)) > MAX_COLUMNS:
        widest = max(codings, key=width_of)
        raise InputError(
            f"{':'.join(c.variable for c in widest)} needs {width_of(widest):,} columns, and the parametric "
            f"part may have {MAX_COLUMNS:,} in all. If it should be numeric, convert it; otherwise make it "
            "a random effect."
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
        shifts.append(numbers[0].mean(axis=0) if centred else np.zeros(width_of(term)))
        spreads = [] if centred else [x.std() / (np.abs(x).max() or 1) for x in numbers]
        shrinks.append(np.full(width_of(term), math.prod(min(10 * spread, 1.0) or 1.0 for spread in spreads)))
    return np.concatenate(shifts), np.concatenate(shrinks)


def independent_columns(R: np.ndarray, limits: np.ndarray) -> np.ndarray:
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
