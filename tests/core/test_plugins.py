"""The registry, and a stranger's package."""

import os
import subprocess
import sys
import warnings
import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

import jaxgam
from gam_core import DensePenalty, Family, Start, hookimpl, namespace, registry, special
from gam_core.links import Identity, Log
from gam_core.registry import KINDS
from gam_core.testing import ContractError, check

ROOT = Path(__file__).parents[2]
USE = """
import numpy as np, jaxgam
import warnings
from gam_core import Family, Start, namespace, special
from gam_core.links import Identity
rng = np.random.default_rng(0)
x, z, g = rng.random(400), rng.random(400), rng.choice(["a", "b"], 400)
truth = np.sin(2 * np.pi * x)
data = {"x": x, "z": z, "g": g, "y": truth + rng.normal(0, 0.1, 400)}
for terms in ("s(x, bs='fourier')", "te(x, z, bs=c('fourier', 'cr'))", "g + s(x, by=g, bs='fourier')"):
    model = jaxgam.gam("y ~ " + terms, data)
    model.save("model.gam")
    assert np.abs(jaxgam.load("model.gam").predict(data) - truth).max() < 0.1
assert "gam-fourier" in set(jaxgam.plugins()["package"])
"""


def run(script, site):
    environment = os.environ | {"PYTHONPATH": str(site)}
    return subprocess.run(
        [sys.executable, "-c", script], cwd=site, env=environment, capture_output=True, text=True
    )


def test_an_outside_package_is_built_installed_and_used(tmp_path):
    source, site = ROOT / "examples" / "gam-fourier", tmp_path / "site"
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=source, check=True
    )
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(site)
    result = run(USE + (source / "test_fourier.py").read_text() + "test_contract()", site)
    assert result.returncode == 0, result.stderr
    with pytest.raises(jaxgam.InputError, match="Install its package, gam-fourier"):
        jaxgam.load(site / "model.gam")


def test_a_broken_plugin_warns_and_the_rest_work(tmp_path):
    (tmp_path / "broken-1.dist-info").mkdir()
    (tmp_path / "broken-1.dist-info" / "METADATA").write_text("Name: gam-broken\nVersion: 1\n")
    (tmp_path / "broken-1.dist-info" / "entry_points.txt").write_text("[jaxgam]\nbroken = broken\n")
    (tmp_path / "broken.py").write_text("raise RuntimeError('no licence')")
    result = run(
        "import jaxgam, sys; assert len(jaxgam.plugins()) > 50; assert 'jax' not in sys.modules", tmp_path
    )
    assert result.returncode == 0, result.stderr
    assert "gam-broken is broken" in result.stderr
    assert "no licence" in result.stderr


def test_a_name_claimed_twice_and_a_missing_module(register, data):
    class Plugin:
        @hookimpl
        def jaxgam_smooths(self):
            return {"cr": "elsewhere:Cubic", "lost": "not_installed:Lost"}

    register(Plugin(), "gam-rival")
    with pytest.raises(jaxgam.InputError, match="both gam-smooths and gam-rival"):
        jaxgam.gam("y ~ s(x, bs='cr')", data)
    with pytest.raises(jaxgam.InputError, match="gam-rival cannot be loaded"):
        jaxgam.gam("y ~ s(x, bs='lost')", data)


@dataclass(frozen=True)
class WrongSlope(Log):
    def inverse_derivatives(self, eta, order):
        return (np.exp(eta), 2 * np.exp(eta), eta, eta)[: order + 1]


@dataclass(frozen=True, eq=False)
class Recentred(registry.get("smooth", "cr")):
    def basis(self, covariates):
        return super().basis([covariates[0] - covariates[0].mean()])


@dataclass(frozen=True)
class WrongDraws(registry.get("family", "poisson")):
    def draw(self, rng, obs, eta, theta, scale):
        return 1 + super().draw(rng, obs, eta, theta, scale)


class Doubling(registry.get("path", "dense")):
    def total(self, kernel, *arguments):
        return tuple(2 * part for part in super().total(kernel, *arguments))


@pytest.mark.parametrize(
    ("plugin", "message"),
    [
        (WrongSlope, "derivative 1"),
        (Recentred, "its own covariates alone"),
        (WrongDraws, "follows the likelihood"),
        (Doubling, "the loss is right"),
        (DensePenalty(np.eye(3), 2), "rank"),
    ],
)
def test_the_kit_catches_a_broken_promise(plugin, message):
    with pytest.raises(ContractError, match=message):
        check(plugin)


def test_every_hook_is_in_the_manual():
    page = (ROOT / "docs" / "plugins.md").read_text()
    assert [hook for hook in KINDS.values() if hook not in page] == []


@dataclass(frozen=True)
class Counts(Family):
    name, links, discrete = "counts", (Log(),), True

    def log_likelihood(self, y, eta, theta):
        return y * eta[0] - namespace(eta).exp(eta[0]) - special(eta).gammaln(y + 1)

    def start(self, obs):
        return Start(np.log([obs.y.mean()]))

    def draw(self, rng, obs, eta, theta, scale):
        return rng.poisson(np.exp(eta[0])).astype(float)


@dataclass(frozen=True)
class Undeclared(Counts):
    discrete = False


@dataclass(frozen=True)
class Unnormalized(Counts):
    def log_likelihood(self, y, eta, theta):
        return y * eta[0] - namespace(eta).exp(eta[0])


@dataclass(frozen=True)
class Bell(Family):
    name, links = "bell", (Identity(),)

    def log_likelihood(self, y, eta, theta):
        return -((y - eta[0]) ** 2) / 2

    def start(self, obs):
        return Start(np.zeros(1))

    def draw(self, rng, obs, eta, theta, scale):
        return rng.normal(eta[0])


@pytest.mark.parametrize(
    ("family", "message"),
    [(Undeclared, "discrete = True"), (Unnormalized, "lacks a constant"), (Bell, "lacks a constant")],
)
def test_the_kit_warns_of_what_would_spoil_aic_or_extra_zeros(family, message):
    with pytest.warns(jaxgam.GAMWarning, match=message):
        check(family)


def test_counts_get_extra_zeros_only_if_they_are_declared(data):
    with warnings.catch_warnings(action="error"):
        check(Counts)
    zeros = data.assign(count=data["count"] * (data["z"] > 0.3))
    own, usual = (jaxgam.glm("count ~ x", zeros, family, ziformula="~ 1") for family in (Counts, "poisson"))
    assert own.aic_ == pytest.approx(usual.aic_)
    with pytest.raises(jaxgam.InputError, match="discrete = True"):
        jaxgam.glm("count ~ x", zeros, Undeclared, ziformula="~ 1")
    with pytest.warns(jaxgam.GAMWarning, match="not whole"):
        jaxgam.glm("I(count / 2) ~ x", data, Counts)


def test_a_name_that_its_own_package_registers_again_is_replaced(register):
    for family in (Undeclared, Counts):

        class Plugin:
            @hookimpl
            def jaxgam_families(self, family=family):
                return {"counts": family}

        register(Plugin())
    assert registry.get("family", "counts") is Counts


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("count ~ x", "compois", "does not have glmmTMB's family"),
        ("y ~ arr1(0 + f | g)", "gaussian", "covariance structure.*Did you mean 'ar1'"),
    ],
)
def test_what_no_plugin_offers_is_refused_as_such(data, formula, family, message):
    with pytest.raises(jaxgam.InputError, match=message):
        jaxgam.gam(formula, data, family)
