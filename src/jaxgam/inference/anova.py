"""`anova`: tests of one model's terms, or a comparison of several models."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from gam_core import InputError, warn
from jaxgam.checks import choose
from jaxgam.fitted.extras import VarianceSlopes
from jaxgam.fitted.fit import Fit, fit_of
from jaxgam.inference.chi_square_sum import chi_square_tail
from jaxgam.inference.conventions import conventions_of
from jaxgam.inference.covariance import corrected_edf
from jaxgam.inference.goodness import row_statistics
from jaxgam.inference.kenward_roger import kenward_roger
from jaxgam.inference.satterthwaite import joint_df
from jaxgam.inference.smooth_tests import denominator_df
from jaxgam.inference.summary import smooth_table


def anova(*models: object, test: str | None = None, df: str | None = None) -> pd.DataFrame:
    """Test each term of one model given all the others, or compare several nested models.

    Mixed models, and families with extra parameters or several predictors, are compared by their
    likelihood ratio. `lmer` fits are refitted by ML for that, and a `gamm` must have been fitted by ML.

    Parameters
    ----------
    *models : Model
        One fitted model, or several from the smallest to the largest.
    test : str, optional
        "F" or "Chisq". It is F by default where the scale is estimated.
    df : str, optional
        For the F tests of one `lmer` model: "satterthwaite", the default, or "kenward-roger".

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
    if rule and (len(fits) > 1 or fits[0].conditional is None or not fits[0].family.quadratic):
        raise InputError("df= is for the terms of one linear mixed model, from lmer.")
    if len(models) == 1:
        if test not in (None, "Chisq" if fits[0].scale_known else "F"):
            raise InputError(
                "The terms of one model are tested by F if its scale is estimated, and otherwise by Chisq."
            )
        if rule == "kenward-roger":
            return _kenward_roger_tests(fits[0])
        return term_tests(fits[0], conventions_of(fits[0]).variance_slopes())
    _check_comparable(fits)
    return _compare(fits, test)


def term_tests(fit: Fit, slopes: VarianceSlopes | None) -> pd.DataFrame:
    rows, denominators = {}, {}
    for term, columns in fit.parametric:
        b, V = fit.estimate.coefficients[columns], fit.covariance(columns)
        for label, _, positions in term.assign:
            if len(positions):
                contrast = np.linalg.qr(term.to_user[positions].T)[0].T
                values, vectors = np.linalg.eigh(contrast @ V @ contrast.T)
                kept = values > 1e-13 * values[-1]
                wald, df = (
                    float(np.square(contrast @ b @ vectors[:, kept]) @ (1 / values[kept])),
                    int(kept.sum()),
                )
                denominators[label] = (
                    joint_df(fit, slopes, term.to_user[positions]) if slopes else denominator_df(fit)
                )
                rows[label] = (
                    df,
                    df,
                    wald if fit.scale_known else wald / df,
                    chi_square_tail(wald, df, denominators[label]),
                )
    smooth = smooth_table(fit)[0]
    table = pd.concat([pd.DataFrame(list(rows.values()), list(rows), smooth.columns, float), smooth])
    table = table.rename(columns={"edf": "df"})
    return table.assign(resid_df=pd.Series(denominators, dtype=float)) if slopes else table


def _kenward_roger_tests(fit: Fit) -> pd.DataFrame:
    found, (term, own), rows = kenward_roger(fit), fit.parametric[0], {}
    for label, _, positions in term.assign:
        if q := len(positions):
            statistic, df = found.test(term.to_user[positions], fit.estimate.coefficients[own])
            rows[label] = q, q, statistic, chi_square_tail(q * statistic, q, df), df
    return pd.DataFrame(
        list(rows.values()), list(rows), ["df", "ref_df", "statistic", "p_value", "resid_df"], float
    )


def check_same_rows(fits: Sequence[Fit]) -> None:
    """And the same approximation of the likelihood."""
    for fit in (fit for fit in fits if fit.family.quantile is not None):
        raise InputError(
            f"The {fit.family.name} family has no likelihood to compare, as each fit has its own loss. "
            "Test its terms "
            "with anova(model)."
        )
    if len({fit.conditional.nAGQ for fit in fits if fit.conditional and not fit.family.quadratic}) > 1:
        raise InputError(
            "The models have different nAGQ, which alone changes the likelihood. Give them the same."
        )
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


def _compare(fits: Sequence[Fit], test: str | None) -> pd.DataFrame:
    n, mixed = fits[0].estimate.totals.n, any(fit.is_mixed for fit in fits)
    models = [conventions_of(fit) for fit in fits]
    by_likelihood = mixed or not fits[0].family.classical
    if by_likelihood and test == "F":
        raise InputError("These models are compared by their likelihood ratio. Use test='Chisq'.")
    if mixed:
        if any(fit.smooths and not fit.is_mixed for fit in fits):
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
