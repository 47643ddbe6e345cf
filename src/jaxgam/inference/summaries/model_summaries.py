"""The summary of any model, in the form that R prints for its kind."""

from dataclasses import replace

import numpy as np

from gam_core import InputError
from gam_core.spool import spooling
from jaxgam.checks import choose
from jaxgam.fitted.extras import VarianceSlopes
from jaxgam.fitted.fit import Fit
from jaxgam.inference.significance.chi_square_sum import chi_square_tail
from jaxgam.inference.summaries.conventions import conventions_of
from jaxgam.inference.summaries.report import Section, Summary
from jaxgam.inference.summaries.summary import (
    components_section,
    criteria,
    group_counts,
    heading,
    parametric_section,
    parametric_table,
    provenance,
    smooth_section,
    smooth_table,
    statistics,
    summarize_gam,
)
from jaxgam.inference.terms.variance_components import components, of_groups
from jaxgam.inference.uncertainty.covariance import frequentist_covariance
from jaxgam.inference.uncertainty.satterthwaite import denominator_df, few_groups_note, variance_slopes


@spooling()
def summarize(fit: Fit, rule: str | None = None) -> Summary:
    """`rule` is for the degrees of freedom."""
    rule = rule and choose("df", rule, ("satterthwaite", "normal"))
    layout = {
        "mgcv": summarize_gam,
        "glm": _summarize_linear,
        "lme4": _summarize_mixed,
        "nlme": _summarize_gamm,
    }
    slopes = variance_slopes(fit, rule)
    summary = layout[fit.layout](fit, np.inf if rule == "normal" else denominator_df(fit), slopes)
    return summary if slopes else replace(summary, notes=[*summary.notes, *few_groups_note(fit)])


def _summarize_gamm(fit: Fit, df: float, slopes: VarianceSlopes | None) -> Summary:
    summary, parts = (
        summarize_gam(fit, df, slopes),
        list[str | Section]([components_section(components(fit))]),
    )
    if fit.errors is not None:
        values = ", ".join(
            f"{name} = {value:.5g}" for name, value in zip(fit.errors.names, fit.errors.values)
        )
        parts.append(f"Correlation: {fit.errors.structure}, {values}")
    if fit.variances is not None:
        values = ", ".join(f"{name} = {value:.5g}" for name, value in fit.variances.reported().items())
        parts.append(f"Variance function: {fit.variances.text}{', ' if values else ''}{values}")
    return replace(summary, parts=[*summary.parts[:-1], *parts, summary.parts[-1]])


def _summarize_linear(fit: Fit, df: float, slopes: VarianceSlopes | None) -> Summary:
    numbers, rest = statistics(fit), round(fit.residual_df)
    table, null_df = parametric_table(fit, df), numbers["n_obs"] - fit.parametric[0][0].has_intercept
    if fit.family.quadratic:
        with np.errstate(all="ignore"):
            left = np.float64(numbers["deviance"]) / numbers["null_deviance"]
            wald = (1 / left - 1) * rest if null_df > rest else np.nan
        numbers |= {
            "sigma": float(np.sqrt(numbers["scale"])),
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
            f"(Dispersion parameter for {numbers['family']} family taken to be {numbers['scale']:.7g})",
            f"    Null deviance: {numbers['null_deviance']:.5g} on {null_df} degrees of freedom",
            f"Residual deviance: {numbers['deviance']:.5g} on {rest} degrees of freedom",
            f"AIC: {conventions_of(fit).aic():.5g}".replace("nan", "NA"),
        ]
        footer = [line for line in footer if ": nan" not in line]
    aliased = sum(len(term.aliased) for term, _ in fit.parametric)
    title = "Coefficients" + (f" ({aliased} not defined because of singularities)" if aliased else "")
    parts: list[str | Section] = [
        heading(fit, numbers),
        parametric_section(title, table, df),
        "\n".join(footer),
        provenance(fit),
    ]
    return Summary(table, smooth_table(fit)[0], numbers, fit.notes, parts)


def _summarize_mixed(fit: Fit, df: float, slopes: VarianceSlopes | None) -> Summary:
    table, (smooth, notes), nodes = (
        parametric_table(fit, df, slopes),
        smooth_table(fit, slopes),
        fit.settings.nodes,
    )
    numbers = statistics(fit) | criteria(fit)
    how = "REML" if fit.settings.criterion.restricted else "maximum likelihood"
    title = f"Linear mixed model fit by {how}"
    if not fit.family.quadratic:
        rule = "Laplace approximation" if nodes <= 1 else "adaptive Gauss-Hermite quadrature"
        title = f"Generalized linear mixed model fit by {how} ({rule}, nAGQ = {nodes})"
    title += "" if slopes is None else ". t-tests use Satterthwaite's method"
    scores = f"AIC {numbers['aic']:.1f}   BIC {numbers['bic']:.1f}   logLik {numbers['log_likelihood']:.1f}"
    parts: list[str | Section] = [
        f"{title}\n{heading(fit, numbers)}",
        f"REML criterion at convergence: {2 * numbers['score']:.1f}" if how == "REML" else scores,
        components_section(of_groups(fit)),
        f"Number of obs: {numbers['n_obs']}, groups: {group_counts(fit)}",
        parametric_section("Fixed effects", table, df),
        smooth_section(fit, smooth, slopes),
        provenance(fit),
    ]
    return Summary(table, smooth, numbers, [*fit.notes, *notes], parts)


def summarize_frequentist(fit: Fit) -> Summary:
    """As in mgcv, only the parametric tests change."""
    if fit.design.random:
        raise InputError(
            "freq=True would hold the groups' effects fixed. A mixed model's errors are frequentist already."
        )
    summary, V = summarize(fit), frequentist_covariance(fit)
    table = parametric_table(
        replace(fit, estimate=replace(fit.estimate, covariances=(V, V))), denominator_df(fit)
    )
    parts = [
        parametric_section("Parametric coefficients", table, denominator_df(fit))
        if isinstance(p, Section) and p.table is summary.parametric
        else p
        for p in summary.parts
    ]
    notes = [*summary.notes, "The parametric tests use the frequentist covariance."]
    return replace(summary, parametric=table, parts=parts, notes=notes)
