"""`compare`: information criteria of several models, which need not be nested."""

import numpy as np
import pandas as pd

from gam_core import InputError, warn
from jaxgam.fitted.fit import fit_of
from jaxgam.inference.anova import check_same_rows
from jaxgam.inference.summaries.conventions import conventions_of


def compare(*models: object, **named: object) -> pd.DataFrame:
    """Compare models of the same rows by AIC and BIC. They need not be nested.

    `lmer` fits by REML are refitted by ML, unless all have the same fixed effects.

    Parameters
    ----------
    *models : Model
        Fitted models, which are named by their formulas.
    **named : Model
        Fitted models, which are named by their keywords.

    Returns
    -------
    DataFrame
        `family method df aic bic log_likelihood delta_aic delta_bic aic_weight` for each model. The
        differences are from the best.

    Raises
    ------
    InputError
        If the models were fitted to different rows, or one has no likelihood.

    Examples
    --------
    >>> data = jaxgam.example_data()
    >>> line, curve = jaxgam.gam("y ~ x", data), jaxgam.gam("y ~ s(x)", data)
    >>> jaxgam.compare(line=line, curve=curve)["delta_aic"].round().to_dict()
    {'line': 48.0, 'curve': 0.0}
    """
    fits = [fit_of(model, "Each argument of compare") for model in (*models, *named.values())]
    if not fits:
        raise InputError("compare takes one or more fitted models.")
    check_same_rows(fits)
    own = [conventions_of(fit) for fit in fits]
    if any(fit.is_mixed for fit in fits):
        if any((fit.smooths or fit.design.random) and not fit.is_mixed for fit in fits):
            raise InputError(
                "A GAM's AIC is given its smooths, and a mixed model's averages over them. They do "
                "not compare."
            )
        fixed = {
            (f.is_mixed, f.settings.method, f.parametric[0][0].names, *(t.label for t, _ in f.smooths))
            for f in fits
        }
        own = own if len(fixed) == 1 else [model.by_maximum_likelihood() for model in own]
    if len({fit.family.discrete for fit in fits}) > 1:
        warn(
            "Some of these likelihoods are probabilities and some are densities, so they compare "
            "only roughly."
        )
    rows = [
        (
            m.fit.family.describe(m.fit.estimate.theta),
            m.method(),
            m.likelihood_df(),
            m.aic(),
            m.bic(),
            m.log_likelihood(),
        )
        for m in own
    ]
    names = [*("; ".join(fit.formulas) for fit in fits[: len(models)]), *named]
    table = pd.DataFrame(
        rows, pd.Index(names, name="model"), ["family", "method", "df", "aic", "bic", "log_likelihood"]
    )
    for fit, aic in zip(fits, table["aic"]):
        if np.isnan(aic):
            raise InputError(
                "A fit by PQL, with correlated working errors or of a quasi family has no "
                f"likelihood; this {fit.family.name} one is such."
            )
    gaps = table[["aic", "bic"]] - table[["aic", "bic"]].min()
    weights = np.exp(-gaps["aic"].to_numpy() / 2)
    return table.assign(
        delta_aic=gaps["aic"].to_numpy(), delta_bic=gaps["bic"].to_numpy(), aic_weight=weights / weights.sum()
    )
