"""Means, contrasts, slopes, tables and residuals: against R, and against their definitions."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import jaxgam
from recorded import recorded, table

pytestmark = pytest.mark.filterwarnings("ignore::jaxgam.GAMWarning")


D = table()


SOME = D[(D["v"] > 0.3) & (D["g"].cat.codes < 12)]


GAPS = D[~((D["f"] == "b") & (D["o"].cat.codes == 1))]


def linear():
    return jaxgam.lm("y ~ f * o + h + poly(x, 2) + log(w) * f + event", D, weights="w")


def rates():
    return jaxgam.glm("count ~ f * x + h + offset(log(w))", D, "poisson")


def unbalanced():
    return jaxgam.lmer("mixed ~ f + x + u + (u | g) + (1 | h)", SOME)


def slopes():
    return jaxgam.lmer("mixed ~ x + (u | g)", D)


def counts():
    return jaxgam.glmer("mixed_count ~ x + (1 | g)", D, "poisson")


def first_rows(residuals):
    return {"values": residuals[:30].ravel()}


CALLS = {
    "two factors": lambda: linear().marginal_means(["f", "o"]),
    "at": lambda: linear().marginal_means("x", "f", {"x": [0.2, 0.7], "h": ["a", "c"]}),
    **{
        adjust: lambda adjust=adjust: linear().contrasts("f", "o", adjust=adjust)
        for adjust in ("tukey", "holm", "bonferroni", "sidak", "scheffe", "fdr")
    },
    "many pairs": lambda: linear().contrasts("h"),
    "rough dunnett": lambda: linear().contrasts("h", method="reference"),
    "consecutive": lambda: linear().contrasts("o", method="consecutive", adjust="none"),
    "rough slopes": lambda: linear().slopes("w", "f"),
    "empty cell": lambda: jaxgam.lm("y ~ f * o + x", GAPS).marginal_means("f"),
    "empty cell pairs": lambda: jaxgam.lm("y ~ f * o + x", GAPS).contrasts("f", "o", adjust="none"),
    "rates": lambda: rates().marginal_means("f", at={"w": 2}, scale="response"),
    "rate ratios": lambda: rates().contrasts("f", exponentiate=True),
    "rate differences": lambda: rates().contrasts("f", at={"w": 2}, scale="response"),
    "robust means": lambda: rates().marginal_means("f", at={"w": 2}, cluster="g"),
    "gam": lambda: jaxgam.gam("y ~ f + s(x, by=f) + z", D).contrasts("f", "x", {"x": [0.1, 0.5]}),
    "satterthwaite": lambda: unbalanced().contrasts("f"),
    "kenward-roger": lambda: unbalanced().marginal_means("f", df="kenward-roger"),
    "F tests": lambda: jaxgam.anova(unbalanced(), df="kenward-roger"),
    "profile lmer": lambda: slopes().coefficient_table("profile"),
    "profile variances": lambda: slopes().variance_components(interval="profile"),
    "profile at zero": lambda: jaxgam.lmer("y ~ x + (1 | h)", D).variance_components(interval="profile"),
    "profile glmer": lambda: counts().coefficient_table("profile"),
    "profile glmer variances": lambda: counts().variance_components(interval="profile"),
    "profile Gamma": lambda: jaxgam.glm("size ~ x + f", D, "Gamma(log)").coefficient_table("profile"),
    "profile lm": lambda: jaxgam.lm("y ~ x + f", SOME).coefficient_table("profile"),
    **{
        kind: lambda kind=kind: jaxgam.glm("size ~ x + f", D, "Gamma(log)", weights="w").coefficient_table(
            vcov=kind
        )
        for kind in ("HC0", "HC1", "HC2", "HC3")
    },
    "clustered lm": lambda: jaxgam.lm("mixed ~ x + f", D).coefficient_table(cluster=D["g"]),
    **{
        kind: lambda kind=kind: first_rows(
            jaxgam.gam("Surv(time, event, yes) ~ x + f", D, "cox.ph", weights="w").residuals(kind)
        )
        for kind in ("martingale", "score", "schoenfeld")
    },
    "clustered cox": lambda: jaxgam.gam("Surv(time, event) ~ x + f", D, "cox.ph").coefficient_table(
        cluster="g"
    ),
    "normalized": lambda: first_rows(
        jaxgam.gamm(
            "serial ~ s(x)",
            D,
            random="list(g=~1)",
            correlation="corARMA(form=~1|g, p=2)",
            weights="varExp(form=~v)",
        ).residuals("normalized")
    ),
    "autocorrelation": lambda: jaxgam.lm("serial ~ x", D).autocorrelation(lags=5),
}


def test_every_recorded_answer_has_its_call():
    assert CALLS.keys() == recorded("effects").keys()


@pytest.mark.parametrize("name", CALLS)
def test_the_answer_is_that_of_r(name):
    """A `rough` one is found in R by simulation or by a forward difference."""
    found = CALLS[name]()
    for column, wanted in recorded("effects")[name].items():
        tolerances = (0.01, 0.005) if name.startswith("rough") else (0.002, 2e-4)
        np.testing.assert_allclose(
            np.minimum(found[column], 1e12), np.array(wanted, float), *tolerances, err_msg=column
        )


def test_averages_over_the_data_follow_their_definition_in_memory_and_from_files(tmp_path):
    for k in range(2):
        D[150 * k : 150 * (k + 1)].to_parquet(tmp_path / f"{k}.parquet")
    for data in (D, tmp_path):
        model = jaxgam.bam("count ~ f * o + s(log(w), k=5) + offset(v)", data, "poisson")
        found = model.marginal_means("f", "o", scale="response", over="data")
        for row in found.itertuples():
            own = D[D["o"] == row.o].assign(f=row.f)
            means = model.predict(own)
            gradient = means @ model.predict_matrix(own) / len(own)
            assert (row.estimate, row.std_error**2) == pytest.approx(
                (means.mean(), gradient @ model.Vp_ @ gradient)
            )
        steps = [model.predict(D.assign(w=D["w"] + h)).mean() for h in (1e-4, -1e-4)]
        assert model.slopes("w", scale="response", over="data")["estimate"][0] == pytest.approx(
            np.subtract(*steps) / 2e-4, 1e-4
        )
        at_means = pd.DataFrame(
            {"f": "a", "o": D["o"].cat.categories, "w": D["w"].mean(), "v": D["v"].mean()}
        )
        assert model.marginal_means("f")["estimate"][0] == pytest.approx(
            model.predict(at_means, "link").mean()
        )


def test_integrating_gives_the_mean_over_groups():
    model = jaxgam.glmer("I(mixed_hits > 6) ~ x + (u | g)", D, "binomial")
    (a, b), r = model.variance_components()["std_dev"], model.variance_components()["correlation"][1]
    new = D[:3]
    for eta, u, found in zip(
        model.predict(new, "link", varying="exclude"), new["u"], model.predict(new, varying="integrate")
    ):
        law = stats.norm(eta, np.sqrt(a * a + 2 * r * a * b * u + b * b * u * u))
        assert found == pytest.approx(
            integrate.quad(lambda t, law=law: special.expit(t) * law.pdf(t), -30, 30)[0]
        )
    overall = model.marginal_means(scale="response", over="data", varying="integrate")
    assert overall["estimate"][0] == pytest.approx(model.predict(varying="integrate").mean())


def test_a_named_group_brings_its_own_effect():
    model = jaxgam.gam("mixed ~ x + s(g, bs='re')", D)
    wanted = model.predict(pd.DataFrame({"g": D["g"].cat.categories, "x": D["x"].mean()}))
    np.testing.assert_allclose(model.marginal_means("g")["estimate"], wanted)


def test_a_slope_in_a_date_is_per_day_and_an_array_offset_is_at_its_mean():
    days = (D["x"] * 300).round()
    dated = jaxgam.lm(
        "y ~ day",
        D.assign(day=pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D")),
        offset=D["v"].to_numpy(),
    )
    assert dated.slopes("day")["estimate"][0] == pytest.approx(dated.coefficients_[1])
    assert dated.marginal_means()["estimate"][0] == pytest.approx(D["y"].mean())


def test_collinear_columns_have_no_slopes_of_their_own():
    model = jaxgam.lm("y ~ x + twice + z", D.assign(twice=2 * D["x"]))
    with pytest.warns(jaxgam.GAMWarning, match="not estimable"):
        assert model.slopes("x")["estimate"].isna().all()
    assert model.slopes("z")["estimate"][0] == pytest.approx(model.coefficients_[3])


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda m: m.marginal_means("F"), "no column"),
        (lambda m: m.marginal_means("f", "f"), "once"),
        (lambda m: m.marginal_means("f", at={"h": "zz"}), "'zz'"),
        (lambda m: m.marginal_means("f", by="x", over="data"), "at="),
        (lambda m: m.contrasts("x"), "two or more"),
        (lambda m: m.contrasts("f", method="reference", adjust="tukey"), "all pairs"),
        (lambda m: m.contrasts("f", scale="response", exponentiate=True), "link"),
        (lambda m: m.slopes("f"), "factor"),
        (lambda m: m.coefficient_table(df="kenward-roger"), "lmer"),
        (lambda m: m.coefficient_table(cluster="gg"), "'gg'"),
        (lambda m: m.coefficient_table(vcov="HC3", cluster="g"), "HC0 or HC1"),
        (lambda m: m.refit(". ~ . - s(x)"), "no term s"),
        (lambda m: m.refit(subset="x"), "true or false"),
        (lambda m: m.refit(gama=2), "gama"),
        (lambda m: m.residuals("score"), "cox.ph"),
        (lambda m: jaxgam.compare(m, m.refit(subset="x > 0.5")), "different rows"),
    ],
)
def test_bad_questions_are_named(ask, message):
    with pytest.raises(jaxgam.InputError, match=message):
        ask(rates())


@pytest.mark.parametrize("step", ["I(t >= 8)", "I(t > 8)", "floor(t / 4)", "cut(t, c(-1, 5, 9, 99))"])
def test_a_slope_leaves_out_a_jump_at_one_of_the_values(step):
    model = jaxgam.lm(f"y ~ t + {step}", D)
    for found in (model.slopes("t", over="data"), model.slopes("t", at={"t": [5, 8, 9]})):
        np.testing.assert_allclose(found["estimate"], model.coefficients_[1], rtol=1e-6)


def test_the_slope_of_a_log_is_right_over_many_orders_of_size():
    dose = np.exp(4 * D["u"])
    model = jaxgam.lm("y ~ log(dose)", D.assign(dose=dose))
    for found, wanted in [({"over": "data"}, (1 / dose).mean()), ({"at": {"dose": [1e-5, 10]}}, [1e5, 0.1])]:
        np.testing.assert_allclose(
            model.slopes("dose", **found)["estimate"], model.coefficients_[1] * np.array(wanted), 1e-6
        )


def test_a_series_of_clusters_or_flags_follows_its_index():
    model, shuffled = rates(), D.sample(frac=1, random_state=0)
    np.testing.assert_allclose(
        model.coefficient_table(cluster=shuffled["g"]), model.coefficient_table(cluster="g")
    )
    np.testing.assert_allclose(model.refit(subset=shuffled["x"] > 0.3).Vp_, model.refit(subset="x > 0.3").Vp_)


def test_a_group_that_is_only_held_typical_brings_no_effect():
    model = jaxgam.lmer("mixed ~ x + number + (1 | number)", D.assign(number=D["g"].cat.codes))
    found = model.predictions("x", n=3)
    np.testing.assert_allclose(found["estimate"], model.predict(model.grid("x", n=3), varying="exclude"))


@pytest.mark.parametrize(
    "options",
    [
        {"of": ["f", "x"], "at": {"x": [0.1, 0.4]}, "interaction": True},
        {"of": ["f", "o"], "interaction": True, "adjust": "mvt"},
        {"of": "f", "slope": "x"},
    ],
)
@pytest.mark.parametrize("terms", ["x + z", "s(x) + (1 | g)"])
def test_an_interaction_that_the_model_lacks_is_not_tested(terms, options):
    lacking, having = (
        jaxgam.gam(f"y ~ f + o + {terms}{more}", D).contrasts(**options) for more in ("", " + f:x + f:o")
    )
    assert (lacking[["estimate", "std_error", "lower", "upper"]] == 0).all(axis=None)
    assert lacking["p_value"].isna().all()
    assert (having["std_error"] > 0.01).all()


def test_a_contrast_of_offsets_alone_is_known_exactly():
    found = rates().contrasts("w", at={"w": [1, np.e]}).iloc[0]
    assert (found["estimate"], found["std_error"]) == (pytest.approx(-1), 0)
