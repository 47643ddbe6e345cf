"""What every family must do, a plugin's included."""

from dataclasses import dataclass

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import special, stats

import jaxgam
from catalogue import FAMILIES, assert_same_fit, density, of_family
from gam_core import Family, Start, hookimpl, registry
from gam_core.links import Identity, Log
from gam_core.testing import check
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


def test_every_registered_family_is_covered():
    """`elf` has no distribution, so it has its own tests, with the quantile models."""
    covered = {"elf", *(text.partition("(")[0] for text in (*FAMILIES, *VARIANTS))}
    assert covered == {entry.name for entry in registry.entries("family")}


@pytest.mark.parametrize("text", [text for text in (*FAMILIES, *VARIANTS) if not text.startswith("gfam")])
def test_contract(text):
    family = resolve_family(text)
    check(family, y=CANNOT_DRAW.get(family.name))


@pytest.mark.parametrize("name", [entry.name for entry in registry.entries("link")])
def test_link_contract(name):
    check(registry.get("link", name))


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


def test_a_module_still_has_its_released_address():
    from gam_families.negative_binomial import NegativeBinomial

    assert NegativeBinomial is registry.get("family", "nb")
