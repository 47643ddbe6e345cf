"""Families: their contracts, their densities, and their derivatives at the extremes."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import special, stats

import jaxgam
from catalogue import FAMILIES, assert_same_fit, of_family
from gam_core import Family, Observations, Start, hookimpl, registry
from gam_core.derivatives import with_jax
from gam_core.jax_runtime import scope
from gam_core.links import Identity, Log
from gam_core.testing import check
from gam_families.base import stirling
from jaxgam.models.options import resolve_family

COUNTS = np.random.default_rng(0).poisson(1.0, 200).astype(float)
CANNOT_DRAW = {
    "quasi": COUNTS,
    "quasipoisson": COUNTS,
    "quasibinomial": np.minimum(COUNTS, 1),
    "cox.ph": COUNTS + 1,
}


VARIANTS = [
    *("nbinom2", "beta_family", "tweedie", "t_family", "ziGamma", "truncated_poisson", "truncated_nbinom1"),
    *("truncated(negbin(2))", "zero_inflated(truncated_poisson)", "zero_inflated(Gamma(link=log))"),
    *(
        "zero_inflated(betabinomial)",
        "zero_inflated(gaussian)",
        "zero_inflated(tw)",
        "zero_inflated(dispersed(nbinom1))",
    ),
    *("dispersed(t_family)", "dispersed(betar)", "dispersed(tw)", "dispersed(truncated_nbinom2)"),
]
"""Other names for the catalogue's families, and other ways to wrap them."""


def test_every_registered_family_is_covered():
    """`elf` has no distribution, so it has its own tests, with the quantile models."""
    covered = {"elf", *(text.partition("(")[0] for text in (*FAMILIES, *VARIANTS))}
    assert covered == {entry.name for entry in registry.entries("family")}


def test_tweedie_is_glmmtmbs_without_a_power_and_mgcvs_with_one():
    assert (
        resolve_family("tweedie(link=sqrt)")
        == resolve_family("tweedie(sqrt)")
        == resolve_family("tw(link=sqrt)")
    )
    assert (
        resolve_family("tweedie(1.5)") == resolve_family("TWEEDIE(p=1.5)") == resolve_family("Tweedie(p=1.5)")
    )


@pytest.mark.parametrize("text", [text for text in (*FAMILIES, *VARIANTS) if not text.startswith("gfam")])
def test_contract(text):
    family = resolve_family(text)
    check(family, y=CANNOT_DRAW.get(family.name))


@pytest.mark.parametrize("name", [entry.name for entry in registry.entries("link")])
def test_link_contract(name):
    check(registry.get("link", name))


@pytest.mark.parametrize("name", ["gaussian", "binomial", "poisson", "Gamma", "inverse.gaussian"])
def test_closed_forms_hold_for_every_valid_link(name):
    kind = registry.get("family", name)
    for link in kind.valid_links:
        check(kind(link=link))


@pytest.mark.parametrize(
    ("text", "eta", "theta"),
    [
        ("nb", [2.0], [18.0]),
        ("nb", [-4.0], [-2.0]),
        ("betar", [4.0], [5.5]),
        ("tw", [1.0], [-5.0]),
        ("tw", [-1.0], [5.0]),
        ("ziP", [-1.0], [-2.0, 0.5]),
        ("gevlss", [0.0, 0.0, np.log(2)], None),
        ("binomial(link=cloglog)", [1.5], None),
    ],
)
def test_derivatives_at_the_extremes(text, eta, theta):
    check(resolve_family(text), eta=eta, theta=theta)


def density(text, y, eta, theta=(), scale=1.0):
    y = np.asarray(y, dtype=float)
    eta = np.array(eta, dtype=float)[:, None] + np.zeros(len(y))
    obs = Observations(y, np.ones(len(y)), 0 * eta, np.ones(len(y)))
    return np.exp(resolve_family(text).log_density(obs, eta, np.array(theta, dtype=float), scale))


@pytest.mark.parametrize(
    ("text", "eta", "theta", "scale", "known"),
    [
        ("gaussian", [1], [], 4, stats.norm(1, 2)),
        ("Gamma(link=log)", [0], [], 0.25, stats.gamma(4, scale=0.25)),
        ("inverse.gaussian(link=log)", [0], [], 0.5, stats.invgauss(0.5, scale=2)),
        ("poisson", [np.log(3)], [], 1, stats.poisson(3)),
        ("nb", [np.log(3)], [np.log(2)], 1, stats.nbinom(2, 0.4)),
        ("nb", [np.log(3)], [28], 1, stats.poisson(3)),
        ("nbinom1", [np.log(3)], [np.log(1.5)], 1, stats.nbinom(2, 0.4)),
        ("nbinom1", [np.log(3)], [-28], 1, stats.poisson(3)),
        ("t_family", [1], [np.log(1.5), np.log(2)], 1, stats.t(1.5, 1, 2)),
        ("betar", [0], [np.log(6)], 1, stats.beta(3, 3)),
        ("scat(theta=c(5, 2))", [1], [], 1, stats.t(5, 1, 2)),
        ("gaulss", [1, np.log(1.99)], [], 1, stats.norm(1, 2)),
        ("gevlss", [0, 0, special.logit(1.2 / 1.5)], [], 1, stats.genextreme(-0.2)),
        ("gevlss", [0, 0, np.log(2)], [], 1, stats.gumbel_r()),
    ],
)
def test_density_is_that_of_scipy(text, eta, theta, scale, known):
    y = known.ppf([0.02, 0.3, 0.6, 0.99])
    wanted = known.pmf(y) if hasattr(known, "pmf") else known.pdf(y)
    np.testing.assert_allclose(density(text, y, eta, theta, scale), wanted, rtol=1e-8)


@pytest.mark.parametrize(
    ("text", "support", "eta", "theta"),
    [
        ("ziP", range(60), [1], [-0.5, 0.2]),
        ("ziplss", range(60), [1, -0.3], []),
        ("truncated_nbinom2", range(1, 200), [1], [-0.3]),
        ("zero_inflated(dispersed(nbinom1))", range(200), [1, -0.3, 0.5], []),
        ("ocat(R=4)", [1, 2, 3, 4], [0.5], [0.1, 0.3]),
        ("multinom(K=2)", [0, 1, 2], [0.5, -1], []),
    ],
)
def test_probabilities_sum_to_one(text, support, eta, theta):
    assert density(text, list(support), eta, theta).sum() == pytest.approx(1, abs=1e-10)


def test_the_beta_binomial_is_that_of_scipy():
    family, k, n, eta = (
        resolve_family("betabinomial"),
        np.arange(8.0),
        np.full(8, 7.0),
        np.full((1, 8), np.log(2)),
    )
    obs, known, theta = Observations(k / n, n, 0 * eta, n), stats.betabinom(7, 4, 2), np.log([6.0])
    np.testing.assert_allclose(family.log_density(obs, eta, theta, 1.0), known.logpmf(k))
    np.testing.assert_allclose(family.cdf(obs, eta, theta, 1.0), [known.cdf(k - 1), known.cdf(k)], atol=1e-12)
    np.testing.assert_allclose(family.row_variance(obs, eta, theta), known.var() / 49)


@pytest.mark.parametrize(("eta", "theta"), [(-9.0, -11.0), (-4.0, 0.0), (2.0, -3.0)])
def test_truncated_counts_are_drawn_rightly_where_zero_is_likely(eta, theta):
    family, etas, ones = resolve_family("truncated_nbinom2"), np.full((1, 40_000), eta), np.ones(40_000)
    y = family.draw(np.random.default_rng(0), Observations(ones, ones, etas), etas, np.array([theta]), 1.0)
    shares = [(y == k).mean() for k in range(4)]
    np.testing.assert_allclose(
        shares, [0, *density("truncated_nbinom2", [1, 2, 3], [eta], [theta])], atol=0.008
    )
    assert y.mean() == pytest.approx(family.mean(etas[:, :1], np.array([theta])).item(), rel=0.04)


@pytest.mark.parametrize("p", [1.01, 1.1, 1.5, 1.9, 1.99])
def test_tweedie_is_a_poisson_sum_of_gammas(p):
    mu, scale, y, N = 2.0, 0.7, np.array([0.65, 2.1, 9.0]), np.arange(1, 3000)[:, None]
    rate, shape, unit = mu ** (2 - p) / (scale * (2 - p)), (2 - p) / (p - 1), scale * (p - 1) * mu ** (p - 1)
    wanted = (stats.poisson.pmf(N, rate) * stats.gamma.pdf(y, N * shape, scale=unit)).sum(axis=0)
    np.testing.assert_allclose(
        density(f"Tweedie(p={p})", [0, *y], [np.log(mu)], scale=scale), [np.exp(-rate), *wanted], rtol=1e-8
    )


def test_zaga_is_its_binomial_and_gamma_parts(data):
    model = jaxgam.gam(["claim ~ x + z", "~ 1", "~ x"], data, "zaga")
    positive = jaxgam.glm("claim ~ x + z", data[data["claim"] > 0], "Gamma(link=log)")
    np.testing.assert_allclose(model.coefficients_[:3], positive.coefficients_, atol=1e-6)
    np.testing.assert_allclose(
        model.coefficients_[4:], jaxgam.glm("I(claim == 0) ~ x", data, "binomial").coefficients_, atol=1e-6
    )


def test_cox_survival_with_strata_is_nelson_aalen_without_effects(data):
    model = jaxgam.gam("Surv(time, event, t %% 2) ~ s(x, bs='cs', sp=1e14)", data, "cox.ph")
    for stratum, part in data.groupby(data["t"] % 2):
        hazard = sum(
            1 / (part["time"] >= time).sum() for time in part.query("event == 1 and time <= 10")["time"]
        )
        found = model.survival({"x": [0.5], "t": [stratum]}, [10])
        assert found["survival"].item() == pytest.approx(np.exp(-hazard), rel=1e-6)


@pytest.mark.parametrize("family", FAMILIES)
def test_every_method_works_or_is_refused_by_name(family, data, tmp_path):
    model, new = of_family(family), data[:5]
    assert "s(x)" in model.summary()._repr_html_()
    assert np.isfinite(model.predict(new, se_fit=True)).all()
    assert len(model.augment()) == 300
    for figure, _ in (model.plot(parametric=True, scale="response"), model.check(n_simulations=3)):
        plt.close(figure)
    for method in (
        lambda: model.residuals("quantile"),
        lambda: model.residuals("pearson"),
        lambda: model.simulate(new, 3),
        lambda: model.sample(new, 5),
        lambda: model.interval(new, n_draws=100),
        lambda: model.interval(new, "prediction", n_draws=100),
        lambda: model.k_check(n_permutations=5),
        lambda: model.concurvity(),
        lambda: model.derivatives(simultaneous=True, unconditional=True).filter(like=".se"),
        lambda: jaxgam.anova(model),
    ):
        try:
            assert np.isfinite(np.asarray(method(), dtype=float)).all()
        except jaxgam.InputError as error:
            assert model.family_.name in str(error)
    model.save(tmp_path / "model")
    loaded = jaxgam.load(tmp_path / "model")
    np.testing.assert_array_equal(loaded.predict(new, se_fit=True), model.predict(new, se_fit=True))
    assert (str(loaded.summary()), loaded.aic_) == (
        str(model.summary()),
        pytest.approx(model.aic_, nan_ok=True),
    )


@dataclass(frozen=True)
class Logistic(Family):
    """A logistic distribution with an unknown spread: all that a new family needs."""

    name = "logistic"
    links = (Identity(),)
    n_theta = 1

    def log_likelihood(self, y, eta, theta):
        z = (y - eta[0]) * jnp.exp(-theta[0])
        return -z - 2 * jnp.logaddexp(0, -z) - theta[0]

    def start(self, obs):
        return Start(np.array([obs.y.mean()]), np.log([obs.y.std()]))

    def draw(self, rng, obs, eta, theta, scale):
        return rng.logistic(eta[0], np.exp(theta[0]))


def test_a_family_from_outside(register, data, tmp_path):
    class Plugin:
        @hookimpl
        def jaxgam_families(self):
            return {"logistic": Logistic}

    register(Plugin())
    check(Logistic)
    constant = jaxgam.gam("heavy ~ 1", data, "logistic", method="ML")
    np.testing.assert_allclose(
        [*constant.coefficients_, *np.exp(constant.theta_)], stats.logistic.fit(data["heavy"]), rtol=1e-5
    )
    model = jaxgam.gam("heavy ~ s(x)", data, "logistic")
    model.save(tmp_path / "model")
    assert_same_fit(jaxgam.load(tmp_path / "model"), model, tolerance=0)
    assert "logistic" in str(model.summary())


@dataclass(frozen=True)
class Weibull(Family):
    """Its predictor is the log of a scale, which is not its mean."""

    name = "weibull"
    links = (Log(),)
    n_theta = 1

    def log_likelihood(self, y, eta, theta):
        z = jnp.exp(theta[0]) * (jnp.log(y) - eta[0])
        return theta[0] - jnp.log(y) + z - jnp.exp(z)

    def start(self, obs):
        return Start(np.log([obs.y.mean()]), np.zeros(1))

    def draw(self, rng, obs, eta, theta, scale):
        return np.exp(eta[0]) * rng.weibull(np.exp(theta[0]), eta.shape[1])


class WeibullWithMean(Weibull):
    def mean(self, eta, theta):
        return np.exp(eta[0]) * special.gamma(1 + np.exp(-theta[0]))


def test_what_a_family_leaves_out_is_derived_or_flagged(data):
    with pytest.warns(jaxgam.GAMWarning, match="not the mean"):
        bare = jaxgam.gam("size ~ s(x)", data.assign(size=1000 * data["size"]), Weibull())
    assert np.isnan(bare.summary().statistics["adj_r_squared"])
    model = jaxgam.gam("size ~ s(x)", data, WeibullWithMean())
    check(WeibullWithMean)
    assert not model.notes_
    assert model.fitted_values_.mean() == pytest.approx(data["size"].mean(), rel=0.01)
    z = np.exp(model.theta_) * (np.log(data["size"]) - model.linear_predictor_)
    np.testing.assert_allclose(model.residuals() ** 2, 2 * (np.exp(z) - z - 1), atol=1e-8)
    assert (bare.deviance_, bare.null_deviance_) == pytest.approx((model.deviance_, model.null_deviance_))


@pytest.mark.parametrize("text", [text for text in FAMILIES if not text.startswith(("cox", "quasi", "gfam"))])
def test_derivatives_on_numpy_are_those_of_jax(text):
    family, rng = resolve_family(text), np.random.default_rng(0)
    K, theta = family.n_predictors, rng.normal(0, 0.5, family.n_theta)
    eta, leverage = rng.normal(0, 0.3, (K, 50)), rng.normal(size=(K, K, 50))
    obs = Observations(None, np.ones(50), 0 * eta, np.ones(50))
    obs = obs._replace(y=family.draw(rng, obs, eta, theta, 1.0), weights=np.arange(50.0) % 3)
    for name, arguments in {
        "derivatives": (obs, eta, theta),
        "normalizer_derivatives": (obs, theta, np.float64(0.3 * family.has_scale)),
    }.items():
        for found, wanted in zip(
            getattr(family, name)(*arguments), getattr(with_jax, name)(family, *arguments)
        ):
            np.testing.assert_allclose(found, wanted, rtol=1e-8, atol=1e-9)
    move = 1e-5 * rng.normal(size=eta.shape)
    near, far = (
        np.subtract(*(with_jax.derivatives(family, obs, eta + h * move, theta)[2] for h in (k, -k)))
        for k in (1, 2)
    )
    slope = (family.curvature_gradient(obs, eta, theta, leverage)[0] * move).sum()
    assert slope == pytest.approx((leverage * (8 * near - far)).sum() / 12, rel=1e-5, abs=1e-14)


@pytest.mark.parametrize("order", range(5))
def test_the_stirling_remainder_has_the_derivatives_that_jax_finds(order):
    x, function = np.array([1e-6, 0.03, 1.0, 9.999, 10.0, 57.0, 1e7]), stirling.remainder
    for _ in range(order):
        function = jax.grad(function)
    with scope():
        wanted = jax.jit(jax.vmap(function))(x)
    np.testing.assert_allclose(stirling._remainder_derivative(order, x), wanted, rtol=1e-8)
