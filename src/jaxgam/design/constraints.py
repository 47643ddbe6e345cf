"""Identifiability: centring a term, and removing what a nested term repeats."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import qr

from gam_core import DensePenalty, DiagonalPenalty, InputError, Penalty, SparsePenalty
from gam_core.arrays import Matrix, null_space_of, stack_triangles, to_dense, triangle_of
from gam_core.covariates import Frame
from gam_core.errors import note
from gam_core.penalties import PenaltyBlock
from gam_core.problem import Rows, Term

PIN_ABOVE = 1000
MAX_DENSE = 12_000
DEPENDENCE = np.finfo(float).eps ** 0.5


def centring(label: str, means: np.ndarray, may_pin: bool) -> Matrix:
    """Z with `means @ Z = 0`.

    That would make a large one-column-a-row basis dense, so there the best observed coefficient is
    pinned at zero instead. Beside an intercept, the fit is the same.
    """
    if not np.isfinite(means).all() or not means.any():
        raise InputError(
            f"{label} cannot be constrained: its basis is zero or undefined there. "
            "Check pc and the covariates."
        )
    if may_pin and len(means) > PIN_ABOVE:
        from scipy.sparse import eye_array

        note(
            f"{label} is measured from its most frequent level, not from its mean, so that it stays sparse. "
            "The intercept takes up the difference; predictions and degrees of freedom are unaffected."
        )
        return eye_array(len(means), format="csr")[:, np.arange(len(means)) != np.argmax(means)]
    if len(means) > MAX_DENSE:
        raise InputError(
            f"{label} has {len(means):,} coefficients; a centred term may have {MAX_DENSE:,}. Lower k."
        )
    return null_space_of(means)


def absorb(penalty: Penalty, Z: Matrix, rank_is_kept: bool = True) -> Penalty:
    """`Z'S Z`. A constraint that removes only unpenalized directions leaves the rank as it was."""
    if isinstance(Z, np.ndarray):
        known = min(penalty.rank, Z.shape[1]) if rank_is_kept else None
        return DensePenalty(
            Z.T @ (penalty.matrix @ Z if isinstance(penalty, DensePenalty) else penalty.product(Z)), known
        )
    matrix = (Z.T @ penalty.tosparse() @ Z).tocsr()
    if not isinstance(penalty, SparsePenalty) or not penalty.null_space.shape[1]:
        raise InputError("A term this large needs a penalty under which the constant is free. Lower k.")
    at_pin = penalty.null_space[np.flatnonzero(Z.sum(axis=1) == 0)]
    return SparsePenalty(matrix, Z.T @ penalty.null_space @ null_space_of(at_pin))


def independent_columns(term: Term, earlier: Sequence[Term], rows: Rows) -> np.ndarray:
    """The columns of `term` to keep, given that the `earlier` terms and a constant are in the model."""
    terms = [*earlier, term]

    def triangle(frame: Frame, counts: np.ndarray) -> np.ndarray:
        X = np.column_stack([np.ones(len(counts)), *(to_dense(t.matrix(frame, len(counts))) for t in terms)])
        return triangle_of(X * np.sqrt(counts)[:, None])

    names = list(dict.fromkeys(name for t in terms for name in t.variables))
    R = rows.fold_scan(names, triangle, stack_triangles)
    before, own = R[:, : -term.n_coef], R[:, -term.n_coef :]
    left, sizes, _ = np.linalg.svd(before, full_matrices=False)
    span = left[:, sizes > DEPENDENCE * sizes[0]]
    residual, order = qr(own - span @ (span.T @ own), mode="r", pivoting=True)
    limit = DEPENDENCE * np.linalg.norm(own, axis=0).max()
    # Columns that the data alone cannot tell apart are left to the penalty.
    lost = np.linalg.matrix_rank(own, limit) - int((np.abs(np.diag(residual)) > limit).sum())
    return np.sort(order[: term.n_coef - max(lost, 0)])


def null_space_penalty(label: str, penalties: Sequence[Penalty]) -> Penalty | None:
    """The projection onto what these penalties leave free, for `select=True`; None if nothing is."""
    block = PenaltyBlock(0, tuple(penalties), ())
    size = penalties[0].size
    if block.rank == size:
        return None
    if size > MAX_DENSE // 4 and penalties[0].as_diagonal() is None:
        raise InputError(f"{label} is too large for select=True. Lower k.")
    free, transform = ~block.form.penalized, block.form.transform
    if transform is None:
        return DiagonalPenalty(free.astype(float))
    return DensePenalty(transform[:, free] @ transform[:, free].T, int(free.sum()))
