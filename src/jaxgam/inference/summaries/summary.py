"""The summary of a GAM, and the pieces that other models' summaries share."""

import textwrap
from collections.abc import Sequence
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from gam_core.blas import single_threaded_blas
from jaxgam.fitted.extras import Component, VarianceSlopes
from jaxgam.fitted.fit import Fit
from jaxgam.inference.significance.smooth_tests import MAX_EXACT, test_smooth
from jaxgam.inference.summaries.conventions import conventions_of
from jaxgam.inference.summaries.goodness import row_statistics
from jaxgam.inference.summaries.report import Section, Summary
from jaxgam.inference.terms.variance_components import as_frame, of_groups
from jaxgam.inference.uncertainty.satterthwaite import contrast_df

Numbers = dict[str, Any]
PART_TITLES = {"zi": "Extra zeros (zi.): ", "disp": "Dispersion (disp.): "}


def parametric_table(fit: Fit, df: float, slopes: VarianceSlopes | None = None) -> pd.DataFrame:
    """Wald tests, with t on `df` degrees of freedom, or on Satterthwaite's. An aliased column has NaN."""
    from scipy.special import stdtr

    names, parts = list[str](), list[np.ndarray]()
    for term, columns in fit.parametric:
        estimate, variance, own = part = np.full((3, len(term.names)), np.nan)
        estimate[term.kept] = term.user_map @ fit.estimate.coefficients[columns]
        used = np.arange(columns.start, columns.stop)
        if term.is_wide:
            variance[term.kept] = fit.variances_of(term.user_map, used)
        else:
            variance[term.kept] = np.einsum("ij,ij->i", term.to_user @ fit.covariance(columns), term.to_user)
        own[term.kept] = (
            df if slopes is None else contrast_df(fit, slopes, term.to_user, used, variance[term.kept])
        )
        names, parts = [*names, *term.names], [*parts, part]
    estimates, variances, dfs = np.hstack(parts)
    with np.errstate(all="ignore"):
        errors = np.sqrt(variances)
        statistic = estimates / errors
    values = np.array([estimates, errors, statistic, 2 * stdtr(dfs, -np.abs(statistic))]).T
    table = pd.DataFrame(values, names, ["estimate", "std_error", "statistic", "p_value"])
    return table if slopes is None else table.assign(df=dfs)


def parametric_section(title: str, table: pd.DataFrame, df: float) -> Section:
    letter = "z" if np.isinf(df) and "df" not in table else "t"
    headings = {
        "estimate": "Estimate",
        "std_error": "Std. Error",
        **({"df": "df"} if "df" in table else {}),
        "statistic": f"{letter} value",
        "p_value": f"Pr(>|{letter}|)",
    }
    return Section(title, table, headings)


def components_section(rows: Sequence[Component]) -> Section:
    table = as_frame(rows).set_index("group")
    table["variance"] = table["std_dev"] ** 2
    table["shown"] = [" ".join(f"{r:5.2f}" for r in own.values()) for own in table["correlations"]]
    headings = {"term": "Name", "variance": "Variance", "std_dev": "Std.Dev."}
    return Section("Random effects", table, headings | ({"shown": "Corr"} if table["shown"].any() else {}))


def group_counts(fit: Fit) -> str:
    counts = {":".join(term.group): len(term.cells) for term in fit.grouped_terms}
    return "; ".join(f"{group}, {n}" for group, n in counts.items())


def smooth_section(fit: Fit, table: pd.DataFrame, slopes: VarianceSlopes | None) -> Section:
    statistic = "Chi.sq" if fit.scale_known and slopes is None else "F"
    headings = {"edf": "edf", "ref_df": "Ref.df", "statistic": statistic, "p_value": "p-value"}
    return Section("Approximate significance of smooth terms", table, headings)


def smooth_table(fit: Fit, slopes: VarianceSlopes | None = None) -> tuple[pd.DataFrame, list[str]]:
    """The tests of the smooths, and a note on any that is approximate."""
    rows, notes = {}, []
    with single_threaded_blas():
        for term, columns in fit.smooths:
            test = test_smooth(fit, columns, slopes)
            statistic = (
                test.statistic
                if (fit.scale_known and slopes is None) or not test.df
                else test.statistic / test.df
            )
            rows[term.label] = fit.edf(columns), test.df, statistic, test.p_value
            if test.approximate:
                notes.append(
                    f"The p-value of {term.label} is a two-moment approximation; "
                    f"the exact test is for up to {MAX_EXACT:,} coefficients."
                )
    return pd.DataFrame(
        np.reshape(list(rows.values()), (-1, 4)), list(rows), ["edf", "ref_df", "statistic", "p_value"], float
    ), notes


def statistics(fit: Fit) -> Numbers:
    """The single numbers of any model."""
    own = conventions_of(fit)
    deviance, null = float(own.deviance()), own.null_deviance()
    return {
        "formula": "; ".join(fit.formulas),
        "family": fit.family.describe(fit.estimate.theta),
        "link": ", ".join(link.name for link in fit.family.links),
        "method": own.method(),
        "n_obs": fit.estimate.totals.n,
        "n_dropped": fit.n_dropped,
        "edf": float(fit.edf_total),
        "resid_df": float(fit.residual_df),
        "deviance": deviance,
        "null_deviance": null,
        "deviance_explained": float(1 - deviance / null) if _varies(fit, null) else np.nan,
        "adj_r_squared": row_statistics(fit).r_squared,
        "scale": float(own.scale()),
        "score": float(own.score()),
        "converged": fit.estimate.converged,
        "n_iter": fit.estimate.n_iter,
        "gradient": fit.estimate.gradient,
        "execution_path": fit.path,
    }


def _varies(fit: Fit, null_deviance: float) -> bool:
    """Whether the response leaves anything to explain. For a constant one, both deviances are rounding
    error."""
    return null_deviance != 0 and not row_statistics(fit).constant


def criteria(fit: Fit) -> Numbers:
    own = conventions_of(fit)
    return {"log_likelihood": own.log_likelihood(), "aic": own.aic(), "bic": own.bic()}


def _titled(fit: Fit) -> list[str]:
    titles = ["", *(PART_TITLES.get(prefix, f"{prefix}: ") for prefix in fit.family.formula_prefixes)]
    return [title + text for title, text in zip_longest(titles, fit.formulas, fillvalue="")]


def heading(fit: Fit, numbers: Numbers) -> str:
    lines = [
        f"Family: {numbers['family']}",
        f"Link function: {numbers['link']}",
        "",
        "Formula:",
        *_titled(fit),
    ]
    levels = fit.variables.levels.get(fit.variables.responses[0], ())
    if len(levels) == 2 and not fit.family.classes:
        lines.append(f"Success is {fit.variables.responses[0]} = {levels[1]}")
    elif levels:
        lines.append(f"Classes: {', '.join(levels)}")
    return "\n".join(lines)


def provenance(fit: Fit) -> str:
    """How the fit was reached."""
    estimate = fit.estimate
    lines = [f"({fit.n_dropped:,} observations deleted due to missingness)"] if fit.n_dropped else []
    lines.append(
        f"{'Converged' if estimate.converged else 'DID NOT CONVERGE'} after {estimate.n_iter} iteration(s)."
    )
    if len(estimate.sp) and fit.smooths:
        lines.append(f"Smoothing parameters: {estimate.strategy} ({estimate.strategy_reason})")
    lines.append(f"Execution path: {fit.path} ({fit.path_reason})")
    return "\n".join(textwrap.fill(line, 100, subsequent_indent="  ") for line in lines)


def summarize_gam(fit: Fit, df: float, slopes: VarianceSlopes | None) -> Summary:
    numbers, parametric, (smooth, notes) = (
        statistics(fit),
        parametric_table(fit, df, slopes),
        smooth_table(fit, slopes),
    )
    title = "Parametric coefficients" + (", on Satterthwaite's degrees of freedom" if slopes else "")
    groups: list[str | Section] = []
    if fit.design.random:
        groups = [components_section(of_groups(fit)), f"Groups: {group_counts(fit)}"]
    quality = [
        f"R-sq.(adj) = {numbers['adj_r_squared']:.3f}",
        f"Deviance explained = {numbers['deviance_explained']:.1%}",
    ]
    criterion = ("-" if numbers["method"] in ("REML", "ML", "P-REML", "P-ML") else "") + numbers["method"]
    footer = [
        "   ".join(text for text in quality if "nan" not in text),
        f"{criterion} = {numbers['score']:.5g}  Scale est. = {numbers['scale']:.5g}  n = {numbers['n_obs']}",
    ]
    parts: list[str | Section] = [
        heading(fit, numbers),
        parametric_section(title, parametric, df),
        smooth_section(fit, smooth, slopes),
        *groups,
        "\n".join(footer).strip(),
        provenance(fit),
    ]
    return Summary(parametric, smooth, numbers, [*fit.notes, *notes], parts)
