"""The summaries of linear and mixed models."""

from typing import Any

import numpy as np
import pandas as pd

from jaxgam.inference.chi_square_sum import chi_square_tail
from jaxgam.inference.report import Section, Summary
from jaxgam.inference.satterthwaite import VarianceSlopes, contrast_df
from jaxgam.inference.smooth_tests import denominator_df
from jaxgam.inference.summary import (
    heading,
    parametric_section,
    parametric_table,
    provenance,
    smooth_table,
    statistics,
)


def summarize_linear(model: Any) -> Summary:
    fit, numbers = model._fit, statistics(model)
    df, rest = denominator_df(fit), round(fit.residual_df)
    table, null_df = parametric_table(fit, df), model.n_obs_ - fit.parametric[0][0].has_intercept
    if fit.family.quadratic:
        with np.errstate(all="ignore"):
            left = np.float64(model.deviance_) / model.null_deviance_
            wald = (1 / left - 1) * rest if null_df > rest else np.nan
        numbers |= {
            "sigma": float(np.sqrt(model.scale_)),
            "r_squared": float(1 - left),
            "adj_r_squared": float(1 - left * null_df / rest),
            "f_statistic": float(wald / max(null_df - rest, 1)),
            "f_p_value": chi_square_tail(wald, max(null_df - rest, 1), rest),
        }
        footer = [
            f"Residual standard error: {numbers['sigma']:.4g} on {rest} degrees of freedom",
            f"Multiple R-squared: {numbers['r_squared']:.4g},  Adjusted R-squared: "
            f"{numbers['adj_r_squared']:.4g}",
            f"F-statistic: {numbers['f_statistic']:.4g} on {null_df - rest} and {rest} DF,  p-value: "
            f"{numbers['f_p_value']:.4g}",
        ][: 3 if null_df > rest else 1]
    else:
        footer = [
            f"(Dispersion parameter for {numbers['family']} family taken to be {model.scale_:.7g})",
            f"    Null deviance: {model.null_deviance_:.5g} on {null_df} degrees of freedom",
            f"Residual deviance: {model.deviance_:.5g} on {rest} degrees of freedom",
            f"AIC: {model.aic_:.5g}".replace("nan", "NA"),
        ]
    aliased = len(fit.parametric[0][0].aliased)
    title = "Coefficients" + (f" ({aliased} not defined because of singularities)" if aliased else "")
    parts: list[str | Section] = [
        heading(fit, numbers),
        parametric_section(title, table, df),
        "\n".join(footer),
        provenance(fit),
    ]
    return Summary(table, smooth_table(fit)[0], numbers, fit.notes, parts)


def components_section(rows: list[dict[str, Any]]) -> Section:
    table = pd.DataFrame(rows, columns=["group", "term", "std_dev", "correlations"]).set_index("group")
    table["variance"] = table["std_dev"] ** 2
    table["shown"] = [" ".join(f"{r:5.2f}" for r in own.values()) for own in table["correlations"]]
    headings = {"term": "Name", "variance": "Variance", "std_dev": "Std.Dev."}
    return Section("Random effects", table, headings | ({"shown": "Corr"} if table["shown"].any() else {}))


def summarize_mixed(model: Any, slopes: VarianceSlopes | None) -> Summary:
    from jaxgam.design.random_term import grouped
    from jaxgam.inference.mixed_tables import components, residual_component

    fit, table = model._fit, parametric_table(model._fit, np.inf)
    if slopes is not None:
        term = fit.parametric[0][0]
        df = np.full(len(term.names), np.nan)
        df[term.kept] = contrast_df(fit, slopes, term.to_user)
        table = parametric_table(fit, df).assign(df=df)
    numbers = statistics(model) | {
        "log_likelihood": model.log_likelihood_,
        "aic": model.aic_,
        "bic": model.bic_,
    }
    how = "REML" if model.method == "REML" else "maximum likelihood"
    title = f"Linear mixed model fit by {how}"
    title += "" if slopes is None else ". t-tests use Satterthwaite's method"
    if not fit.family.quadratic:
        title = f"Generalized linear mixed model fit by {how} (Laplace approximation, nAGQ = {model.nAGQ})"
    criteria = f"AIC {model.aic_:.1f}   BIC {model.bic_:.1f}   logLik {model.log_likelihood_:.1f}"
    groups = {":".join(term.group): len(term.cells) for term, _ in grouped(fit.design)}
    parts: list[str | Section] = [
        f"{title}\n{heading(fit, numbers)}",
        f"REML criterion at convergence: {2 * model.score_:.1f}" if how == "REML" else criteria,
        components_section(components(fit) + residual_component(fit)),
        f"Number of obs: {model.n_obs_}, groups: {'; '.join(f'{g}, {n}' for g, n in groups.items())}",
        parametric_section("Fixed effects", table, np.inf if slopes is None else fit.residual_df),
        provenance(fit),
    ]
    return Summary(table, smooth_table(fit)[0], numbers, fit.notes, parts)
