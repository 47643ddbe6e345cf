"""The parametric columns of one predictor: R's model matrix, made orthonormal inside."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from gam_core import InputError
from gam_core.arrays import Matrix, to_dense
from gam_core.covariates import Frame
from gam_core.lazy import cached_property
from gam_core.problem import Split, Term
from jaxgam.design.coding import (
    INDICATING,
    Coding,
    kept_parts,
    model_matrix,
    mostly_zero,
    shifted_parts,
    sparse_columns,
    width_of,
)
from jaxgam.design.whitening import well_conditioned

MAX_COLUMNS = 10_000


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
            evaluate = partial(kept_parts, self.codings, kept[~apart], kept[apart], self.shift[~own], whiten)
            order = sparse.eye_array(self.n_coef, format="csr")[np.argsort(own, kind="stable")]
            return Split(evaluate, len(whiten), order, own)
        root = np.linalg.inv(self.whiten)
        if not well_conditioned(root.T @ root):
            return None
        shift, transform = np.zeros(len(apart)), np.zeros((len(apart), self.n_coef))
        shift[self.kept], transform[self.kept] = self.shift, self.whiten
        evaluate = partial(shifted_parts, self.codings, shift[~apart])
        return Split(evaluate, int((~apart).sum()), transform[np.argsort(apart, kind="stable")])


def constant_term(name: str) -> ParametricTerm:
    """One column of ones, called `name`."""
    return ParametricTerm(
        name, (), 1, ((),), "", (name,), np.zeros(1, dtype=int), np.zeros(1), np.ones((1, 1))
    )
