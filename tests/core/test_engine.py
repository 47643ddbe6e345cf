"""The invariants of a fit."""

import numpy as np
import pytest
from hypothesis import given, strategies

import jaxgam
from gam_core import DensePenalty
from gam_core.engine import pirls
from gam_core.engine.start import begin
from gam_core.paths.dense import DensePath
from gam_core.penalties import PenaltyBlock


@given(
    seed=strategies.integers(0, 10**6),
    family=strategies.sampled_from(["gaussian", "poisson", "binomial", "Gamma(link=log)"]),
)
@pytest.mark.filterwarnings("ignore::jaxgam.GAMWarning")
def test_invariants(seed, family):
    rng = np.random.default_rng(seed)
    x, z = rng.random((2, 120))
    mu = np.exp(rng.normal() * np.sin(5 * x) + rng.normal() * z)
    y = {
        "gaussian": rng.normal(mu),
        "poisson": rng.poisson(mu),
        "binomial": rng.random(120) < mu / (1 + mu),
    }.get(family, rng.gamma(3, mu))
    model = jaxgam.gam("y ~ s(x) + te(x, z, k=4)", {"x": x, "z": z, "y": y}, family)
    fit = model._fit
    S = fit.design.penalties.toarray(fit.weights)
    for matrix in (S, fit.estimate.gram + S, model.Vp_):
        np.testing.assert_allclose(matrix, matrix.T, atol=1e-9 * np.abs(matrix).max())
        assert np.linalg.eigvalsh(matrix)[0] > -1e-9 * np.abs(matrix).max()
    assert all(-1e-6 < edf <= term.n_coef + 1e-6 for edf, (term, _) in zip(model.edf_, fit.smooths))
    assert model.converged_
    assert np.isfinite([*model.coefficients_, *model.fitted_values_, model.score_, model.aic_]).all()


def test_penalized_deviance_never_rises(data, monkeypatch):
    fit, steps, descend = jaxgam.gam("count ~ s(x) + s(z)", data, "poisson")._fit, [], pirls.step_towards

    def watched(context, b, loss, target, penalty, theta):
        expansion, whole = descend(context, b, loss, target, penalty, theta)
        steps.append((expansion.loss + penalty.value(expansion.b), whole))
        return expansion, whole

    monkeypatch.setattr(pirls, "step_towards", watched)
    with DensePath(fit.problem()) as path, np.errstate(all="ignore"):
        context, expansion, _ = begin(fit.problem(), path, fit.settings, None)
        far = context.passes.expansion(-6 * np.eye(len(expansion.b))[0], expansion.theta)
        assert pirls.pirls(context, far, context.penalty(np.log(fit.weights)), 1e-12)[1]
    values, whole = zip(*steps)
    assert not all(whole)
    assert (np.diff(values) <= 1e-9).all()


def test_log_determinant_of_penalties_fifteen_orders_apart():
    rng = np.random.default_rng(0)
    A, B, C = (rng.normal(size=(rank, 6)) for rank in (2, 3, 4))
    block = PenaltyBlock(0, tuple(DensePenalty(E.T @ E, len(E)) for E in (A, B, C)), (0, 1, 2))
    rest = np.linalg.svd(A)[2][2:].T
    limit = np.linalg.slogdet(1e15 * A @ A.T)[1] + np.linalg.slogdet(rest.T @ (B.T @ B + C.T @ C) @ rest)[1]
    assert block.form.log_det(np.array([1e15, 1.0, 1.0]))[0] == pytest.approx(limit, abs=1e-8)


def test_fellner_schall_finds_newtons_optimum(data):
    newton, efs = (
        jaxgam.gam("count ~ s(x) + s(z, by=f) + f", data, "poisson", optimizer=o) for o in ("newton", "efs")
    )
    assert (efs.lambda_strategy_, efs.converged_) == ("efs", True)
    np.testing.assert_allclose(efs.edf_, newton.edf_, atol=1e-3)


def test_very_many_smoothing_parameters_choose_fellner_schall():
    rng = np.random.default_rng(0)
    x, g = rng.random(4000), np.arange(4000) % 200
    data = {"x": x, "g": g.astype(str), "y": np.sin(6 * x + g) + rng.normal(0, 0.3, 4000)}
    model = jaxgam.gam("y ~ s(x, by=g, bs='cr', k=5) + s(g, bs='re')", data)
    assert (model.lambda_strategy_, model.converged_) == ("efs", True)
    assert "201 smoothing parameters" in model.lambda_strategy_reason_


@pytest.mark.parametrize("fit", [jaxgam.gam, jaxgam.bam])
def test_a_fit_that_stops_early_says_so(data, fit):
    with pytest.warns(jaxgam.ConvergenceWarning, match="did not converge"):
        model = fit("count ~ s(x) + s(z)", data, "poisson", control={"max_iter": 1})
    assert not model.converged_
    assert "DID NOT CONVERGE" in str(model.summary())


def test_an_ill_conditioned_fit_converges():
    """Spectra that are nearly parallel leave rounding error in the criterion, above its last gains."""
    grid = np.linspace(0, 1, 200)
    for seed in range(10):
        rng = np.random.default_rng(seed)
        spectra = (
            1 + np.sin(9 * grid) + 1e-3 * rng.normal(size=(60, 8)) @ np.cos(np.outer(range(8), 7 * grid))
        )
        y = 90 + 10 * spectra @ np.sin(14 * grid) + rng.normal(0, 0.1, 60)
        model = jaxgam.gam(
            "y ~ s(at, by=spectra, k=40)", {"y": y, "spectra": spectra, "at": np.tile(grid, (60, 1))}
        )
        assert model.converged_
