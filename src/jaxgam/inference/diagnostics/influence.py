"""What leaving out each row does to a linear model (Belsley, Kuh and Welsch 1980; Williams 1987), and what
leaving out each group does to any model."""

import warnings
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from gam_core import GAMWarning, InputError, warn
from jaxgam.annotations import Labels
from jaxgam.fitted.fit import Fit
from jaxgam.fitted.inputs import input_labels, origin_of, with_table
from jaxgam.inference.diagnostics.residuals import leverage
from jaxgam.progress import repeats
from jaxgam.values.read import read_vector
from jaxgam.values.vectors import as_factor


def influence(fit: Fit) -> pd.DataFrame:
    if not fit.family.classical:
        raise InputError(
            f"Single rows have no influence measures in the {fit.family.name} family. Give groups=."
        )
    (term, own), family, theta = fit.parametric[0], fit.family, fit.estimate.theta
    V, p, df = fit.posterior.inverse_block(own, term.n_coef), fit.edf_total, fit.residual_df
    deviance, errors = fit.estimate.totals.deviance, np.sqrt((term.to_user @ V @ term.to_user.T).diagonal())
    parts = []
    for block, eta in fit.fitted_blocks():
        with np.errstate(all="ignore"):
            hat = leverage(fit, block, eta)
            spare = np.where(hat < 1 - 1e-10, 1 - hat, np.nan)
            e, pearson = (family.residuals(block.obs, eta, theta, kind) for kind in ("deviance", "pearson"))
            sigma = np.sqrt((deviance - e * e / spare) / (df - 1))
            root = np.sqrt(family.expected_information(block.obs, eta, theta)[0, 0])
            moves = (term.matrix(block.frame, block.n) @ V @ term.to_user.T) * (root * e / (spare * sigma))[
                :, None
            ]
            deleted = np.sign(e) * np.sqrt(e * e + hat * pearson**2 / spare)
            columns = {
                ".hat": hat,
                ".sigma": sigma,
                ".student_resid": deleted if fit.scale_known else deleted / sigma,
                ".dffits": e * np.sqrt(hat) / (sigma * spare),
                ".covratio": (sigma**2 * df / deviance) ** p / spare,
                ".cooksd": (pearson / spare) ** 2 * hat / (fit.scale * p),
            }
        dfbetas = {f".dfbetas.{name}": values for name, values in zip(term.kept_names, (moves / errors).T)}
        parts.append(pd.DataFrame(columns | dfbetas))
    return pd.concat(parts, ignore_index=True)


def group_influence(
    fit: Fit, groups: Labels, fit_to: Callable[[Fit, np.ndarray], Fit], progress: bool | str
) -> pd.DataFrame:
    """Each group is left out in turn. `fit_to` fits the same terms to the rows that a mask marks."""
    if fit.settings.criterion.leaves_out:
        raise InputError("Under NCV, nei names the rows of the fit, so no group can be left out. Use REML.")
    if fit.errors and not fit.rows.in_memory:
        raise InputError("With correlated errors, leaving groups out needs the rows as a table in memory.")
    fit = with_table(fit, any_model=True)
    names, labels, codes = _groups(fit, groups)
    table, V = _parametric(fit)
    p, found = len(table), np.full((len(labels), 3 + len(table)), np.nan)
    if not p:
        raise InputError("The model has no parametric coefficient for a group to move, only smooths.")
    # lme4's Cook's distance has this further factor, which is not positive with few groups.
    few = 1 - p / len(labels) if fit.layout == "lme4" else 1.0
    if few <= 0:
        warn(
            "There are no more groups than coefficients, so Cook's distance lacks lme4's factor (n - p) / n."
        )
    for j in repeats(len(labels), progress):
        with warnings.catch_warnings(action="ignore", category=GAMWarning), suppress(InputError):
            again = fit_to(fit, codes != j)
            other, W = _parametric(again)
            if again.estimate.converged and again.estimate.aliased == fit.estimate.aliased:
                change = (table["estimate"] - other["estimate"]).to_numpy()
                scaled, errors = change / table["std_error"].to_numpy(), other["std_error"].to_numpy()
                ratio = (
                    np.linalg.slogdet(W)[1]
                    - np.linalg.slogdet(V)[1]
                    + 2 * np.log(errors / table["std_error"]).sum()
                )
                distance = scaled @ np.linalg.solve(V, scaled) / p * (few if few > 0 else 1.0)
                found[j] = np.sqrt(again.scale), np.exp(ratio), distance, *(change / errors)
    if failed := list(labels[np.isnan(found[:, 2])]):
        warn(
            f"Without {', '.join(failed[:10])}{', ...' if len(failed) > 10 else ''}, the model has no fit or "
            "loses a coefficient. Those rows are NaN, and such a group decides the fit."
        )
    columns = [".sigma", ".covratio", ".cooksd", *(f".dfbetas.{name}" for name in table.index)]
    result = pd.DataFrame(found, labels.rename(":".join(names)), columns)
    result.insert(0, "n", np.bincount(codes[codes >= 0]))
    return result


def _parametric(fit: Fit) -> tuple[pd.DataFrame, np.ndarray]:
    """The coefficients that are not aliased, and their correlations."""
    own = np.concatenate([np.arange(columns.start, columns.stop) for _, columns in fit.parametric])
    J = np.zeros((len(own), fit.design.n_coef))
    J[:, own] = block_diag(*(term.to_user for term, _ in fit.parametric))
    V, names = (
        fit.scale * J @ fit.spread.solve(J.T),
        [n for term, _ in fit.parametric for n in term.kept_names],
    )
    errors = np.sqrt(V.diagonal())
    table = pd.DataFrame({"estimate": J @ fit.estimate.coefficients, "std_error": errors}, names)
    with np.errstate(invalid="ignore"):  # a coefficient that a refit has lost has no error
        return table, V / np.outer(errors, errors)


def _groups(fit: Fit, groups: Labels) -> tuple[list[str], pd.Index, np.ndarray]:
    """The columns, the groups' labels, and each row's group. That is -1 for a row that was not
    fitted."""
    variables, data = fit.variables, origin_of(fit).data
    if groups is None:
        terms = [term for term in (*fit.design.terms, *fit.integrated) if fit.groups_of(term)]
        own = {":".join(c for name in fit.groups_of(t) for c in variables.columns_of(name)) for t in terms}
        if len(own) != 1:
            choices = f" The random effects have {', '.join(sorted(own))}." if own else ""
            raise InputError(f"Name the column whose groups to leave out, as groups=.{choices}")
        groups = own.pop()
    names = (
        list(groups)
        if not isinstance(groups, str)
        else [groups]
        if groups in data.names
        else groups.split(":")
    )
    used = np.flatnonzero(fit.series_and_use()[1])
    factors = [as_factor(read_vector(input_labels(fit, name), name)) for name in names]
    cells, members = np.unique([factor.codes[used] for factor in factors], axis=1, return_inverse=True)
    if cells.min() < 0 or cells.shape[1] < 2:
        raise InputError("groups needs a label in every row of the fit, and two or more groups.")
    codes = np.full(fit.rows.n_rows, -1)
    codes[used] = members.ravel()
    return names, pd.Index([":".join(f.levels[j] for f, j in zip(factors, cell)) for cell in cells.T]), codes
