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
