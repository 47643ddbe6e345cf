"""Families with settings that no likelihood estimates, and that they choose for themselves by trial fits."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias, TypeVar

from gam_core.covariates import Frame
from gam_core.engine.estimate import Estimate, State
from gam_core.lazy import cached_property
from gam_core.penalties import PenaltySet
from gam_core.problem import Blocks, Combine, Design, MemoryRows, Problem, RowBlock, Rows
from gam_core.protocols.family import Family
from gam_core.threads import add_results

T = TypeVar("T")

Relabel: TypeAlias = Callable[[RowBlock], RowBlock]
Trial: TypeAlias = Callable[[Problem, State | None, bool], Estimate]
"""Fits a problem as the user asked, from any start. The flag says whether to look for lower minima too."""


class Tuned(NamedTuple):
    """The fit to keep. Its rows are the pilot's, through `relabel`."""

    problem: Problem
    estimate: Estimate
    relabel: Relabel


class SelfTuning(Family):
    """The data are read, and first fitted, with its `pilot`. It then sets itself up from that fit."""

    @abstractmethod
    def pilot(self, n_formulas: int) -> Family | None:
        """A family with that many predictors; or None if nothing is left to choose."""

    @abstractmethod
    def tune(self, problem: Problem, pilot: Estimate, trial: Trial) -> Tuned:
        """From the pilot's problem and its estimate."""


def first_predictor(design: Design) -> Design:
    """Its terms, with their penalties and smoothing parameters."""
    size, penalties = design.predictor_slices[0].stop, design.penalties
    blocks = [block for block in penalties.blocks if block.start < size]
    others = set(penalties.parameters.tolist()) - {j for block in blocks for j in block.parameters}
    kept = [j for j in range(len(penalties.names)) if j not in others]
    own = PenaltySet(
        size,
        tuple(replace(block, parameters=tuple(map(kept.index, block.parameters))) for block in blocks),
        tuple(penalties.names[j] for j in kept),
        penalties.fixed[kept],
        None if penalties.least is None else penalties.least[kept],
        None if penalties.first is None else penalties.first[kept],
        sum(j >= penalties.n_reported for j in kept),
    )
    known, positive = (
        v[:size] if v is not None and v[:size].any() else None for v in (design.known, design.positive)
    )
    return Design(design.predictors[:1], own, (), known, positive)


def relabelled(rows: Rows, relabel: Relabel) -> Rows:
    """The same rows, with each block put through `relabel`, which may change only its observations."""
    if not rows.in_memory:
        return _Relabelled(rows, relabel)
    return MemoryRows(*RowBlock.join(*rows.each(1 << 15, relabel)))


class _Relabelled(Rows):
    def __init__(self, rows: Rows, relabel: Relabel) -> None:
        self._rows, self._relabel = rows, relabel
        self.n_rows, self.spread, self.on_gpus = rows.n_rows, rows.spread, rows.on_gpus

    def blocks(self, size: int) -> Iterator[RowBlock]:
        return map(self._relabel, self._rows.blocks(size))

    def sample(self) -> RowBlock:
        return self._sample

    @cached_property
    def _sample(self) -> RowBlock:
        return relabelled(MemoryRows(*self._rows.sample()), self._relabel).sample()

    def distinct(self, variables: Sequence[str]) -> Frame:
        return self._rows.distinct(variables)

    def each(self, size: int, visit: Callable[[RowBlock], T]) -> Iterator[T]:
        return self._rows.each(size, partial(_after, self._relabel, visit))

    def fold(self, size: int, visit: Callable[[RowBlock], T], combine: Combine[T] = add_results) -> T:
        return self._rows.fold(size, partial(_after, self._relabel, visit), combine)

    def place(self, hold: Callable[[Rows], Blocks]) -> Blocks:
        return self._rows.place(partial(_after, partial(relabelled, relabel=self._relabel), hold))


def _after(first: Callable[[Any], Any], second: Callable[[Any], T], value: object) -> T:
    return second(first(value))
