"""What `C(f, contr.sum)` or `C(f, Sum)` asks for, and the columns that code a factor that way."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from gam_core import InputError
from gam_core.errors import suggest
from jaxgam.formula.constants import constant
from jaxgam.formula.operators import words
from jaxgam.formula.syntax import Call, Literal, Name, Node, deparse, parse

KINDS = {
    "treatment": ("base",),
    "SAS": ("base",),
    "sum": ("omit",),
    "helmert": ("reverse", "scale"),
    "poly": ("scores",),
    "diff": ("backward",),
}
"""With the arguments that each takes in Python."""
IN_PYTHON = {"Treatment": "treatment", "Sum": "sum", "Helmert": "helmert", "Poly": "poly", "Diff": "diff"}
MAX_POLYNOMIAL = 20


@dataclass(frozen=True, eq=False)
class Contrast:
    """One of `KINDS`, a `matrix`, or neither for the factor's default. `count` limits the columns.

    `base` is the position, from 1, of the reference level. R names columns for their levels only where it
    was given the contrast's name, and `numbered` says that it was given the function. A contrast that was
    written in Python has `options`, and names its columns as formulaic does. `size` is R's first argument.
    """

    kind: str | None = None
    matrix: np.ndarray | None = None
    count: int | None = None
    base: int | None = None
    numbered: bool = False
    names: tuple[str, ...] = ()
    options: Mapping[str, Any] | None = None
    size: int | None = None

    @property
    def is_default(self) -> bool:
        return self.kind is None and self.matrix is None and self.count is None

    def coding(self, levels: tuple[str, ...], ordered: bool) -> tuple[np.ndarray, tuple[str, ...]]:
        """A row for each level, and the suffix of each column."""
        n, kind = len(levels), self.kind or ("poly" if ordered else "treatment")
        count, numbers = n - 1 if self.count is None else self.count, [str(j + 1) for j in range(n)]
        if not 1 <= count < n or not 1 <= (self.base or 1) <= n:
            raise ValueError(f"it has {n} levels, so how.many must be below {n} and base up to {n}")
        if self.matrix is not None:
            matrix, names = _completed(self.matrix, n), [*self.names, *numbers[len(self.names) :]]
            return matrix[:, :count], tuple(names[:count])
        options, order = dict(self.options or {}), list(range(n))
        if kind in ("treatment", "SAS"):
            options["base"] = self._reference(levels, options.get("base"), n - 1 if kind == "SAS" else 0)
        elif "omit" in options:
            order.append(order.pop(_position(options.pop("omit"), levels)))
        matrix, columns = _by_formulaic(kind, order, options)
        if kind == "poly":
            names = columns
        elif kind in ("treatment", "SAS"):
            names = [(numbers if self.numbered and self.size in (None, n) else levels)[j] for j in columns]
        else:
            names = numbers if self.options is None else [f"[{kind[0].upper()}.{levels[j]}]" for j in columns]
        return matrix[np.argsort(order), :count], tuple(names[:count])

    def _reference(self, levels: tuple[str, ...], given: object, default: int) -> int:
        """In R, `contr.treatment(3)` counts the levels. Where it cannot, it is formulaic's reference."""
        if given is None and self.base is None and self.size not in (None, len(levels)):
            if str(self.size) not in levels:
                raise ValueError(f"it has {len(levels)} levels, and its contrast is for {self.size}")
            given = self.size
        if given is not None:
            return _position(given, levels)
        return default if self.base is None else self.base - 1


def _position(level: object, levels: tuple[str, ...]) -> int:
    """As in patsy, a whole number that is not a level is a position, from 0."""
    (word,) = words(level)
    if word in levels:
        return levels.index(word)
    if type(level) is int and -len(levels) <= level < len(levels):
        return level % len(levels)
    raise ValueError(f"{level!r} is not one of its levels. {suggest(word, levels[:1000])}".rstrip(". "))


def _by_formulaic(kind: str, levels: list[int], options: Mapping[str, Any]) -> tuple[np.ndarray, list[Any]]:
    from formulaic.transforms.contrasts import ContrastsRegistry

    if kind == "poly" and len(levels) > MAX_POLYNOMIAL:
        raise ValueError(
            f"{len(levels)} ordered levels are too many for polynomial contrasts. Make it unordered"
        )
    if "scores" in options and np.shape(options["scores"]) != (len(levels),):
        raise ValueError(f"its contrast needs {len(levels)} scores")
    table = getattr(ContrastsRegistry, kind)(**options).get_coding_matrix(levels)
    return np.asarray(table, dtype=float), list(table.columns)


@cache
def polynomial_contrasts(n_levels: int) -> np.ndarray:
    return _by_formulaic("poly", list(range(n_levels)), {})[0]


def _completed(given: np.ndarray, n: int) -> np.ndarray:
    """Too few columns are filled out with orthonormal ones that the constant and the others do not span."""
    spanned = np.column_stack([np.ones(len(given)), given])
    if len(given) != n or np.linalg.matrix_rank(spanned) < spanned.shape[1]:
        raise ValueError(f"its contrasts need {n} rows, and columns independent of each other and a constant")
    return np.hstack([given, np.linalg.qr(spanned, mode="complete")[0][:, spanned.shape[1] :]])


def read_contrast(node: Call, context: Mapping[str, object]) -> Contrast:
    """From the arguments of `C(object, contr, how.many, base=)`, or of `C(data, contrasts, levels=)`."""
    named = {"contr" if name.startswith("contrast") else name: value for name, value in node.named.items()}
    given = dict(zip(("object", "contr", "how.many"), node.positional)) | named
    unknown = given.keys() - {"object", "contr", "how.many", "base", "levels"}
    if unknown or len(given) < len(node.arguments):
        raise InputError(f"{deparse(node)}: C() takes a factor, a contrast, how.many, base and levels.")
    contrast = _named(given["contr"], context) if "contr" in given else Contrast()
    if "base" in given:
        if contrast.matrix is not None or contrast.kind not in (None, "treatment"):
            raise InputError(f"{deparse(node)}: base is for treatment contrasts.")
        contrast = Contrast("treatment", base=_whole(given["base"], context), numbered=True)
    return replace(contrast, count=_whole(given["how.many"], context)) if "how.many" in given else contrast


def _named(node: Node, context: Mapping[str, object]) -> Contrast:
    if isinstance(node, Name) and node.text in IN_PYTHON and node.text not in context:
        return Contrast(IN_PYTHON[node.text], options={})
    if isinstance(node, Call) and (node.function in IN_PYTHON or node.function.startswith("contr.")):
        return _with_arguments(node, context)
    if isinstance(node, Call) and node.function == "c" and all(map(_is_list, node.arguments)):
        rows = [np.ravel(np.array(constant(row, context))).tolist() for row in node.arguments]
        return replace(_of_matrix(rows, deparse(node)), count=len(rows[0]))
    if isinstance(node, Name) and node.text not in context:
        word, numbered = node.text, node.text.startswith("contr.")
    elif isinstance(node, Literal) and isinstance(node.value, str):
        word, numbered = node.value, False
    else:
        return _of_matrix(constant(node, context), deparse(node))
    return _of_word(word, numbered)


def _is_list(node: Node) -> bool:
    return isinstance(node, Call) and node.function == "c"


def _with_arguments(node: Call, context: Mapping[str, object]) -> Contrast:
    """R's first argument is the number of levels, and its `base` a position. Python's `base` is a level."""
    contrast, values = _named(Name(node.function), {}), [constant(a, context) for a in node.positional]
    takes, in_r = KINDS[str(contrast.kind)], contrast.options is None
    if in_r and values and type(size := values[0]) is int:
        contrast, values = replace(contrast, size=size), values[1:]
    named = {name.replace("reference", "base"): constant(a, context) for name, a in node.named.items()}
    options = dict(zip(takes, values)) | named
    if options.keys() - {*takes} or len(options) < len(values) + len(named):
        raise InputError(f"{deparse(node)} takes only {' and '.join(takes)}.")
    if in_r and contrast.kind == "treatment" and type(base := options.get("base")) is int:
        return replace(contrast, base=_whole(Literal(base), context))
    options = {name: value for name, value in options.items() if value is not None}
    return replace(contrast, options=options, numbered=False) if options else contrast


def _of_word(word: str, numbered: bool) -> Contrast:
    if word.removeprefix("contr.") not in KINDS:
        raise InputError(f"There is no contrast {word!r}. {suggest(word, [f'contr.{k}' for k in KINDS])}")
    return Contrast(word.removeprefix("contr."), numbered=numbered)


def _of_matrix(given: object, what: str) -> Contrast:
    try:
        matrix = np.array(given, dtype=float)
    except (TypeError, ValueError):
        matrix = np.array(np.nan)
    if matrix.ndim not in (1, 2) or not matrix.size or not np.isfinite(matrix).all():
        raise InputError(f"The contrast {what} must be a name, or a matrix with a row a level.")
    names = tuple(getattr(given, "columns", ()))
    return Contrast(
        matrix=matrix.reshape(len(matrix), -1), names=names if all(isinstance(n, str) for n in names) else ()
    )


def given_contrast(given: object, name: str, levels: Sequence[str]) -> Contrast:
    """An entry of `contrasts=`. As in R, a matrix keeps just its own columns."""
    if isinstance(given, str):
        node = parse(given)
        return _named(node, {}) if isinstance(node, Call) or given in IN_PYTHON else _of_word(given, False)
    contrast, rows = _of_matrix(given, f"for {name}"), getattr(given, "index", None)
    assert contrast.matrix is not None
    labels = [] if rows is None or callable(rows) else list(rows)
    if any(isinstance(label, str) for label in labels) and labels != list(levels):
        raise InputError(
            f"The rows of the contrast for {name} must be its levels in order: {', '.join(levels[:10])}."
        )
    return replace(contrast, count=contrast.matrix.shape[1])


def _whole(node: Node, context: Mapping[str, object]) -> int:
    value = constant(node, context)
    if type(value) is not int or value < 1:
        raise InputError(f"In C(), {deparse(node)} must be a whole number from 1.")
    return value
