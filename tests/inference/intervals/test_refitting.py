"""Profile and bootstrap intervals."""

import numpy as np
import pandas as pd
import pytest

import jaxgam
from recorded import table

pytestmark = pytest.mark.filterwarnings("ignore::jaxgam.GAMWarning")


D = table()


def counts():
    return jaxgam.glmer("mixed_count ~ x + (1 | g)", D, "poisson")


def test_a_separated_coefficient_has_a_profile_with_one_end():
    with pytest.warns(jaxgam.GAMWarning, match="no end"):
        found = jaxgam.glm("I(yes | f == 'c') ~ f", D, "binomial").coefficient_table("profile").loc["fc"]
    assert 0 < found["lower"] < 10
    assert found["upper"] == np.inf


@pytest.mark.parametrize(
    "fit",
    [counts, lambda: jaxgam.lm("y ~ x + f", D), lambda: jaxgam.gam("mixed ~ z + s(x) + s(g, bs='re')", D)],
)
def test_the_bootstrap_is_seeded_and_near_the_wald_interval(fit, capsys):
    model = fit()
    wald, found = (
        model.coefficient_table(level=0.8),
        model.coefficient_table("bootstrap", level=0.8, n_boot=120),
    )
    assert (found[["lower", "upper"]] - wald[["lower", "upper"]]).abs().div(wald["std_error"], axis=0).max(
        axis=None
    ) < 0.6
    first, second = (
        model.variance_components(interval="bootstrap", n_boot=20, progress=True) for _ in range(2)
    )
    pd.testing.assert_frame_equal(first, second)
    assert "Bootstrap" in capsys.readouterr().err
