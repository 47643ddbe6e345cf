"""The summary of any model, in the form that R prints for its kind."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gam_core import InputError
from gam_core.spool import spooling
from jaxgam.design.random_term import grouped
from jaxgam.fitted.extras import Averaged, Component, Conditional, VarianceSlopes
from jaxgam.fitted.fit import Fit
from jaxgam.inference.chi_square_sum import chi_square_tail
from jaxgam.inference.conventions import conventions_of
from jaxgam.inference.covariance import frequentist_covariance
from jaxgam.inference.mixed_tables import as_frame, components, residual_component
from jaxgam.inference.report import Section, Summary
from jaxgam.inference.satterthwaite import contrast_df
from jaxgam.inference.smooth_tests import denominator_df
from jaxgam.inference.summary import (
    criteria,
    heading,
    parametric_section,
    parametric_table,
    provenance,
    smooth_table,
    statistics,
    summarize_gam,
)


@spooling()
def summarize(fit: Fit, satterthwaite: bool = True) -> Summary:
    if fit.conditional is not None:
        slopes = conventions_of(fit).variance_slopes() if satterthwaite else None
        return _summarize_mixed(fit, fit.conditional, slopes)
    if fit.averaged is not None:
        return _summarize_gamm(fit, fit.averaged)
    return _summarize_linear(fit) if fit.linear else summarize_gam(fit)


def _summarize_gamm(fit: Fit, random: Averaged) -> Summary:
    summary, parts = summarize_gam(fit), list[str | Section]([components_section(random.components)])
    if fit.errors is not None:
        values = ", ".join(
            f"{name} = {value:.5g}" for name, value in zip(fit.errors.names, fit.errors.values)
        )
        parts.append(f"Correlation: {fit.errors.structure}, {values}")
    if fit.variances is not None:
        values = ", ".join(f"{name} = {value:.5g}" for name, value in fit.variances.reported().items())
        parts.append(f"Variance function: {fit.variances.text}{', ' if values else ''}{values}")
    return replace(summary, parts=[*summary.parts[:-1], *parts, summary.parts[-1]])


def _summarize_linear(fit: Fit) -> Summary:
    numbers = statistics(fit)
    df, rest = denominator_df(fit), round(fit.residual_df)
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
    aliased = len(fit.parametric[0][0].aliased)
    title = "Coefficients" + (f" ({aliased} not defined because of singularities)" if aliased else "")
    parts: list[str | Section] = [
        heading(fit, numbers),
        parametric_section(title, table, df),
        "\n".join(footer),
        provenance(fit),
    ]
    return Summary(table, smooth_table(fit)[0], numbers, fit.notes, parts)


def components_section(rows: Sequence[Component]) -> Section:
    table = as_frame(rows).set_index("group")
    table["variance"] = table["std_dev"] ** 2
    table["shown"] = [" ".join(f"{r:5.2f}" for r in own.values()) for own in table["correlations"]]
    headings = {"term": "Name", "variance": "Variance", "std_dev": "Std.Dev."}
    return Section("Random effects", table, headings | ({"shown": "Corr"} if table["shown"].any() else {}))


def _summarize_mixed(fit: Fit, random: Conditional, slopes: VarianceSlopes | None) -> Summary:

    table = parametric_table(fit, np.inf)
    if slopes is not None:
        term = fit.parametric[0][0]
        df = np.full(len(term.names), np.nan)
        df[term.kept] = contrast_df(fit, slopes, term.to_user)
        table = parametric_table(fit, df).assign(df=df)
    numbers = statistics(fit) | criteria(fit)
    how = "REML" if fit.settings.criterion.restricted else "maximum likelihood"
    title = f"Linear mixed model fit by {how}"
    title += "" if slopes is None else ". t-tests use Satterthwaite's method"
    if not fit.family.quadratic:
        rule = "Laplace approximation" if random.points == 1 else "adaptive Gauss-Hermite quadrature"
        title = f"Generalized linear mixed model fit by {how} ({rule}, nAGQ = {random.nAGQ})"
    scores = f"AIC {numbers['aic']:.1f}   BIC {numbers['bic']:.1f}   logLik {numbers['log_likelihood']:.1f}"
    groups = {":".join(term.group): len(term.cells) for term, _ in grouped(fit.design)}
    parts: list[str | Section] = [
        f"{title}\n{heading(fit, numbers)}",
        f"REML criterion at convergence: {2 * numbers['score']:.1f}" if how == "REML" else scores,
        components_section(components(fit) + residual_component(fit)),
        f"Number of obs: {numbers['n_obs']}, groups: {'; '.join(f'{g}, {n}' for g, n in groups.items())}",
        parametric_section("Fixed effects", table, np.inf if slopes is None else fit.residual_df),
        provenance(fit),
    ]
    return Summary(table, smooth_table(fit)[0], numbers, fit.notes, parts)


def summarize_frequentist(fit: Fit) -> Summary:
    """As in mgcv, only the parametric tests change."""
    if fit.conditional is not None:
        raise InputError(
            "freq=True is for models with smooths. A mixed model's errors are frequentist already."
        )
    summary, V = summarize(fit), frequentist_covariance(fit)
    table = parametric_table(
        replace(fit, estimate=replace(fit.estimate, covariances=(V, V))), denominator_df(fit)
    )
    parts = [
        p._replace(table=table) if isinstance(p, Section) and p.table is summary.parametric else p
        for p in summary.parts
    ]
    notes = [*summary.notes, "The parametric tests use the frequentist covariance."]
    return replace(summary, parametric=table, parts=parts, notes=notes)
