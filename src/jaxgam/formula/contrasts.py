"""What `C(f, contr.sum)` asks for, and the columns that code a factor that way."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from gam_core import InputError
from gam_core.errors import suggest
from jaxgam.formula.constants import constant
from jaxgam.formula.syntax import Call, Literal, Name, Node, deparse, parse

KINDS = ("treatment", "SAS", "sum", "helmert", "poly")
MAX_POLYNOMIAL = 20


@dataclass(frozen=True, eq=False)
class Contrast:
    """One of `KINDS`, a `matrix`, or neither for the factor's default. `count` limits the columns.

    `base` is the position, from 1, of the reference level. R names columns for their levels only where it
    was given the contrast's name, and `numbered` says that it was given the function.
    """

    kind: str | None = None
    matrix: np.ndarray | None = None
    count: int | None = None
    base: int | None = None
    numbered: bool = False
    names: tuple[str, ...] = ()

    def coding(self, levels: tuple[str, ...], ordered: bool) -> tuple[np.ndarray, tuple[str, ...]]:
        """A row for each level, and the suffix of each column."""
        n, kind = len(levels), self.kind or ("poly" if ordered else "treatment")
        count, numbers = n - 1 if self.count is None else self.count, [str(j + 1) for j in range(n)]
        if not 1 <= count < n or not 1 <= (self.base or 1) <= n:
            raise ValueError(f"it has {n} levels, so how.many must be below {n} and base up to {n}")
        if self.matrix is not None:
            matrix, names = _completed(self.matrix, n), [*self.names, *numbers[len(self.names) :]]
        elif kind in ("treatment", "SAS"):
            kept = np.delete(np.arange(n), (self.base or (n if kind == "SAS" else 1)) - 1)
            matrix, names = np.eye(n)[:, kept], [(numbers if self.numbered else levels)[j] for j in kept]
        elif kind == "sum":
            matrix, names = np.vstack([np.eye(n - 1), -np.ones(n - 1)]), numbers
        elif kind == "helmert":
            matrix, names = np.eye(n, n - 1, -1) * np.arange(1, n) - np.triu(np.ones((n, n - 1))), numbers
        else:
            matrix, names = polynomial_contrasts(n), [".L", ".Q", ".C", *(f"^{d}" for d in range(4, n))]
        return matrix[:, :count], tuple(names[:count])


@cache
def polynomial_contrasts(n_levels: int) -> np.ndarray:
    from formulaic.transforms.contrasts import PolyContrasts

    if n_levels > MAX_POLYNOMIAL:
        raise ValueError(
            f"{n_levels} ordered levels are too many for polynomial contrasts. Make it unordered"
        )
    return np.asarray(PolyContrasts().get_coding_matrix(list(range(n_levels))), dtype=float)


def _completed(given: np.ndarray, n: int) -> np.ndarray:
    """Too few columns are filled out with orthonormal ones that the constant and the others do not span."""
    spanned = np.column_stack([np.ones(len(given)), given])
    if len(given) != n or np.linalg.matrix_rank(spanned) < spanned.shape[1]:
        raise ValueError(f"its contrasts need {n} rows, and columns independent of each other and a constant")
    return np.hstack([given, np.linalg.qr(spanned, mode="complete")[0][:, spanned.shape[1] :]])


def read_contrast(node: Call, context: Mapping[str, object]) -> Contrast:
    """From the arguments of `C(object, contr, how.many, base=)`."""
    given = dict(zip(("object", "contr", "how.many"), node.positional)) | node.named
    unknown = given.keys() - {"object", "contr", "how.many", "base"}
    if unknown or len(given) < len(node.arguments):
        raise InputError(f"{deparse(node)}: C() takes a factor, a contrast, how.many and base.")
    contrast = _named(given["contr"], context) if "contr" in given else Contrast()
    if "base" in given:
        if contrast.matrix is not None or contrast.kind not in (None, "treatment"):
            raise InputError(f"{deparse(node)}: base is for treatment contrasts.")
        contrast = Contrast("treatment", base=_whole(given["base"], context), numbered=True)
    return replace(contrast, count=_whole(given["how.many"], context)) if "how.many" in given else contrast


def _named(node: Node, context: Mapping[str, object]) -> Contrast:
    if isinstance(node, Call) and node.function.startswith("contr."):
        contrast, base = _named(Name(node.function), {}), [*node.positional[1:], *node.named.values()]
        if len(base) > (contrast.kind == "treatment") or node.named.keys() - {"base"}:
            raise InputError(
                f"{deparse(node)}: give only the number of levels, or base= for contr.treatment."
            )
        return replace(contrast, base=_whole(base[0], context)) if base else contrast
    if isinstance(node, Name) and node.text not in context:
        word, numbered = node.text, node.text.startswith("contr.")
    elif isinstance(node, Literal) and isinstance(node.value, str):
        word, numbered = node.value, False
    else:
        return _of_matrix(constant(node, context), deparse(node))
    return _of_word(word, numbered)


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
        return _named(node, {}) if isinstance(node, Call) else _of_word(given, False)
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
