"""NCV: its criterion against refits, its minimum, its neighbourhoods and its covariance."""

import numpy as np
import pandas as pd
import pytest

import jaxgam

pytestmark = pytest.mark.filterwarnings("ignore::jaxgam.GAMWarning")


def members(nei, key):
    return [part - 1 for part in np.split(nei[key], nei[f"m{key}"][:-1])]


@pytest.mark.parametrize("where", [{"near": "t", "within": 2, "groups": "g"}, {"groups": "g"}], ids=str)
def test_the_gaussian_score_is_that_of_refits_without_each_neighbourhood(data, where):
    nei = jaxgam.neighbourhoods(data, **where)
    model = jaxgam.gam("serial ~ s(x) + z", data, method="NCV", nei=nei, sp=[0.1])
    X, y = model.predict_matrix(), data["serial"].to_numpy()
    plain = jaxgam.gam("serial ~ s(x) + z", data, sp=[0.1])
    H, total = plain.scale_ * np.linalg.inv(plain.Vp_), 0
    for out, own in zip(members(nei, "a"), members(nei, "d")):
        b = np.linalg.solve(H - X[out].T @ X[out], X.T @ y - X[out].T @ y[out])
        total += np.square(y[own] - X[own] @ b).sum()
    assert model.score_ == pytest.approx(total, rel=1e-7)


@pytest.mark.parametrize(
    ("formula", "family", "method"),
    [
        ("serial ~ s(x) + s(z)", "gaussian", "NCV"),
        ("count ~ s(x) + s(z)", "poisson", "NCV"),
        ("size ~ s(x) + s(z)", "Gamma(log)", "QNCV"),
        (["varied ~ s(x)", "~ s(v)"], "gaulss", "NCV"),
    ],
)
def test_the_fit_is_a_minimum_of_its_score(data, formula, family, method):
    options = {"method": method, "nei": jaxgam.neighbourhoods(data, "t", 1, "g"), "gamma": 1.2}
    model = jaxgam.gam(formula, data, family, **options)
    assert model.converged_
    for step in 0.1 * np.vstack([np.eye(2), -np.eye(2)]):
        other = jaxgam.gam(formula, data, family, sp=model.smoothing_params_ * np.exp(step), **options)
        assert other.score_ > model.score_ - 1e-6


def test_neighbourhoods_keep_autocorrelation_out_of_the_curve_and_in_its_band():
    rng, t, covered, edf = np.random.default_rng(0), np.arange(400), [], []
    truth = np.sin(t / 60)
    for _ in range(15):
        series = pd.DataFrame(
            {"t": t, "y": truth + np.convolve(rng.normal(size=404), np.ones(5) / 5, "valid")}
        )
        nei = jaxgam.neighbourhoods(series, "t", 4)
        models = [jaxgam.gam("y ~ s(t, k=30)", series, **o) for o in ({"method": "NCV", "nei": nei}, {})]
        bands = [model.interval() for model in models]
        covered.append([((band["lower"] < truth) & (truth < band["upper"])).mean() for band in bands])
        edf.append([model.edf_total_ for model in models])
    assert np.mean(covered, axis=0)[0] > 0.88 > 0.8 > np.mean(covered, axis=0)[1]
    assert np.median(edf, axis=0)[0] < 10 < np.median(edf, axis=0)[1]


def test_neighbourhoods_by_date_and_by_place():
    rows = pd.DataFrame(
        {
            "day": pd.to_datetime(["2020-01-01", "2020-01-03", None, "2020-01-06"]),
            "a": [0, 3, 3, 9],
            "b": [0, 4, 5, 0],
        }
    )
    by_day = jaxgam.neighbourhoods(rows, "day", pd.Timedelta("2D"))
    assert [list(part) for part in members(by_day, "a")] == [[0, 1], [0, 1], [2], [3]]
    by_place = jaxgam.neighbourhoods(rows, ["a", "b"], 5)
    assert [list(part) for part in members(by_place, "a")] == [[0, 1], [0, 1, 2], [1, 2], [3]]


def test_nei_counts_the_rows_of_the_table_even_if_some_are_incomplete(data):
    gaps = data.assign(x=data["x"].where(data.index % 7 > 0))
    first, second = (
        jaxgam.gam("serial ~ s(x)", d, method="NCV", nei=jaxgam.neighbourhoods(d, "t", 2, "g"))
        for d in (gaps, gaps.dropna(subset="x"))
    )
    np.testing.assert_allclose(first.Vp_, second.Vp_, rtol=1e-4, atol=1e-9)
