"""Formulas as R writes them, evaluated safely."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies

import jaxgam
from recorded import recorded, table

DATA = table()[["y", "x", "z", "f", "o", "g"]]


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("(x + z)^2 - 1", ["x", "z", "x:z"]),
        ("f/x", ["(Intercept)", "fb", "fc", "fa:x", "fb:x", "fc:x"]),
        ("0 + f + o", ["fa", "fb", "fc", "o.L", "o.Q"]),
        (". - g - f - o", ["(Intercept)", "x", "z"]),
        ("I(x^.5) + I(z**2) + log(x + 1)", ["(Intercept)", "I(x^0.5)", "I(z^2)", "log(x + 1)"]),
        (
            "factor(x > 0.5) + poly(z, 2)",
            ["(Intercept)", "factor(x > 0.5)TRUE", "poly(z, 2)1", "poly(z, 2)2"],
        ),
    ],
)
def test_columns_have_the_names_of_r(terms, names):
    assert jaxgam.lm(f"y ~ {terms}", DATA).coefficient_names_ == names


def test_python_spellings_mean_the_same():
    r, python = (
        jaxgam.gam(f"y ~ te(x, z, {rest})", DATA) for rest in ("k=c(4, 3), fx=TRUE", "k=[4, 3], fx=True")
    )
    np.testing.assert_array_equal(r.coefficients_, python.coefficients_)


def test_a_sum_may_have_hundreds_of_terms():
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 201))).add_prefix("c")
    model = jaxgam.lm(f"c0 ~ {' + '.join(wide.columns[1:])}", wide)
    np.testing.assert_allclose(model.coefficients_, jaxgam.lm("c0 ~ .", wide).coefficients_)


def test_learned_transformations_predict_one_row_as_in_a_batch():
    model = jaxgam.lm("y ~ poly(x, 3) + ns(z, 3) + scale(x * z) + cut(x, 3) + I(abs(z - mean(z)))", DATA)
    np.testing.assert_allclose(model.predict(DATA[7:8]), model.fitted_values_[7:8])


@pytest.mark.parametrize(
    "term",
    ["__import__('os')", "x.real", "open('file')", "np.load(x)", "eval('1')", "DATA$x", "I(x[0])", "secret"],
)
def test_a_formula_reaches_nothing_but_its_data(term):
    secret = DATA["x"]
    with pytest.raises(jaxgam.InputError):
        jaxgam.gam(f"y ~ {term}", DATA)
    assert jaxgam.gam(
        "y ~ twice(secret)", DATA, context={"secret": secret.to_numpy(), "twice": lambda x: 2 * x}
    ).converged_


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("x" + " + x" * 60_000, "limit is 200,000"),
        ("(" * 100 + "x" + ")" * 100, "nested more than"),
        (f"({' + '.join(f'I(x^{k})' for k in range(40))})^9", "more than 5,000 terms"),
        ("g:factor(x):factor(z)", "10,000"),
        ("te(x, z, k=200)", "may have 12,000"),
    ],
    ids=range(5),
)
def test_limits_are_refused_before_the_work(terms, message):
    with pytest.raises(jaxgam.InputError, match=message):
        jaxgam.gam(f"y ~ {terms}", DATA)


PIECES = [
    "x",
    "z",
    "f",
    "g",
    "y",
    ".",
    "1",
    "0",
    "-1",
    "2.5",
    "1e999",
    "NA",
    "TRUE",
    "NULL",
    "'cr'",
    "'re'",
    "c(3, 4)",
    "list(a=1)",
]
CALLS = [
    "s",
    "te",
    "ti",
    "I",
    "log",
    "poly",
    "factor",
    "offset",
    "cbind",
    "cut",
    "ns",
    "ifelse",
    "scale",
    "relevel",
    "interaction",
    "",
]
KEYS = ["", "", "k=", "bs=", "by=", "m=", "xt=", "sp=", "fx=", "id=", "pc=", "d=", "levels="]


def compound(inner):
    arguments = strategies.lists(
        strategies.tuples(strategies.sampled_from(KEYS), inner).map("".join), max_size=3
    )
    call = strategies.builds("{}({})".format, strategies.sampled_from(CALLS), arguments.map(", ".join))
    return call | strategies.tuples(inner, strategies.sampled_from([*"+-*/:^|~>$", "%in%", "||"]), inner).map(
        " ".join
    )


@given(
    terms=strategies.recursive(strategies.sampled_from(PIECES), compound, max_leaves=6)
    | strategies.text(max_size=12),
    function=strategies.sampled_from([jaxgam.gam, jaxgam.lmer]),
)
@settings(max_examples=600)
@pytest.mark.filterwarnings("ignore::jaxgam.GAMWarning")
def test_any_text_gives_a_fit_or_an_input_error(terms, function):
    try:
        model = function(f"y ~ {terms}", DATA[::4])
    except jaxgam.InputError as error:
        assert str(error)
    else:
        assert np.isfinite(model.fitted_values_).all()


def script_table():
    data = table("b")
    data["dose"] = np.array([5, 10, 20, 100])[data["grade"] - 1]
    data["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta((365 * data["v"]).round(), "D")
    data["arrival"] = data["day"] + pd.to_timedelta((200 * data["z"]).round(), "h")
    return data.assign(text=data["dose"].astype(str), stamp=data["day"].astype(str))


@pytest.mark.parametrize("case", recorded("formulas")["terms"], ids=lambda case: case["term"])
def test_a_term_from_a_script_has_the_columns_of_r(case, tmp_path):
    data, formula = script_table(), f"y ~ {case['term']}"
    data.to_parquet(tmp_path / "d.parquet", row_group_size=60)
    model = jaxgam.lm(formula, data)
    assert model.coefficient_names_ == case["names"]
    for fitted in (model, jaxgam.bam(formula, tmp_path / "d.parquet")):
        np.testing.assert_allclose(fitted.coefficients_, case["coefficients"], rtol=1e-6)
    model.save(tmp_path / "model")
    np.testing.assert_allclose(jaxgam.load(tmp_path / "model").predict(data[7:8]), model.fitted_values_[7:8])


def test_a_time_minus_a_date_is_the_time_between_them():
    data = script_table()
    model = jaxgam.lm("y ~ I(arrival - day)", data)
    np.testing.assert_allclose(model.fitted_values_, jaxgam.lm("y ~ round(200 * z)", data).fitted_values_)


@pytest.mark.parametrize("function", [jaxgam.gam, jaxgam.bam, jaxgam.gamm])
@pytest.mark.parametrize("spell", [list, pd.DatetimeIndex, np.array, lambda days: days.astype(str).tolist()])
def test_knots_and_points_may_be_dates(function, spell, tmp_path):
    data, days = script_table(), pd.date_range("2020-01-01", periods=6, freq="73D")
    model = function("y ~ s(day, bs='cr', k=6, pc=as.Date('2020-03-14'))", data, knots={"day": spell(days)})
    plain = function(
        "y ~ s(n, bs='cr', k=6, pc=73)",
        data.assign(n=(365 * data["v"]).round()),
        knots={"n": 73 * np.arange(6)},
    )
    np.testing.assert_allclose(model.coefficients_, plain.coefficients_, atol=1e-6)
    model.save(tmp_path / "model")
    np.testing.assert_allclose(jaxgam.load(tmp_path / "model").fit(data).coefficients_, model.coefficients_)
    with pytest.raises(jaxgam.InputError, match="knots for x must be numbers, as it is, and not dates"):
        function("y ~ s(x, bs='cr', k=6)", data, knots={"x": days})


def test_a_smooth_may_take_its_arguments_from_the_data():
    model = jaxgam.gam("y ~ s(x, k=length(unique(g)) - 13, pc=median(x))", DATA)
    assert len(model.coefficients_) == 7
    assert model.predict({"x": [DATA["x"].median()]}, "terms").iloc[0, 0] == pytest.approx(0, abs=1e-10)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("os::system('ls')", "cannot call os::system"),
        ("I(x - x[-1])", "depends on the other rows"),
        ("as.numeric(as.character(f))", "is no number"),
        ("C(f, contr.nope)", "no contrast"),
        ("s(x, k=log(z))", "not defined"),
    ],
)
def test_what_a_formula_cannot_do_is_named(term, message):
    with pytest.raises(jaxgam.InputError, match=message):
        jaxgam.gam(f"y ~ {term}", DATA)
