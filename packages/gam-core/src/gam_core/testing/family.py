"""The contracts of `Family` and `Link`."""

from collections.abc import Hashable
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gam_core import CoupledFamily, Family, InputError, Link, Observations, warn
from gam_core.testing.expect import difference, expect, expect_close, expect_saveable

ROWS = 4000
MAX_SUMMED = 100_000


def check_link(link: Link, mu: ArrayLike | None = None) -> None:
    """`mu` are increasing valid values, by default between 0 and 1."""
    import jax

    from gam_core.jax_runtime import scope

    mu = np.linspace(0.1, 0.9, 9) if mu is None else np.asarray(mu, dtype=float)
    eta = np.asarray(link.link(mu))
    expect_close(link.inverse(eta), mu, "`inverse` undoes `link`")
    expect(abs(np.sign(np.diff(eta)).sum()) == len(mu) - 1, "a link is monotone")
    expect_close(link.complement(eta), 1 - mu, "`complement` is 1 - mu")
    derivatives = link.inverse_derivatives(eta, 3)
    expect_close(derivatives[0], mu, "`inverse_derivatives` begins with mu")
    for order, slope in enumerate(difference(lambda h: link.inverse_derivatives(eta + h, 2)), 1):
        expect_close(derivatives[order], slope, f"derivative {order} of the inverse is right", 1e-6, 1.0)
    with scope():
        expect_close(jax.jit(link.inverse)(eta), mu, "JAX can compile `inverse`")
    expect(isinstance(link, Hashable) and isinstance(link.name, str), "a link is hashable and has a name")
    expect_saveable(link)


def check_family(
    family: Family, y: np.ndarray | None = None, eta: ArrayLike | None = None, theta: ArrayLike | None = None
) -> None:
    """The response is drawn at a constant `eta` (by default each link at 0.4) and `theta` (by default zeros).

    For a family that cannot draw, give `y`.
    """
    named = isinstance(getattr(family, "name", None), str)
    expect(isinstance(family, Hashable) and named, "a family is hashable and has a name")
    expect_saveable(family)
    rng, K, n = np.random.default_rng(0), family.n_predictors, ROWS if y is None else len(y)
    if eta is None:
        eta = [
            *(link.link(np.array([0.4]))[0] for link in family.links),
            *np.full(len(family.auxiliary), 0.1),
        ]
    eta = np.asarray(eta, dtype=float)[:, None] + rng.uniform(-0.02, 0.02, (K, n))
    theta = np.zeros(family.n_theta) if theta is None else np.asarray(theta, dtype=float)
    trials = np.full(n, 5.0 if family.has_trials and y is None else 1.0)
    obs = Observations.unobserved(trials, np.zeros((K, n)), trials)
    obs = (
        obs._replace(y=family.draw(rng, obs, eta, theta, 1.0))
        if y is None
        else family.observations([y], *obs[1:3])
    )
    start = family.start(obs)
    expect(
        np.shape(start.eta) == (K,) and np.shape(start.theta) == (family.n_theta,),
        "`start` has a value for each parameter",
    )
    expect(
        np.isfinite(family.total_loss(obs, start.eta[:, None] + 0 * eta, start.theta)), "the start is valid"
    )
    if isinstance(family, CoupledFamily):
        _check_coupled(family, obs, eta, rng)
        return
    if y is None:
        _check_draws(family, obs, eta, theta)
        _warn_of_mass(family, obs, eta, theta)
    weights = np.where(np.arange(n) % 5, rng.uniform(0.5, 2, n), 0.0)
    _check_derivatives(family, obs._replace(weights=weights), eta, theta, rng)
    move = rng.normal(size=eta.shape)
    slope = difference(lambda h: family.predict(eta + h * move, theta)).reshape(n, -1)
    found = np.einsum("jkn,kn->nj", family.predict_jacobian(eta, theta), move)
    expect_close(found, slope, "`predict_jacobian` differentiates `predict`", 1e-6, 1.0)


def _check_draws(family: Family, obs: Observations, eta: np.ndarray, theta: np.ndarray) -> None:
    rows = family.derivatives(obs, eta, theta)
    z = np.asarray(rows.gradient).sum(axis=1) / np.sqrt(np.square(rows.gradient).sum(axis=1))
    expect((np.abs(z) < 5).all(), "`draw` follows the likelihood, so that the score averages to zero")
    if family.defines("mean") and not family.classes:
        errors = obs.y - family.mean(eta, theta)
        z = errors.mean(axis=0) / errors.std(axis=0) * np.sqrt(len(errors))
        expect(
            not (np.abs(z) > 6).any(),
            f"`mean` is that of the draws (it averages {np.mean(family.mean(eta, theta)):.4g} and they "
            f"{np.mean(obs.y):.4g}, at theta={theta.tolist()}; check takes another theta=)",
        )
    with suppress(InputError):
        lower, upper = family.cdf(obs, eta, theta, 1.0)
        uniform = np.sort(lower + np.random.default_rng(1).random(len(lower)) * (upper - lower))
        expect_close(uniform, np.linspace(0, 1, len(uniform)), "`cdf` is that of the draws", 0.04)


def _warn_of_mass(family: Family, obs: Observations, eta: np.ndarray, theta: np.ndarray) -> None:
    """These two spoil no plain fit, so they break no promise. The second compares the probability of a range
    with its share of the draws: all of them for counts, and otherwise the middle, where they are dense."""
    if obs.y.ndim > 1 or family.classes or family.has_trials or family.indexed or family.quantile is not None:
        return
    whole = bool((obs.y == np.round(obs.y)).all())
    if whole and not family.discrete:
        warn(f"The {family.name} family draws only whole numbers. Set discrete = True on its class.")
    if not family.has_likelihood:
        return
    drawn = obs.y if whole or not family.has_mass_at_zero else obs.y[obs.y != 0]
    low, high = np.quantile(drawn, [0, 1] if whole else [0.2, 0.8], method="nearest")
    if whole and high - low > MAX_SUMMED:
        return
    y = np.arange(low, high + 1) if whole else np.quantile(drawn, np.linspace(0.2, 0.8, 200))
    ones, centre = np.ones(len(y)), np.repeat(eta.mean(axis=1, keepdims=True), len(y), axis=1)
    rows = Observations.unobserved(ones, 0 * centre, ones)._replace(y=y)
    density = np.exp(family.log_density(rows, centre, theta, 1.0))
    mass = density.sum() if whole else np.diff(y) @ (density[1:] + density[:-1]) / 2
    share = np.mean((low <= obs.y) & (obs.y <= high) & (whole | (obs.y != 0)))
    if not abs(mass - share) < 5 * np.sqrt(share * (1 - share) / len(obs.y)) + 0.005:
        warn(
            f"The likelihood of the {family.name} family gives a probability of {mass:.3g} to values that "
            f"are {share:.3g} of its draws. If it lacks a constant, then AIC and any ziformula will be wrong."
        )


def _check_derivatives(
    family: Family, obs: Observations, eta: np.ndarray, theta: np.ndarray, rng: np.random.Generator
) -> None:
    rows, used = family.derivatives(obs, eta, theta), obs.weights > 0
    expect_close(rows.loss, family.total_loss(obs, eta, theta), "`derivatives` begins with the total loss")
    expect_close(
        family.total_loss(obs.take(used), eta[:, used], theta), rows.loss, "a row of weight zero adds no loss"
    )
    expect(not np.any(rows.gradient[:, ~used]) and not np.any(rows.hessian[..., ~used]), "nor any derivative")
    move, turn = rng.normal(size=eta.shape), rng.normal(size=len(theta))

    def along(name: str, in_theta: float = 0.0) -> Any:
        return difference(
            lambda h: getattr(
                family.derivatives(obs, eta + h * move * (1 - in_theta), theta + h * turn * in_theta), name
            )
        )

    expect_close((rows.gradient * move).sum(), along("loss"), "the gradient is that of the loss", 1e-5, 1.0)
    expect_close(
        np.einsum("kln,ln->kn", rows.hessian, move),
        along("gradient"),
        "the Hessian is that of the loss",
        1e-5,
    )
    leverage = np.einsum("kn,ln->kln", *(rng.normal(size=eta.shape),) * 2)
    in_eta, in_theta = family.curvature_gradient(obs, eta, theta, leverage)
    expect_close(
        (in_eta * move).sum(), (leverage * along("hessian")).sum(), "`curvature_gradient` is right", 1e-5, 1.0
    )
    if family.n_theta:
        expect_close(
            np.asarray(rows.theta_gradient) @ turn,
            along("loss", 1),
            "the gradient in theta is right",
            1e-5,
            1.0,
        )
        expect_close(
            np.asarray(rows.theta_hessian) @ turn,
            along("theta_gradient", 1),
            "the Hessian in theta is right",
            1e-5,
            1.0,
        )
        expect_close(
            np.tensordot(turn, np.asarray(rows.cross), 1),
            along("gradient", 1),
            "the cross derivatives are right",
            1e-5,
            1.0,
        )
        expect_close(
            in_theta @ turn,
            (leverage * along("hessian", 1)).sum(),
            "`curvature_gradient` is right in theta",
            1e-5,
            1.0,
        )
    turn = np.append(turn, float(family.has_scale))
    _, gradient, hessian = family.normalizer_derivatives(obs, theta, np.float64(0))
    found = difference(
        lambda h: np.append(*family.normalizer_derivatives(obs, theta + h * turn[:-1], h * turn[-1])[:2])
    )
    expect_close(
        np.append(gradient @ turn, hessian @ turn), found, "the normalizer's derivatives are right", 1e-5, 1.0
    )


def _check_coupled(
    family: CoupledFamily, obs: Observations, eta: np.ndarray, rng: np.random.Generator
) -> None:
    X, move, M = rng.normal(size=(eta.shape[1], 3)), rng.normal(size=3), np.eye(3) + 0.5
    _, gradient, hessian = family.coupled_derivatives(obs, eta, X)
    sides = [family.coupled_derivatives(obs, eta + h * X @ move, X) for h in (1e-5, -1e-5)]
    slopes = [np.subtract(up, down) / 2e-5 for up, down in zip(*sides)]
    expect_close(gradient @ move, slopes[0], "the gradient is that of the loss", 1e-5, 1.0)
    expect_close(hessian @ move, slopes[1], "the Hessian is that of the loss", 1e-5)
    third = family.coupled_curvature_gradient(obs, eta, X, M) @ move
    expect_close(third, (M * slopes[2]).sum(), "`coupled_curvature_gradient` is right", 1e-5, 1.0)
