"""The plots of a model's terms."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxgam


@pytest.fixture
def model(data):
    return jaxgam.gam("y ~ f + s(x, by=f) + s(z)", data)


def test_a_plot_draws_its_table_into_the_users_axes(model):
    figure, ax = plt.subplots()
    assert model.plot("s(z)", axes=ax, residuals=True)[0] is figure
    np.testing.assert_allclose(ax.lines[0].get_ydata(), model.smooth_estimates("s(z)")[".estimate"])
    assert len(ax.collections[1].get_offsets()) == 300
    with pytest.raises(jaxgam.InputError, match="needs 4 matplotlib axes"):
        model.plot(axes=ax)
    plt.close(figure)


def test_the_response_scale_is_the_mean_prediction(data):
    model = jaxgam.gam("count ~ s(x) + z", data, "poisson")
    figure, (smooth, line) = model.plot(parametric=True, scale="response")
    for ax, name in ((smooth, "x"), (line, "z")):
        value, height = ax.lines[0].get_xydata()[10]
        assert height == pytest.approx(np.exp(model.predict(data.assign(**{name: value}), "link").mean()))
    plt.close(figure)


def test_names_and_levels_stay_text(data):
    data = data.assign(
        **{"$a^$": data["x"], "f": data["f"].cat.rename_categories(["_a", "$\\b$", "<script>"])}
    )
    model = jaxgam.gam("y ~ f + s(`$a^$`, by=f) + s(z, f, bs='sz', k=4)", data)
    assert "<script>" not in model.summary()._repr_html_()
    assert "script" not in jaxgam.gam("y ~ f + s(z, by=f)", data).to_stan()[0]
    figure, axes = model.plot(parametric=True)
    figure.savefig(io.BytesIO())
    assert axes[3].get_legend().get_texts()[0].get_text() == "_a"
    plt.close(figure)
