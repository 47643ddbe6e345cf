"""Each picture shows its table."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxgam


@pytest.fixture
def model(data):
    days = pd.Timestamp("2021-03-01") + pd.to_timedelta((data["v"] * 300).round(), "D")
    yield jaxgam.gam("mixed ~ f + s(x, by=f) + te(day, z, k=3) + s(g, bs='re')", data.assign(day=days))
    plt.close("all")


def test_curves_by_group_lie_over_their_own_rows(model, data):
    table, (ax,) = model.predictions("x", "f", n=7), model.plot_predictions("x", "f", n=7)[1]
    np.testing.assert_allclose(np.concatenate([line.get_ydata() for line in ax.lines]), table["estimate"])
    np.testing.assert_allclose(table["estimate"], model.predict(model.grid("f", "x", n=7)))
    np.testing.assert_allclose(ax.collections[0].get_offsets(), data.loc[data["f"] == "a", ["x", "mixed"]])
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["a", "b", "c"]


def test_a_surface_has_dates_and_a_labelled_bar(model):
    for (figure, (ax,)), name in [
        (model.plot_predictions(["day", "z"]), "mixed"),
        (model.plot("te(day,z)"), "Partial effect"),
    ]:
        figure.canvas.draw()
        assert "Jul" in [text.get_text() for text in ax.get_xticklabels()]
        assert figure.axes[-1].get_ylabel() == name


def test_marks_are_where_the_band_excludes_zero(model):
    table, (ax,) = model.derivatives("s(x):fa"), model.plot_derivatives("s(x):fa")[1]
    rising, falling = (~np.isnan(line.get_ydata()) for line in ax.lines[-2:])
    assert rising.any()
    assert (rising == (table[".lower"] > 0)).all()
    assert (falling == (table[".upper"] < 0)).all()
    assert len(model.plot_differences()[1]) == 3


def test_a_caterpillar_names_its_levels_in_order_of_size(model):
    table, (ax,) = model.random_effects().sort_values("estimate"), model.plot_random_effects()[1]
    assert [text.get_text() for text in ax.get_yticklabels()] == table["level"].tolist()
    np.testing.assert_allclose(ax.lines[-1].get_xdata(), table["estimate"])


def test_curves_can_share_their_y_scale(model):
    assert len({ax.get_ylim() for ax in model.plot(share_y=True)[1][:3]}) == 1
    assert len({ax.get_ylim() for ax in model.plot()[1][:3]}) == 3
