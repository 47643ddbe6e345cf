"""Rounding, files, AR(1) errors and updates."""

import os
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import jaxgam
from catalogue import FAMILIES, assert_same_fit, of_family
from jaxgam.data import formats, large_text
from jaxgam.design import file_rows, survey

SIMPLE = "count ~ s(x) + te(z, v, k=4) + f + s(g, bs='re') + factor(t %% 3) + offset(log(w))"


def large(n=100_000):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {
            "x": rng.lognormal(size=n),
            "z": rng.random(n),
            "u": rng.normal(size=n),
            "f": rng.choice(["a", "b"], n),
        }
    )
    return data.assign(
        y=rng.poisson(np.exp(np.sin(3 * np.log1p(data["x"])) + data["z"] ** 2 + 0.1 * data["u"]))
    )


@pytest.fixture
def folder(data, tmp_path, monkeypatch):
    """Uneven sorted files, read in small blocks, with a sample that is smaller than the data."""
    monkeypatch.setattr(file_rows, "READ_ROWS", 40)
    monkeypatch.setattr(survey, "SAMPLE_ROWS", 25)
    data.loc[[5, 200], "z"] = np.nan
    ordered = data.sort_values(["f", "x"]).astype({"f": str, "g": str})
    for k, rows in enumerate([slice(0, 7), slice(7, 7), slice(7, 190), slice(190, None)]):
        ordered[rows].to_parquet(tmp_path / f"part{k}.parquet")
    return tmp_path, ordered


@pytest.mark.parametrize("family", [name for name, formula in FAMILIES.items() if isinstance(formula, str)])
def test_each_family_is_close_to_gam(family):
    exact, model = of_family(family), of_family(family, jaxgam.bam)
    values, errors = exact.predict(pred_type="link", se_fit=True)
    assert model.converged_
    assert np.abs((model.linear_predictor_ - values) / errors).max() < 0.3


def test_rounding_is_reported_and_close():
    data, formula = large(), "y ~ s(x, bs='cr') + s(z, by=f) + f + u + ti(x, z)"
    exact, model = (jaxgam.bam(formula, data, "poisson", discrete=discrete) for discrete in (False, True))
    assert (exact.execution_path_, model.execution_path_) == ("chunked", "discrete")
    assert "rounded x" in model.notes_[0]
    values, errors = exact.predict(data[:500], "link", True)
    assert np.abs((model.predict(data[:500], "link") - values) / errors).max() < 0.1


def test_few_distinct_values_are_exact():
    data, formula = large().round(1), "y ~ s(x, z, k=15) + s(u, by=z) + f * u"
    exact, model = (jaxgam.bam(formula, data, "poisson", discrete=discrete) for discrete in (False, True))
    assert "exact" in model.notes_[0]
    assert_same_fit(model, exact, data[:200])


@pytest.mark.parametrize("discrete", [False, True])
def test_bam_never_allocates_the_model_matrix(discrete):
    data, formula = large(300_000), "y ~ s(x, bs='cr', k=40) + s(z, bs='cr', k=40) + s(u, bs='cr', k=21)"
    jaxgam.bam(formula, data[:9000], "poisson", discrete=discrete)
    tracemalloc.start()
    model = jaxgam.bam(formula, data, "poisson", discrete=discrete)
    assert np.isfinite([model.summary().smooth["edf"].sum(), model.fitted_values_.sum()]).all()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * len(data) * len(model.coefficients_) / 2


@pytest.mark.parametrize("options", [{}, {"chunk_size": 33}, {"chunk_size": "50kB"}, {"discrete": True}])
def test_sorted_files_give_the_fit_of_the_table(folder, options):
    path, data = folder
    model, whole = (
        jaxgam.bam(SIMPLE, path, "poisson", weights="w", **options),
        jaxgam.bam(SIMPLE, data, "poisson", weights="w"),
    )
    assert model.coefficient_names_ == whole.coefficient_names_
    np.testing.assert_allclose(model.coefficients_, whole.coefficients_, atol=1e-6)
    np.testing.assert_allclose(model.residuals(), whole.residuals(), atol=1e-6)
    assert (model.n_obs_, model.summary().statistics["n_dropped"]) == (298, 2)
    assert model.aic_ == pytest.approx(whole.aic_)
    assert model.grid("x")["x"].max() == data["x"].max()


def test_a_large_csv_is_streamed(data, tmp_path, monkeypatch):
    monkeypatch.setattr(formats, "WHOLE_BYTES", 1000)
    monkeypatch.setattr(large_text, "PIECE", 9000)
    data.assign(remark='two\n"lines"').to_csv(tmp_path / "d.csv", sep=";", decimal=",", index=False)
    model = jaxgam.bam(SIMPLE, tmp_path / "d.csv", "poisson")
    assert not model._fit.rows.in_memory
    assert_same_fit(model, jaxgam.bam(SIMPLE, data, "poisson"))


def test_partition_folders_are_columns(data, tmp_path):
    data.to_parquet(tmp_path, partition_cols=["f"])
    assert_same_fit(jaxgam.bam("y ~ s(x) + f", tmp_path), jaxgam.bam("y ~ s(x) + f", data))


def test_sampled_knots_and_constants_are_reported(folder, monkeypatch):
    monkeypatch.setattr(survey, "DISTINCT_VALUES", 400)
    monkeypatch.setattr(file_rows, "SAMPLE_ROWS", 25)
    with pytest.warns(jaxgam.GAMWarning, match=r"ns\(v, 2\) took"):
        model = jaxgam.bam("y ~ s(x, bs='cr') + ns(v, 2)", folder[0])
    assert "100 distinct values" in model.notes_[1]
    assert (
        model._fit.smooths[0][0].smooth.splines.knots[[0, -1]].tolist()
        == folder[1]["x"].agg(["min", "max"]).tolist()
    )


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path, data: path.write_bytes(path.read_bytes()[:-50]), "part2.parquet is not readable"),
        (lambda path, data: data.drop(columns="x").to_parquet(path), "part2.parquet has no column 'x'"),
        (
            lambda path, data: data.assign(x="text").to_parquet(path),
            "'x' is a number in .*part0.* factor in .*part2",
        ),
        (lambda path, data: data.assign(x=np.inf).to_parquet(path), "infinite"),
    ],
)
def test_a_bad_file_is_named(folder, spoil, message):
    spoil(folder[0] / "part2.parquet", folder[1])
    with pytest.raises(jaxgam.InputError, match=message):
        jaxgam.bam("y ~ s(x)", folder[0])


def test_a_changed_file_is_named(folder):
    model = jaxgam.bam("y ~ s(x)", folder[0])
    os.utime(folder[0] / "part3.parquet", (1, 1))
    with pytest.raises(jaxgam.InputError, match=r"part3\.parquet has changed"):
        model.residuals()


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_predictions_stream_from_file_to_file(folder, tmp_path_factory, suffix):
    (path, data), target = folder, tmp_path_factory.mktemp("out") / f"out.{suffix}"
    model = jaxgam.bam("y ~ s(x) + z + f", data)
    assert model.predict_file(path, target, se_fit=True, keep=["g"]) == 300
    written = jaxgam.read_table(target)
    np.testing.assert_allclose(written[["fit", "se"]].T, model.predict(data, se_fit=True))
    assert written["g"].tolist() == data["g"].tolist()


def test_ar1_is_generalized_least_squares_across_blocks_and_files(data, tmp_path):
    data.loc[15, "x"] = np.nan  # the first row of a series
    data[:100].to_parquet(tmp_path / "1.parquet"), data[100:].to_parquet(tmp_path / "2.parquet")
    used = data.dropna()
    lags, same = (
        np.abs(np.subtract.outer(*[np.arange(299)] * 2)),
        np.equal.outer(*[used["g"].cat.codes.to_numpy()] * 2),
    )
    precision = np.linalg.inv(0.6**lags * same / np.sqrt(np.outer(used["w"], used["w"])))
    X = np.column_stack([np.ones(299), used["x"]])
    wanted = np.linalg.solve(X.T @ precision @ X, X.T @ precision @ (used["serial"] - used["v"]))
    for source, starts in ((data, data["first"].to_numpy()), (tmp_path, "first")):
        model = jaxgam.bam(
            "serial ~ x + offset(v)", source, rho=0.6, ar_start=starts, weights="w", chunk_size=7
        )
        np.testing.assert_allclose(model.coefficients_, wanted)
    assert model.correlation_.tolist() == [0.6]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"discrete": True},
        {"execution_path": "sparse"},
        {"method": "GCV"},
        {"rho": 0.4, "ar_start": "first"},
    ],
)
def test_a_gaussian_update_is_exact_from_statistics_alone(data, tmp_path, options):
    formula, given = (
        "mixed ~ s(x, bs='cr', k=6) + s(h, bs='re') + z",
        {"weights": "w", "knots": {"x": np.linspace(0, 1, 6)}, **options},
    )
    first, whole = jaxgam.bam(formula, data[:150], **given), jaxgam.bam(formula, data, **given)
    first.save(tmp_path / "first")
    data[150:].to_parquet(tmp_path / "more.parquet")
    for model in (
        first.update(data[150:]),
        jaxgam.load(tmp_path / "first").update(tmp_path / "more.parquet"),
    ):
        assert_same_fit(model, whole, tolerance=1e-5)
        assert (model.n_obs_, first.n_obs_) == (300, 150)
        assert (model.scale_, model.log_likelihood_) == pytest.approx(
            (whole.scale_, whole.log_likelihood_), rel=1e-6
        )
        assert "rho" in options or model.null_deviance_ == pytest.approx(whole.null_deviance_)
        model.save(tmp_path / "second")
        assert str(jaxgam.load(tmp_path / "second").summary()) == str(model.summary())


@pytest.mark.filterwarnings("ignore::jaxgam.GAMWarning")
@pytest.mark.parametrize("size", [2, 25])
@pytest.mark.parametrize("family", ["nb", "nbinom1"])
@pytest.mark.parametrize("function", [jaxgam.gam, jaxgam.bam])
def test_a_theta_at_its_limit_does_not_hold_a_later_fit_there(function, family, size):
    rng = np.random.default_rng(0)
    x = rng.random(900)
    mean = np.exp(1 + x)
    even, spread = rng.binomial(20, mean / 20)[:100], rng.negative_binomial(size, size / (size + mean))[100:]
    data = pd.DataFrame({"x": x, "y": np.append(even, spread)})
    first, whole = (function("y ~ s(x, k=5)", rows, family) for rows in (data[:100], data))
    assert abs(np.log(first.theta_[0])) > 12
    for model in (first.update(data[100:]), function("y ~ s(x, k=5)", data, family, start=first)):
        assert model.converged_
        assert model.theta_ == pytest.approx(whole.theta_, rel=0.01)


def test_other_updates_refit_or_are_refused(data, tmp_path):
    formula, knots = "count ~ s(x, bs='cr', k=6) + f", {"x": np.linspace(0, 1, 6)}
    first = jaxgam.bam(formula, data[:150], "poisson", knots=knots)
    assert_same_fit(
        first.update(data[150:]), jaxgam.bam(formula, data, "poisson", knots=knots), tolerance=1e-5
    )
    with pytest.raises(jaxgam.InputError, match="'new'"):
        first.update(data[150:].assign(f="new"))
    first.save(tmp_path / "model")
    with pytest.raises(jaxgam.InputError, match="keep_data=True"):
        jaxgam.load(tmp_path / "model").update(data[150:])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rho": 1}, "between -1 and 1"),
        ({"rho": 0.5, "family": "cox.ph"}, "one working residual"),
        ({"ar_start": "first"}, "without rho"),
        ({"chunk_size": "lots"}, "256MB"),
        ({"workers": 2}, "ray"),
        ({"discrete": True, "execution_path": "dense"}, "cannot go with"),
    ],
)
def test_bad_options(data, options, message):
    with pytest.raises(jaxgam.InputError, match=message):
        jaxgam.bam("count ~ s(x)", data, **options)


def test_progress_is_silent_unless_asked_for_or_watched(data, capsys):
    jaxgam.bam("count ~ s(x)", data, "poisson")
    assert capsys.readouterr() == ("", "")
    jaxgam.bam("count ~ s(x)", data, "poisson", progress=True)
    assert "Fitting" in capsys.readouterr().err


def test_an_interrupt_stops_the_pass_and_keeps_the_old_fit(data):
    calls = []

    def f(x):
        calls.append(1)
        if len(calls) > 1:
            raise KeyboardInterrupt
        return x

    model = jaxgam.bam("y ~ s(f(x))", data.drop(columns="f"), context={"f": f})
    with pytest.raises(KeyboardInterrupt):
        model.fit(data[:100].drop(columns="f"))
    assert model.n_obs_ == 300
