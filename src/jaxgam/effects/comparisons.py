"""Contrasts: differences between marginal means."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from gam_core import InputError, warn
from jaxgam.checks import choose
from jaxgam.effects.layout import MAX_CELLS
from jaxgam.effects.means import Means
from jaxgam.effects.multiplicity import ADJUSTMENTS
from jaxgam.effects.quantities import Quantities, exponential


def adjustment(method: str, adjust: str | None) -> str:
    pairwise = choose("method", method, ("pairwise", "reference", "consecutive")) == "pairwise"
    adjust = ("tukey" if pairwise else "mvt") if adjust is None else choose("adjust", adjust, ADJUSTMENTS)
    if adjust == "tukey" and not pairwise:
        raise InputError("Tukey's adjustment is for all pairs. Use 'dunnett' or 'holm'.")
    return adjust


def contrasts(means: Means, method: str, exponentiate: bool) -> tuple[Quantities, int]:
    """In the order of emmeans, and how many there are in each group."""
    found, of = means.quantities(), list(means.of)
    k = int(np.prod([len(means.layout.values(name)) for name in of]))
    if k < 2:
        raise InputError(
            "A contrast needs two or more values of `of`. For a number, give them in at=, or use slopes."
        )
    if method.lower() == "pairwise" and len(found.values) * (k - 1) > 2 * MAX_CELLS:
        raise InputError(
            f"{k:,} levels have too many pairs. Choose some with at=, or use method='reference'."
        )
    later = np.arange(1, k)
    plus, minus = (
        np.triu_indices(k, 1)
        if method.lower() == "pairwise"
        else (later, (later - 1) * (method.lower() != "reference"))
    )
    size, starts = len(plus), np.arange(0, len(found.values), k)[:, None]
    plus, minus, each = (
        (starts + plus).ravel(),
        (starts + minus).ravel(),
        sparse.eye_array(len(found.values), format="csr"),
    )
    names = found.where[of].astype(str).agg(" ".join, axis=1).to_numpy(object)
    where = found.where.drop(columns=of).iloc[plus].reset_index(drop=True)
    where.insert(0, "contrast", names[plus] + (" / " if exponentiate else " - ") + names[minus], True)
    differences = found.combined(each[plus] - each[minus], where)
    if exponentiate and not means.on_link:
        raise InputError(
            "exponentiate=True turns differences on the link scale into ratios. Use scale='link'."
        )
    return as_ratios(differences) if exponentiate else differences, size


def as_ratios(quantities: Quantities) -> Quantities:
    fit = quantities.fit
    link, logged = fit.family.links[0].name, fit.variables.responses[0].startswith("log(")
    own_scale = fit.family.classes or not fit.family.independent_rows or fit.family.n_predictors > 1
    if link not in ("log", "logit", "cloglog") and not (link == "identity" and (logged or own_scale)):
        warn(f"With the {link} link, an exponential is no ratio of odds, rates or means.")
    return replace(quantities, back=exponential)
