"""Changes that should not matter do not. A new change, or a new model, is one more line."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import jaxgam
from catalogue import FAMILIES
from recorded import table

pytestmark = pytest.mark.filterwarnings("ignore::jaxgam.GAMWarning")


class Case(NamedTuple):
    """`terms` follow the factor f. `repeats` says that a weight counts repeats of a row."""

    function: str
    response: str
    terms: tuple[str, ...]
    options: dict
    repeats: bool = False
    others: tuple[str, ...] = ()

    def fit(self, data, first="f", terms=None, **options):
        formula = f"{self.response} ~ {' + '.join([first, *(terms or self.terms)])}"
        formulas = [formula, *self.others] if self.others else formula
        return getattr(jaxgam, self.function)(formulas, data, **self.options, **options)


SMOOTH, LINEAR = ("s(x, k=6)", "z"), ("x", "z")
WITH_SCALE = ("gaussian", "Gamma", "inverse", "quasi", "tw", "Tweedie", "cnorm", "clog", "gfam")


def of_family(family):
    first, *others = np.atleast_1d(FAMILIES[family]).tolist()
    repeats = not family.startswith(WITH_SCALE)
    return Case("gam", first.partition("~")[0], SMOOTH, {"family": family}, repeats, tuple(others))


CASES = {
    **{family: of_family(family) for family in FAMILIES},
    "tensor": Case("gam", "count", ("te(x, z, k=4)", "s(g, bs='re')"), {"family": "poisson"}, True),
    "by": Case("gam", "y", ("s(x, by=f, k=6)", "s(z, bs='ps')"), {"method": "GCV.Cp"}),
    "nested": Case("gam", "y", ("s(x, bs='cr')", "s(z, bs='cr')", "ti(x, z, k=3)"), {"select": True}),
    "bam": Case("bam", "count", SMOOTH, {"family": "poisson"}, True),
    "discrete": Case("bam", "yes", SMOOTH, {"family": "binomial", "discrete": True}, True),
    "lm": Case("lm", "y", ("x", "z", "x:z"), {}),
    "glm": Case("glm", "count", LINEAR, {"family": "poisson"}, True),
    "lmer": Case("lmer", "mixed", (*LINEAR, "(z | g)", "(1 | h)"), {}),
    "glmer": Case("glmer", "mixed_count", (*LINEAR, "(1 | g)", "(1 | h)"), {"family": "poisson"}, True),
    "gamm": Case("gamm", "serial", SMOOTH, {"random": "list(g=~1)", "correlation": "corAR1(form=~t|g)"}),
    "pql": Case("gamm", "mixed_count", SMOOTH, {"family": "poisson", "random": "list(g=~1)"}),
}


def reversed_levels(data):
    return data.assign(**{n: data[n].cat.reorder_categories(data[n].cat.categories[::-1]) for n in "fgh"})


def in_units(data):
    return data.assign(x=data["x"] * 1e6 + 1e9, z=data["z"] * 1e-7)


# Each gives a model, and the rows as that model takes them.
CHANGES = {
    "rows": lambda case, d: (case.fit(d.sample(frac=1, random_state=0)), d),
    "terms": lambda case, d: (case.fit(d, "1", [*case.terms[::-1], "f"]), d),
    "levels": lambda case, d: (case.fit(reversed_levels(d)), d),
    "contrasts": lambda case, d: (case.fit(d, "C(f, contr.helmert)"), d),
    "units": lambda case, d: (case.fit(in_units(d)), in_units(d)),
    "intercept": lambda case, d: (case.fit(d, "0 + f"), d),
    "missing rows": lambda case, d: (case.fit(pd.concat([d[:9].assign(z=np.nan), d])), d),
}


def report(model, data, explained=True):
    summary = model.summary()
    tests = {**summary.parametric["p_value"], **summary.smooth["p_value"]}
    shares = [summary.statistics[name] for name in ("deviance_explained", "adj_r_squared") if explained]
    values, errors = model.predict(data, "link", True)
    return {
        # Without an intercept, as in Cox's model, only differences mean anything.
        "predictions": np.ravel([values, errors]) if model.family_.has_intercept else values - values[0],
        "edf": [model.edf_total_],
        "log p": np.log(
            [max(tests[name], 1e-12) for name in ("z", "s(x)") if name in tests and "x:z" not in tests]
        ),
        "explained": shares,
        "theta": np.log(np.abs(model.theta_)),
    }


def assert_same_report(found, wanted):
    for name in wanted:
        np.testing.assert_allclose(
            found[name], wanted[name], atol=2e-3 if name == "log p" else 2e-4, err_msg=name
        )


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("name", CASES)
def test_a_change_that_should_not_matter(name, change):
    case, data = CASES[name], table()
    explained = not (change == "intercept" and case.function in ("lm", "glm"))  # there R's null model differs
    assert_same_report(
        report(*CHANGES[change](case, data), explained), report(case.fit(data), data, explained)
    )


def tables(model):
    """Those that name no level. As in R, a restricted likelihood depends on the contrasts, so it is left
    out."""
    return {
        **{
            f"type {kind}": jaxgam.anova(model, type=kind)
            .filter(regex=r"^(?!s\(x\):)", axis=0)
            .drop(columns="ref_df")
            for kind in (1, 2, 3)
        },
        "means": model.marginal_means("z", at={"z": [0.2, 0.6]})
        .select_dtypes("number")
        .drop(columns="p_value"),
        "slopes": model.slopes("z")[["estimate", "std_error"]],
        "trend": model.contrasts("z", at={"z": [0.1, 0.4, 0.7]}, method="poly")[["estimate", "std_error"]][
            ::2
        ],
        "glance": model.glance()[["edf", "scale", "n_obs"]],
    }


@pytest.mark.parametrize("cells", ["all", "one empty"])
@pytest.mark.parametrize(
    "name", [name for name in CASES if name not in FAMILIES] + ["cox.ph", "gaulss", "ocat(R=4)"]
)
def test_a_table_that_names_no_level_does_not_depend_on_the_coding(name, cells):
    case, data = CASES[name], table()
    data["k"] = pd.Categorical(data["o"], ordered=False)
    data = data if cells == "all" else data[(data["f"] != "a") | (data["k"] != "low")]
    wanted = tables(case.fit(data, "f * k + f:z"))
    if not case.fit(data).family_.has_intercept:  # its means are measured from the first level
        del wanted["means"]
    turned = reversed_levels(data).assign(k=data["k"].cat.reorder_categories(["mid", "high", "low"]))
    for model in (
        case.fit(turned, "f * k + f:z"),
        case.fit(data, "f * k + f:z", contrasts={"f": "contr.helmert", "k": "contr.poly"}),
    ):
        for key, found in tables(model).items():
            if key in wanted:
                np.testing.assert_allclose(found, wanted[key], rtol=2e-3, atol=1e-4, err_msg=key)


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.repeats])
def test_a_weight_of_two_is_a_repeated_row(name):
    case, data = CASES[name], table()
    weights = 1 + (np.arange(len(data)) % 3 == 0)
    weighted, repeated = case.fit(data, weights=weights), case.fit(data.loc[data.index.repeat(weights)])
    assert_same_report(report(weighted, data, False), report(repeated, data, False))
    assert weighted.log_likelihood_ == pytest.approx(repeated.log_likelihood_, rel=1e-6)


@pytest.mark.parametrize(
    "name",
    [
        "gaussian",
        "Gamma(link=log)",
        "inverse.gaussian(link=log)",
        "tw",
        "scat",
        "gammals",
        "lm",
        "lmer",
        "gamm",
    ],
)
def test_the_unit_of_the_response(name):
    case, data = CASES[name], table()
    plain, other = (
        case.fit(data),
        case.fit(data.assign(**{case.response.strip(): data[case.response.strip()] * 1e6})),
    )
    np.testing.assert_allclose(
        other.interval(data, n_draws=100) / 1e6, plain.interval(data, n_draws=100), rtol=1e-4, atol=1e-5
    )
    found, wanted = report(other, data), report(plain, data)
    assert_same_report(found, {name: wanted[name] for name in ("edf", "log p", "explained")})
