"""`anova`: tests of one model's terms, or a comparison of several models."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from gam_core import InputError, warn
from jaxgam.checks import choose
from jaxgam.fitted.fit import Fit, fit_of
from jaxgam.inference.significance.chi_square_sum import chi_square_tail
from jaxgam.inference.significance.hypotheses import Hypothesis, hypotheses
from jaxgam.inference.summaries.conventions import conventions_of, marginal
from jaxgam.inference.summaries.goodness import row_statistics
from jaxgam.inference.summaries.summary import smooth_table
from jaxgam.inference.uncertainty.covariance import corrected_edf
from jaxgam.inference.uncertainty.kenward_roger import kenward_roger
from jaxgam.inference.uncertainty.satterthwaite import joint_df, variance_slopes

TYPES = {1: "I", 2: "II", 3: "III"}


def anova(
    *models: object, test: str | None = None, df: str | None = None, type: int | str | None = None
) -> pd.DataFrame:
    """Test each term of one model, or compare several nested models.

    The tests of one model are Wald tests. None depends on the order of a factor's levels, or on its
    contrasts. Mixed models, and families with extra parameters or several predictors, are compared by their
    likelihood ratio. Models with a term such as `(1 | g)` are refitted by ML for that, and a `gamm` must have
    been fitted by ML.

    Parameters
    ----------
    *models : Model
        One fitted model, or several from the smallest to the largest.
    test : str, optional
        "F" or "Chisq". It is F by default where the scale is estimated.
    df : str, optional
        For F tests of one model with random effects: "satterthwaite" or "kenward-roger". The first is the
        default for a Gaussian `gamm`, and for any Gaussian model with a term such as `(1 | g)`.
    type : int, optional
        For one model. 3, the default, tests a term at the average over the levels of the factors that it
        interacts with. 2 tests it without the terms that contain it, and 1 without the later terms. A
        smooth is always tested given all other terms.

    Returns
    -------
    DataFrame
        A row for each term, or for each model, with its `p_value`.

    Raises
    ------
    InputError
        If the models were fitted to different rows, or cannot be compared.

    Examples
    --------
    >>> model = jaxgam.gam("y ~ s(x) + z + site", jaxgam.example_data())
    >>> jaxgam.anova(model)["statistic"].round(1).to_dict()
    {'z': 43.8, 'site': 68.3, 's(x)': 45.2}
    """
    if not models:
        raise InputError("anova takes one or more fitted models.")
    fits = [fit_of(model, "Each argument of anova") for model in models]
    test = test if test is None else choose("test", "Chisq" if test == "LRT" else test, ("F", "Chisq"))
    rule = df and choose("df", df, ("satterthwaite", "kenward-roger"))
    if rule and len(fits) > 1:
        raise InputError(
            "df= is for the terms of one model. Several are compared by their likelihood or deviance."
        )
    if len(models) == 1:
        if test not in (None, "Chisq" if fits[0].scale_known and not rule else "F"):
            raise InputError(
                "The terms of one model are tested by F if its scale is estimated, and otherwise by Chisq."
            )
        return term_tests(fits[0], _type_of(type), rule)
    if type is not None:
        raise InputError("type= is for the terms of one model. Several models are compared in their order.")
    _check_comparable(fits)
    return _compare(fits, test)


def _type_of(given: int | str | None) -> int:
    for number, numeral in TYPES.items():
        if str(3 if given is None else given) in (str(number), numeral):
            return number
    raise InputError(f"type must be 1, 2 or 3, not {given!r}.")


def term_tests(fit: Fit, kind: int, rule: str | None) -> pd.DataFrame:
    adjusted = kenward_roger(fit) if rule == "kenward-roger" else None
    slopes = None if adjusted else variance_slopes(fit, rule)
    found = list(hypotheses(fit, kind, as_lmertest=fit.layout == "lme4" and fit.family.quadratic))
    rows, residual_df = {}, np.inf if fit.scale_known else fit.residual_df
    for label, columns, contrasts, _ in found:
        if contrasts is None:
            continue
        if not len(contrasts):
            rows[label] = 0, 0, np.nan, np.nan, np.nan
            continue
        b, basis = fit.estimate.coefficients[columns], np.linalg.qr(contrasts.T)[0].T
        if adjusted:
            df, (f_value, denominator) = len(basis), adjusted.test(basis, b)
            wald = df * f_value
        else:
            wald, df = _wald(basis @ b, basis @ fit.covariance(columns) @ basis.T)
            denominator = joint_df(fit, slopes, contrasts, columns) if slopes else residual_df
        statistic = wald if (fit.scale_known and not slopes) or not df else wald / df
        rows[label] = df, df, statistic, chi_square_tail(wald, df, denominator), denominator
    names = ["df", "ref_df", "statistic", "p_value", "resid_df"]
    smooth = smooth_table(fit, slopes)[0].rename(columns={"edf": "df"})
    table = pd.concat([pd.DataFrame(list(rows.values()), list(rows), names, float), smooth])
    table = table[names if slopes or adjusted else names[:-1]].rename_axis(columns=f"Type {TYPES[kind]}")
    table.attrs = {"type": kind, "notes": _estimability_notes(found)}
    for message in table.attrs["notes"]:
        warn(message)
    return table


def _wald(values: np.ndarray, covariance: np.ndarray) -> tuple[float, int]:
    """The statistic and its rank. A direction with no variance, as under an infinite penalty, does not
    count."""
    if not np.isfinite(covariance).all():
        return np.nan, len(values)
    variances, axes = np.linalg.eigh(covariance)
    kept = variances > 1e-13 * variances[-1]
    return float(np.square(values @ axes[:, kept]) @ (1 / variances[kept])), int(kept.sum())


def _estimability_notes(found: Sequence[Hypothesis]) -> list[str]:
    partial = ", ".join(each.label for each in found if each.rows is not None and not each.whole)
    dropped = ", ".join(each.label for each in found if each.rows is None)
    notes = {
        f"{partial}: an empty cell or an aliased column leaves part of the effect open. Only the estimable "
        "part is tested, on fewer df, and NaN means that there is none.": partial,
        f"{dropped}: all columns are aliased with earlier terms, so the tests are those of the model "
        "without.": dropped,
    }
    return [message for message, labels in notes.items() if labels]


def check_same_rows(fits: Sequence[Fit]) -> None:
    """And the same approximation of the likelihood."""
    for fit in (fit for fit in fits if fit.family.quantile is not None):
        raise InputError(
            f"The {fit.family.name} family has no likelihood to compare, as each fit has its own loss. "
            "Test its terms "
            "with anova(model)."
        )
    if len({fit.settings.nodes for fit in fits if fit.layout == "lme4" and not fit.family.quadratic}) > 1:
        raise InputError(
            "The models have different nAGQ, which alone changes the likelihood. Give them the same."
        )
    for fit in (fit for fit in fits if fit.outdated and len(fits) > 1):
        raise InputError(fit.outdated)
    masks = [fit.training.kept for fit in fits if fit.training is not None and fit.training.kept is not None]
    same_masks = all(np.array_equal(mask, masks[0]) for mask in masks if len(mask) == len(masks[0]))
    if len({(fit.estimate.totals.n, row_statistics(fit).fingerprint) for fit in fits}) > 1 or not same_masks:
        counts = ", ".join(f"{fit.estimate.totals.n:,}" for fit in fits)
        raise InputError(
            f"The models were fitted to different rows, responses or weights (n = {counts}). "
            "Give them one response, and drop the rows with a missing value in any of them."
        )


def _check_comparable(fits: Sequence[Fit]) -> None:
    check_same_rows(fits)
    if len({fit.family.name for fit in fits}) > 1:
        raise InputError("The models have different families, so they are not nested. Compare their aic_.")
    if any(fit.whitened and not (fit.is_mixed and fit.family.quadratic) for fit in fits):
        raise InputError(
            "Models with a known rho, or fitted by PQL, have no likelihood to compare. "
            "Test terms with anova(model)."
        )


def _groups_compete(fits: Sequence[Fit]) -> bool:
    """Whether the models must be compared with their groups integrated out.

    Given the groups' effects, a term of whole groups adds almost no degrees of freedom and no fit, so its
    test means nothing. With `s(g, bs='re')` that is mgcv's test, which is kept wherever no term is absorbed
    so.
    """
    if any(fit.design.random for fit in fits):
        return True
    widths = np.diff([sum(term.n_coef for term, _ in fit.parametric) for fit in fits])
    gains = np.diff([fit.edf_total for fit in fits])
    if absorbed := all(fit.has_groups for fit in fits) and bool((gains * widths < widths**2 / 2).any()):
        warn(
            "The random effects absorb a term that is tested, so the models were fitted again by ML, and are "
            "compared by their marginal likelihoods."
        )
    return absorbed


def _compare(fits: Sequence[Fit], test: str | None) -> pd.DataFrame:
    n, mixed = fits[0].estimate.totals.n, any(fit.is_mixed for fit in fits)
    models = [conventions_of(fit) for fit in fits]
    integrated = not mixed and _groups_compete(fits)
    by_likelihood = mixed or integrated or not fits[0].family.classical
    if by_likelihood and test == "F":
        raise InputError("These models are compared by their likelihood ratio. Use test='Chisq'.")
    if integrated:
        models = [marginal(fit) for fit in fits]
        used = [model.likelihood_df() for model in models]
    elif mixed:
        if any((fit.smooths or fit.design.random) and not fit.is_mixed for fit in fits):
            raise InputError(
                "The likelihood of a GAM is conditional on its smooths, "
                "so it cannot be compared with a mixed model's."
            )
        models = [model.by_maximum_likelihood() for model in models]
        used = [model.likelihood_df() for model in models]
    else:
        used = [
            fit.reference_df(slice(0, fit.design.n_coef)) + corrected_edf(fit) - fit.edf_total for fit in fits
        ]
    resid_df = n - np.array(used)
    deviance = np.array(
        [-2 * model.log_likelihood() if by_likelihood else model.deviance() for model in models]
    )
    table = pd.DataFrame(
        {"resid_df": resid_df, "resid_deviance": deviance}, ["; ".join(fit.formulas) for fit in fits]
    )
    table["df"], table["deviance"] = -table["resid_df"].diff(), -table["resid_deviance"].diff()
    largest = fits[int(np.argmin(resid_df))]
    by_f = not by_likelihood and (test == "F" or (test is None and not largest.scale_known))
    if by_f and largest.scale_known:
        warn("The scale is known, so the F test is the chi-square test divided by its degrees of freedom.")
    denominator = resid_df.min() if by_f and not largest.scale_known else np.inf
    scaled = table["deviance"] * np.sign(table["df"]) / (1.0 if by_likelihood else largest.scale)
    scaled = scaled.where((table["df"].abs() > 1e-8) & (scaled > -1e-8)).clip(lower=0)
    table["statistic"] = scaled / table["df"].abs() if by_f else scaled
    table["p_value"] = [
        chi_square_tail(x, df, denominator) if x == x else np.nan for x, df in zip(scaled, table["df"].abs())
    ]
    return table
