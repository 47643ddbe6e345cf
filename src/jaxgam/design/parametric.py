"""The parametric columns of one predictor: R's model matrix, made orthonormal inside."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from gam_core import InputError, warn
from gam_core.arrays import Matrix, Sparse, stack_triangles, to_dense, triangle_of
from gam_core.covariates import Frame
from gam_core.lazy import cached_property
from gam_core.paths.blocks import DenseBlock, split_gram
from gam_core.problem import SCAN_ROWS, RowBlock, Rows, Split, Term
from jaxgam.design.coding import (
    INDICATING,
    Coding,
    code_terms,
    column_names,
    model_matrix,
    mostly_zero,
    sparse_columns,
    split_matrix,
    width_of,
)
from jaxgam.design.wide_factors import last_columns, null_directions, sparse_gram
from jaxgam.formula.terms import Parametric

MAX_COLUMNS = 10_000
MAX_LEVELS = 2_000_000
"""`lm` and `glm` may have one factor of so many levels beside those."""
WIDE = 200
"""From so many indicators, they stay as they are, and the model matrix is sparse."""
ALIAS_TOLERANCE = 1e-7  # that of R's lm
ROUNDING = 1e-13
WELL_CONDITIONED = 1e-6
"""The least eigenvalue of the columns' correlations at which their cross-products may stand for them."""


def marked(name: str, mark: str) -> str:
    """A name with the mark of its predictor: after it like mgcv's `.1`, or before it like glmmTMB's `zi.`."""
    return mark + name if mark.endswith(".") else name + mark


@dataclass(frozen=True, eq=False)
class ParametricTerm(Term):
    """The internal columns are `(X[:, kept] - shift) @ whiten`, where X has a column for each of `names`.

    `codings` has one entry for each of R's terms. An empty one is the intercept. If it `is_wide`, `whiten` is
    sparse, and mixes only the columns that are not indicators.
    """

    label: str
    variables: tuple[str, ...]
    n_coef: int
    codings: tuple[tuple[Coding, ...], ...]
    suffix: str
    names: tuple[str, ...]
    kept: np.ndarray
    shift: np.ndarray
    whiten: Matrix

    def marked(self, name: str) -> str:
        return marked(name, self.suffix)

    @property
    def is_wide(self) -> bool:
        return not isinstance(self.whiten, np.ndarray)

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
    def user_map(self) -> Matrix:
        """Maps internal coefficients to those of the kept columns. It is sparse if the term is wide."""
        if self.is_wide:
            first = sparse.eye_array(self.n_coef, 1, format="csr") * self.has_intercept
            return sparse.csr_array(self.whiten - first @ sparse.csr_array((self.shift @ self.whiten)[None]))
        matrix = self.whiten.copy()
        if self.has_intercept:
            matrix[0] -= self.shift @ self.whiten
        return matrix

    @cached_property
    def to_user(self) -> np.ndarray:
        """The same, dense."""
        if self.n_coef > MAX_COLUMNS:
            raise InputError(
                f"This needs a dense matrix of the model's {self.n_coef:,} parametric columns, and may have "
                f"{MAX_COLUMNS:,}. Its summary, coefficient table and predictions need none."
            )
        return to_dense(self.user_map)

    @property
    def log_det_to_user(self) -> float:
        if self.is_wide:
            return float(np.log(np.abs(self.whiten.diagonal())).sum())
        return float(np.linalg.slogdet(self.whiten)[1])

    @cached_property
    def assign(self) -> tuple[tuple[str, tuple[str, ...], np.ndarray], ...]:
        """The label, variables and positions among the kept columns of each term but the intercept."""
        owner = np.repeat(np.arange(len(self.codings)), [width_of(term) for term in self.codings])[self.kept]
        names = [tuple(coding.variable for coding in term) for term in self.codings]
        return tuple(
            (self.marked(":".join(v)), v, np.flatnonzero(owner == j)) for j, v in enumerate(names) if v
        )

    def user_matrix(self, frame: Frame, n: int) -> np.ndarray:
        """The kept columns, as R has them."""
        X = model_matrix(self.codings, frame, n)
        return X if len(self.kept) == len(self.names) else X[:, self.kept]

    def term_matrix(self, label: str, frame: Frame, n: int) -> np.ndarray:
        """One of the terms in `assign`, as it acts on the internal coefficients.

        It reads its own variables.
        """
        j = [self.marked(":".join(coding.variable for coding in term)) for term in self.codings].index(label)
        first = sum(map(width_of, self.codings[:j]))
        positions = next(positions for name, _, positions in self.assign if name == label)
        return (
            model_matrix(self.codings[j : j + 1], frame, n)[:, self.kept[positions] - first]
            @ self.to_user[positions]
        )

    def nonzeros_per_row(self) -> float:
        if not self.is_wide:
            return self.n_coef
        others = ([c for c in term if c.kind not in INDICATING] for term in self.codings if mostly_zero(term))
        return int((~sparse_columns(self.codings)[self.kept]).sum()) + sum(map(width_of, others))

    def matrix(self, frame: Frame, n: int) -> Matrix:
        if self.codings == ((),):
            return np.ones((n, 1))
        if self.is_wide:
            assert self.split is not None
            D, Z = self.split.evaluate(frame, n)
            return sparse.hstack([sparse.csr_array(D), Z], "csr") @ self.split.transform
        return (self.whiten.T @ (self.user_matrix(frame, n) - self.shift).T).T

    @cached_property
    def split(self) -> Split | None:
        apart = sparse_columns(self.codings)
        if not apart.any() or not self.n_coef:
            return None
        if self.is_wide:
            own, kept = apart[self.kept], np.isin(np.arange(len(apart)), self.kept)
            whiten = to_dense(self.whiten[~own][:, ~own])
            evaluate = partial(_kept_parts, self.codings, kept[~apart], kept[apart], self.shift[~own], whiten)
            order = sparse.eye_array(self.n_coef, format="csr")[np.argsort(own, kind="stable")]
            return Split(evaluate, len(whiten), order, own)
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


def _kept_parts(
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


def _wide_whitening(
    codings: Sequence[Sequence[Coding]], shift: np.ndarray, shrink: np.ndarray, rows: Rows, weighted: bool
) -> tuple[np.ndarray, Sparse] | None:
    """As `_whitening`, from sparse cross-products. None if those cannot tell which columns are aliased."""
    apart, typical = sparse_columns(codings), rows.sample().obs.weights.mean() or 1.0
    narrow, kept = np.flatnonzero(~apart), apart.copy()
    R = _triangle([t for t in codings if not mostly_zero(t)], shift[narrow], rows, weighted, False)

    def whitening(among: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not among.any():
            return narrow[among], np.eye(0)
        own, inner = _whitening(
            triangle_of(R[:, among]), shift[narrow][among], shrink[narrow][among], rows.n_rows, False
        )
        return narrow[among][own], inner

    own, inner = whitening(np.ones(len(narrow), dtype=bool))
    kept[own] = True
    evaluate = partial(_kept_parts, codings, kept[narrow], kept[apart], shift[own], inner)

    def gram(block: RowBlock) -> Sparse:
        D, Z = evaluate(block.frame, block.n)
        w = block.obs.weights / typical if weighted else np.ones(block.n)
        return sparse_gram(DenseBlock(D, block.obs, [slice(0, D.shape[1])]), Z, w)

    total, columns = rows.fold(max(16 * SCAN_ROWS, len(apart)), gram), np.append(own, np.flatnonzero(apart))
    order = np.argsort(columns)
    order = order[total.diagonal()[order] > 0]
    widths = [width_of(term) * _one_entry(term) for term in codings]
    widest = np.repeat(np.arange(len(codings)) == np.argmax(widths), [*map(width_of, codings)]) & apart
    finite = np.isfinite(total.data).all() and max(widths)
    if not finite or (null := null_directions(total[order][:, order], widest[columns[order]])) is None:
        return None
    columns = np.delete(columns[order], last_columns(null))
    own, inner = whitening(np.isin(narrow, columns))
    columns = np.sort(np.append(own, columns[apart[columns]]))
    places = np.searchsorted(columns, own)
    mixed = sparse.coo_array(
        (inner.ravel(), (places.repeat(len(own)), np.tile(places, len(own)))), (len(columns),) * 2
    )
    return columns, sparse.csr_array(sparse.diags_array(apart[columns] * 1.0) + mixed)


def _one_entry(term: Sequence[Coding]) -> bool:
    return mostly_zero(term) and all(c.kind in INDICATING or len(c.suffixes) == 1 for c in term)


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
    return rows.fold(SCAN_ROWS * (4 if len(shift) <= 4 else 1), triangle, stack_triangles)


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
    dense: bool = False,
) -> ParametricTerm:
    """Code the terms, and find the aliased columns and the whitening from a QR decomposition of all rows.

    With the `solver` svd, the triangle's singular values decide the rank, and give the whitening.
    To `drop_intercept` is to have one that costs no coefficient; to `omit_intercept` is only to code factors
    as if there were one. The columns of `penalized` terms, or of all if that is None, stay as they are. A
    term that must be `dense` is never wide.
    """
    intercept = (parametric.intercept and not omit_intercept) or drop_intercept
    if intercept and not drop_intercept and not parametric.terms:
        return replace(constant_term(marked("(Intercept)", suffix)), suffix=suffix)
    sample = rows.sample()
    codings = [()] * intercept + code_terms(parametric, sample.frame, intercept or omit_intercept)
    plain = penalized is not None and not penalized and solver == "qr" and not drop_intercept and not dense
    widest = max((width_of(term) for term in codings if _one_entry(term)), default=0)
    _refuse_if_huge(codings, min(widest, MAX_LEVELS) if plain and weighted else 0)
    names = [marked(name, suffix) for term in codings for name in column_names(term)]
    variables = tuple(dict.fromkeys(name for term in parametric.terms for name in term))
    shift, shrink = _centres(codings, sample.frame, intercept)

    labels = [
        marked(":".join(coding.variable for coding in term), suffix).replace(" ", "") for term in codings
    ]
    as_given = (
        np.repeat([penalized is None or label in penalized for label in labels], [*map(width_of, codings)])
        == 1
    )
    as_given[: int(drop_intercept)] = False
    shift[as_given], free = 0, np.flatnonzero(~as_given)
    kept, whiten = np.flatnonzero(as_given), cast(Matrix, np.eye(as_given.sum()))
    if plain and widest >= WIDE and (found := _wide_whitening(codings, shift, shrink, rows, weighted)):
        kept, whiten = found
    elif len(free):
        _refuse_if_huge(codings, 0)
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
        marked("parametric", suffix),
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


def _refuse_if_huge(codings: Sequence[Sequence[Coding]], spared: int) -> None:
    if sum(map(width_of, codings)) - spared > MAX_COLUMNS:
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
