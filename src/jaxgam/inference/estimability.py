"""Which functions of the coefficients the data determine, where some columns are aliased."""

import numpy as np

from gam_core import warn
from gam_core.arrays import Matrix
from gam_core.problem import Design
from jaxgam.design.coding import model_matrix
from jaxgam.design.parametric import ParametricTerm
from jaxgam.fitted.fit import Fit
from jaxgam.fitted.scenario import NewRows

TOLERANCE = 1e-6


def aliases(fit: Fit) -> tuple[np.ndarray, ...] | None:
    """For each parametric part, directions of all its columns along which no row of the fit changes."""
    if fit.stored.aliases is None and (
        fit.training is not None or not any(t.aliased for t, _ in fit.parametric)
    ):
        fit.stored.aliases = tuple(_null_directions(fit, term) for term, _ in fit.parametric)
    return fit.stored.aliases


def _null_directions(fit: Fit, term: ParametricTerm) -> np.ndarray:
    lost = np.setdiff1d(np.arange(len(term.names)), term.kept)
    directions = np.eye(len(term.names))[:, lost]
    if not len(lost):
        return directions
    products, squares = np.zeros((term.n_coef, term.n_coef + len(lost))), np.zeros(len(lost))
    for block in fit.rows.blocks(fit.block_size):
        used = block.obs.weights[:, None] > 0
        Z, X = (
            term.matrix(block.frame, block.n) * used,
            model_matrix(term.codings, block.frame, block.n)[:, lost] * used,
        )
        products, squares = products + Z.T @ np.hstack([Z, X]), squares + np.square(X).sum(axis=0)
    directions[term.kept] = (
        -term.to_user @ np.linalg.lstsq(products[:, : term.n_coef], products[:, term.n_coef :])[0]
    )
    return directions / np.where(squares > 0, np.sqrt(squares / fit.rows.n_rows), 1.0)


class Gaps:
    """How far rows reach along the directions that the data leave open. It is zero for a row of the fit."""

    def __init__(self, fit: Fit, design: Design) -> None:
        known = aliases(fit)
        if known is None:
            warn(
                "This model was saved without what tells which effects its aliased columns leave "
                "open. Fit it again."
            )
        self._design, self._parts = design, list(zip((term for term, _ in fit.parametric), known or ()))
        held = np.zeros((design.n_coef, len(fit.estimate.aliased)))
        for column, j in zip(held.T, fit.estimate.aliased):
            column[j] = 1
            column -= fit.posterior.solve(fit.gram @ column + design.penalties.product(column, fit.weights))
        self._held = held / np.linalg.norm(held, axis=0)
        self.width = held.shape[1] + sum(directions.shape[1] for _, directions in self._parts)

    def at(self, rows: NewRows, matrices: list[Matrix]) -> np.ndarray:
        """(K, n, width)."""
        found = []
        for X, own in zip(matrices, self._design.terms_of):
            parts = [
                model_matrix(term.codings, rows.frame, rows.n)
                @ directions
                * any(self._design.terms[j] is term for j in own)
                for term, directions in self._parts
                if directions.size
            ]
            found.append(np.hstack([X @ self._held, *parts]))
        return np.array(found)
