"""The language that a model is lowered to: the arithmetic of one row, as a `Graph`.

Its functions are NumPy's elementwise ones, and those defined here. Every value is a number. A level is its
position from 0, a truth is 0 or 1, and NaN is missing. As in R and SQL, a comparison with a missing value is
missing, and so is a choice that rests on one.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn

import numpy as np

from gam_core import InputError, Smooth
from gam_core.derivatives.graph import Graph, Node, Value


class Input(NamedTuple):
    """A column of the table: a number, or with `levels` the position of its level.

    `kind` is `number`, `date`, `duration` or `factor`, as the fit read it. A time counts `unit` seconds. One
    position past the levels stands for the population: for no group, or with `open` for any unseen level.
    """

    column: str
    kind: str
    unit: float = 1.0
    levels: tuple[str, ...] | None = None
    open: bool = False


@dataclass(frozen=True, eq=False)
class Lookup:
    """`values[position]`."""

    values: np.ndarray

    def __call__(self, position: float) -> float:
        return np.nan if np.isnan(position) else self.values[int(position)]


@dataclass(frozen=True, eq=False)
class Cell:
    """The place of a combination of levels among the sorted `cells` of their grid, which has this `shape`.

    It is one past the cells if any level is the population, or if the combination is new and that is `open`.
    """

    shape: tuple[int, ...]
    cells: np.ndarray
    open: bool

    def __call__(self, *positions: float) -> float:
        raise TypeError("a combination of constant levels")


@dataclass(frozen=True, eq=False)
class Pieces:
    """A polynomial in `x - origins[j]` on piece j, with its `coefficients[j]` from the constant upwards.

    There is one more piece than there are `breaks`. A break belongs to the piece above it, or if
    `closed_above`, to the one below.
    """

    breaks: np.ndarray
    origins: np.ndarray
    coefficients: np.ndarray
    closed_above: bool = False

    def __call__(self, x: float) -> float:
        j = np.searchsorted(self.breaks, x, "left" if self.closed_above else "right")
        return float(np.polynomial.polynomial.polyval(x - self.origins[j], self.coefficients[j]))


@dataclass(frozen=True, eq=False)
class Surface:
    """`basis @ matrix` for a smooth that JAX can evaluate, as a function of its covariates.

    `pick` takes one column.
    """

    smooth: Smooth
    matrix: np.ndarray

    def __call__(self, *covariates: float) -> float:
        raise TypeError("a surface at a constant point")


def pick(column: float, surface: Any) -> Any:
    return surface[..., int(column)]


def total(*values: Any) -> Any:
    """A sum of any length, so that a long one is not a deep one."""
    return sum(values[1:], values[0])


class Approximation(NamedTuple):
    """A curve that pieces stand in for: the largest `error` that was measured, and where they hold."""

    label: str
    error: float
    low: float
    high: float

    def __str__(self) -> str:
        reach = f" It is missing outside {self.low:.6g} to {self.high:.6g}."
        found = (
            f"{self.label} is approximated by polynomial pieces, with a measured error of {self.error:.1e}."
        )
        return found + reach * bool(np.isfinite([self.low, self.high]).any())


class Expression(NamedTuple):
    """The `outputs` by name. `named` are the values that a reader knows: variables, terms and predictors."""

    graph: Graph
    inputs: Mapping[Node, Input]
    outputs: Mapping[str, Value]
    named: Mapping[Node, str]
    approximations: Sequence[Approximation]


def refuse(what: str, why: str) -> NoReturn:
    raise InputError(f"{what} cannot be exported: {why}.")
