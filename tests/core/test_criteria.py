"""The criteria and their gradients, against `jax.grad` of their plain definitions."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import logsumexp
from scipy.special import roots_hermitenorm

import jaxgam
from gam_core.covariances import Linear
from gam_core.engine.outer import WorkingModels
from gam_core.engine.outer_fixed_effects import with_fixed_effects_in_x
from gam_core.engine.start import begin
from gam_core.jax_runtime import scope
from gam_core.paths.dense import DensePath
from recorded import table


def plain_factor(context, x):
    T = jnp.eye(context.penalties.n_coef)
    factors = context.factors
    for (own, covariance), places in zip(factors.terms, factors.places) if factors else ():
        assert isinstance(covariance, Linear)
        values = factors._units[places] * jnp.sinh(x[context.covariance][places])
        L = jnp.tensordot(values, covariance.slopes(np.ones(len(values))), 1)
        T = T.at[own, own].set(jnp.kron(jnp.eye((own.stop - own.start) // len(L)), L))
    return T


def plain_criterion(problem, context, spherical):
    """With dense matrices and nothing by hand. Two Newton steps from the optimum make it differentiable."""
    family, penalties, settings = problem.family, problem.design.penalties, context.settings
    frame, obs = problem.rows.sample()
    n, method, held = len(obs.y), settings.method, context.passes.n_outer_fixed
    X, obs = problem.design.matrix(frame, n), jax.tree.map(jnp.asarray, obs)
    each = np.array([penalties.toarray(unit) for unit in np.eye(len(penalties.members))])
    span = np.linalg.eigh(each.sum(axis=0))[1][:, -penalties.rank :]
    moving = span if held else np.eye(len(span))

    def criterion(x):
        sp = jnp.asarray(penalties.fixed).at[context.free].set(jnp.exp(x[: context.n_free]))
        S, T = jnp.tensordot(sp[penalties.parameters], each, 1), plain_factor(context, x)
        theta, beta = jnp.split(x[context.theta], [family.n_theta])
        log_scale, c = x[-1] if context.estimates_scale else 0.0, jnp.asarray(spherical)

        def eta(c):
            b = T @ c + (context.passes.directions @ beta if held else 0)
            return jnp.stack([X[:, own] @ b[own] for own in problem.design.predictor_slices])

        def penalized(c):
            return family.loss(obs, eta(c), theta).sum() + c @ S @ c / 2

        for _ in range(2):
            H, slope = jax.hessian(penalized)(c), jax.grad(penalized)(c)
            c = c - moving @ jnp.linalg.solve(moving.T @ H @ moving, slope @ moving)
        H, normalizer = jax.hessian(penalized)(c), family.normalizer(obs, theta, log_scale).sum()
        if method in ("GCV", "UBRE") or context.fisher_determinant:
            H = (X @ T).T * family.expected_information(obs, eta(c), theta)[0, 0] @ X @ T + S
        if method in ("GCV", "UBRE"):
            edf, loss = jnp.trace(jnp.linalg.solve(H, H - S)), penalized(c) - c @ S @ c / 2
            return loss + edf if method == "UBRE" else n * jnp.log(2 * loss) / 2 - n * jnp.log(n - edf)
        if settings.nodes > 1:
            own, scale = problem.design.random[0][0], jnp.exp(log_scale)
            widths, (nodes, weights) = jnp.diag(H)[own] ** -0.5, roots_hermitenorm(settings.nodes)

            def log_density(node):
                moved = c.at[own].add(node * widths * jnp.sqrt(scale))
                by_group = family.loss(obs, eta(moved), theta) @ (X[:, own] != 0)
                return node**2 / 2 - (by_group + moved[own] ** 2 / 2) / scale

            logs = logsumexp(jax.vmap(log_density)(nodes), 0, (weights / weights.sum())[:, None])
            return -(logs + jnp.log(widths)).sum() - normalizer
        null = 0 if method == "ML" else len(c) - penalties.rank
        determinants = (
            jnp.linalg.slogdet(span.T @ H @ span if method == "ML" else H)[1]
            - jnp.linalg.slogdet(span.T @ S @ span)[1]
        )
        fit_part = penalized(c) / jnp.exp(log_scale) - normalizer
        return fit_part + determinants / 2 - null * (jnp.log(2 * np.pi) + log_scale) / 2

    return criterion


@pytest.mark.parametrize(
    ("function", "formula", "family", "options"),
    [
        ("gam", "y ~ te(x, z, k=3)", "gaussian", {}),
        ("gam", "yes ~ s(x, k=5) + s(z, k=4)", "binomial(link=cloglog)", {"method": "ML"}),
        ("gam", "size ~ s(x, k=5)", "Gamma(link=log)", {}),
        ("gam", "size ~ s(x, k=5) + s(z, k=4)", "Gamma(link=log)", {"method": "GCV"}),
        ("gam", "count ~ s(x, bs='ad', k=9, m=3)", "poisson", {"method": "UBRE"}),
        ("gam", "over ~ s(x, k=5)", "nb", {}),
        ("gam", ["varied ~ s(x, k=5)", "~ s(v, k=4)"], "gaulss", {}),
        ("gam", "mixed ~ s(x, k=5) + (u | h) + (1 | f)", "gaussian", {}),
        ("gam", "mixed ~ x + (u + v | h)", "gaussian", {"method": "ML"}),
        ("gam", "mixed_count ~ s(x, k=5) + (u | h)", "nb", {}),
        ("gam", ["mixed ~ s(x, k=4) + (u | h)", "~ (1 | f)"], "gaulss", {}),
        ("glmer", "mixed_count ~ x + (u | h)", "poisson", {"nAGQ": 0}),
        ("glmer", "cbind(mixed_hits, 12 - mixed_hits) ~ x + (u | h)", "binomial(link=probit)", {}),
        ("glmer", "mixed_size ~ s(x, k=4) + (u | h)", "Gamma(link=log)", {}),
        ("glmer", "mixed_size ~ x + (1 | h)", "Gamma(link=log)", {"nAGQ": 5}),
        ("glmer", "mixed_count ~ x + (0 + u | h)", "nb", {"nAGQ": 4}),
    ],
)
@pytest.mark.filterwarnings("ignore::jaxgam.GAMWarning")
def test_gradient_is_that_of_the_plain_criterion(function, formula, family, options):
    fit = getattr(jaxgam, function)(formula, table("b"), family, **options)._fit
    problem = fit.problem()
    with DensePath(problem) as path, np.errstate(all="ignore"):
        context, expansion, _ = begin(problem, path, fit.settings, fit.plain.state)
        context, end = replace(context, profiles=False), fit.plain
        x = context.pack(end.sp, end.theta, end.scale, end.factors)
        if fit.settings.nodes:
            context, expansion, x = with_fixed_effects_in_x(context, expansion, x)
        x = x + 0.2
        point = WorkingModels(context).converged_point(
            context.passes.expansion(expansion.b, x[context.theta]), x
        )
        with scope():
            value, gradient = jax.jit(jax.value_and_grad(plain_criterion(problem, context, point.spherical)))(
                x
            )
    assert point.value == pytest.approx(float(value), rel=1e-8)
    np.testing.assert_allclose(point.gradient, gradient, rtol=1e-5, atol=1e-5)
