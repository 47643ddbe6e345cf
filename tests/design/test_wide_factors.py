"""A fixed factor of many levels stays sparse, and changes no result."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxgam

pytestmark = pytest.mark.filterwarnings("ignore::jaxgam.GAMWarning")


def simulate(n, levels):
    rng = np.random.default_rng(0)
    g, h, x = rng.integers(0, levels, n), rng.integers(0, 15, n), rng.random(n)
    eta = 1 + x + np.sin(g) / 2 + h / 30
    rows = {"x": x, "g": g, "h": h, "big": g // 10, "of_g": np.cos(g), "count": rng.poisson(np.exp(eta))}
    data = pd.DataFrame(rows | {"y": rng.normal(eta), "w": 1.0 * (g != 7)})
    return data.astype(dict.fromkeys(["g", "h", "big"], "category"))


@pytest.mark.parametrize(
    ("function", "formula", "options"),
    [
        ("lm", "y ~ x + g + h", {}),
        ("lm", "y ~ 0 + g + poly(x, 2)", {"weights": "w"}),
        ("lm", "y ~ of_g + g + x + I(2 * x)", {}),
        ("lm", "y ~ g + of_g + big + x", {}),
        ("lm", "y ~ big + g * x", {}),
        ("glm", "count ~ x + g + h", {"family": "poisson"}),
        ("gam", "count ~ g + s(x) + s(h, bs='re')", {"family": "nb"}),
        ("gam", "y ~ g + s(x) + s(of_g, k=4)", {"method": "ML"}),
        ("lmer", "y ~ g + x + (x | h)", {}),
    ],
)
@pytest.mark.parametrize("path", ["sparse", "dense"])
def test_it_has_the_fit_of_dense_columns(function, formula, options, path, monkeypatch, tmp_path):
    data = simulate(1500, 60)
    wanted = getattr(jaxgam, function)(formula, data, **options)
    monkeypatch.setattr("jaxgam.design.parametric_setup.WIDE", 20)
    model = getattr(jaxgam, function)(formula, data, execution_path=path, **options)
    assert model._fit.parametric[0][0].is_wide
    model.save(tmp_path / "model")
    for found in (model, jaxgam.load(tmp_path / "model")):
        for answer in (
            lambda m: m.coefficient_table(),
            lambda m: m.summary().parametric,
            lambda m: m.predict(data[:20], se_fit=True),
            lambda m: m.marginal_means("g")[["estimate", "std_error"]],
            lambda m: jaxgam.anova(m)["statistic"],
            lambda m: (m.aic_, m.score_),
        ):
            assert_allclose(answer(found), answer(wanted), rtol=1e-4, atol=1e-6)


def test_lm_takes_more_levels_than_a_square_of_them_could_hold(tmp_path):
    data = simulate(200_000, 40_000)
    model = jaxgam.lm("y ~ x + g", data)
    x, y = (data[name] - data.groupby("g", observed=True)[name].transform("mean") for name in "xy")
    table = model.coefficient_table()
    assert table["estimate"]["x"] == pytest.approx(x @ y / (x @ x))
    assert table["std_error"]["x"] == pytest.approx(np.sqrt(model.scale_ / (x @ x)))
    assert_allclose(model.summary().parametric["std_error"], table["std_error"])
    model.save(tmp_path / "model")
    assert_allclose(*(m.predict(data[:5], se_fit=True) for m in (model, jaxgam.load(tmp_path / "model"))))
