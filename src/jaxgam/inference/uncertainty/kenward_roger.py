"""Kenward and Roger's (1997, Biometrics 53) covariance and F test for the fixed effects of a linear mixed
model.

The responses' covariance is linear in the entries of each term's covariance, with derivatives `Z D Z'`; and
in its own multiple, which stands for the residual variance. So all that is needed is `A = [X Z]' Sigma^-1 [X
Z]`.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from gam_core import InputError
from gam_core.arrays import to_dense
from gam_core.covariances import Linear
from jaxgam.design.linear import predictor_matrix
from jaxgam.design.random_term import grouped
from jaxgam.fitted.extras import VarianceSlopes
from jaxgam.fitted.fit import Fit

MAX_EFFECTS = 5000


class KenwardRoger(NamedTuple):
    """The `covariance` is the adjusted one. `slopes` are those of the `plain` one."""

    covariance: np.ndarray
    plain: np.ndarray
    slopes: VarianceSlopes

    def test(self, contrasts: np.ndarray, b: np.ndarray) -> tuple[float, float]:
        """The scaled F statistic of independent rows, and its denominator's degrees of freedom."""
        q, value = len(contrasts), contrasts @ b
        moves = np.linalg.solve(
            contrasts @ self.plain @ contrasts.T, contrasts @ self.slopes.fixed @ contrasts.T
        )
        A1, A2 = np.square(np.einsum("kii->k", moves)).sum(), np.einsum("kij,kji->", moves, moves)
        B, g = (A1 + 6 * A2) / (2 * q), ((q + 1) * A1 - (q + 4) * A2) / ((q + 2) * A2)
        c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 * (1 - g))
        shrink = 1 - A2 / q
        rho = (shrink / (1 - c2 * B)) ** 2 * (1 + c1 * B) / (q * (1 - c3 * B))
        df = 4 + (q + 2) / (q * rho - 1)
        wald = value @ np.linalg.solve(contrasts @ self.covariance @ contrasts.T, value) / q
        return float(wald * df * shrink / (df - 2)), float(df)


def kenward_roger(fit: Fit) -> KenwardRoger:
    p = fit.parametric[0][0].n_coef
    linear = fit.family.quadratic and not (fit.whitened or fit.smooths or fit.scale_known)
    if not (linear and fit.design.random and fit.settings.criterion.restricted):
        raise InputError(
            "Kenward and Roger's method is for a linear mixed model without smooths, by REML, as from lmer."
        )
    if fit.design.n_coef - p > MAX_EFFECTS:
        raise InputError(
            f"Kenward and Roger's method takes up to {MAX_EFFECTS:,} random effects. Use Satterthwaite's."
        )
    A, directions = _products(fit), _directions(fit)
    Phi, X, pushed = np.linalg.inv(A[:p, :p]), A[:, :p], [D @ A for D in directions]
    P = np.array([-A[:p, :p], *(-X.T @ DA[:, :p] for DA in pushed)])
    Q, traces = np.zeros((len(P), *P.shape)), np.zeros((len(P),) * 2)
    Q[0] = Q[:, 0] = -P
    traces[0] = traces[:, 0] = [fit.estimate.totals.n, *map(np.trace, pushed)]
    for i, left in enumerate(pushed, 1):
        for j, right in enumerate(pushed, 1):
            Q[i, j], traces[i, j] = left[:, :p].T @ (A @ right[:, :p]), np.einsum("ij,ji->", left, right)
    twice = np.einsum("iab,jbc->ijac", P @ Phi, P)
    information = (traces + np.einsum("ab,ijba->ij", Phi, twice - 2 * Q)) / 2
    sizes = np.sqrt(np.abs(information.diagonal()))
    values, vectors = np.linalg.eigh(information / np.outer(sizes, sizes))
    kept = values > 1e-10 * values[-1]
    root = vectors[:, kept] / np.sqrt(values[kept]) / sizes[:, None]
    covariance = Phi + 2 * Phi @ np.tensordot(root @ root.T, Q - twice) @ Phi
    return KenwardRoger(
        covariance, Phi, VarianceSlopes(np.tensordot(root.T, Phi @ P @ Phi, 1), (), np.zeros(0))
    )


def _products(fit: Fit) -> np.ndarray:
    design, terms = fit.design.with_covariances(None), grouped(fit.design)
    gram, p = np.zeros((design.n_coef,) * 2), terms[0][1].start
    for block in fit.rows.blocks(fit.block_size):
        M = sparse.csr_array(predictor_matrix(design, block.frame, block.n, range(len(design.terms))))
        gram += to_dense(M.T @ (M * block.obs.weights[:, None]))
    factor = sparse.block_diag(
        [sparse.kron(sparse.eye_array(len(t.cells)), t.factor) for t, _ in terms], "csr"
    )
    side = factor.T @ gram[p:]
    inner = factor.T @ side[:, p:].T + np.eye(len(side))
    return (gram - side.T @ np.linalg.solve(inner, side)) / fit.estimate.scale


def _directions(fit: Fit) -> list[sparse.csr_array]:
    """Each D, on all coefficients."""
    found, size = [], fit.design.n_coef
    for term, own in grouped(fit.design):
        if not isinstance(term.covariance, Linear):
            raise InputError(f"Kenward and Roger's method does not take the structure of {term.label}.")
        for block in term.covariance.spans:
            D = sparse.coo_array(sparse.kron(sparse.eye_array(len(term.cells)), block))
            found.append(sparse.csr_array((D.data, (D.row + own.start, D.col + own.start)), (size, size)))
    return found
