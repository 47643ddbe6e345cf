"""The derivatives of a family or a link, by JAX.

Inside a compiled pass these functions are simply traced. Given NumPy arrays, they run on the CPU, compiled
for pieces of a few fixed sizes, so that a new number of rows compiles nothing.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, Protocol, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from gam_core.arrays import Array, Index, is_numpy
from gam_core.jax_runtime import scope
from gam_core.observations import Derivatives, Observations

SIZES = (1024, 8192)

F = TypeVar("F", bound=Callable[..., tuple[Array, ...]])


class Family(Protocol):
    n_theta: int
    loss: Callable[..., Array]
    normalizer: Callable[..., Array]
    expected_information: Callable[..., Array]
    derivatives: Callable[..., Derivatives]


class Link(Protocol):
    inverse: Callable[[Array], Array]


def over_rows(by_row: tuple[int, ...], n_static: int = 0) -> Callable[[F], F]:
    """Let `function(family, *constants, obs, *arrays)`, which returns a tuple, take NumPy arrays.

    An argument with two or more axes has the rows on its last. So have the results at the positions
    `by_row`; the other results are sums over the rows.
    """

    def decorate(function: F) -> F:
        compiled = jax.jit(function, static_argnums=range(n_static + 1))

        @wraps(function)
        def run(*arguments: Any) -> tuple[Array, ...]:
            static, (obs, *arrays) = arguments[: n_static + 1], arguments[n_static + 1 :]
            if not is_numpy(obs.weights, *arrays):
                return function(*arguments)
            n, pieces = len(obs.weights), []
            if not n:  # one row of weight zero gives the shapes
                blank = [a if np.ndim(a) < 2 else np.zeros((*a.shape[:-1], 1)) for a in (obs.offset, *arrays)]
                y = np.ones((1, *obs.y.shape[1:]))
                extra = None if obs.extra is None else np.ones((1, *obs.extra.shape[1:]))
                found = run(*static, Observations(y, np.zeros(1), blank[0], extra), *blank[1:])
                return tuple(part[..., :0] if j in by_row else part for j, part in enumerate(found))
            size = SIZES[0] if n <= 4 * SIZES[0] else SIZES[1]
            with scope(), jax.default_device(jax.devices("cpu")[0]):
                for first in range(0, n, size):
                    rows: Index = slice(first, first + size)
                    if first + size > n:
                        rows = np.minimum(np.arange(first, first + size), n - 1)
                    part = obs.take(rows)
                    part = part._replace(weights=part.weights * (np.arange(first, first + size) < n))
                    rest = [a[..., rows] if np.ndim(a) > 1 else np.asarray(a, dtype=float) for a in arrays]
                    pieces.append([np.asarray(result) for result in compiled(*static, part, *rest)])
            return tuple(
                np.concatenate(results, axis=-1)[..., :n] if j in by_row else np.sum(results, axis=0)
                for j, results in enumerate(zip(*pieces))
            )

        return cast(F, run)

    return decorate


def _counted(obs: Observations, values: Array) -> Array:
    return jnp.where(obs.weights > 0, values, 0.0)


@over_rows(by_row=())
def _total_loss(family: Family, obs: Observations, eta: Array, theta: Array) -> tuple[Array]:
    return (_counted(obs, family.loss(obs, eta, theta)).sum(),)


def total_loss(family: Family, obs: Observations, eta: Array, theta: Array) -> Array:
    return _total_loss(family, obs, eta, theta)[0]


@over_rows(by_row=(1, 2, 5))
def _derivatives(family: Family, obs: Observations, eta: Array, theta: Array) -> tuple[Array, ...]:
    """Rows are independent, so one direction that moves every row gives a column of every row's Hessian."""
    K = len(eta)
    first = jax.value_and_grad(lambda e, t: total_loss(family, obs, e, t), (0, 1))
    (loss, (gradient, theta_gradient)), along = jax.linearize(first, eta, theta)
    in_eta, in_theta = jax.vmap(lambda d: along(d[:K, None] + jnp.zeros_like(eta), d[K:])[1])(
        jnp.eye(K + len(theta))
    )
    in_eta = _counted(obs, in_eta)
    return loss, _counted(obs, gradient), in_eta[:K], theta_gradient, in_theta[K:], in_eta[K:]


def derivatives(family: Family, obs: Observations, eta: Array, theta: Array) -> tuple[Array, ...]:
    return _derivatives(family, obs, eta, theta)[: 6 if family.n_theta else 3]


@over_rows(by_row=(0,), n_static=1)
def _curvature_gradient(
    family: Family, expected: bool, obs: Observations, eta: Array, theta: Array, leverage: Array
) -> tuple[Array, Array]:
    def trace(e: Array, t: Array) -> Array:
        W = family.expected_information(obs, e, t) if expected else family.derivatives(obs, e, t).hessian
        return (leverage * W).sum()

    in_eta, in_theta = jax.grad(trace, (0, 1))(eta, theta)
    return _counted(obs, in_eta), in_theta


def curvature_gradient(
    family: Family, obs: Observations, eta: Array, theta: Array, leverage: Array, expected: bool
) -> tuple[Array, Array]:
    return _curvature_gradient(family, expected, obs, eta, theta, leverage)


@over_rows(by_row=())
def normalizer_derivatives(
    family: Family, obs: Observations, theta: Array, log_scale: Array
) -> tuple[Array, Array, Array]:
    def total(x: Array) -> tuple[Array, Array]:
        value = _counted(obs, family.normalizer(obs, x[:-1], x[-1])).sum()
        return value, value

    def slope(x: Array) -> tuple[Array, tuple[Array, Array]]:
        gradient, value = jax.jacfwd(total, has_aux=True)(x)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(slope, has_aux=True)(jnp.append(theta, log_scale))
    return value, gradient, hessian


@over_rows(by_row=(0,))
def _log_density(family: Family, obs: Observations, eta: Array, theta: Array, scale: float) -> tuple[Array]:
    return (
        _counted(obs, family.normalizer(obs, theta, jnp.log(scale)) - family.loss(obs, eta, theta) / scale),
    )


def log_density(family: Family, obs: Observations, eta: Array, theta: Array, scale: float) -> Array:
    return _log_density(family, obs, eta, theta, scale)[0]


@over_rows(by_row=(0, 1, 2, 3))
def _inverse_derivatives(link: Link, obs: Observations, eta: Array) -> tuple[Array, ...]:
    def slope_of(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
        return lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))[1]

    functions: list[Callable[[Array], Array]] = [link.inverse]
    for _ in range(3):
        functions.append(slope_of(functions[-1]))
    return tuple(function(eta[0]) for function in functions)


def inverse_derivatives(link: Link, eta: Array, order: int) -> tuple[Array, ...]:
    flat = eta.reshape(1, -1)
    results = _inverse_derivatives(link, Observations(flat[0], flat[0], flat), flat)
    return tuple(result.reshape(eta.shape) for result in results[: order + 1])
