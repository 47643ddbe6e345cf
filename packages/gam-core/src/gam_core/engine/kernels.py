"""The passes over the rows. Each maps one block to small results, which the path sums over its blocks.

They run on NumPy arrays or under `jax.jit`, so none branches on a value. Padding rows have weight zero.
"""

import numpy as np

from gam_core.arrays import Array, Symmetric, namespace
from gam_core.paths.dense import DenseBlock
from gam_core.protocols.family import CoupledFamily, Derivatives, Family, Observations, Start
from gam_core.protocols.path import Block, Sums


def _eta(block: Block | DenseBlock, b: Array) -> Array:
    return block.product(b) + block.obs.offset


def begin(family: Family, block: Block, eta: Array, theta: Array) -> Sums:
    """The normal equations of a first guess at b, with positive weights: `X'WX`, `X'Wz`, `X'Wc`, and n.

    z is one scoring step from the family's guess at each row, and c is the constant start `eta`.
    """
    obs = block.obs
    xp = namespace(obs.weights)
    constant = eta[:, None] + 0.0 * obs.offset
    guess = family.initial_eta(obs, Start(eta, theta))
    w, z = obs.weights + 0.0 * constant, constant if guess is None else guess
    if guess is not None and family.classical:
        w = family.expected_information(obs, guess, theta)[0]
        z = guess - family.derivatives(obs, guess, theta).gradient / xp.where(w > 0, w, 1.0)
    return (
        block.gram(xp.eye(len(w))[:, :, None] * w),
        block.transpose_product(w * (z - obs.offset)),
        block.transpose_product(w * (constant - obs.offset)),
        (obs.weights > 0).sum(),
    )


def loss(family: Family, block: Block, b: Array, theta: Array) -> Sums:
    """The loss alone."""
    return (family.total_loss(block.obs, _eta(block, b), theta),)


def score(family: Family, block: Block, b: Array, theta: Array) -> Sums:
    """The loss and its gradient in b."""
    rows = family.derivatives(block.obs, _eta(block, b), theta)
    return rows.loss, block.transpose_product(rows.gradient)


def expansion(family: Family, block: Block, b: Array, theta: Array) -> Sums:
    """The loss with its gradient and Hessian in b; then the derivatives that involve any theta."""
    return _assemble(family, block, family.derivatives(block.obs, _eta(block, b), theta))


def scoring_expansion(family: Family, block: Block, b: Array, theta: Array) -> Sums:
    """The `criterion_loss` of the working linear model, then `expansion` with Fisher's weights."""
    eta = _eta(block, b)
    rows = family.derivatives(block.obs, eta, theta)
    if family.fisher_differs:
        rows = rows._replace(hessian=family.expected_information(block.obs, eta, theta))
    criterion_loss = rows.loss
    if family.classical and family.has_scale:
        w = rows.hessian[0]
        criterion_loss = (rows.gradient**2 / namespace(w).where(w > 0, w, 1.0)).sum() / 2
    return criterion_loss, *_assemble(family, block, rows)


def _assemble(family: Family, block: Block, rows: Derivatives) -> Sums:
    in_b = rows.loss, block.transpose_product(rows.gradient), block.gram(rows.hessian)
    if not family.n_theta or rows.cross is None:
        return in_b
    cross = namespace(rows.cross).stack([block.transpose_product(v) for v in rows.cross], axis=1)
    return *in_b, rows.theta_gradient, rows.theta_hessian, cross


def expected_gram(family: Family, block: Block, b: Array, theta: Array) -> Sums:
    """`X'WX` with Fisher's weights."""
    return (block.gram(family.expected_information(block.obs, _eta(block, b), theta)),)


def weight_derivative(family: Family, block: Block, b: Array, theta: Array, M: Symmetric) -> Sums:
    """The gradient of `trace(M X'WX)` in b and in theta: how the weights move the criterion."""
    in_eta, in_theta = family.curvature_gradient(block.obs, _eta(block, b), theta, block.leverage(M))
    return block.transpose_product(in_eta), in_theta


def expected_weight_derivative(family: Family, block: Block, b: Array, theta: Array, M: Symmetric) -> Sums:
    """`weight_derivative` with Fisher's weights."""
    in_eta, in_theta = family.curvature_gradient(block.obs, _eta(block, b), theta, block.leverage(M), True)
    return block.transpose_product(in_eta), in_theta


def normalizer(family: Family, block: Block, theta: Array, log_scale: Array) -> Sums:
    """The part of the log-likelihood that is free of b, with derivatives in (theta, log scale)."""
    return family.normalizer_derivatives(block.obs, theta, log_scale)


def totals(family: Family, block: Block, b: Array, theta: Array, for_scale: bool) -> Sums:
    """The fields of `Totals`."""
    eta, obs = _on_host(block, b)
    theta, used = np.asarray(theta), obs.weights > 0
    pearson = skew = np.nan
    slope = family.variance_slope(eta, theta) if for_scale else None
    if slope is not None:
        raw = obs.y - family.mean(eta, theta)
        relative = raw / family.variance(eta, theta)
        pearson, skew = (obs.weights * raw * relative)[used].sum(), (slope * relative)[used].sum()
    deviance = family.deviance(obs, eta, theta)[used].sum()
    at_boundary = family.at_boundary(obs, eta, theta)[used].sum()
    return used.sum(), deviance, pearson, skew, at_boundary, np.log(obs.weights[used]).sum()


def pearson_excess(family: Family, block: Block, b: Array, theta: Array) -> Sums:
    """Pearson's statistic less the deviance, and its gradient in b, for a classical family."""
    eta, obs = _on_host(block, b)
    raw, used = obs.y - family.mean(eta, theta), obs.weights > 0
    relative, rows = raw / family.variance(eta, theta), family.derivatives(obs, eta, theta)
    slope = np.where(used, rows.gradient * relative * family.variance_slope(eta, theta), 0.0)
    return (obs.weights * raw * relative)[used].sum() - 2 * rows.loss, block.transpose_product(slope)


def _on_host(block: Block, b: Array) -> tuple[np.ndarray, Observations]:
    obs = Observations._make(None if part is None else np.asarray(part) for part in block.obs)
    return np.asarray(_eta(block, b)), obs


def coupled_expansion(family: CoupledFamily, block: DenseBlock, b: Array, theta: Array) -> Sums:
    """`expansion` for a `CoupledFamily`, on one block that holds every row as `block.X`."""
    return family.coupled_derivatives(block.obs, _eta(block, b), block.X)


def coupled_weight_derivative(
    family: CoupledFamily, block: DenseBlock, b: Array, theta: Array, M: Array
) -> Sums:
    """`weight_derivative` for a `CoupledFamily`."""
    return family.coupled_curvature_gradient(block.obs, _eta(block, b), block.X, M), np.zeros(0)


normalizer.needs_matrix = False  # type: ignore[attr-defined]
totals.traceable = pearson_excess.traceable = False  # type: ignore[attr-defined]
