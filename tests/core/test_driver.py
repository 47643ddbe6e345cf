"""The driver, on criteria that are not a model's."""

from types import SimpleNamespace

import numpy as np
from scipy.optimize import rosen, rosen_der, rosen_hess

from gam_core.engine.driver import Box, Driver, Outcome
from gam_core.engine.estimate import Settings
from gam_core.engine.newton import Newton
from gam_core.protocols.solver import NotPositiveDefinite

EVERYWHERE = Box(np.full(2, -np.inf), np.full(2, np.inf))


class Valley:
    """Rosenbrock's function, which here does not exist below a line."""

    def at(self, x):
        if x[1] < -0.2:
            raise NotPositiveDefinite
        derivatives = {"gradient": rosen_der(x), "hessian": rosen_hess(x)}
        return SimpleNamespace(x=x, n_log_sp=0, value=rosen(x), noise=1e-14, **derivatives)


def descend(box=EVERYWHERE, **settings):
    driver, criterion = Driver(Settings(**settings)), Valley()
    return driver, driver.minimize(criterion, criterion.at(np.array([-1.2, 1.0])), box, Newton())


def test_a_new_criterion_needs_no_loop():
    driver, (point, remaining) = descend()
    assert driver.converged(remaining)
    np.testing.assert_allclose(point.x, 1, atol=1e-4)


def test_no_step_raises_the_criterion_and_the_limit_holds():
    runs = [descend(max_iter=most) for most in range(1, 15)]
    assert [driver.count for driver, _ in runs] == list(range(1, 15))
    assert (np.diff([outcome.point.value for _, outcome in runs]) < 0).all()
    assert not any(driver.converged(outcome.remaining) for driver, outcome in runs)


def test_a_bound_that_holds_counts_as_convergence():
    driver, (point, remaining) = descend(EVERYWHERE._replace(upper=np.array([0.5, np.inf])))
    assert driver.converged(remaining)
    np.testing.assert_allclose(point.x, [0.5, 0.25], atol=1e-6)


def test_a_sequence_is_followed_to_the_tolerance_or_the_limit():
    driver = Driver(Settings(tolerance=2e-3))
    assert driver.follow((Outcome(k, 10.0**-k) for k in range(9)), 9).point == 3
    assert driver.follow((Outcome(k, 10.0**-k) for k in range(9)), 2).point == 1


class Ridge:
    """Two variances of which only the sum matters, but for a slope that is within the tolerance."""

    def at(self, x):
        v = np.exp(-x)
        gap, tilt = v.sum() - 1, np.array([3e-7, 0])
        derivatives = {"gradient": tilt - gap * v, "hessian": np.outer(v, v) + gap * np.diag(v)}
        return SimpleNamespace(x=x, n_log_sp=2, value=gap**2 / 2 + tilt @ x, noise=1e-10, **derivatives)


def test_a_bending_ridge_ends_the_search():
    driver, criterion = Driver(Settings()), Ridge()
    outcome = driver.minimize(criterion, criterion.at(np.array([0.4, 0.6])), EVERYWHERE, Newton())
    assert driver.converged(outcome.remaining)
    assert driver.count < 10
