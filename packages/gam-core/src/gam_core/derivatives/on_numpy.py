"""A family's derivatives as NumPy programs, each traced and differentiated once."""

import math
from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache
from typing import Protocol

import numpy as np

from gam_core.arrays import Array, is_numpy, namespace
from gam_core.derivatives.graph import Column, Graph, Node, Program, Value, add, multiply
from gam_core.derivatives.traced import Traced
from gam_core.observations import Observations

PIECE = 12_500
"""A program runs on so many rows at a time, so that its many temporary columns stay in the cache."""

Shape = tuple[int, ...] | None
Builder = Callable[..., Sequence[Value]]


class Family(Hashable, Protocol):
    """A family, as it answers tracers."""

    fisher_differs: bool
    loss: Callable[..., Traced]
    normalizer: Callable[..., Traced]
    expected_information: Callable[..., Traced]


class Link(Hashable, Protocol):
    inverse: Callable[[Traced], Traced]


class Untraceable(Exception):
    """The arrays are JAX's, or the code is not written with `gam_core.namespace`."""


@lru_cache(maxsize=256)
def _program(build: Builder, owner: Hashable, has_obs: bool, shapes: tuple[Shape, ...]) -> Program | None:
    graph = Graph()
    inputs = [None if shape is None else Traced.inputs(graph, shape) for shape in shapes]
    arguments = [Observations._make(inputs[:4]), *inputs[4:]] if has_obs else inputs
    try:
        return graph.compile(build(graph, owner, *arguments))
    except Exception:  # JAX then either runs the code or raises its true error
        return None


def _run(build: Builder, owner: Hashable, obs: Observations | None, *arrays: Array | float) -> list[Column]:
    """The outputs of `build`, as numbers or columns. An array of several axes has its rows on the last."""
    if not is_numpy(*arrays, *(() if obs is None else [obs.weights])):
        raise Untraceable
    shapes, columns = list[Shape](), list[Column]()
    for j, part in enumerate(obs or ()):
        shapes.append(None if part is None else (len(part), 1) if j == 2 else (1, *part.shape[1:]))
        columns += [] if part is None else [part] if part.ndim == 1 else list(part if j == 2 else part.T)
    for array in map(np.asarray, arrays):
        shapes.append((*array.shape[:-1], 1) if array.ndim > 1 else array.shape)
        columns += list(
            array.reshape(math.prod(array.shape[:-1]), array.shape[-1]) if array.ndim > 1 else array.ravel()
        )
    program = _program(build, owner, obs is not None, tuple(shapes))
    if program is None:
        raise Untraceable
    n = max(map(np.size, columns))
    with np.errstate(all="ignore"):
        if n < 1.5 * PIECE:
            return program(columns)
        pieces = [slice(first, first + PIECE) for first in range(0, n, PIECE)]
        results = [program([c[own] if np.ndim(c) else c for c in columns]) for own in pieces]
    return [np.concatenate(parts) if np.ndim(parts[0]) else parts[0] for parts in zip(*results)]


def _rows(values: Sequence[Column], weights: np.ndarray) -> np.ndarray:
    """An array of the values, with zeros where the weight is zero."""
    result = np.empty((len(values), len(weights)))
    for row, value in zip(result, values):
        row[:] = value
    if not weights.all():
        result[:, weights == 0] = 0
    return result


def _one(traced: Traced | float) -> Value:
    return traced.values.item() if isinstance(traced, Traced) else float(traced)


def _second_order(graph: Graph, value: Value, variables: Sequence[Node]) -> list[Value]:
    """The value, its gradient, and the upper triangle of its Hessian."""
    gradient = [graph.derivative(value, by) for by in variables]
    return [
        value,
        *gradient,
        *(graph.derivative(g, by) for k, g in enumerate(gradient) for by in variables[k:]),
    ]


@lru_cache
def _square(size: int) -> np.ndarray:
    """Where each entry of the Hessian stands among the results of `_second_order`."""
    places = np.zeros((size, size), dtype=int)
    places[np.triu_indices(size)] = 1 + size + np.arange(size * (size + 1) // 2)
    return np.maximum(places, places.T)


def _loss(graph: Graph, family: Family, obs: Observations, eta: Traced, theta: Traced) -> list[Value]:
    return [_one(family.loss(obs, eta, theta))]


def total_loss(family: Family, obs: Observations, eta: Array, theta: Array) -> float:
    return _rows(_run(_loss, family, obs, eta, theta), obs.weights).sum()


def _derivatives(graph: Graph, family: Family, obs: Observations, eta: Traced, theta: Traced) -> list[Value]:
    return _second_order(graph, _one(family.loss(obs, eta, theta)), [*eta.values.flat, *theta.values])


def derivatives(family: Family, obs: Observations, eta: Array, theta: Array) -> tuple[Array, ...]:
    rows, K = _rows(_run(_derivatives, family, obs, eta, theta), obs.weights), len(eta)
    square = _square(K + len(theta))
    in_eta = rows[0].sum(), rows[1 : K + 1], rows[square[:K, :K]]
    if not len(theta):
        return in_eta
    return (
        *in_eta,
        rows[K + 1 : len(square) + 1].sum(axis=1),
        rows[square[K:, K:]].sum(axis=2),
        rows[square[K:, :K]],
    )


def _trace_slopes(graph: Graph, W: np.ndarray, leverage: Traced, variables: Sequence[Node]) -> list[Value]:
    total: Value = 0.0
    for k, j in zip(*np.triu_indices(len(leverage))):
        both = leverage.values[k, j, 0] if k == j else graph.apply(add, *leverage.values[[k, j], [j, k], 0])
        total = graph.apply(add, total, graph.apply(multiply, both, W[k][j]))
    return [graph.derivative(total, by) for by in variables]


def _observed(
    graph: Graph, family: Family, obs: Observations, eta: Traced, theta: Traced, leverage: Traced
) -> list[Value]:
    parts = np.array(_derivatives(graph, family, obs, eta, theta), dtype=object)
    return _trace_slopes(
        graph, parts[_square(len(eta) + len(theta))], leverage, [*eta.values.flat, *theta.values]
    )


def _expected(
    graph: Graph, family: Family, obs: Observations, eta: Traced, theta: Traced, leverage: Traced
) -> list[Value]:
    W = family.expected_information(obs, eta, theta).values[:, :, 0]
    return _trace_slopes(graph, W, leverage, [*eta.values.flat, *theta.values])


def curvature_gradient(
    family: Family, obs: Observations, eta: Array, theta: Array, leverage: Array, expected: bool
) -> tuple[Array, Array]:
    build = _expected if expected and family.fisher_differs else _observed
    rows = _rows(_run(build, family, obs, eta, theta, leverage), obs.weights)
    return rows[: len(eta)], rows[len(eta) :].sum(axis=1)


def _normalizer(
    graph: Graph, family: Family, obs: Observations, theta: Traced, log_scale: Traced
) -> list[Value]:
    value = _one(family.normalizer(obs, theta, log_scale))
    return _second_order(graph, value, [*theta.values, log_scale.values.item()])


def normalizer_derivatives(
    family: Family, obs: Observations, theta: Array, log_scale: Array
) -> tuple[Array, Array, Array]:
    sums = _rows(_run(_normalizer, family, obs, theta, log_scale), obs.weights).sum(axis=1)
    return sums[0], sums[1 : len(theta) + 2], sums[_square(len(theta) + 1)]


def _log_density(
    graph: Graph, family: Family, obs: Observations, eta: Traced, theta: Traced, scale: Traced
) -> list[Value]:
    return [
        _one(
            family.normalizer(obs, theta, namespace(scale).log(scale)) - family.loss(obs, eta, theta) / scale
        )
    ]


def log_density(family: Family, obs: Observations, eta: Array, theta: Array, scale: float) -> np.ndarray:
    return _rows(_run(_log_density, family, obs, eta, theta, scale), obs.weights)[0]


def _inverse(graph: Graph, link: Link, eta: Traced) -> list[Value]:
    values = [_one(link.inverse(eta[0]))]
    for _ in range(3):
        values.append(graph.derivative(values[-1], eta.values.item()))
    return values


def inverse_derivatives(link: Link, eta: Array, order: int) -> tuple[Array, ...]:
    if not is_numpy(eta):
        raise Untraceable
    values = _run(_inverse, link, None, np.reshape(eta, (1, -1)))
    return tuple(np.reshape(value + np.zeros(np.size(eta)), np.shape(eta)) for value in values[: order + 1])
