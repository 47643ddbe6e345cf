"""Penalties as priors (Wood 2016, J. Stat. Softw. 75), in a form that samplers find easy.

The coefficients are `fixed_basis @ (fixed_centre + fixed_step * a) + random_basis @ c`. The first
`len(values.T)` of c have the precision `sp @ values / scale`; each of `overlapping` gives a dense precision
for the next few.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gam_core import InputError, Observations
from gam_core.covariances.chain import Chain
from gam_core.engine.start import balanced_sp
from gam_core.penalties.spectral import JointDiagonal
from gam_core.problem import RowBlock
from gam_core.protocols.covariance import Covariance
from jaxgam.design.random_term import GroupedTerm, grouped, without_random
from jaxgam.fitted.fit import Fit
from jaxgam.fitted.inputs import with_table

FIXED_SD = 100.0
"""The prior of an unpenalized direction is normal about its estimate, this many standard errors wide."""
LOG_SP_SD = 4.0
"""A log smoothing parameter is normal about the value at which data and penalty weigh the same."""
PARAMETER_SD = 3.0
"""The log scale and the family's working parameters are normal about their estimates."""
MAX_ENTRIES = 2e8


class Groups(NamedTuple):
    """A term such as `(x | g)`, which adds `effects[i] @ L @ z[levels[i]]` to row i of its `predictors`.

    Each scale of its covariance is lognormal about `unit`, as a smoothing parameter is about its balanced
    value. Each loading is normal, and as large as the scales. Each shape is normal.
    """

    covariance: Covariance
    predictors: list[int]
    effects: np.ndarray
    levels: np.ndarray
    n_levels: int
    unit: float
    to_user: np.ndarray

    def role(self, role: str) -> np.ndarray:
        """1 for each parameter that has this role."""
        return 1.0 * (np.array(self.covariance.roles) == role)


class Prior(NamedTuple):
    groups: list[Groups]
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
    """`X` is (K, n, p), for the rows of positive weight. `to_user` gives the reported coefficients.

    Neither has the terms such as `(x | g)`, which are the `groups`.
    """
    family, design = fit.family, without_random(fit.design)
    penalties = design.penalties
    if not family.independent_rows or not family.has_likelihood:
        raise InputError(
            f"The {family.name} family has no likelihood for each row, so it has no Bayesian form here."
        )
    if fit.errors or fit.variances or fit.estimate.aliased:
        raise InputError(
            "A model with correlated errors, a variance function or aliased smooths cannot be exported."
        )
    if fit.averaged and fit.averaged.modes and not fit.integrated:
        raise InputError("This gamm was saved without its random terms. Fit it again.")
    if any(isinstance(term.covariance, Chain) for term in fit.grouped_terms):
        raise InputError(
            "A long series of effects, such as an ar1 term, has no Bayesian form here. Use sample()."
        )
    if design.positive is not None:
        raise InputError("A smooth with a constrained shape has no Bayesian form here. Use sample().")
    if design.known is not None or penalties.least is not None:
        raise InputError("A smooth with known boundary values or with min_sp has no Bayesian form here.")
    p, m, fit = design.n_coef, len(penalties.names), with_table(fit)
    common = np.ones(fit.design.n_coef, dtype=bool)
    for columns, _ in fit.design.random:
        common[columns] = False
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
    reading, shown = np.zeros((p - penalized.sum(), len(common))), replace(fit, design=design)
    reading[:, common] = np.linalg.inv(T)[~penalized]
    X, to_user = np.zeros((family.n_predictors, block.n, p)), np.zeros((len(shown.coefficient_names), p))
    matrix, to_user[shown.reported_positions] = design.matrix(block.frame, block.n), shown.reported(np.eye(p))
    for k, positions in enumerate(design.terms_of):
        for own_columns in (design.term_slices[j] for j in positions):
            X[k, :, own_columns] = matrix[:, own_columns]
    return Prior(
        groups=[_groups(fit, term, block) for term in fit.grouped_terms],
        X=X,
        obs=block.obs,
        fixed_basis=T[:, ~penalized],
        fixed_centre=reading @ fit.estimate.coefficients,
        fixed_step=np.sqrt(fit.scale * fit.posterior.row_variances(reading, reading)),
        random_basis=T[:, random],
        values=values[:, diagonal],
        overlapping=[stack for _, stack in stacks],
        log_sp=np.log(np.maximum(balanced_sp(penalties, fit.estimate.gram.diagonal()[common]), 1e-300)),
        is_free=np.isnan(penalties.fixed).astype(float),
        to_user=to_user,
    )


def _groups(fit: Fit, term: GroupedTerm, block: RowBlock) -> Groups:
    own = [columns for other, columns in grouped(fit.design) if other is term]
    predictors, eta = (
        fit.design.rows_fed_by(own[0]) if own else [0],
        fit.eta(block.frame, block.n) + block.obs.offset,
    )
    weights = fit.family.expected_information(block.obs, eta, fit.estimate.theta)[
        predictors[0], predictors[0]
    ]
    effects, n_levels = term.effects.matrix(block.frame, block.n), len(term.cells)
    unit = float(np.abs(weights @ effects**2).mean() / n_levels) ** -0.5
    return Groups(
        term.covariance,
        predictors,
        effects,
        term.levels_at(block.frame),
        n_levels,
        unit,
        term.effects.to_user,
    )
