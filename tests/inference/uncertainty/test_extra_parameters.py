"""Intervals allow for extra parameters on which the prediction depends."""

import numpy as np
import pytest

import jaxgam


@pytest.mark.parametrize("unconditional", [False, True])
@pytest.mark.parametrize("terms", ["1", "s(x, k=4)"])
def test_the_share_of_a_class_has_its_binomial_error(terms, unconditional, tmp_path):
    rng, n, at = np.random.default_rng(0), 2000, {"x": [0.5]}
    data = {"y": rng.choice([1, 2, 3, 4], n, p=[0.27, 0.35, 0.26, 0.12]), "x": rng.random(n)}
    jaxgam.gam(f"y ~ {terms}", data, "ocat(R=4)").save(tmp_path / "model")
    model, shares = jaxgam.load(tmp_path / "model"), np.bincount(data["y"])[1:] / n
    band = model.interval(at, unconditional=unconditional)
    found = [
        model.marginal_means(scale="response", unconditional=unconditional)["std_error"],
        (band["upper"] - band["lower"]) / 3.92,
        model.sample(at, 4000, unconditional=unconditional)[0].std(axis=1),
    ]
    classes = slice(None) if terms == "1" else slice(1, 2)  # a smooth adds its own error, but for this class
    wanted = np.sqrt(shares * (1 - shares) / n)[classes]
    np.testing.assert_allclose(np.array(found)[:, classes], [wanted] * 3, rtol=0.07)


def test_slopes_and_contrasts_agree_with_draws():
    data = jaxgam.example_data(1500)
    model = jaxgam.gam("y ~ z + site", data.assign(y=1 + np.digitize(data["y"], [0, 1])), "ocat(R=3)")
    new, options = {"z": [0.5, 0.501, 0.5], "site": ["a", "a", "b"]}, {"scale": "response"}
    here, further, other = model.sample(new, 8000)
    slopes = model.slopes("z", at={"z": 0.5, "site": "a"}, **options)
    gaps = model.contrasts("site", at={"z": 0.5, "site": ["a", "b"]}, **options)
    np.testing.assert_allclose(slopes["std_error"], (further - here).std(axis=1) * 1000, rtol=0.08)
    np.testing.assert_allclose(gaps["std_error"], (here - other).std(axis=1), rtol=0.08)
