"""Evaluating a variable. Nothing is reachable but columns, the listed functions and the user's `context`."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gam_core import Factor, InputError
from gam_core.errors import suggest
from jaxgam.formula.constants import BUILT_IN, constant
from jaxgam.formula.functions import PURE, STATEFUL
from jaxgam.formula.syntax import Call, Literal, Name, Node, deparse, names_in, parse, shallow
from jaxgam.formula.values import factorize, logical


@dataclass
class Evaluator:
    """`read(name)` gives one of `columns`. `memory` holds what stateful calls learned, by their text."""

    columns: Collection[str]
    read: Callable[[str], Any]
    n_rows: int
    context: Mapping[str, Any]
    memory: dict[str, Any]

    def variable(self, text: str) -> Any:
        """A value for each row, with missing ones left in."""
        with np.errstate(all="ignore"):
            value = self._value(parse(text))
        if not isinstance(value, Factor):
            value = _from_user(value, text)
        if (
            np.ndim(value.codes if isinstance(value, Factor) else value) not in (1, 2)
            or len(value) != self.n_rows
        ):
            raise InputError(f"{text} must give one value for each of the {self.n_rows:,} rows of the data.")
        return value

    def _value(self, node: Node) -> Any:
        if isinstance(node, Literal):
            return node.value
        if isinstance(node, Name):
            if node.text in self.columns:
                return self.read(node.text)
            if node.text not in self.context and node.text not in BUILT_IN:
                raise InputError(f"The data has no column {node.text!r}. {suggest(node.text, self.columns)}")
            return constant(node, self.context)
        shallow(node)
        fixed = not any(name in self.columns for name in names_in(node))
        if node.function in ("c", "seq", "rep", "$") or (fixed and node.function == ":"):
            return constant(node, self.context)
        return self._call(node)

    def _call(self, node: Call) -> Any:
        name, own = node.function, callable(self.context.get(node.function))
        if not own and name not in PURE and name not in STATEFUL:
            listed = [
                function for function in (*PURE, *STATEFUL, *self.context, "s", "te") if function[0].isalpha()
            ]
            raise InputError(
                f"A formula cannot call {name}() here. Pass your own function as context={{{name!r}: ...}}, "
                f"also when loading a model. {suggest(name, listed)}"
            )
        positional = [self._value(argument) for argument in node.positional]
        named = {key.replace(".", "_"): self._value(argument) for key, argument in node.named.items()}
        if name == "cbind":
            positional, named = [self._value(argument) for argument in node.arguments], {}
        try:
            if own:
                result = self.context[name](
                    *map(_to_user, positional), **{k: _to_user(v) for k, v in named.items()}
                )
                return _from_user(result, deparse(node))
            if name in PURE:
                return PURE[name](*positional, **named)
            return STATEFUL[name](self.memory.setdefault(deparse(node), {}), *positional, **named)
        except InputError:
            raise
        except (TypeError, ValueError, ArithmeticError, IndexError, AttributeError, RuntimeWarning) as error:
            raise InputError(
                f"Cannot evaluate {deparse(node)}: {str(error).rpartition('() ')[2]}."
            ) from error


def _to_user(value: Any) -> Any:
    """What a user's function is given: a copy, with a factor as its labels."""
    if isinstance(value, Factor):
        return np.array([*value.levels, None], dtype=object)[value.codes]
    return value.copy() if isinstance(value, np.ndarray) else value


def _from_user(value: Any, text: str) -> Any:
    try:
        array = np.asarray(value)
        if array.dtype.kind == "b":
            return logical(array)
        return (
            factorize(array)
            if array.dtype.kind in "OU" and array.ndim == 1
            else array.astype(float, copy=False)
        )
    except (TypeError, ValueError) as error:
        raise InputError(f"{text} must give numbers or text, one value a row.") from error
