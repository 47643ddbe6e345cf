"""Which functions of the coefficients the data determine, where some columns are aliased."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from gam_core import warn
from gam_core.arrays import Matrix, Sparse
from gam_core.engine.start import balanced_sp
from gam_core.problem import Design, RowBlock
from jaxgam.design.coding import model_matrix, sparse_columns, split_matrix
from jaxgam.design.parametric import ParametricTerm
from jaxgam.fitted.fit import Fit
from jaxgam.fitted.scenario import NewRows

TOLERANCE = 1e-6


def aliases(fit: Fit) -> tuple[np.ndarray, ...] | None:
    """For each parametric part, directions of all its columns along which no row of the fit changes."""
    if fit.row_summaries.aliases is None and (
        fit.training is not None or not any(t.aliased for t, _ in fit.parametric)
    ):
        fit.row_summaries.aliases = tuple(_null_directions(fit, term) for term, _ in fit.parametric)
    return fit.row_summaries.aliases


def known_aliases(fit: Fit) -> tuple[np.ndarray, ...]:
    """`aliases`; or none, with a warning, for a model that was saved before they were kept."""
    known = aliases(fit)
    if known is not None:
        return known
    warn(
        "This model was saved without what tells which effects its aliased columns leave open. Fit it again."
    )
    return tuple(np.zeros((len(term.names), 0)) for term, _ in fit.parametric)


def _null_directions(fit: Fit, term: ParametricTerm) -> np.ndarray:
    lost = np.setdiff1d(np.arange(len(term.names)), term.kept)
    directions = np.zeros((len(term.names), len(lost)))
    directions[lost, np.arange(len(lost))] = 1
    if not len(lost):
        return directions

    if term.is_wide:
        return _wide_null_directions(fit, term, lost, directions)

    def sums(block: RowBlock) -> tuple[np.ndarray, np.ndarray]:
        used = block.obs.weights[:, None] > 0
        # Where the constant has no column, as in Cox's model, a column may be aliased with it all the same.
        Z = (
            np.hstack([term.matrix(block.frame, block.n), np.ones((block.n, int(not term.has_constant)))])
            * used
        )
        X = model_matrix(term.codings, block.frame, block.n)[:, lost] * used
        return Z.T @ np.hstack([Z, X]), np.square(X).sum(axis=0)

    products, squares = fit.rows.fold(fit.block_size, sums)
    weights = np.linalg.lstsq(products[:, : len(products)], products[:, len(products) :])[0]
    directions[term.kept] = -term.to_user @ weights[: term.n_coef]
    return directions / np.where(squares > 0, np.sqrt(squares / fit.rows.n_rows), 1.0)


def _wide_null_directions(
    fit: Fit, term: ParametricTerm, lost: np.ndarray, directions: np.ndarray
) -> np.ndarray:
    """The same, by sparse normal equations."""
    from scipy.sparse.linalg import splu

    order = np.argsort(np.argsort(sparse_columns(term.codings), kind="stable"))

    def sums(block: RowBlock) -> tuple[Sparse, Sparse, np.ndarray]:
        frame, n = block.take(block.obs.weights > 0).frame, int((block.obs.weights > 0).sum())
        dense, indicators = split_matrix(term.codings, frame, n)
        X, Z = (
            sparse.hstack([sparse.csr_array(dense), indicators], "csr")[:, order[lost]],
            term.matrix(frame, n),
        )
        return Z.T @ Z, Z.T @ X, X.power(2).sum(axis=0)

    gram, products, squares = fit.rows.fold(1 << 17, sums)
    ridge = sparse.diags_array(1e-15 * gram.diagonal() + 1e-300)
    factor = splu(sparse.csc_array(gram + ridge), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    directions[term.kept] = -(term.user_map @ factor.solve(products.toarray()))
    return directions / np.where(squares > 0, np.sqrt(squares / fit.rows.n_rows), 1.0)


def held_directions(fit: Fit) -> np.ndarray:
    """Those that the solver found between terms. They are the null space of H at any positive weights."""
    penalties, count = fit.design.penalties, len(fit.estimate.aliased)
    if not count:
        return np.zeros((fit.design.n_coef, 0))
    mild = replace(
        fit,
        estimate=replace(fit.estimate, sp=balanced_sp(penalties, fit.estimate.gram.diagonal()), newton=None),
    )
    probes = np.random.default_rng(0).standard_normal((count + 2, fit.design.n_coef))
    for probe in (*probes, *probes):
        probe -= mild.posterior.solve(fit.gram @ probe + penalties.product(probe, mild.weights))
    return np.linalg.svd(probes, full_matrices=False)[2][:count].T


class Gaps:
    """How far rows reach along the directions that the data leave open. It is zero for a row of the fit."""

    def __init__(self, fit: Fit, design: Design) -> None:
        self._design, self._parts = (
            design,
            list(zip((term for term, _ in fit.parametric), known_aliases(fit))),
        )
        self._held = held = held_directions(fit)
        self.width = held.shape[1] + sum(directions.shape[1] for _, directions in self._parts)

    def at(self, rows: NewRows, matrices: list[Matrix]) -> np.ndarray:
        """(K, n, width)."""
        found = []
        for X, own in zip(matrices, self._design.terms_of):
            parts = [
                model_matrix(term.codings, rows.frame, rows.n) @ directions
                if any(self._design.terms[j] is term for j in own)
                else np.zeros((rows.n, directions.shape[1]))
                for term, directions in self._parts
                if directions.size
            ]
            found.append(np.hstack([X @ self._held, *parts]))
        return np.array(found)
