"""`(effects | group)`: some columns for each level of a grouping factor."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Any

import numpy as np

from gam_core import Compact, Covariance, DiagonalPenalty, InputError, registry
from gam_core.arrays import Matrix
from gam_core.covariances import Markov
from gam_core.covariances.linear import Unstructured
from gam_core.covariates import Frame, categorical
from gam_core.lazy import cached_property
from gam_core.penalties import PenaltyBlock, PenaltySet
from gam_core.problem import Design, Term
from gam_core.protocols.covariance import SHAPE
from jaxgam.design.coding import column_names
from jaxgam.design.parametric import ParametricTerm
from jaxgam.design.variables import group_key, in_population

PERFECT = 1e-5
"""A correlation that can only approach 1 or -1 is taken to have got there within this."""


@dataclass(frozen=True, eq=False)
class GroupedTerm(Term):
    """A row has `effects.matrix @ factor` in the columns of its level, so the coefficients are spherical.

    `cells` are the combinations of `levels` that occur, as sorted positions in their full grid. A
    `structure` restricts the covariance: it is a plugin's name, with the `arguments` of its call.
    """

    label: str
    group: tuple[str, ...]
    levels: tuple[tuple[str, ...], ...]
    cells: np.ndarray
    effects: ParametricTerm
    factor: np.ndarray
    structure: str | None = None
    arguments: tuple[tuple[str, Any], ...] = ()

    @property
    def variables(self) -> tuple[str, ...]:  # type: ignore[override]
        return (*self.effects.variables, *self.groups)

    @property
    def n_coef(self) -> int:  # type: ignore[override]
        return len(self.cells) * self.tied

    @cached_property
    def covariance(self) -> Covariance:
        if self.structure is None or self.effects.n_coef == 1:
            return Unstructured(self.effects.n_coef)
        return self.structure_on(effect_levels(self.effects))

    def structure_on(self, levels: Sequence[str]) -> Covariance:
        return registry.get("covariance", self.structure or "us").create(levels, **dict(self.arguments))

    def with_covariance(self, values: np.ndarray | None) -> "GroupedTerm":
        return replace(self, factor=np.eye(self.tied) if values is None else self.covariance.factor(values))

    @property
    def correlated(self) -> bool:
        """Whether its structure has correlations to report."""
        L = self.covariance.factor(np.arange(1.0, len(self.covariance.roles) + 1) ** -0.5)
        return bool(np.tril(L @ L.T, -1).any())

    @property
    def neighbours(self) -> np.ndarray | None:
        """For a series with one variance: the correlation of each effect with the next."""
        if not (isinstance(self.covariance, Markov) and self.covariance.hom):
            return None
        V = self.factor @ self.factor.T
        return V.diagonal(1) / (V[0, 0] or np.nan)

    @property
    def singular(self) -> bool:
        if np.linalg.matrix_rank(self.factor) < self.tied:
            return True
        if (neighbours := self.neighbours) is not None:
            return bool(np.abs(neighbours).prod() > 1 - PERFECT * len(neighbours))
        rows = self.factor / np.linalg.norm(self.factor, axis=1, keepdims=True)
        return SHAPE in self.covariance.roles and bool(np.linalg.eigvalsh(rows @ rows.T)[0] < PERFECT)

    @property
    def effect_names(self) -> list[str]:
        return list(self.effects.kept_names)

    @property
    def level_map(self) -> Matrix:
        """From all the coefficients of one level to its effects."""
        return self.to_user

    def loadings(self, frame: Frame, n: int) -> np.ndarray:
        """The rows of one level, as they act on independent effects."""
        return self.effects.matrix(frame, n) @ self.factor

    def first_columns(self, frame: Frame, places: np.ndarray) -> np.ndarray:
        """Where the entries of each row begin, given its place among the `cells`."""
        return places if self.tied == 1 else places * self.tied

    @property
    def to_user(self) -> np.ndarray:
        """From one level's coefficients to its effects."""
        return self.effects.to_user @ self.factor

    @property
    def level_names(self) -> list[str]:
        codes = np.unravel_index(self.cells, [len(own) for own in self.levels])
        return [
            ":".join(names)
            for names in zip(*(np.array(own, dtype=object)[c] for own, c in zip(self.levels, codes)))
        ]

    def nonzeros_per_row(self) -> float:
        return self.tied

    @property
    def groups(self) -> tuple[str, ...]:
        return tuple(map(group_key, self.group))

    def open_to_new_levels(self, allowed: bool) -> tuple[str, ...]:
        return self.groups if allowed else ()

    def unseen(self, frame: Frame) -> np.ndarray:
        """Which rows are in no group of the fit."""
        return ~self._find(frame)[1]

    def refuse_new_levels(self, frame: Frame) -> None:
        unseen = np.flatnonzero(self.unseen(frame) & ~in_population(frame, self.groups))
        if len(unseen):
            factors = [categorical(frame[group_key(name)]) for name in self.group]
            level = ":".join(factor.levels[factor.codes[unseen[0]]] for factor in factors)
            raise InputError(
                f"{':'.join(self.group)} has the level {level!r}, which the fit did not see. "
                "allow_new_levels=True gives the population level."
            )

    def matrix(self, frame: Frame, n: int) -> Matrix:
        values, plain = self.effects.matrix(frame, n), (self.factor == np.eye(self.tied)).all()
        return self._by_level(frame, values if plain else values @ self.factor)

    def user_matrix(self, frame: Frame, n: int) -> Matrix:
        """The columns of each level's effects, as R has them."""
        return self._by_level(frame, self.effects.user_matrix(frame, n))

    def levels_at(self, frame: Frame) -> np.ndarray:
        """Each row's place among the `cells`."""
        return self._find(frame)[0]

    def _by_level(self, frame: Frame, values: np.ndarray) -> Matrix:
        place, known = self._find(frame)
        index = np.empty(values.shape, dtype=np.int32 if self.n_coef < 2**31 else int)
        first = self.first_columns(frame, place)
        for j, column in enumerate(index.T):
            column[:] = first + j if j else first
        return Compact(index, values if known.all() else values * known[:, None], self.n_coef).tocsr()

    def _find(self, frame: Frame) -> tuple[np.ndarray, np.ndarray]:
        cell = cell_of(frame, self.group, self.levels)
        if len(self.cells) == math.prod(map(len, self.levels)):
            return np.maximum(cell, 0), cell >= 0
        place = np.minimum(np.searchsorted(self.cells, cell), len(self.cells) - 1)
        return place, self.cells[place] == cell


def cell_of(frame: Frame, group: Sequence[str], levels: Sequence[tuple[str, ...]]) -> np.ndarray:
    """Each row's position in the grid of levels, or -1."""
    if math.prod(map(len, levels)) >= 2**62:
        raise InputError(
            f"{':'.join(group)} has too many combinations. Give each group its own label in one column."
        )
    if len(group) == 1:
        return categorical(frame[group_key(group[0])]).codes_in(levels[0])
    codes = np.array([categorical(frame[group_key(name)]).codes_in(own) for name, own in zip(group, levels)])
    return np.where(
        codes.min(axis=0) < 0, -1, np.ravel_multi_index(codes, [len(own) for own in levels], "clip")
    )


def effect_levels(effects: ParametricTerm) -> tuple[str, ...]:
    """What a structure is told of its effects: the levels of a lone factor, or else the columns' names."""
    (first, *more) = effects.codings
    if not more and len(first) == 1 and first[0].kind == "indicator":
        return first[0].suffixes
    return tuple(name for term in effects.codings for name in column_names(term))


def with_random(design: Design, terms: Sequence[Sequence[GroupedTerm]]) -> Design:
    """Each predictor followed by its own of these terms, with an identity penalty of a hidden weight 1."""
    flat, penalties = [term for own in terms for term in own], design.penalties
    if not flat:
        return design
    predictors = [(*before, *own) for before, own in zip_longest(design.predictors, terms, fillvalue=())]
    wider, count = _moved(design, predictors), len(penalties.names)
    added = [
        PenaltyBlock(own.start, (DiagonalPenalty(np.ones(term.n_coef)),), (j,))
        for j, (term, own) in enumerate(grouped(wider), count)
    ]
    least, first = (
        v if v is None else np.append(v, np.zeros(len(flat))) for v in (penalties.least, penalties.first)
    )
    blocks = tuple(sorted([*wider.penalties.blocks, *added], key=lambda block: block.start))
    names, fixed = (
        (*penalties.names, *(t.label for t in flat)),
        np.append(penalties.fixed, np.ones(len(flat))),
    )
    return replace(
        wider,
        penalties=PenaltySet(
            wider.n_coef, blocks, names, fixed, least, first, penalties.n_hidden + len(flat)
        ),
    )


def without_random(design: Design) -> Design:
    if not design.random:
        return design
    narrower = _moved(
        design, [[term for term in own if term.covariance is None] for own in design.predictors]
    )
    penalties, kept = narrower.penalties, slice(-len(design.random))
    least, first = (v if v is None else v[kept] for v in (penalties.least, penalties.first))
    n_hidden = penalties.n_hidden - len(design.random)
    return replace(
        narrower,
        penalties=replace(
            penalties,
            names=penalties.names[kept],
            fixed=penalties.fixed[kept],
            least=least,
            first=first,
            n_hidden=n_hidden,
        ),
    )


def _moved(design: Design, predictors: Sequence[Sequence[Term]]) -> Design:
    """With these terms. Those that it had keep their penalties, and what it knew of their coefficients."""
    new = replace(design, predictors=tuple(map(tuple, predictors)))
    before = {id(term): own for term, own in zip(design.terms, design.term_slices)}
    pairs = [
        (before[id(t)], own) for t, own in zip(new.terms, new.term_slices) if id(t) in before and t.n_coef
    ]
    starts = {old.start: own.start for old, own in pairs}

    def carried(values: np.ndarray | None) -> np.ndarray | None:
        if values is None:
            return None
        moved = np.zeros(new.n_coef, values.dtype)
        for old, own in pairs:
            moved[own] = values[old]
        return moved

    blocks = tuple(replace(b, start=starts[b.start]) for b in design.penalties.blocks if b.start in starts)
    penalties = replace(design.penalties, n_coef=new.n_coef, blocks=blocks)
    return replace(new, penalties=penalties, known=carried(design.known), positive=carried(design.positive))


def grouped(design: Design) -> list[tuple[GroupedTerm, slice]]:
    return [(t, own) for t, own in zip(design.terms, design.term_slices) if isinstance(t, GroupedTerm)]
