"""Awkward and bad tables, for every model function."""

import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
from hypothesis import given, settings, strategies

import jaxgam
from catalogue import FUNCTIONS, assert_same_fit
from jaxgam import GAMWarning, InputError
from recorded import table


@pytest.fixture(params=FUNCTIONS)
def fit(request):
    return FUNCTIONS[request.param]


@pytest.fixture
def data():
    whole = table()
    return whole[["x", "z", "w", "f", "g", "count"]].assign(
        y=whole["mixed"], k=(whole["x"] * 120).astype(int)
    )


def same(a, b, tolerance=1e-7):
    np.testing.assert_allclose(
        a.fitted_values_, b.fitted_values_, atol=tolerance * np.abs(b.fitted_values_).max(), rtol=0
    )


def test_any_table_and_any_number_type(fit, data):
    data["x"] = data["x"].astype("float32").astype(float)
    formula = "y ~ x + I(k^2) + f"
    plain = fit(formula, data)
    for other in (
        data.astype({"x": "Float64", "k": "Int64"}),
        data.astype({"x": "float32", "k": "int8", "f": str}),
        data.astype({"x": object, "k": object, "f": object}),
        data.astype({"x": "double[pyarrow]", "k": "int16[pyarrow]", "f": "string[pyarrow]"}),
        polars.from_pandas(data),
        pyarrow.Table.from_pandas(data),
        {name: data[name].to_numpy() for name in data},
        data.set_axis([3] * len(data)).assign(unused=np.nan, other=[{}] * len(data)),
    ):
        model = fit(formula, other)
        same(model, plain)
        np.testing.assert_allclose(model.predict(other), plain.predict(data), atol=1e-7)


@pytest.mark.parametrize("function", [jaxgam.gam, jaxgam.bam, jaxgam.glm, jaxgam.glmer, jaxgam.gamm])
def test_true_or_the_second_level_is_success(function, data):
    terms, flag = "x + (1 | g)" if function in (jaxgam.glmer, jaxgam.gamm) else "x", data["y"] > 0.3
    numeric = function(f"r ~ {terms}", data.assign(r=1.0 * flag), "binomial")
    for response, success in ((flag, "TRUE"), (np.where(flag, "yes", "no"), "yes")):
        model = function(f"r ~ {terms}", data.assign(r=response), "binomial")
        same(model, numeric)
        assert f"Success is r = {success}" in str(model.summary())


def test_dates_and_durations_predict_alike_in_any_resolution_or_zone(fit, data):
    data["span"] = pd.to_timedelta((data["z"] * 1e5).round(), unit="s")
    data["when"] = pd.Timestamp("2020-01-01", tz="UTC") + pd.to_timedelta(data["k"], unit="D")
    model = fit("y ~ when + span", data)
    same(model, fit("y ~ k + I(round(z * 1e5))", data))
    other = data.assign(
        when=data["when"].dt.tz_convert("Asia/Tokyo").dt.as_unit("s"), span=data["span"].dt.as_unit("ms")
    )
    np.testing.assert_allclose(model.predict(other), model.predict(data))


@pytest.mark.parametrize(("x_unit", "shift", "y_unit"), [(1e9, 0, 1e-9), (1e-9, 0, 1e9), (1e3, 1e9, 1)])
def test_units_change_no_fit_and_no_test(fit, data, x_unit, shift, y_unit):
    formula = (
        "y ~ x + s(z) + f"
        if fit in (FUNCTIONS["gam"], FUNCTIONS["bam"], FUNCTIONS["gamm"])
        else "y ~ x + z + f"
    )
    plain = fit(formula, data)
    model = fit(
        formula, data.assign(x=data["x"] * x_unit + shift, z=data["z"] * x_unit + shift, y=data["y"] * y_unit)
    )
    np.testing.assert_allclose(model.fitted_values_ / y_unit, plain.fitted_values_, atol=1e-5)
    for part in ("parametric", "smooth"):
        found, wanted = (
            getattr(m.summary(), part)["p_value"].drop("(Intercept)", errors="ignore") for m in (model, plain)
        )
        np.testing.assert_allclose(found, wanted, atol=1e-5)


def test_awkward_names(fit, data):
    names = {"x": "day of week", "z": "1º é.x", "w": "C", "k": "lambda", "f": "s", "count": "I"}
    model = fit("y ~ `day of week` + `1º é.x` + C + lambda + s + I(I^2)", data.rename(columns=names))
    same(model, fit("y ~ x + z + w + k + f + I(count^2)", data))


def test_missing_values_share_one_mask(fit, data):
    weights, offset = data["w"].to_numpy(copy=True), data["z"].to_numpy(copy=True)
    data.loc[0, "x"], data.loc[1, "y"], data.loc[2, "f"], weights[3], offset[4] = (
        np.nan,
        np.nan,
        None,
        np.nan,
        np.nan,
    )
    before = data.copy()
    model = fit("y ~ x + f", data, weights=weights, offset=offset)
    same(model, fit("y ~ x + f", data[5:], weights="w", offset="z"))
    assert "5 observations deleted" in str(model.summary())
    assert np.flatnonzero(np.isnan(model.predict(data, offset=offset))).tolist() == [0, 2, 4]
    assert np.flatnonzero(model.augment()[".fitted"].isna()).tolist() == [0, 1, 2, 3, 4]
    with pytest.raises(InputError, match=r"missing values.*x \(1\)"):
        fit("y ~ x", data, missing="raise")
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.assign(x=np.where(d.index == 7, np.inf, d["x"])), {}, "x is infinite"),
        (lambda d: d.assign(w=-d["w"]), {"weights": "w"}, "weights must not be negative"),
        (lambda d: d[:0], {}, "no rows"),
        (lambda d: d, {"weights": np.ones(3)}, "3 values"),
        (lambda d: {**d, "x": d["x"][:5]}, {}, "'x' has 5 rows"),
        (lambda d: d.rename(columns={"x": "xx"}), {}, "Did you mean 'xx'"),
        (lambda d: d, {"wieghts": "w"}, "Did you mean 'weights'"),
    ],
)
def test_bad_input_is_named(fit, data, change, options, message):
    with pytest.raises(InputError, match=message):
        fit("y ~ x", change(data), **options)


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("y ~ x", "poisson", "y: .*counts from 0"),
        ("count ~ x", "binomial", "from 0 to 1"),
        ("count ~ x", "Gamma", "positive"),
        ("y ~ x", "poison", "Did you mean 'poisson'"),
        ("y ~ s(x, bs='crr')", "gaussian", "Did you mean 'cr'"),
        ("y ~ s(f)", "gaussian", "text or a factor"),
        ("y ~ s(I(0 * x))", "gaussian", "constant"),
        ("y ~ s(round(3 * x), k=8)", "gaussian", "exceeds the 4 distinct"),
    ],
)
def test_bad_models_are_named_and_leave_the_old_fit(data, formula, family, message):
    model = jaxgam.gam("y ~ s(x)", data)
    before, model.formula, model.family = model.coefficients_, formula, family
    with pytest.raises(InputError, match=message):
        model.fit(data)
    np.testing.assert_array_equal(model.coefficients_, before)


def test_zero_weights_carry_nothing(fit, data):
    weights = np.where(np.arange(300) % 4, data["w"], 0)
    model = fit("y ~ x + f", data.assign(y=np.where(weights > 0, data["y"], 1e3)), weights=weights)
    without = fit("y ~ x + f", data[weights > 0], weights="w")
    assert_same_fit(model, without, data)
    assert (model.n_obs_, model.aic_) == (225, pytest.approx(without.aic_))


def test_levels_are_matched_by_label(fit, data):
    model = fit("y ~ x + f", data.assign(f=data["f"].cat.add_categories("unused")))
    assert "funused" not in model.coefficient_names_
    batch = model.predict(data)
    np.testing.assert_allclose(model.predict(data.iloc[[9]].astype({"f": str, "g": str})), batch[[9]])
    np.testing.assert_allclose(
        model.predict(data.assign(f=data["f"].cat.reorder_categories(["c", "a", "b"]))), batch
    )
    with pytest.raises(InputError, match="'new'"):
        model.predict(data.assign(f="new"), allow_new_levels=True)


def test_an_unseen_random_level_is_the_population_only_if_allowed(data):
    new = data[:3].assign(g="new")
    smooth, mixed = jaxgam.gam("y ~ x + s(g, bs='re')", data), jaxgam.lmer("y ~ x + (1 | g)", data)
    for model, population in (
        (smooth, smooth.predict(data[:3], exclude="s(g)")),
        (mixed, mixed.predict({"x": new["x"]}, varying="exclude")),
    ):
        with pytest.raises(InputError, match="'new'"):
            model.predict(new)
        np.testing.assert_allclose(model.predict(new, allow_new_levels=True), population)


def test_aliased_columns_are_dropped_and_named(fit, data):
    with pytest.warns(GAMWarning, match="aliased.*twice"):
        model = fit("y ~ x + twice + z", data.assign(twice=2 * data["x"]))
    assert np.isnan(model.coefficients_).tolist() == [False, False, True, False]
    same(model, fit("y ~ x + z", data))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("s(round(4 * x))", "k was lowered from 10 to 5"),
        ("s(x, by=round(3 * z))", "group codes"),
        ("s(k, bs='re')", "group codes"),
        ("s(x, by=f)", r"Add \+ f"),
        ("town", "both 'Oslo' and 'OSLO.'"),
    ],
)
def test_likely_mistakes_warn(data, terms, message):
    with pytest.warns(GAMWarning, match=message):
        model = jaxgam.gam(f"y ~ {terms}", data.assign(town=["Oslo", "OSLO.", "Bergen"] * 100))
    assert "Note:" in str(model.summary())


def test_beyond_the_data_is_linear_or_wraps(data):
    for bs in ("tp", "cr", "ps"):
        values, errors = jaxgam.gam(f"y ~ s(x, bs='{bs}')", data).predict({"x": [2.0, 3.0, 4.0]}, se_fit=True)
        assert np.diff(values, 2) == pytest.approx(0, abs=1e-8)
        assert (np.diff(errors) > 0).all()
    cyclic = jaxgam.gam("y ~ s(x, bs='cc')", data, knots={"x": [0, 1]})
    assert np.ptp(cyclic.predict({"x": [-0.7, 0.3, 5.3]})) < 1e-10


def test_an_offset_argument_is_never_dropped(fit, data):
    in_formula, by_name, as_array = (
        fit("y ~ x + offset(z)", data),
        fit("y ~ x", data, offset="z"),
        fit("y ~ x", data, offset=data["z"]),
    )
    np.testing.assert_allclose(by_name.predict(data[:9]), in_formula.predict(data[:9]))
    np.testing.assert_allclose(as_array.predict(data[:9], offset=data["z"][:9]), in_formula.predict(data[:9]))
    with pytest.raises(InputError, match="offset"):
        as_array.predict(data)


@pytest.mark.parametrize(
    ("function", "terms"),
    [
        (jaxgam.gam, "s(x)"),
        (jaxgam.bam, "s(x)"),
        (jaxgam.glm, "x"),
        (jaxgam.glmer, "x + (1 | g)"),
        (jaxgam.gamm, "s(x)"),
    ],
)
def test_separation_warns_and_shows(data, function, terms):
    with pytest.warns(GAMWarning) as caught:
        model = function(f"I(x > 0.5) ~ {terms}", data, "binomial")
    assert any(issubclass(warning.category, jaxgam.ConvergenceWarning) for warning in caught)
    assert np.isfinite(model.coefficients_).all()
    assert "separation" in str(model.summary())


@pytest.mark.filterwarnings("ignore::jaxgam.GAMWarning")
def test_degenerate_data_give_a_finite_answer_or_a_clear_error(fit, data):
    for formula, rows in (("y ~ x", data.assign(y=2.0)), ("y ~ x * z * w * k", data[::30])):
        try:
            model = fit(formula, rows)
        except InputError as error:
            assert "rows" in str(error) or "constant" in str(error)
        else:
            assert np.isfinite(model.fitted_values_).all()
            assert "Formula" in str(model.summary())


def test_a_log_link_with_zeros_and_more_coefficients_than_rows(data):
    assert jaxgam.gam("count ~ s(x)", data, "gaussian(link=log)").converged_
    model = jaxgam.gam("y ~ s(x) + s(z) + s(w)", data[::15])
    assert model.converged_
    assert model.edf_total_ < 20


@given(seed=strategies.integers(0, 1000), order=strategies.permutations(["s(x)", "te(z, w, k=3)", "f", "k"]))
@settings(max_examples=10)
def test_the_order_of_rows_and_terms_changes_nothing(seed, order):
    data = table().assign(k=lambda d: d["v"])
    shuffled = jaxgam.gam(f"count ~ {' + '.join(order)}", data.sample(frac=1, random_state=seed), "poisson")
    assert_same_fit(shuffled, jaxgam.gam("count ~ s(x) + te(z, w, k=3) + f + k", data, "poisson"), data, 1e-5)


def test_fits_on_threads_do_not_disturb_each_other(data):
    import threadpoolctl

    def run(k):
        return jaxgam.gam(
            f"count ~ s(x, k={4 + k})", pd.concat([data] * 40), ["poisson", "nb"][k % 2]
        ).coefficients_

    alone = [run(k) for k in range(4)]
    before = threadpoolctl.threadpool_info()
    with ThreadPoolExecutor(4) as pool:
        for a, b in zip(pool.map(run, range(4)), alone):
            np.testing.assert_array_equal(a, b)
    assert threadpoolctl.threadpool_info() == before


def test_a_plain_fit_imports_no_jax_and_no_fit_changes_a_setting():
    script = """
import os, sys, warnings, numpy as np, pandas, scipy.special, scipy.sparse.linalg
before = dict(os.environ), np.geterr(), list(warnings.filters)
import jaxgam
data = {"x": np.arange(50.0), "y": np.arange(50) * 7 % 11}
for family in ("gaussian", "poisson", "quasipoisson", "nb", "tw", "scat"):
    str(jaxgam.gam("y ~ s(x)", data, family).summary())
jaxgam.lm("y ~ np.log1p(x) + C(x > 9) + bs(x, 4)", data)
assert not {"jax", "matplotlib", "numba", "scipy.stats", "formulaic", "sqlglot"} & set(sys.modules)
assert before == (dict(os.environ), np.geterr(), list(warnings.filters))
import jax
values = dict(jax.config.values)
jaxgam.gam("y ~ s(x)", data, "scat", device="cpu")
assert dict(jax.config.values) == values and jax.numpy.ones(1).dtype == "float32"
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_prediction_memory_grows_with_the_output_alone(data):
    import tracemalloc

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model, new = jaxgam.gam("y ~ s(x, bs='cr', k=60)", data), {"x": np.linspace(0, 1, 1_000_000)}
    tracemalloc.start()
    model.predict(new, se_fit=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8e6 * 60 / 3


def test_lme4s_argument_reml_is_answered_with_its_counterpart():
    with pytest.raises(jaxgam.InputError, match="Write method='ML'"):
        jaxgam.lmer("y ~ x + (1 | site)", jaxgam.example_data(), REML=False)
