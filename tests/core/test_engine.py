"""The criteria against `jax.grad` of their plain definitions, and the invariants of a fit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies

import jaxgam
from gam_core import DensePenalty
from gam_core.engine import inner
from gam_core.engine.mixed.criterion import MixedCriterion
from gam_core.engine.outer import WorkingModels
from gam_core.engine.start import begin
from gam_core.jax_runtime import scope
from gam_core.paths.dense import DensePath
from gam_core.penalties import PenaltyBlock
from jaxgam.design.random_term import runs
from jaxgam.models.mixed import MixedModel
from recorded import table


def plain_criterion(fit, context, b):
    """With dense matrices and nothing by hand. Two Newton steps from the optimum make b differentiable."""
    family, penalties, method = fit.family, fit.design.penalties, fit.settings.method
    frame, obs = fit.rows.sample()
    X, obs = fit.design.matrix(frame, len(obs.y)), jax.tree.map(jnp.asarray, obs)
    each = np.array([penalties.toarray(unit) for unit in np.eye(len(penalties.members))])
    span = np.linalg.eigh(each.sum(axis=0))[1][:, -penalties.rank :]

    def eta(b):
        return jnp.stack([X[:, own] @ b[own] for own in fit.design.predictor_slices])

    def criterion(x):
        S, theta = jnp.tensordot(jnp.exp(x[: len(each)]), each, 1), x[context.theta]
        log_scale, c = x[-1] if context.estimates_scale else 0.0, jnp.asarray(b)

        def penalized(c):
            return family.loss(obs, eta(c), theta).sum() + c @ S @ c / 2

        for _ in range(2):
            c = c - jnp.linalg.solve(jax.hessian(penalized)(c), jax.grad(penalized)(c))
        H, n = jax.hessian(penalized)(c), len(X)
        if method in ("GCV", "UBRE"):
            G = X.T * family.expected_information(obs, eta(c), theta)[0, 0] @ X
            edf, loss = jnp.trace(jnp.linalg.solve(G + S, G)), penalized(c) - c @ S @ c / 2
            return loss + edf if method == "UBRE" else n * jnp.log(2 * loss) / 2 - n * jnp.log(n - edf)
        null = 0 if method == "ML" else len(c) - penalties.rank
        determinants = (
            jnp.linalg.slogdet(span.T @ H @ span if method == "ML" else H)[1]
            - jnp.linalg.slogdet(span.T @ S @ span)[1]
        )
        fit_part = penalized(c) / jnp.exp(log_scale) - family.normalizer(obs, theta, log_scale).sum()
        return fit_part + determinants / 2 - null * (jnp.log(2 * np.pi) + log_scale) / 2

    return criterion


@pytest.mark.parametrize(
    ("formula", "family", "method"),
    [
        ("y ~ te(x, z, k=3)", "gaussian", "REML"),
        ("yes ~ s(x, k=5) + s(z, k=4)", "binomial(link=cloglog)", "ML"),
        ("size ~ s(x, k=5)", "Gamma(link=log)", "REML"),
        ("size ~ s(x, k=5) + s(z, k=4)", "Gamma(link=log)", "GCV"),
        ("count ~ s(x, bs='ad', k=9, m=3)", "poisson", "UBRE"),
        ("over ~ s(x, k=5)", "nb", "REML"),
        (["varied ~ s(x, k=5)", "~ s(v, k=4)"], "gaulss", "REML"),
    ],
)
def test_gradient_is_that_of_the_plain_criterion(formula, family, method):
    fit = jaxgam.gam(formula, table("b"), family, method=method)._fit
    problem = fit.problem()
    with DensePath(problem) as path:
        context, sweep, sp = begin(problem, path, fit.settings, fit.estimate.state)
        x = context.pack(sp, fit.estimate.theta, fit.estimate.scale) + 0.2
        point = WorkingModels(context).converged_point(context.passes.sweep(sweep.b, x[context.theta]), x)
        with scope():
            value, gradient = jax.jit(jax.value_and_grad(plain_criterion(fit, context, point.b)))(x)
    assert point.value == pytest.approx(float(value), rel=1e-8)
    np.testing.assert_allclose(point.gradient, gradient, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(
    ("family", "response", "method", "joint"),
    [
        ("gaussian", "mixed", "REML", False),
        ("gaussian", "mixed", "ML", False),
        ("poisson", "mixed_count", "ML", False),
        ("binomial(link=probit)", "cbind(mixed_hits, 12 - mixed_hits)", "ML", True),
        ("Gamma(link=log)", "mixed_size", "ML", True),
    ],
)
@pytest.mark.filterwarnings("ignore::jaxgam.GAMWarning")
def test_mixed_gradient_matches_differences(data, family, response, method, joint):

    model = MixedModel(f"{response} ~ x + (u | g) + (1 | h)", family, method).fit(data)
    problem = model._conventions.problem(method)
    with DensePath(problem) as path:
        criterion = MixedCriterion(problem, path, model._fit.settings, runs(problem.design))
        x = criterion.first_x + 0.1
        if joint:
            criterion.hold_fixed_effects()
            x = np.append(x, [0.3, -0.2])
        steps = 1e-3 * np.eye(len(x))
        slopes = [(criterion.at(x + step).value - criterion.at(x - step).value) / 2e-3 for step in steps]
        np.testing.assert_allclose(criterion.at(x).gradient, slopes, rtol=1e-4, atol=1e-4)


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
    fit, steps, descend = jaxgam.gam("count ~ s(x) + s(z)", data, "poisson")._fit, [], inner.descend

    def watched(context, b, loss, target, weights, theta):
        sweep, whole = descend(context, b, loss, target, weights, theta)
        steps.append((sweep.loss + context.penalties.quadratics(sweep.b, weights).sum() / 2, whole))
        return sweep, whole

    monkeypatch.setattr(inner, "descend", watched)
    with DensePath(fit.problem()) as path, np.errstate(all="ignore"):
        context, sweep, _ = begin(fit.problem(), path, fit.settings, None)
        far = context.passes.sweep(-6 * np.eye(len(sweep.b))[0], sweep.theta)
        assert inner.fit_coefficients(context, far, fit.weights, 1e-12)[1]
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
