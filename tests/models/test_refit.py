"""`refit`, and the refits that `compare` makes."""

import numpy as np
import pytest

import jaxgam
from recorded import table

pytestmark = pytest.mark.filterwarnings("ignore::jaxgam.GAMWarning")


D = table()


def slopes():
    return jaxgam.lmer("mixed ~ x + (u | g)", D)


@pytest.mark.parametrize(
    ("function", "old", "change", "new"),
    [
        ("lm", "y ~ f * x + z", "log(. + 9) ~ . - f:x - 1", "log(y + 9) ~ 0 + f + x + z"),
        ("gam", "y ~ s(x, k=5) + z + offset(v)", "~ . - z + s(z)", "y ~ s(x, k=5) + s(z) + offset(v)"),
        ("lmer", "mixed ~ x + (u | g)", ". ~ . - (u | g) + (1 | g)", "mixed ~ x + (1 | g)"),
        ("gamm", "y ~ s(x)", "mixed ~ .", "mixed ~ s(x)"),
        ("bam", "y ~ s(x)", ". ~ . + f", "y ~ s(x) + f"),
    ],
)
def test_a_refit_is_the_changed_call(function, old, change, new):
    fit, w = getattr(jaxgam, function), D["w"].to_numpy()
    found = fit(old, D, weights=w).refit(
        change, subset="t > 3 & f != 'a'", contrasts={"f": "contr.sum"} if "f " in new + " " else None
    )
    chosen = (D["t"] > 3) & (D["f"] != "a")
    np.testing.assert_allclose(found.predict(), fit(new, D[chosen], weights=w[chosen]).predict(), rtol=1e-6)


def test_compare_refits_restricted_likelihoods_only_where_they_differ():
    small, large = jaxgam.lmer("mixed ~ x + (1 | g)", D), jaxgam.lmer("mixed ~ x + z + (1 | g)", D)
    assert jaxgam.compare(small, slopes())["aic"].tolist() == [small.aic_, slopes().aic_]
    found = jaxgam.compare(small=small, large=large)
    assert found.loc["large", "aic"] == pytest.approx(large.refit(method="ML").aic_)
    assert found["aic_weight"].sum() == pytest.approx(1)
