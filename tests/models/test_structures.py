"""Covariance structures. Their fits beside glmmTMB's are in test_parts.py."""

from dataclasses import dataclass
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxgam
from gam_core import Covariance, hookimpl, registry
from gam_core.testing import ContractError, check
from recorded import recorded

ROWS = (
    pd.DataFrame(recorded("parts")["data"]).query("g <= 8").assign(season=lambda d: d["season"].astype(str))
)


@pytest.mark.parametrize("name", [entry.name for entry in registry.entries("covariance")])
def test_contract(name):
    check(registry.get("covariance", name))


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("us(x | g)", "(x | g)"),
        ("diag(x | g)", "(x || g)"),
        ("diag(0 + season | g, hom = TRUE)", "(1 | g:season)"),
        ("cs(0 + season | g, hom = TRUE)", "(1 | g) + (1 | g:season)"),
        ("cs(x | g)", "(x | g)"),
        ("ar1(0 + season | g, hom = FALSE)", "hetar1(0 + season | g)"),
        ("ou(0 + numFactor(3 * t) | g)", "ar1(0 + factor(t) | g)"),
    ],
)
@pytest.mark.filterwarnings("ignore:The fit is singular")
def test_two_spellings_of_one_model(one, other):
    first, second = (jaxgam.lmer(f"serial ~ x + {term}", ROWS) for term in (one, other))
    assert first.aic_ == pytest.approx(second.aic_, abs=1e-4)


@pytest.mark.parametrize(
    ("function", "formula", "options"),
    [
        ("lmer", "serial ~ s(x) + {} + (0 + z | season)", {"execution_path": "sparse", "method": "ML"}),
        ("glmer", "serial_count ~ x + {}", {"family": "poisson", "use_hessian": True}),
        ("gam", "count ~ s(x) + {}", {"family": "nbinom2", "ziformula": "~ z"}),
        ("gamm", "serial ~ s(x) + {}", {}),
    ],
)
@pytest.mark.filterwarnings("ignore:The fit is singular")
def test_a_long_series_has_the_fit_of_its_dense_factor(function, formula, options):
    def fit():
        return getattr(jaxgam, function)(formula.format("ar1(0 + factor(t) | g)"), ROWS, **options)

    long = fit()
    with patch("jaxgam.design.random_setup.LONG_SERIES", 60):
        dense = fit()
    assert long._fit.grouped_terms[0].tied == 1 < dense._fit.grouped_terms[0].tied
    new = ROWS[:6].assign(g=99)
    for ask in (
        lambda m: [np.exp(m.score_ - dense.score_)],
        lambda m: m.coefficient_table()[["estimate", "std_error", "df"]],
        lambda m: m.variance_components().query("group == 'g'")[["std_dev", "lower", "correlation"]],
        lambda m: m.random_effects()[["estimate", "std_error"]],
        lambda m: m.predict(new, se_fit=True, allow_new_levels=True),
    ):
        assert_allclose(ask(long), ask(dense), rtol=2e-3, atol=1e-5)


def test_a_new_group_is_drawn_as_a_series():
    model = jaxgam.lmer("serial ~ x + ar1(0 + factor(t) | g)", ROWS)
    series, errors = (row for _, row in model.variance_components().iterrows())
    draws = model.simulate(pd.DataFrame({"x": 0.5, "t": [5, 2, 3], "g": 99}), 20_000, allow_new_levels=True)
    lags = np.abs(np.subtract.outer(*[[5, 2, 3]] * 2))
    assert_allclose(
        np.cov(draws),
        series["variance"] * series["correlation"] ** lags + errors["variance"] * np.eye(3),
        atol=0.03,
    )


def test_one_series_of_many_times_needs_no_dense_matrix():
    rng, n = np.random.default_rng(0), 30_000
    signal = np.convolve(rng.normal(size=n + 99), 0.9 ** np.arange(100), "valid")
    model = jaxgam.lmer(
        "y ~ ar1(0 + factor(t) | g)", {"y": signal + rng.normal(size=n), "t": np.arange(n), "g": [1] * n}
    )
    assert model.variance_components()["correlation"][0] == pytest.approx(0.9, abs=0.01)
    assert len(model.random_effects()) == n


@pytest.mark.parametrize(
    ("term", "said"),
    [("ar1(0 + factor(when) | g)", "evenly spaced"), ("ar1(season | g)", "intercept")],
)
@pytest.mark.filterwarnings("ignore:The fit is singular")
def test_a_series_that_is_not_what_it_seems_gets_a_warning(term, said):
    with pytest.warns(jaxgam.GAMWarning, match=said):
        jaxgam.lmer(f"serial ~ {term}", ROWS)


@pytest.mark.parametrize(
    ("term", "cause"),
    [
        ("ar1(0 + t | g)", "as a factor"),
        ("ou(x | g)", "rising numbers"),
        ("cs(x | g, homo=TRUE)", "Did you mean 'hom'"),
        ("cs(x | g, hom=3)", "TRUE or FALSE"),
        ("us(x | g, hom=TRUE)", "no argument"),
        ("diag(x || g)", "single bar"),
        ("exp(0 + season | g)", "no covariance structure called 'exp'"),
        ("cs(0 + factor(t):season | g)", "1 to 64"),
        ("diag(0 + factor(t) | g:z)", "cannot be told"),
    ],
)
def test_what_makes_no_sense_is_refused(term, cause):
    with pytest.raises(jaxgam.InputError, match=cause):
        jaxgam.lmer(f"serial ~ {term}", ROWS)


@dataclass(frozen=True)
class Walk(Covariance):
    size: int
    stride: float = 1.0
    roles = ("scale",)

    def factor(self, values):
        return values[0] * self.stride * np.tri(self.size)


class Squared(Walk):
    def factor(self, values):
        return values[0] ** 2 * np.tri(self.size)


def test_a_structure_from_outside(register, tmp_path):
    class Plugin:
        @hookimpl
        def jaxgam_covariances(self):
            return {"walk": Walk}

    register(Plugin())
    check(Walk, stride=2.0)
    with pytest.raises(ContractError, match="doubling"):
        check(Squared)
    model = jaxgam.lmer("serial ~ x + walk(0 + season | g, stride=2)", ROWS)
    steps = " + ".join(f"I(1 * (t > {3 * k}))" for k in range(5))
    same = jaxgam.lmer(f"serial ~ x + diag(0 + {steps} | g, hom=TRUE)", ROWS)
    model.save(tmp_path / "model")
    assert_allclose(
        jaxgam.load(tmp_path / "model").predict(ROWS, se_fit=True), same.predict(ROWS, se_fit=True), 1e-5
    )


@dataclass(frozen=True)
class OneFactor(Covariance):
    size: int

    @property
    def roles(self):
        return ("scale",) + ("loading",) * self.size

    def factor(self, values):
        return np.linalg.cholesky(values[0] ** 2 * np.eye(self.size) + np.outer(values[1:], values[1:]))


class OneFactorPlugin:
    @hookimpl
    def jaxgam_covariances(self):
        return {"factor1": OneFactor}


def with_one_factor():
    rng, g, time = np.random.default_rng(0), np.repeat(np.arange(60), 12), np.resize(np.arange(4), 720)
    effects = rng.normal(size=(60, 1)) * [2, 1, -1, 2] + rng.normal(size=(60, 4)) / 2
    return {"g": g, "time": time, "y": effects[g, time] + rng.normal(size=720) / 2}


def test_loadings_that_are_squared_leave_their_start_at_zero(register):
    register(OneFactorPlugin())
    own, free = (
        jaxgam.lmer(f"y ~ {name}(0 + factor(time) | g)", with_one_factor()) for name in ("factor1", "us")
    )
    assert 0 < own.score_ - free.score_ < 6  # it is the true model, with five parameters fewer


def test_a_saved_model_names_the_package_of_its_missing_structure(tmp_path):
    registry.register(plugin := OneFactorPlugin(), "gam-factors")
    try:
        jaxgam.lmer("y ~ factor1(0 + factor(time) | g)", with_one_factor()).save(tmp_path / "model")
    finally:
        registry.unregister(plugin)
    with pytest.raises(jaxgam.InputError, match="'factor1'. Install its package, gam-factors"):
        jaxgam.load(tmp_path / "model")


def test_a_time_that_has_no_rows_is_not_skipped_in_silence(data):
    data["day"] = pd.Categorical.from_codes(np.resize([0, 1, 3, 4], len(data)), list("abcde"))
    with pytest.warns(jaxgam.GAMWarning, match="no rows at 'c'"):
        jaxgam.lmer("mixed ~ x + ar1(0 + day | g)", data)
