"""The tables of smooths, their derivatives and their differences."""

import numpy as np
import pytest

import jaxgam


@pytest.fixture
def model(data):
    return jaxgam.gam("y ~ f + s(x, by=f) + s(z)", data)


def test_derivatives_and_differences_are_those_of_predictions(model):
    grid = model.grid(z=[0.5 - 1e-4, 0.5 + 1e-4])
    slope = model.derivatives("s(z)", {"z": [0.5]})[".estimate"].item()
    assert slope == pytest.approx(np.diff(model.predict(grid)).item() / 2e-4, rel=1e-5)
    found = model.differences("s(x)", {"x": [0.3]}, group_means=True).iloc[0]
    X = model.predict_matrix(model.grid(x=0.3, f=["a", "b"]))
    contrast = X[0] - X[1]
    assert (found[".estimate"], found[".se"]) == pytest.approx(
        (contrast @ model.coefficients_, np.sqrt(contrast @ model.Vp_ @ contrast))
    )


def test_a_simultaneous_band_covers_whole_draws(model):
    band = model.smooth_estimates("s(z)", simultaneous=True)
    own = [name.startswith("s(z)") for name in model.coefficient_names_]
    curves = (
        model.predict_matrix(model.grid(z=band["z"]))[:, own]
        @ model.sample(n=4000, pred_type="coefficients", seed=3)[own]
    )
    inside = (band[[".lower"]].to_numpy() <= curves) & (curves <= band[[".upper"]].to_numpy())
    assert inside.all(axis=0).mean() == pytest.approx(0.95, abs=0.015)


def test_results_have_the_plain_names_and_the_released_ones(data):
    model = jaxgam.gam("y ~ s(lower)", data.assign(lower=data["x"]))
    table = model.derivatives(n=3)
    plain, released = table[["estimate", "std_error", "lower_", "upper"]], table.loc[:, ".estimate":".upper"]
    np.testing.assert_array_equal(plain, released)
    assert table["lower"].iloc[-1] == data["x"].max()
