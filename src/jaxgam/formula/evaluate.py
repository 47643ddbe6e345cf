"""Evaluating a variable. Nothing is reachable but columns, the listed functions and the user's `context`."""

import re
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np

from gam_core import Factor, InputError, registry
from gam_core.covariates import Covariate
from gam_core.errors import suggest
from jaxgam.formula import times
from jaxgam.formula.constants import BUILT_IN, VECTORS, constant, positions, vector
from jaxgam.formula.functions import FITTED, PURE, STATEFUL
from jaxgam.formula.memory import Memory
from jaxgam.formula.numpy_names import elementwise, numpy_name
from jaxgam.formula.operators import words
from jaxgam.formula.summaries import SUMMARIES
from jaxgam.formula.syntax import (
    BINARY,
    EVERY,
    PACKAGES,
    Call,
    Literal,
    Name,
    Node,
    deparse,
    operands,
    operator_of,
    parse,
)
from jaxgam.values.levels import LOGICAL
from jaxgam.values.read import read_time, read_vector
from jaxgam.values.vectors import Identifiers, Time, Vector, as_number, labels_of, numbers_of, plain

MAX_CONSTANTS = 1000
"""The most values that a model keeps of one summary, or of one entry of `context`."""


@dataclass
class Evaluator:
    """`read(name)` gives one of `columns`. `memory` holds what calls learned from the fit, by their text.

    A row's value never depends on the other rows that it is evaluated with. Whatever does, such as
    `median(x)` or `x[1]`, is computed once, from the rows of the fit. `given` has values that stand in for
    some expressions, by their text.
    """

    columns: Collection[str]
    read: Callable[[str], Vector]
    n_rows: int
    context: Mapping[str, object]
    memory: Memory
    given: Mapping[str, object] | None = None
    _summarizing: bool = False

    def variable(self, text: str) -> Covariate:
        """Floats or a factor for each row, with missing ones left in."""
        return plain(self.typed(text))

    def typed(self, text: str) -> Vector:
        """As `variable`, but a time keeps its unit."""
        with np.errstate(all="ignore"):
            value = _from_user(self.value(parse(text)), text)
        shape = np.shape(value.codes if isinstance(value, Factor) else plain(value))
        if len(shape) not in (1, 2) or shape[0] != self.n_rows:
            raise InputError(f"{text} must give one value for each of the {self.n_rows:,} rows of the data.")
        return value

    def argument(self, text: str) -> object:
        """A smooth's argument, which may summarize the data."""

        def summary(node: Call) -> object:
            if self.by_row(node):
                raise InputError(f"{deparse(node)} has a value for each row, and an argument cannot.")
            return self.value(node)

        with np.errstate(all="ignore"):
            return constant(parse(text), self.context, summary)

    def number(self, node: Node) -> float:
        """The value of a part that is the same for all rows, such as `1 / 3` or `min(x)`."""
        return float(np.ravel(as_number(self.value(node)))[0])

    def by_row(self, node: Node) -> bool:
        """Whether it has a value for each row of the columns that it reads."""
        if not isinstance(node, Call):
            return isinstance(node, Name) and node.text in self.columns
        return not self.is_summary(node) and any(map(self.by_row, operands(node)))

    def is_summary(self, node: Call) -> bool:
        if node.function == "[":
            return len(node.arguments) > 1 and node.arguments[1] != EVERY and self.by_row(node.arguments[0])
        return node.function in SUMMARIES and not self._is_own(node)

    def _is_own(self, node: Call) -> bool:
        return callable(self.context.get(node.written or node.function))

    def value(self, node: Node) -> Any:
        """Of any part of an expression: a vector, or a constant."""
        if self.given and deparse(node) in self.given and not self._summarizing:
            return self.given[deparse(node)]
        if isinstance(node, Literal):
            return numbers_of(np.array(node.value, object)) if type(node.value) is int else node.value
        if isinstance(node, Name):
            return self.read(node.text) if node.text in self.columns else self._from_context(node)
        if node.function == "$":
            return self._from_context(node)
        if self.is_summary(node) and not self._summarizing:
            return self._kept(deparse(node), lambda: replace(self, _summarizing=True)._summary(node))
        with _explaining(node):
            return self._subscript(node) if node.function == "[" else self._call(node)

    def _from_context(self, node: Name | Call) -> object:
        """A short constant is kept, so that a loaded model has it."""
        name = node.arguments[0] if isinstance(node, Call) else node
        key, known = f"context {deparse(node)}", not isinstance(name, Name) or name.text in self.context
        if not known and key in self.memory:
            return self._kept(key, lambda: None)
        if not known and isinstance(node, Name) and node.text not in BUILT_IN:
            raise InputError(f"The data has no column {node.text!r}. {suggest(node.text, self.columns)}")
        value = constant(node, self.context)
        value = numbers_of(np.array(value, object)) if type(value) is int and abs(value) > 2**53 else value
        value = time if (time := read_time(value)) is not None else value
        held = plain(value)
        if known and isinstance(held, str | int | float | tuple | list | np.ndarray | np.generic):
            array = np.asarray(held, dtype=object)
            simple = all(isinstance(v, str | int | float) for v in array.flat[:MAX_CONSTANTS])
            if simple and array.size <= MAX_CONSTANTS and array.shape[:1] != (self.n_rows,):
                self._kept(key, lambda: value)
        return value

    def _kept(self, key: str, compute: Callable[[], object]) -> object:
        if "value" not in self.memory.get(key, {}):
            value = compute()
            typed: dict[str, Any] = {"time": (value.kind, value.unit)} if isinstance(value, Time) else {}
            typed |= {"digits": words(value)} if isinstance(value, Identifiers) else {}
            self.memory[key] = {"value": plain(value), **typed}
        kept = self.memory[key]
        if "digits" in kept:
            return numbers_of(np.array([*map(int, kept["digits"])], object).reshape(kept["value"].shape))
        return Time(kept["value"], *kept["time"]) if "time" in kept else kept["value"]

    def _summary(self, node: Call) -> object:
        value = self.value(node)
        if isinstance(value, Factor):
            value = words(value)[0] if len(value) == 1 else words(value)
        size = np.size(plain(value))
        if size > MAX_CONSTANTS or (
            node.function in ("[", "sort", "rev") and size > max(self.n_rows // 2, 1)
        ):
            raise InputError(
                f"{deparse(node)} depends on the other rows, and so could not be predicted. "
                "Compute it as a column."
            )
        return value

    def _subscript(self, node: Call) -> object:
        target, *indexes = (None if a == EVERY else self.value(a) for a in node.arguments)
        if not self.by_row(node.arguments[0]) and self.by_row(node.arguments[1]):
            return _look_up(target, *indexes)
        if isinstance(target, Mapping):
            return _pack(vector(node, [target, *indexes]))
        target = target if isinstance(target, Factor | Time | Identifiers) else np.asarray(target)
        shape = np.shape(target.codes if isinstance(target, Factor) else plain(target))
        if len(indexes) != len(shape):
            raise ValueError(f"it needs {len(shape)} subscript(s)")
        for axis, index in reversed(list(enumerate(indexes))):
            if index is not None:
                chosen = as_number(index) == 1 if isinstance(index, Factor) else np.ravel(index)
                chosen = positions(chosen, shape[axis])
                if axis == 1 and isinstance(node.arguments[0], Call) and node.arguments[0].function in FITTED:
                    names = self.memory[deparse(node.arguments[0])].get("columns") or range(1, shape[1] + 1)
                    self.memory[deparse(node)] = {"columns": tuple(str(names[j]) for j in chosen)}
                one = len(chosen) == 1 and not isinstance(target, Factor)
                target = target[(slice(None),) * axis + (chosen[0] if one else chosen,)]
        is_text = isinstance(target, np.ndarray | np.generic) and target.dtype.kind in "OU"
        return _pack(np.ravel(np.asarray(target)).tolist()) if is_text else target

    def _call(self, node: Call) -> object:
        function = self._function(node)
        names = (None, None) if node.function == "C" and not self._is_own(node) else node.names
        given = [(name, self.value(argument)) for name, argument in zip(names, self._arguments(node))]
        in_order = node.function in ("cbind", "c") and not self._is_own(node)
        positional = [value for name, value in given if name is None or in_order]
        named = {name.replace(".", "_"): value for name, value in given if name and not in_order}
        if self._is_own(node):
            result = function(*map(_to_user, positional), **{k: _to_user(v) for k, v in named.items()})
            return _from_user(result, deparse(node))
        return times.apply(node.function, function, positional, named)

    def _arguments(self, node: Call) -> tuple[Node, ...]:
        return node.arguments if self._is_own(node) else operands(node)

    def _function(self, node: Call) -> Callable[..., object]:
        name = node.function
        if self._is_own(node):
            return cast(Callable[..., object], self.context[node.written or name])
        if node.package in ("", *PACKAGES):
            if name in VECTORS and (self._summarizing and name != ":" or not self.by_row(node)):
                return partial(_build, node)
            if name in PURE or name in SUMMARIES:
                return (PURE | SUMMARIES)[name]
            if name in STATEFUL:
                return partial(STATEFUL[name], self.memory.setdefault(deparse(node), {}))
            if name == "~" and len(node.arguments) == 1 and operator_of(node.arguments[0]) not in BINARY:
                return _negate
            if node.written and name == "c":
                return PURE["I"]
            if name in VECTORS:
                raise InputError(f"{name}() cannot take a column. To bind columns, use cbind().")
            if (function := elementwise(name)) is not None:
                return function
        if name == "~":
            raise InputError(f"It is not plain what ~ negates in {deparse(node)}. Put brackets around (~x).")
        if numpy_name(name) is not None:
            raise InputError(
                f"{name}() is not one of NumPy's functions that work on each row alone, so a formula cannot "
                "call it. Compute the values as a column."
            )
        if name.partition(".")[0] in self.columns and name.partition(".")[0] not in ("as", "is"):
            raise InputError(f"A formula has no methods, such as {name}(). Use a function, such as mean(x).")
        if name == "strata":
            raise InputError("Strata go in the response of a Cox model: write Surv(time, event, stratum).")
        if any(isinstance(first, Call) and first.function == "|" for first in node.arguments[:1]):
            structures = [entry.name for entry in registry.entries("covariance")]
            raise InputError(
                f"{name}() is neither a covariance structure nor a function in context=. "
                f"{suggest(name, structures)}"
            )
        listed = [
            known for known in (*PURE, *STATEFUL, *SUMMARIES, *self.context, "s", "te") if known[0].isalpha()
        ]
        raise InputError(
            f"A formula cannot call {node.package}{'::' if node.package else ''}{name}() here. Pass your own "
            f"function as context={{{name!r}: ...}}, also when loading a model. {suggest(name, listed)}"
        )


@contextmanager
def _explaining(node: Call) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (TypeError, ValueError, ArithmeticError, IndexError, AttributeError, RuntimeWarning) as error:
        problem = re.sub(r"^\S+\(\) ", "", str(error))  # Python's own messages begin with a function of ours
        raise InputError(f"Cannot evaluate {deparse(node)}: {problem.rstrip('.')}.") from error


def _negate(x: object) -> object:
    """Python's `~`. On whole numbers it flips bits, which is never meant."""
    if not isinstance(x, Factor) or x.levels != LOGICAL:
        raise TypeError("~ takes only what is true or false")
    return PURE["!"](x)


def _build(node: Call, *positional: Any, **named: Any) -> object:
    """`c`, `seq`, `rep` or a range, of values that are already evaluated."""

    def simple(value: object) -> object:
        if isinstance(value, Factor):
            return as_number(value) if value.levels == LOGICAL else words(value)
        value = value.integers() if isinstance(value, Identifiers) else plain(value)
        value = (
            np.asarray(value).item()
            if isinstance(value, np.ndarray | np.generic) and not np.ndim(value)
            else value
        )
        return int(value) if isinstance(value, float) and value.is_integer() else value

    arguments = replace(node, names=(None,) * len(positional) + tuple(named))
    return _pack(vector(arguments, [*map(simple, positional), *map(simple, named.values())]))


def _pack(items: list[object]) -> object:
    """Text as a tuple and numbers as an array; one item as itself."""
    if any(isinstance(item, str | bool) or item is None for item in items):
        return items[0] if len(items) == 1 else tuple(items)
    return numbers_of(np.array(items[0] if len(items) == 1 else items, dtype=object))


def _look_up(table: object, key: object) -> object:
    """A constant for each row: by its label from a dict, or by its number from a vector."""
    if isinstance(table, Mapping):
        keys = key if isinstance(key, Factor) else read_vector(key, "a subscript")
        entries = {words(name)[0]: value for name, value in table.items()}
        labels = labels_of(keys) if isinstance(keys, Factor) else words(keys)
        return read_vector([entries.get(name) for name in labels], "a subscript")
    if isinstance(key, Factor):
        raise TypeError("a factor looks values up in a dict from its levels")
    index, items = as_number(key), np.array([*np.ravel(plain(table)).tolist(), None], dtype=object)
    if (index < 1).any() or (index >= len(items)).any():
        raise ValueError(f"its subscripts must be from 1 to {len(items) - 1}")
    return read_vector(items[np.where(np.isnan(index), 0, index).astype(int) - 1], "a subscript")


def _to_user(value: object) -> object:
    """What a user's function is given: a copy, with a factor as its labels."""
    value = labels_of(value) if isinstance(value, Factor) else plain(value)
    return value.copy() if isinstance(value, np.ndarray) else value


def _from_user(value: Any, text: str) -> Vector:
    if isinstance(value, Factor | Time | Identifiers):
        return value
    try:
        if np.ndim(value) == 1 and not (isinstance(value, np.ndarray) and value.dtype == float):
            return read_vector(value, text)
        return np.asarray(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{text} must give numbers or text, one value a row.") from error
