"""Covariates as smooths and terms receive them: complete, typed, and free of any data-frame library."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from gam_core.arrays import Index, namespace


@dataclass(frozen=True, eq=False)
class Factor:
    """A categorical covariate: row i has the level `levels[codes[i]]`."""

    codes: np.ndarray
    levels: tuple[str, ...]
    ordered: bool = False

    def __len__(self) -> int:
        return len(self.codes)

    @property
    def ndim(self) -> int:
        """2 for a matrix of levels, which a random effect sums over."""
        return self.codes.ndim

    @property
    def shape(self) -> tuple[int, ...]:
        return self.codes.shape

    def __getitem__(self, rows: Index) -> "Factor":
        return Factor(self.codes[rows], self.levels, self.ordered)

    def codes_in(self, levels: tuple[str, ...]) -> np.ndarray:
        """The position of each row's label in `levels`, or -1 if it is not there."""
        if self.levels is levels or self.levels == levels:
            return self.codes
        place = {level: i for i, level in enumerate(levels)}
        return np.array([*(place.get(level, -1) for level in self.levels), -1])[self.codes]


Covariate: TypeAlias = np.ndarray | Factor
"""A `Factor`, or a finite float64 array: a vector, or a matrix with a row per observation."""

Frame: TypeAlias = Mapping[str, Covariate]
"""Covariates of equal length, keyed by their text in the formula, such as `x` or `log(x)`."""


def numeric(column: Covariate) -> np.ndarray:
    """The covariate, where the framework has already refused a factor."""
    assert not isinstance(column, Factor)
    return column


def categorical(column: Covariate) -> Factor:
    """The covariate, where it is known to be a factor."""
    assert isinstance(column, Factor)
    return column


def is_matrix(column: Covariate) -> bool:
    return column.ndim == 2


def width_of(column: Covariate) -> int:
    return column.shape[1] if is_matrix(column) else 1


def take(frame: Frame, rows: Index) -> dict[str, Covariate]:
    """The rows of `frame` that a slice, a mask or an index array selects."""
    return {name: column[rows] for name, column in frame.items()}


def as_points(columns: Iterable[Covariate]) -> np.ndarray:
    """Numeric covariates side by side."""
    numbers = [numeric(column) for column in columns]
    return namespace(*numbers).column_stack(numbers)


def join(first: Covariate, *others: Covariate) -> Covariate:
    """One column after another. Factors must have the same levels."""
    if isinstance(first, Factor):
        codes = np.concatenate([categorical(part).codes for part in (first, *others)])
        return Factor(codes, first.levels, first.ordered)
    return np.concatenate([first, *map(numeric, others)])
