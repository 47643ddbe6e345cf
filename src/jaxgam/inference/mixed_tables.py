"""The variance components and conditional modes of `(effects | group)` terms."""

from collections.abc import Sequence
from dataclasses import asdict

import numpy as np
import pandas as pd
from scipy import sparse

from gam_core.engine.mixed.search import Found
from jaxgam.checks import tail_area
from jaxgam.design.random_term import GroupedTerm, grouped
from jaxgam.fitted.extras import Component
from jaxgam.fitted.fit import Fit
from jaxgam.inference.components import COLUMNS


def components(fit: Fit) -> list[Component]:
    rows = []
    for term, _ in grouped(fit.design):
        V = fit.estimate.scale * term.to_user @ term.to_user.T
        sd, names = np.sqrt(V.diagonal()), term.effects.kept_names
        with np.errstate(all="ignore"):
            R = np.clip(V / np.outer(sd, sd), -1, 1)
        for j, name in enumerate(names):
            own = {
                other: float(R[j, k])
                for k, other in enumerate(names[:j])
                if term.structure in (None, "pdCompSymm")
            }
            rows.append(Component(":".join(term.group), name, float(sd[j]), own))
    return rows


def residual_component(fit: Fit) -> list[Component]:
    unit = 1.0 if fit.variances is None else fit.variances.unit
    return [] if fit.scale_known else [Component("Residual", "", float(np.sqrt(fit.estimate.scale)) / unit)]


def as_frame(rows: Sequence[Component]) -> pd.DataFrame:
    return pd.DataFrame(map(asdict, rows), columns=["group", "term", "std_dev", "correlations"])


def log_sd_errors(terms: Sequence[GroupedTerm], found: Found, V: np.ndarray) -> np.ndarray:
    """By the delta method, the standard errors of the log of each of `components` and of the residual."""
    criterion = found.point.criterion

    def logs(x: np.ndarray) -> np.ndarray:
        triangles = criterion.factors.triangles(x[criterion.in_factors])
        lengths = [np.linalg.norm(term.effects.to_user @ L, axis=1) for term, L in zip(terms, triangles)]
        return np.log(np.concatenate([*lengths, [1.0]])) + x[-1] / 2

    centre = np.append(found.x, 0.0)
    slopes = np.array(
        [(logs(centre + step) - logs(centre - step)) / 2e-7 for step in 1e-7 * np.eye(len(centre))]
    )
    return np.sqrt(np.einsum("ij,ik,kj->j", slopes, V, slopes))


def component_table(fit: Fit, rows: Sequence[Component], level: float) -> pd.DataFrame:
    """`correlation` is with the term's first effect, and `correlations` has all.

    `icc` is for random intercepts.
    """
    from scipy.special import ndtri

    table = as_frame(rows)
    sd, errors = (
        table["std_dev"].to_numpy(float),
        np.asarray(fit.stored.log_sd_errors, dtype=float)[: len(rows)],
    )
    with np.errstate(all="ignore"):
        factor = np.where((sd > 0) & (errors > 0), np.exp(-ndtri(tail_area(level)) * errors), np.nan)
        table = table.assign(variance=sd**2, lower=sd / factor, upper=sd * factor)
    table["correlation"] = [next(iter(own.values()), np.nan) for own in table["correlations"]]
    intercepts = table["variance"].where(table["term"] == "(Intercept)")
    latent = fit.family.latent_variance or np.nan
    residual = np.nan if fit.variances else fit.estimate.scale if fit.family.quadratic else latent
    table["icc"] = intercepts / (intercepts.sum() + residual)
    return table[[*COLUMNS, "correlation", "correlations", "icc"]]


def conditional_modes(fit: Fit) -> pd.DataFrame:
    """Standard errors are given the fixed effects, as lme4's `condVar` has them."""
    terms, p = grouped(fit.design), fit.design.n_coef
    given = fit.factorize(tuple(range(terms[0][1].start)))
    tables = []
    for term, own in terms:
        rows = sparse.kron(sparse.eye_array(len(term.cells)), sparse.csr_array(term.to_user), format="csr")
        rows = sparse.csr_array((rows.data, rows.indices + own.start, rows.indptr), (term.n_coef, p))
        columns = {
            "group": ":".join(term.group),
            "term": np.tile(term.effects.kept_names, len(term.cells)),
            "level": np.repeat(term.level_names, term.tied),
            "estimate": rows @ fit.estimate.coefficients,
            "std_error": np.sqrt(fit.estimate.scale * given.row_variances(rows, rows)),
        }
        order = np.arange(term.n_coef).reshape(-1, term.tied).T.ravel()
        tables.append(pd.DataFrame(columns).iloc[order])
    return pd.concat(tables, ignore_index=True)
