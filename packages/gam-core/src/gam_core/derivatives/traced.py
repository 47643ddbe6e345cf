"""An array that records what is done to it in a `Graph`. Its axis of rows has length one."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial, reduce
from types import ModuleType
from typing import Any, cast

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import DTypeLike
from scipy import special

from gam_core.derivatives.graph import ARITHMETIC, SLOPES, STEPS, Function, Graph, Node, Value, _polygamma

REARRANGING = {np.stack, np.concatenate, np.append, np.reshape, np.ravel, np.transpose, np.vstack, np.hstack}
REARRANGING |= {np.broadcast_to, np.moveaxis, np.swapaxes, np.atleast_1d, np.column_stack}
SPELLED: dict[Function, Function] = {
    np.square: lambda x: x * x,
    np.positive: lambda x: x,
    np.reciprocal: lambda x: 1 / x,
    np.minimum: lambda a, b: np.where(b < a, b, a),
    np.maximum: lambda a, b: np.where(b > a, b, a),
    np.bitwise_and: np.logical_and,
    np.bitwise_or: np.logical_or,
    np.invert: np.logical_not,
    np.clip: lambda x, low, high: np.minimum(np.maximum(x, low), high),
    np.zeros_like: lambda x: 0.0 * x,
    np.ones_like: lambda x: 0.0 * x + 1.0,
    np.ndim: lambda x: x.ndim,
    np.shape: lambda x: x.shape,
    np.sum: lambda x, axis=None: x.sum(axis),
    np.diff: lambda x, axis: np.moveaxis(np.moveaxis(x, axis, 0)[1:] - np.moveaxis(x, axis, 0)[:-1], 0, axis),
    np.cumsum: lambda x: np.stack([x[: j + 1].sum() for j in range(len(x))]),
}
"""The functions that are others in disguise."""


class Traced(NDArrayOperatorsMixin):
    """Whatever it cannot record, such as a branch on a value, raises `TypeError`."""

    def __init__(self, graph: Graph, values: Any) -> None:
        self.graph, self.values = graph, np.asarray(values, dtype=object)
        self.shape, self.ndim = self.values.shape, self.values.ndim

    @classmethod
    def inputs(cls, graph: Graph, shape: tuple[int, ...]) -> "Traced":
        return cls(graph, np.array([graph.input() for _ in np.ndindex(shape)], dtype=object).reshape(shape))

    def __len__(self) -> int:
        return len(self.values)

    def __iter__(self) -> Iterator["Traced"]:
        return (self[j] for j in range(len(self)))

    def __bool__(self) -> bool:
        raise TypeError("a branch on a traced value")

    def __array__(self, *arguments: object, **options: object) -> np.ndarray:
        raise TypeError("a traced value has no numbers")

    def __getitem__(self, index: Any) -> "Traced":
        if not isinstance(index, Traced):
            return Traced(self.graph, self.values[index])
        if self.ndim != 1:
            raise TypeError("only a vector can be indexed by a traced value")
        return reduce(
            lambda rest, j: self._each(np.where, index == j, self[j], rest),
            range(len(self)),
            Traced(self.graph, np.nan),
        )

    @property
    def T(self) -> "Traced":
        return Traced(self.graph, self.values.T)

    def astype(self, kind: type) -> "Traced":
        return self._each(np.trunc, self) if kind is int else self

    def sum(self, axis: int | None = None) -> "Traced":
        parts = self.values.ravel() if axis is None else np.moveaxis(self.values, axis, 0)
        return sum((Traced(self.graph, part) for part in parts), Traced(self.graph, 0.0))

    def __array_ufunc__(
        self, function: Function, method: str, *operands: object, **options: object
    ) -> object:
        if method != "__call__" or options.keys() - {"out"}:
            return NotImplemented
        if function in SPELLED:
            return SPELLED[function](*operands)
        known = function in ARITHMETIC or function in SLOPES or function in STEPS
        return self._each(function, *operands) if known else NotImplemented

    def __array_function__(
        self, function: Function, _: object, arguments: Sequence[object], options: Mapping[str, object]
    ) -> object:
        if function in SPELLED:
            return SPELLED[function](*arguments, **options)
        if function is np.where:
            return self._each(function, *arguments)
        if function not in REARRANGING:
            return NotImplemented
        return Traced(self.graph, function(*map(_unwrap, arguments), **options))

    def _each(self, function: Function, *operands: object) -> "Traced":
        record = np.frompyfunc(partial(self._record, function), len(operands), 1)
        return Traced(self.graph, record(*map(_unwrap, operands)))

    def _record(self, function: Function, *values: Any) -> Value:
        """NumPy adds booleans as logic does, so a comparison that meets arithmetic is made a number."""
        arguments = [value if isinstance(value, Node) else float(value) for value in values]
        for j, value in enumerate(arguments if function not in STEPS else ()):
            if isinstance(value, Node) and value.function in STEPS and (function, j) != (np.where, 0):
                arguments[j] = self.graph.apply(np.where, value, 1.0, 0.0) if _is_boolean(value) else value
        return self.graph.apply(function, *arguments)


def _is_boolean(node: Node) -> bool:
    return node.function not in (np.sign, np.floor, np.ceil, np.rint, np.trunc)


def _unwrap(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(map(_unwrap, value))
    return value.values if isinstance(value, Traced) else value


class _Library:
    """A module, but for the few functions that do not pass their work on to an array's own type."""

    def __init__(self, module: ModuleType, **own: Function) -> None:
        self._module = module
        vars(self).update(own)

    def __getattr__(self, name: str) -> object:
        return getattr(self._module, name)


def _as_array(values: Any, dtype: DTypeLike | None = None) -> "Traced | np.ndarray":
    if isinstance(values, list | tuple) and any(isinstance(item, Traced) for item in values):
        return np.stack(values)
    return values if isinstance(values, Traced) else np.asarray(values, dtype)


NUMPY = _Library(np, asarray=_as_array, array=_as_array)
SPECIAL = _Library(
    special,
    logsumexp=lambda x, axis: reduce(np.logaddexp, np.moveaxis(x, axis, 0)),
    polygamma=lambda order, x: x._each(_polygamma, order, x),
    xlogy=lambda x, y: np.where(x == 0, 0.0, x * np.log(y)),
)
Traced.libraries = NUMPY, SPECIAL  # type: ignore[attr-defined]


def with_derivatives(
    function: Callable[[float, np.ndarray], np.ndarray],
) -> Callable[[np.ndarray], np.ndarray]:
    """`function(0, x)`, for NumPy arrays and tracers, given `function(order, x)` for every derivative."""
    SLOPES[function] = lambda f, y, order, x: [0.0, f(function, order + 1, x)]
    return lambda x: cast(np.ndarray, x._each(function, 0.0, x)) if isinstance(x, Traced) else function(0, x)


def with_partials(
    expand: Callable[[np.ndarray, np.ndarray], Callable[[int, int], np.ndarray]],
) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """The same for two arguments, where the derivatives share their work.

    `expand(x, y)(i, j)` is the derivative of order i in x and j in y.
    """

    def pick(i: float, j: float, found: Callable[[int, int], np.ndarray], *_: np.ndarray) -> np.ndarray:
        return found(int(i), int(j))

    def function(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        if not isinstance(x, Traced):
            return expand(x, y)(0, 0)
        return cast(np.ndarray, x._each(pick, 0.0, 0.0, x._each(expand, x, y), x, y))

    SLOPES[expand] = lambda *_: [0.0, 0.0]
    SLOPES[pick] = lambda f, _, i, j, *rest: [
        0.0,
        0.0,
        0.0,
        f(pick, i + 1, j, *rest),
        f(pick, i, j + 1, *rest),
    ]
    return function
