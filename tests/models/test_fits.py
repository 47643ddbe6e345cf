"""Whole fits against R's recorded answers."""

import numpy as np
import pytest

import jaxgam
from recorded import recorded, table

pytestmark = pytest.mark.filterwarnings("ignore::jaxgam.GAMWarning")

# quantity: (what the error is measured in, limit). "se" is R's standard error of a prediction.
LIMITS = {
    "link": ("se", 0.01),
    "link_se": ("relative", 0.005),
    "unconditional": ("relative", 0.02),
    "response": ("largest", 1e-3),
    "response_se": ("relative", 0.005),
    "residuals": ("largest", 1e-3),
    "concurvity": ("absolute", 0.002),
    "leverage": ("relative", 0.005),
    "k_index": ("absolute", 0.02),
    "estimate": ("largest", 0.001),
    "std_error": ("relative", 0.005),
    "parametric_p": ("log", 0.01),
    "df": ("relative", 0.002),
    "term_df": ("relative", 0.002),
    "term_p": ("log", 0.01),
    "ref_df": ("absolute", 0.02),
    "statistic": ("statistic", 0.005),
    "edf": ("absolute", 0.02),
    "p_value": ("rough log", 0.01),
    "scale": ("relative", 5e-4),
    "deviance": ("relative", 2e-4),
    "null_deviance": ("relative", 1e-6),
    "explained": ("absolute", 1e-3),
    "r_squared": ("absolute", 1e-8),
    "theta": ("relative", 0.003),
    "score": ("relative", 1e-6),
    "aic": ("absolute", 0.1),
    "log_likelihood": ("absolute", 0.002),
    "std_dev": ("absolute", 0.002),
    "singular": ("absolute", 0),
    "modes": ("absolute", 0.002),
    "modes_se": ("absolute", 0.002),
    "correlation": ("relative", 0.005),
    "influence": ("absolute", 1e-5),
}
# A p-value is compared by its log, relative to that log if it is large. R's tests of smooths are good to
# about 2e-5, so below that the statistic and its degrees of freedom carry the comparison.
FLOORS = {"log": 1e-300, "rough log": 5e-4}
CASES = recorded("fits")["cases"]


def name(case):
    return " ".join(
        map(str, [case["fn"], case["formula"], case["family"], case["data"], case["options"] or ""])
    )


def fit(case):
    options = dict(case["options"] or {}, context=recorded("fits")["context"])
    options |= {} if case["fn"] in ("lm", "lmer") else {"family": case["family"]}
    return getattr(jaxgam, case["fn"])(case["formula"], table(case["data"]), **options)


def influence(model):
    row = model.influence().iloc[2]
    return [*row.filter(like=".dfbetas"), *row[[".dffits", ".covratio", ".cooksd", ".hat", ".student_resid"]]]


def readers(model, new):
    summary = model.summary()
    return {
        "link": lambda: model.predict(new, "link"),
        "link_se": lambda: model.predict(new, "link", True)[1],
        "unconditional": lambda: model.predict(new, "link", True, unconditional=True)[1],
        "response": lambda: model.predict(new),
        "response_se": lambda: model.predict(new, se_fit=True)[1],
        "residuals": lambda: model.residuals().ravel()[:8],
        "concurvity": lambda: model.concurvity().loc[summary.smooth.index, ["worst", "observed"]],
        "leverage": lambda: model.augment()[".hat"][:8],
        "k_index": lambda: model.k_check(n_permutations=1)["k_index"],
        "estimate": lambda: summary.parametric["estimate"].dropna(),
        "std_error": lambda: summary.parametric["std_error"].dropna(),
        "parametric_p": lambda: summary.parametric["p_value"].drop(list(model.family_.auxiliary)).dropna(),
        "df": lambda: summary.parametric["df"],
        "term_df": lambda: jaxgam.anova(model)["resid_df"],
        "term_p": lambda: jaxgam.anova(model)["p_value"],
        "ref_df": lambda: summary.smooth["ref_df"],
        "statistic": lambda: summary.smooth["statistic"],
        "p_value": lambda: summary.smooth["p_value"],
        "explained": lambda: summary.statistics["deviance_explained"],
        "r_squared": lambda: summary.statistics["adj_r_squared"],
        "std_dev": lambda: np.sort(model.variance_components().query("group != 'Residual'")["std_dev"]),
        "modes": lambda: model.random_effects()["estimate"][:5],
        "modes_se": lambda: model.random_effects()["std_error"][:5],
        "influence": lambda: influence(model),
    }


def errors(case, model):
    answers, read = case["answers"], readers(model, table(case["data"]).iloc[0:200:25])
    for quantity in answers.keys() - {"names"}:
        wanted = np.array(answers[quantity], dtype=float)
        found = np.ravel(read[quantity]() if quantity in read else getattr(model, f"{quantity}_")).astype(
            float
        )
        unit, limit = LIMITS[quantity]
        if unit in FLOORS:
            found, wanted = np.log(found + FLOORS[unit]), np.log(wanted + FLOORS[unit])
        sizes = {"absolute": 1, "relative": np.abs(wanted), "largest": np.abs(wanted).max()}
        size = np.maximum(np.abs(wanted), 1) if unit in (*FLOORS, "statistic") else sizes.get(unit)
        size = np.array(answers.get("link_se", 0.1)) if size is None else size
        error = np.where(np.isnan(wanted), 0, np.abs(found - wanted) / size).max()
        if not error <= limit:
            yield f"{quantity} is off by {error:.3g} ({unit})"


@pytest.mark.parametrize("case", CASES, ids=name)
def test_fit_is_that_of_r(case):
    model = fit(case)
    assert model.converged_
    assert not list(errors(case, model))
    if "names" in case["answers"]:
        assert model.coefficient_names_ == case["answers"]["names"]


def test_many_recorded_p_values_are_large_enough_to_be_wrong():
    p = np.array([p for case in CASES for p in case["answers"].get("p_value", ()) if p is not None])
    assert ((p > 0.01) & (p < 0.99)).sum() > 100
