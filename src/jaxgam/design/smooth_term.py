"""A smooth as part of a model: its basis, constrained, and multiplied by its `by` variable."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gam_core import Basis, Compact, Covariate, Factor, Smooth
from gam_core.arrays import Matrix, to_dense
from gam_core.covariates import Frame, categorical, numeric, width_of
from gam_core.problem import Margin, ProductForm, Term


@dataclass(frozen=True, eq=False)
class SmoothTerm(Term):
    """The columns are `basis @ constraint`, times `by`, or on the rows where `by` is `by_level`.

    Matrix covariates are summed along each row. `nonzeros` is the average count in a row, and
    `penalty_scales` what each of the smooth's penalties was divided by.
    """

    label: str
    smooth: Smooth
    covariates: tuple[str, ...]
    by: str | None
    by_level: str | None
    constraint: Matrix
    n_coef: int
    nonzeros: float
    penalty_scales: tuple[float, ...] = ()

    @property
    def variables(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.covariates + ((self.by,) if self.by else ())

    def nonzeros_per_row(self) -> float:
        return self.nonzeros

    @property
    def groups(self) -> tuple[str, ...]:
        return self._read_by(lambda part: part.accepts_new_levels and self.smooth.accepts_new_levels)

    def open_to_new_levels(self, allowed: bool) -> tuple[str, ...]:
        return self._read_by(lambda part: part.checks_levels) + (self.groups if allowed else ())

    def _read_by(self, chosen: Callable[[Smooth], bool]) -> tuple[str, ...]:
        return tuple(self.covariates[j] for part, own in self.parts() if chosen(part) for j in own)

    def parts(self) -> Sequence[tuple[Smooth, tuple[int, ...]]]:
        return self.smooth.margins() or [(self.smooth, tuple(range(len(self.covariates))))]

    def shape_matrix(self, covariates: Sequence[Covariate]) -> Matrix:
        """The constrained basis at vectors of covariates, without `by`."""
        basis = as_matrix(self.smooth.basis(covariates))
        if self.constraint is None:
            return basis
        return (self.constraint.T @ basis.T).T if isinstance(basis, np.ndarray) else basis @ self.constraint

    def matrix(self, frame: Frame, n: int) -> Matrix:
        columns = [frame[name] for name in self.covariates]
        if self.by is None or self.by_level is None:
            return self._summed_along_rows(columns, numeric(frame[self.by]) if self.by else None)
        rows = np.flatnonzero(_at_level(categorical(frame[self.by]), self.by_level))
        if not len(rows):
            return _spread(np.zeros((0, self.n_coef)), rows, n)
        return _spread(self._summed_along_rows([column[rows] for column in columns], None), rows, n)

    def _summed_along_rows(self, columns: list[Covariate], by: np.ndarray | None) -> Matrix:
        width = max(width_of(column) for column in [*columns, *([] if by is None else [by])])
        if width == 1:
            return _scale_rows(self.shape_matrix(columns), by)
        n, size = len(columns[0]), max(32768 // width, 1)
        total = np.empty((n, self.n_coef))
        for rows in (slice(first, first + size) for first in range(0, n, size)):
            flat = unroll([column[rows] for column in (columns if by is None else [*columns, by])])
            weights = None if by is None else numeric(flat.pop())
            basis = to_dense(_scale_rows(self.shape_matrix(flat), weights))
            total[rows] = basis.reshape(-1, width, self.n_coef).sum(axis=1)
        return total

    def product_form(self) -> ProductForm:
        margins = []
        for smooth, positions in self.parts():
            names = tuple(self.covariates[j] for j in positions)
            margins.append(Margin(names, partial(_margin, smooth, names)))
        if self.by:
            margins.insert(0, Margin((self.by,), partial(_multiplier, self.by, self.by_level)))
        return ProductForm(tuple(margins), self.constraint)


def as_matrix(basis: Basis) -> Matrix:
    return basis.tocsr() if isinstance(basis, Compact) else basis


def unroll(columns: Sequence[Covariate]) -> list[Covariate]:
    """Matrices as long vectors, row after row, with vectors repeated to match."""
    width = max(map(width_of, columns))
    if width == 1:
        return list(columns)
    repeated = np.repeat(np.arange(len(columns[0])), width)
    return [_flat(x) if width_of(x) > 1 else x[repeated] for x in columns]


def _flat(matrix: Covariate) -> Covariate:
    return replace(matrix, codes=matrix.codes.ravel()) if isinstance(matrix, Factor) else matrix.ravel()


def _at_level(factor: Factor, level: str) -> np.ndarray:
    return factor.codes == (factor.levels.index(level) if level in factor.levels else -1)


def _scale_rows(matrix: Matrix, by: np.ndarray | None) -> Matrix:
    if by is None:
        return matrix
    return (
        matrix * by.reshape(-1, 1)
        if isinstance(matrix, np.ndarray)
        else matrix.multiply(by.reshape(-1, 1)).tocsr()
    )


def _spread(part: Matrix, rows: np.ndarray, n: int) -> Matrix:
    """`part` at `rows` of a matrix of n rows. It is sparse if they are few."""
    if isinstance(part, np.ndarray) and 8 * len(rows) > n:
        whole = np.zeros((n, part.shape[1]), order="F")
        whole[rows] = part
        return whole
    from scipy.sparse import csr_array

    part, counts = csr_array(part), np.zeros(n + 1, dtype=np.int64)
    counts[rows + 1] = np.diff(part.indptr)
    return csr_array((part.data, part.indices, np.cumsum(counts)), (n, part.shape[1]))


def _margin(smooth: Smooth, names: tuple[str, ...], frame: Frame, n: int) -> Matrix:
    return as_matrix(smooth.basis([frame[name] for name in names]))


def _multiplier(by: str, level: str | None, frame: Frame, n: int) -> Matrix:
    return (
        numeric(frame[by]) if level is None else _at_level(categorical(frame[by]), level).astype(float)
    ).reshape(n, 1)
