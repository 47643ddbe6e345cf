"""`(effects | group)`: some columns for each level of a grouping factor."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gam_core import Compact, DiagonalPenalty, InputError
from gam_core.arrays import Matrix
from gam_core.covariates import Frame, categorical
from gam_core.penalties import PenaltyBlock
from gam_core.problem import Design, Rows, Term
from jaxgam.design.parametric import ParametricTerm, freeze_parametric
from jaxgam.design.variables import group_key, in_population
from jaxgam.formula.terms import RandomTerm


@dataclass(frozen=True, eq=False)
class GroupedTerm(Term):
    """A row has `effects.matrix @ factor` in the columns of its level, so the coefficients are spherical.

    `cells` are the combinations of `levels` that occur, as sorted positions in their full grid. A
    `structure` restricts the covariance.
    """

    label: str
    group: tuple[str, ...]
    levels: tuple[tuple[str, ...], ...]
    cells: np.ndarray
    effects: ParametricTerm
    factor: np.ndarray
    structure: str | None = None

    @property
    def variables(self) -> tuple[str, ...]:  # type: ignore[override]
        return (*self.effects.variables, *self.groups)

    @property
    def n_coef(self) -> int:  # type: ignore[override]
        return len(self.cells) * self.tied

    @property
    def tied(self) -> int:
        return self.effects.n_coef

    @property
    def projectors(self) -> np.ndarray | None:
        identity = np.eye(self.tied)
        if self.structure is None or self.tied == 1:
            return None
        if self.structure == "pdCompSymm":
            return np.array([0 * identity + 1 / self.tied, identity - 1 / self.tied])
        return identity[:, :, None] * identity if self.structure == "pdDiag" else identity[None]

    @property
    def n_parameters(self) -> int:
        return self.tied * (self.tied + 1) // 2 if self.projectors is None else len(self.projectors)

    @property
    def singular(self) -> bool:
        if self.structure != "pdCompSymm":
            return not self.factor.diagonal().all()
        return bool(np.linalg.matrix_rank(self.factor) < self.tied)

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
        place, known = self._find(frame)
        values = self.effects.matrix(frame, n) @ self.factor * known[:, None]
        return Compact(place[:, None] * self.tied + np.arange(self.tied), values, self.n_coef).tocsr()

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
    codes = np.array([categorical(frame[group_key(name)]).codes_in(own) for name, own in zip(group, levels)])
    return np.where(
        codes.min(axis=0) < 0, -1, np.ravel_multi_index(codes, [len(own) for own in levels], "clip")
    )


def freeze_random(term: RandomTerm, rows: Rows) -> GroupedTerm:
    frame, name = rows.sample().frame, ":".join(term.group)
    levels = tuple(categorical(frame[group_key(factor)]).levels for factor in term.group)
    cells = np.unique(cell_of(frame, term.group, levels))
    if len(levels) > 1 and not rows.in_memory:  # a sample has every level, but not every combination
        cells = rows.fold(
            1 << 17, lambda block: np.unique(cell_of(block.frame, term.group, levels)), np.union1d
        )
    effects = freeze_parametric(term.effects, rows, penalized=None if term.structure else ())
    if term.structure == "pdDiag":  # only this structure lets each effect have its own unit
        sizes = np.sqrt(np.square(effects.matrix(frame, rows.sample().n)).mean(axis=0))
        effects = replace(effects, whiten=np.diag(1 / np.where(sizes > 0, sizes, 1.0)))
    written = ["1" if term.effects.intercept else "0", *map(":".join, term.effects.terms)]
    left = " + ".join(written)
    label = f"({term.structure}({left}) | {name})" if term.structure else f"({left} | {name})"
    if len(cells) < 2:
        raise InputError(
            f"{label}: {name} has one level in the rows used, and a random effect needs two or more."
        )
    if not 0 < effects.n_coef <= 30:
        raise InputError(
            f"{label} has {effects.n_coef} effects for each level; it may have 1 to 30. Try (1 | a:b)."
        )
    return GroupedTerm(label, term.group, levels, cells, effects, np.eye(effects.n_coef), term.structure)


def with_random(design: Design, terms: Sequence[GroupedTerm]) -> Design:
    """`design` followed by these terms, each with an identity penalty of weight 1."""
    penalties, blocks, start = design.penalties, [], design.n_coef
    for j, term in enumerate(terms, len(penalties.names)):
        blocks.append(PenaltyBlock(start, (DiagonalPenalty(np.ones(term.n_coef)),), (j,)))
        start += term.n_coef
    penalties = replace(
        penalties,
        n_coef=start,
        blocks=(*penalties.blocks, *blocks),
        names=(*penalties.names, *(term.label for term in terms)),
        fixed=np.append(penalties.fixed, np.ones(len(terms))),
    )
    return Design(((*design.predictors[0], *terms),), penalties)


def grouped(design: Design) -> list[tuple[GroupedTerm, slice]]:
    return [(t, own) for t, own in zip(design.terms, design.term_slices) if isinstance(t, GroupedTerm)]


def runs(design: Design) -> list[tuple[slice, int]]:
    """The random terms as the engine takes them."""
    return [(own, term.tied) for term, own in grouped(design)]


def with_factors(design: Design, triangles: Sequence[np.ndarray] | None) -> Design:
    """The same design with these covariance factors, or with none."""
    terms = [term for term, _ in grouped(design)]
    scaled = [
        replace(t, factor=np.eye(t.tied) if triangles is None else triangles[j]) for j, t in enumerate(terms)
    ]
    return replace(design, predictors=((*design.terms[: len(design.terms) - len(terms)], *scaled),))


def without_random(design: Design) -> Design:
    """The design up to its first random term."""
    terms, penalties = grouped(design), design.penalties
    kept = len(penalties.names) - len(terms)
    penalties = replace(
        penalties,
        n_coef=terms[0][1].start if terms else design.n_coef,
        blocks=penalties.blocks[: len(penalties.blocks) - len(terms)],
        names=penalties.names[:kept],
        fixed=penalties.fixed[:kept],
    )
    return Design((design.terms[: len(design.terms) - len(terms)],), penalties)
