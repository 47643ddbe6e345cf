"""Quantile models: against R's qgam, and by the share of rows that they leave below."""

import io

import jax
import numpy as np
import pandas as pd
import pytest

import jaxgam
from catalogue import assert_same_fit
from gam_core import Observations
from gam_quantiles.elf import ExtendedLogF
from jaxgam.cli import main
from recorded import as_frame, recorded

R = recorded("constrained")
DATA = as_frame(R["data"])
SPREAD = ["skewed ~ s(x)", "~ s(x, k=5)"]


@pytest.mark.parametrize("case", R["quantiles"], ids=lambda case: str(case["formula"]))
def test_against_qgam(case):
    model = jaxgam.qgam(case["formula"], DATA, case["qu"])
    fit, errors = model.predict(DATA.iloc[R["rows"]], "link", True)
    assert (model.family_.co, model.theta_[0]) == (
        pytest.approx(case["co"], rel=0.1),
        pytest.approx(case["lsig"], abs=0.15),
    )
    np.testing.assert_allclose((fit - case["link"]) / errors, 0, atol=0.3)
    np.testing.assert_allclose(errors, case["link_se"], rtol=0.1)


def test_a_given_loss_is_fitted_exactly_as_by_qgam():
    case = R["quantiles"][1]
    model = jaxgam.gam(case["formula"], DATA, f"elf(qu={case['qu']}, theta={case['lsig']}, co={case['co']})")
    assert (model.score_, model.edf_total_) == pytest.approx((case["score"], case["edf"]), abs=0.02)
    np.testing.assert_allclose(
        model.predict(DATA.iloc[R["rows"]], "link", True), [case["link"], case["link_se"]], atol=1e-3
    )
    assert not model.notes_


@pytest.mark.parametrize("link", ["identity", "log", "sqrt", "inverse"])
def test_closed_forms_are_the_derivatives_of_the_loss(link):
    rng, family, none = np.random.default_rng(0), ExtendedLogF(-0.4, link, 0.3, 0.2), np.zeros(0)
    y, weights, extra, eta, leverage = rng.uniform(0.5, 2, (5, 30))
    obs = Observations(y, weights, np.zeros((1, 30)), extra)
    rows = family.derivatives(obs, eta[None], none)
    with jax.enable_x64():
        slope = jax.grad(lambda at: family.loss(obs, at[None], none).sum())
        bend = jax.grad(lambda at: slope(at).sum())
        wanted = slope(eta), bend(eta), jax.grad(lambda at: bend(at) @ leverage)(eta)
    third = family.curvature_gradient(obs, eta[None], none, leverage[None, None])[0]
    np.testing.assert_allclose(
        [rows.gradient[0], rows.hessian[0, 0], third[0]], wanted, rtol=1e-8, atol=1e-12
    )
    grid = np.linspace(-40, 40, 200_001)
    density = np.exp(family.log_likelihood(grid, np.ones((1, len(grid))), none))
    assert np.trapezoid(density, grid) == pytest.approx(1, abs=1e-6)


def simulated(n, seed):
    rng = np.random.default_rng(seed)
    x, f = rng.random(n), rng.choice(["a", "b"], n)
    return pd.DataFrame({"x": x, "f": f, "y": 3 + np.sin(5 * x) + (0.2 + x) * rng.gamma(3, 0.5, n)})


@pytest.mark.parametrize("link", ["identity", "log", "inverse"])
def test_each_quantile_leaves_its_share_of_new_rows_below(link):
    fits = jaxgam.qgam(["y ~ s(x)", "~ s(x)"], simulated(10_000, 0), [0.9, 0.1, 0.5], link=link)
    new = simulated(20_000, 1)
    table = fits.shares_below("x", new, bins=4)
    assert list(fits) == [0.1, 0.5, 0.9]
    assert list(table) == [".quantile", "x", ".n", ".share", ".lower", ".upper"]
    np.testing.assert_allclose(table[".share"], table[".quantile"], atol=0.045)
    assert fits[0.9].shares_below(data=new)[".share"].item() == (new["y"] < fits[0.9].predict(new)).mean()
    assert fits[0.1].shares_below("f")["f"].tolist() == ["a", "b"]


@pytest.mark.parametrize("qu", [0.1, 0.9])
@pytest.mark.parametrize("trouble", ["outlier", "skew", "pole"])
def test_the_share_is_right_where_the_usual_loss_would_miss_it(trouble, qu):
    rng = np.random.default_rng(1)
    x, noise = rng.random(1000), rng.normal(size=1000)
    y = {
        "outlier": np.append(99999, (x + noise)[1:]),
        "skew": np.exp(2 * x + 2 * noise),
        "pole": rng.gamma(4, np.exp(2 * x) / 4),
    }
    model = jaxgam.qgam(
        "y ~ s(x)", {"x": x, "y": y[trouble]}, qu, link="inverse" if trouble == "pole" else "identity"
    )
    assert model.converged_
    assert model.shares_below()[".share"].item() == pytest.approx(qu, abs=0.03)


def test_a_share_that_stays_wrong_is_reported():
    with pytest.warns(jaxgam.GAMWarning, match="of the rows lie below the fit.*lower err"):
        jaxgam.qgam("skewed ~ s(x)", DATA, 0.2, err=0.9)
    with pytest.warns(jaxgam.GAMWarning, match="missing intercept"):
        assert jaxgam.qgam("skewed ~ 0 + I(x - 0.5)", DATA, 0.9).converged_
    with pytest.warns(jaxgam.GAMWarning, match="many ties"):
        jaxgam.qgam("pmin(count, 3) ~ f", DATA, 0.7)


def test_the_check_finds_a_missing_term():
    table = jaxgam.qgam("y ~ 1", simulated(2000, 0)).shares_below("x")
    assert (~table[".share"].between(table[".lower"], table[".upper"])).sum() > 6


def test_several_share_a_design_and_are_each_the_single_fit(tmp_path):
    fits = jaxgam.qgam(SPREAD, DATA, [0.25, 0.75])
    assert fits[0.25]._fit.design.terms[1] is fits[0.75]._fit.design.terms[1]
    assert_same_fit(fits[0.75], jaxgam.qgam(SPREAD, DATA, 0.75), DATA, 1e-12)
    assert [len(model.notes_) for model in fits.values()] == [1, 1]
    fits.save(tmp_path / "fits", keep_data=True)
    loaded = jaxgam.load(tmp_path / "fits")
    pd.testing.assert_frame_equal(loaded.predict(), fits.predict())
    pd.testing.assert_frame_equal(loaded.shares_below("x"), fits.shares_below("x"))
    assert str(loaded[0.75].summary()) == str(fits[0.75].summary())
    assert_same_fit(loaded[0.75].refit(), fits[0.75], DATA)


def test_crossing_is_reported_and_can_be_rearranged(tmp_path, capsys):
    with pytest.warns(jaxgam.GAMWarning, match="Quantiles cross: 0.5 and 0.51 at"):
        fits = jaxgam.qgam("skewed ~ s(x)", DATA, [0.5, 0.51], lsig=[-4, 3])
    with pytest.warns(jaxgam.GAMWarning, match="rearrange=True"):
        raw = fits.predict(DATA)
    assert fits.crossings(DATA)["n"].item() == (raw[0.5] > raw[0.51]).sum() > 0
    np.testing.assert_array_equal(fits.predict(DATA, rearrange=True), np.sort(raw, axis=1))
    lines = fits.plot_fan()[1][0].lines
    assert (lines[0].get_ydata() <= lines[1].get_ydata()).all()
    fits.save(saved := str(tmp_path / "fits"))
    DATA.to_csv(data := str(tmp_path / "data.csv"), index=False)
    assert main(["predict", saved, data]) == 0
    assert "--rearrange" in capsys.readouterr().err
    assert main(["predict", saved, data, "--rearrange"]) == 0
    np.testing.assert_allclose(pd.read_csv(io.StringIO(capsys.readouterr().out)), np.sort(raw, axis=1))


def test_units_do_not_matter():
    plain, scaled = (jaxgam.qgam(SPREAD, DATA.assign(skewed=DATA["skewed"] * a), 0.8) for a in (1, 1e-5))
    np.testing.assert_allclose(
        np.divide(scaled.predict(se_fit=True), 1e-5), plain.predict(se_fit=True), atol=1e-4
    )


@pytest.mark.parametrize("path", ["chunked", "discrete", "sparse", "jax"])
def test_on_each_path_from_files(path, tmp_path):
    for j in range(2):
        DATA[150 * j : 150 * (j + 1)].to_parquet(tmp_path / f"{j}.parquet")
    formulas = ["skewed ~ s(x) + s(f, bs='re') + offset(z / 9)", "~ x"]
    found = jaxgam.qgam(formulas, tmp_path, 0.7, execution_path=path, weights="u")
    wanted = jaxgam.qgam(formulas, DATA, 0.7, weights="u")
    assert found.execution_path_ == path
    assert_same_fit(found, wanted, DATA, 1e-5)
    np.testing.assert_allclose(found.residuals(), wanted.residuals(), atol=1e-4)


def test_the_estimator_and_the_command_line(tmp_path, capsys):
    from jaxgam.sklearn import GAMRegressor

    wanted = jaxgam.qgam("skewed ~ s(x)", DATA, 0.8).predict()
    found = GAMRegressor("s(x)", family="elf(qu=0.8)").fit(DATA[["x"]], DATA["skewed"]).predict(DATA[["x"]])
    np.testing.assert_allclose(found, wanted, atol=1e-5)
    DATA.to_csv(data := tmp_path / "data.csv", index=False)
    saved, picture, out = (str(tmp_path / name) for name in ("fits", "fan.png", "out.csv"))
    assert (
        main(["fit", "skewed ~ s(x)", str(data), "--qu", "0.2,0.8", "--save", saved, "--plot", picture]) == 0
    )
    assert "elf(qu=0.2)" in capsys.readouterr().out
    assert main(["predict", saved, str(data), "--se", "--output", out]) == 0
    np.testing.assert_allclose(pd.read_csv(out).iloc[:, 2], wanted, atol=1e-5)
    assert main(["fit", "rise ~ s(x, shape='increasing')", str(data), "--model", "scam"]) == 0
    assert "GCV = " in capsys.readouterr().out


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxgam.qgam("skewed ~ x", DATA, 90), "qu must be one number between 0 and 1"),
        (lambda: jaxgam.qgam("skewed ~ x", DATA, [0.2, 0.2]), "different quantiles"),
        (lambda: jaxgam.qgam("skewed ~ x", DATA, []), "different quantiles"),
        (lambda: jaxgam.qgam("skewed ~ x", DATA, [0.2, 0.4], lsig=[1, 2, 3]), "one for each"),
        (lambda: jaxgam.qgam([*SPREAD, "~ 1"], DATA), "perhaps a second"),
        (lambda: jaxgam.qgam("skewed ~ x", DATA, method="GCV.Cp"), "elf family has no UBRE"),
        (lambda: jaxgam.qgam("I(2 * x) ~ x", DATA), "fits the response exactly"),
        (lambda: jaxgam.qgam("skewed ~ x", DATA).update(DATA), "Fit all rows again"),
        (lambda: jaxgam.qgam("skewed ~ x", DATA).interval(DATA, "prediction"), "fit its two quantiles"),
        (
            lambda: jaxgam.anova(*(jaxgam.qgam(f"skewed ~ {t}", DATA) for t in "1x")),
            "each fit has its own loss",
        ),
        (lambda: jaxgam.compare(jaxgam.qgam("skewed ~ x", DATA)), "each fit has its own loss"),
        (lambda: jaxgam.qgam("skewed ~ x", DATA).check(), "Use plot_shares_below"),
        (lambda: jaxgam.qgam("skewed ~ x", DATA, [0.2, 0.8]).predict(se_fit=True), r"fits\[0.2\].predict"),
        (lambda: jaxgam.bam("skewed ~ x", DATA, "elf", rho=0.3), "no rho"),
        (lambda: jaxgam.glm("skewed ~ x", DATA, "elf"), "which elf lacks"),
        (lambda: jaxgam.glmer("skewed ~ (1 | f)", DATA, "elf"), "elf is"),
        (lambda: jaxgam.gam("skewed ~ x", DATA).shares_below(), "predicts no quantile"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(jaxgam.InputError, match=message):
        call()
