"""The arguments of a term or a family, such as `k=c(5, 5)` or `xt=list(nb=nb)`. They read no column."""

import math
import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from gam_core import InputError
from gam_core.errors import suggest
from jaxgam.annotations import Context
from jaxgam.formula import numpy_names
from jaxgam.formula.syntax import Call, Literal, Name, Node, calls_in, deparse, names_in, parse, shallow

MAX_VECTOR = 100_000
BUILT_IN = {"T": True, "F": False, "pi": math.pi} | numpy_names.CONSTANTS
_ARITHMETIC: dict[str, Callable[..., np.ndarray]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": np.divide,
    "^": np.power,
    "sqrt": np.sqrt,
    "log": np.log,
    "exp": np.exp,
}
VECTORS = ("c", ":", "seq", "rep")
_FUNCTIONS = (*_ARITHMETIC, *VECTORS, "(", "$", "[", "list")


def is_constant(node: Node) -> bool:
    """Whether it calls only what `constant` itself can evaluate."""
    return all(call.function in _FUNCTIONS for call in calls_in(node))


def constant(
    node: Node, context: Mapping[str, object], other: Callable[[Call], object] | None = None
) -> object:
    """A scalar (an int if whole), a tuple for a vector, a dict or list for `list()`, or a context object.

    `other` evaluates any call that is not of a few simple functions.
    """
    if isinstance(node, Literal):
        return _scalar(node.value)
    if isinstance(node, Name):
        if node.text not in context and node.text not in BUILT_IN:
            hint = suggest(node.text, context) if context else "If it is text, put it in quotes."
            raise InputError(
                f"{node.text!r} is not defined. Pass it as context={{{node.text!r}: ...}}. {hint}"
            )
        return context.get(node.text, BUILT_IN.get(node.text))
    shallow(node)
    if node.function not in _FUNCTIONS:
        if other is None:
            raise InputError(
                f"{node.function}() cannot be used in an argument. "
                "Compute the value, and pass it through context."
            )
        found = other(node)
        return (
            _packed(np.ravel(found).tolist()) if isinstance(found, np.ndarray | np.generic | float) else found
        )
    if node.function == "$":
        owner, key = constant(node.arguments[0], context, other), deparse(node.arguments[1]).strip('`"')
        if not isinstance(owner, Mapping) or key not in owner:
            raise InputError(
                f"{deparse(node)}: `$` takes an entry of a dict in context, and there is no such entry."
            )
        return owner[key]
    values = [constant(argument, context, other) for argument in node.arguments]
    if node.function == "list":
        return dict(zip(node.names, values)) if any(node.names) else values
    try:
        with np.errstate(all="ignore"):
            found = vector(node, values)
    except InputError:
        raise
    except (TypeError, ValueError, ArithmeticError, IndexError) as error:
        raise InputError(f"Cannot evaluate {deparse(node)}: {error}.") from error
    return _packed(found)


def _packed(values: list[object]) -> object:
    items = tuple(_scalar(item) for item in values)
    return items[0] if len(items) == 1 else items or None


def vector(node: Call, values: list[Any]) -> list[object]:
    """The items that a call of a simple function gives for these arguments."""
    function = node.function
    if function in ("c", "("):
        return [item for value in values for item in _items(value)]
    positional = [value for value, name in zip(values, node.names) if name is None]
    named = {name.replace(".", "_"): value for value, name in zip(values, node.names) if name is not None}
    if function in _ARITHMETIC and not named:
        numbers = [np.array(_items(value), dtype=float) for value in values]
        if function in "+-" and len(numbers) == 1:
            numbers.insert(0, np.zeros(1))
        if len(numbers) != (1 if function.isalpha() else 2):
            raise TypeError("it has the wrong number of arguments")
        return list(_ARITHMETIC[function](*numbers))
    if function in (":", "seq"):
        return _sequence(
            *positional, **{key.replace("from", "start").removesuffix("_out"): v for key, v in named.items()}
        )
    if function == "rep":
        return _repeat(*positional, **named)
    if function != "[" or len(values) != 2:
        raise TypeError("it has the wrong arguments")
    if isinstance(values[0], Mapping):
        keys = _items(values[1])
        if not all(key in values[0] for key in keys):
            raise ValueError("there is no such entry")
        return [values[0][key] for key in keys]
    items = _items(values[0])
    return [items[j] for j in positions(np.array(_items(values[1])), len(items))]


def positions(index: np.ndarray, size: int) -> np.ndarray:
    """R's subscripts as Python's: they count from 1, and negative ones leave out."""
    if index.dtype == bool and len(index) == size:
        return np.flatnonzero(index)
    if index.dtype.kind not in "iuf" or not ((np.abs(index) >= 1) & (np.abs(index) <= size)).all():
        raise ValueError(f"its subscripts must be from 1 to {size:,}")
    if (index < 0).all():
        return np.delete(np.arange(size), -index.astype(int) - 1)
    if (index < 0).any():
        raise ValueError("its subscripts must have one sign")
    return index.astype(int) - 1


def _sequence(
    start: float = 1, to: float = 1, by: float | None = None, length: int | None = None
) -> list[object]:
    if length is not None and by is None:
        return list(np.linspace(start, to, _bounded(length)))
    by = (1 if to >= start else -1) if by is None else by
    return list(start + by * np.arange(_bounded(length or math.floor((to - start) / by + 1e-10) + 1)))


def _repeat(value: object, times: int = 1, each: int = 1) -> list[object]:
    _bounded(len(_items(value)) * _bounded(times) * _bounded(each))
    return [item for item in _items(value) for _ in range(each)] * times


def _bounded(length: int) -> int:
    if not 0 <= operator.index(length) <= MAX_VECTOR:
        raise ValueError(f"a vector must have from 0 to {MAX_VECTOR:,} values")
    return length


def _items(value: Any) -> list[object]:
    if isinstance(value, np.ndarray):
        return np.ravel(value).tolist()
    if isinstance(value, tuple | list | range) or np.ndim(value) == 1:
        return list(value)
    return [] if value is None else [value]


def _scalar(value: object) -> object:
    value = value.item() if isinstance(value, np.generic) else value
    return int(value) if isinstance(value, float) and value.is_integer() and abs(value) < 2**53 else value


def parse_call(text: str, context: Context = None) -> tuple[str, list[object], dict[str, Any]]:
    """The name and arguments of a call such as `Gamma(link=log)`. What is not a constant stays text."""
    node, known = parse(text), context or {}
    if not isinstance(node, Call) or not node.function[0].isalpha():
        raise InputError(f"Expected a call such as 'Gamma(link=log)', not {text!r}.")

    def value(argument: Node) -> object:
        if isinstance(argument, Call) and argument.function in ("list", "c") and not any(argument.names):
            return [value(item) for item in argument.arguments]
        if isinstance(argument, Call) and argument.function in ("~", "power"):
            return deparse(argument)
        defined = all(name in known or name in BUILT_IN for name in names_in(argument))
        return constant(argument, known) if defined and is_constant(argument) else deparse(argument)

    shallow(node)
    return (
        node.function,
        [value(a) for a in node.positional],
        {name: value(a) for name, a in node.named.items()},
    )
