"""Penalties as priors (Wood 2016, J. Stat. Softw. 75), in a form that samplers find easy.

The coefficients are `fixed_basis @ (fixed_centre + fixed_step * a) + random_basis @ c`. The first
`len(values.T)` of c have the precision `sp @ values / scale`; each of `overlapping` gives a dense precision
for the next few.
"""

from typing import NamedTuple

import numpy as np

from gam_core import InputError, Observations
from gam_core.engine.start import balanced_sp
from gam_core.penalties.spectral import JointDiagonal
from jaxgam.fitted.fit import Fit

FIXED_SD = 100.0
"""The prior of an unpenalized direction is normal about its estimate, this many standard errors wide."""
LOG_SP_SD = 4.0
"""A log smoothing parameter is normal about the value at which data and penalty weigh the same."""
PARAMETER_SD = 3.0
"""The log scale and the family's working parameters are normal about their estimates."""
MAX_ENTRIES = 2e8


class Prior(NamedTuple):
    X: np.ndarray
    obs: Observations
    fixed_basis: np.ndarray
    fixed_centre: np.ndarray
    fixed_step: np.ndarray
    random_basis: np.ndarray
    values: np.ndarray
    overlapping: list[np.ndarray]
    log_sp: np.ndarray
    is_free: np.ndarray
    to_user: np.ndarray


def as_prior(fit: Fit) -> Prior:
    """`X` is (K, n, p), for the rows of positive weight. `to_user` gives the reported coefficients."""
    family, design, penalties = fit.family, fit.design, fit.design.penalties
    if not family.independent_rows or not family.has_likelihood:
        raise InputError(
            f"The {family.name} family has no likelihood for each row, so it has no Bayesian form here."
        )
    if fit.is_mixed or fit.errors or fit.estimate.aliased:
        raise InputError(
            "Only gam, bam, lm and glm models with independent errors and no aliased smooths can be exported."
        )
    if design.positive is not None:
        raise InputError("A smooth with a constrained shape has no Bayesian form here. Use sample().")
    if design.known is not None or penalties.least is not None:
        raise InputError("A smooth with known boundary values or with min_sp has no Bayesian form here.")
    p, m = design.n_coef, len(penalties.names)
    if not fit.rows.in_memory or (fit.rows.n_rows * family.n_predictors + p) * p > MAX_ENTRIES:
        raise InputError(
            "The model matrix is too large to hand to a sampler. Fit fewer rows, from a table in memory."
        )
    whole = fit.rows.sample()
    block, T = whole.take(whole.obs.weights > 0), np.eye(p)
    values, penalized, stacks = np.zeros((m, p)), np.zeros(p, dtype=bool), []
    for own in penalties.blocks:
        form = own.form
        penalized[own.columns] = form.penalized
        if form.transform is not None:
            T[own.columns, own.columns] = form.transform
        if isinstance(form, JointDiagonal):
            values[list(own.parameters), own.columns] = form.values
        else:
            stack = np.zeros((m, form.rank, form.rank))
            stack[list(own.parameters)] = [root.T @ root for root in form.roots]
            stacks.append((own.start + np.arange(form.rank), stack))
    diagonal = np.flatnonzero(values.any(axis=0))
    random = np.concatenate([diagonal, *(columns for columns, _ in stacks)])
    reading = np.linalg.inv(T)[~penalized]
    X, to_user = np.zeros((family.n_predictors, block.n, p)), np.zeros((len(fit.coefficient_names), p))
    matrix, to_user[fit.reported_positions] = design.matrix(block.frame, block.n), fit.reported(np.eye(p))
    for k, positions in enumerate(design.terms_of):
        for own_columns in (design.term_slices[j] for j in positions):
            X[k, :, own_columns] = matrix[:, own_columns]
    return Prior(
        X=X,
        obs=block.obs,
        fixed_basis=T[:, ~penalized],
        fixed_centre=reading @ fit.estimate.coefficients,
        fixed_step=np.sqrt(fit.scale * fit.posterior.row_variances(reading, reading)),
        random_basis=T[:, random],
        values=values[:, diagonal],
        overlapping=[stack for _, stack in stacks],
        log_sp=np.log(np.maximum(balanced_sp(penalties, fit.estimate.gram.diagonal()), 1e-300)),
        is_free=np.isnan(penalties.fixed).astype(float),
        to_user=to_user,
    )
