"""What a path is asked to hold: frozen terms, and the rows at which to evaluate them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from itertools import repeat
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np

from gam_core.arrays import Index, Matrix, Sparse, to_dense
from gam_core.block_diagonal import BlockDiagonal
from gam_core.covariances.chain import Chain, Links
from gam_core.covariates import Frame, join, take
from gam_core.lazy import cached_property
from gam_core.penalties import DiagonalPenalty, PenaltySet, SparsePenalty
from gam_core.protocols.covariance import Covariance
from gam_core.protocols.family import Family, Observations
from gam_core.protocols.penalty import Penalty
from gam_core.threads import add_results, as_long_job, ordered_map

T = TypeVar("T")

Combine: TypeAlias = Callable[[T, T], T]

SCAN_ROWS = 8192
LONG_ROWS = 1_000_000

PathOptions: TypeAlias = Mapping[str, Any]
"""What the user gave for particular paths, such as `device`, `mesh`, `chunk_size` or `bins`."""

DEFAULT_BINS = 1000


class Margin(NamedTuple):
    """One factor of a term: `evaluate(frame, n)` reads only `variables`."""

    variables: tuple[str, ...]
    evaluate: Callable[[Frame, int], Matrix]


class ProductForm(NamedTuple):
    """A term's columns as the row-wise Kronecker product of `margins`, times `transform` if there is one."""

    margins: tuple[Margin, ...]
    transform: "Matrix | None" = None


class Split(NamedTuple):
    """A term's columns as `[D, Z] @ transform`. `evaluate` gives D, of `n_dense` columns, and a sparse Z.

    If `transform` only puts them in order, `apart` marks the columns that are those of Z.
    """

    evaluate: Callable[[Frame, int], tuple[np.ndarray, Sparse]]
    n_dense: int
    transform: Matrix
    apart: np.ndarray | None = None


class Term(ABC):
    """Adjacent columns of the model matrix, frozen. It has `label`, `variables` and `n_coef`."""

    label: str
    variables: tuple[str, ...]
    n_coef: int

    @property
    def covariance(self) -> Covariance | None:
        """For a term such as `(x | g)`, which has a run of columns for each level: how each run varies.

        Its penalty is the identity, with a fixed weight of 1.
        """
        return None

    @property
    def tied(self) -> int:
        """The length of the runs of columns that a covariance factor mixes."""
        return 1 if self.covariance is None else self.covariance.size

    def with_covariance(self, values: np.ndarray | None) -> "Term":
        """For a term with a `covariance`: each run of its plain columns, times the factor at any `values`."""
        raise NotImplementedError

    @abstractmethod
    def matrix(self, frame: Frame, n: int) -> Matrix:
        """The columns at the `n` rows of `frame`: dense, or a SciPy CSR array if mostly zero."""

    def nonzeros_per_row(self) -> float:
        """The average number of entries that `matrix` stores for a row."""
        return self.n_coef

    @property
    def split(self) -> Split | None:
        """If its dense columns are well-conditioned mixtures of mostly sparse ones."""
        return None

    def product_form(self) -> ProductForm | None:
        """The term split into margins that can be discretized one by one; None if it must stay exact."""
        return None

    @property
    def groups(self) -> tuple[str, ...]:
        """The variables over whose levels it is a random effect. Any numbers among them are its slopes."""
        return ()

    def refuse_new_levels(self, frame: Frame) -> None:  # noqa: B027
        """Raise `InputError` for an unseen combination of levels, if the term has no columns for one."""

    def open_to_new_levels(self, allowed: bool) -> tuple[str, ...]:
        """The factors for which `matrix` may be given unseen levels, by whether they are `allowed`."""
        return ()


@dataclass(frozen=True, eq=False)
class Design:
    """The coefficient map: the terms of each linear predictor, in order, and their penalties.

    Where predictors share terms, those are further entries of `predictors`, and `feeds` lists the rows of
    `eta` that each entry adds to. `known` has the value of each coefficient that is not estimated, and zero
    for the rest. `positive` marks any that must be above zero, on whose logarithms the penalties act.
    """

    predictors: tuple[tuple[Term, ...], ...]
    penalties: PenaltySet
    feeds: tuple[tuple[int, ...], ...] = ()
    known: np.ndarray | None = None
    positive: np.ndarray | None = None

    @cached_property
    def terms_of(self) -> tuple[tuple[int, ...], ...]:
        """For each row of `eta`, the positions of its terms in `terms`."""
        feeds = self.feeds or tuple((k,) for k in range(len(self.predictors)))
        fed = [own for own, terms in zip(feeds, self.predictors) for _ in terms]
        return tuple(
            tuple(j for j, own in enumerate(fed) if k in own) for k in range(max(sum(feeds, ())) + 1)
        )

    def with_rows(self, rows: Sequence[int]) -> "Design":
        """The same terms and coefficients, for only these rows of `eta`."""
        feeds = self.feeds or tuple((k,) for k in range(len(self.predictors)))
        return replace(self, feeds=tuple(tuple(rows.index(k) for k in own if k in rows) for own in feeds))

    def rows_fed_by(self, columns: slice) -> list[int]:
        """The rows of `eta` that a term's coefficients act on."""
        return [k for k, own in enumerate(self.terms_of) if any(self.term_slices[j] == columns for j in own)]

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        return tuple(term for terms in self.predictors for term in terms)

    @cached_property
    def term_slices(self) -> tuple[slice, ...]:
        """The coefficients of each of `terms`."""
        return _adjacent([term.n_coef for term in self.terms])

    @cached_property
    def predictor_slices(self) -> tuple[slice, ...]:
        """The coefficients of each linear predictor."""
        return _adjacent([sum(term.n_coef for term in terms) for terms in self.predictors])

    @property
    def n_coef(self) -> int:
        return self.predictor_slices[-1].stop

    @cached_property
    def random(self) -> tuple[tuple[slice, Covariance], ...]:
        """The coefficients and the covariance of each term that has one."""
        pairs = zip(self.term_slices, (term.covariance for term in self.terms))
        return tuple((own, covariance) for own, covariance in pairs if covariance is not None)

    @cached_property
    def random_parameters(self) -> list[int]:
        """The smoothing parameter that weights the identity penalty of each of those."""
        by_start = {block.start: block.parameters[0] for block in self.penalties.blocks}
        return [by_start[own.start] for own, _ in self.random]

    def factor(self, values: Sequence[np.ndarray]) -> BlockDiagonal:
        """T, from the parameters of each covariance."""
        return BlockDiagonal(self.n_coef, [(own, c.factor(v)) for (own, c), v in zip(self.random, values)])

    @cached_property
    def chains(self) -> tuple[tuple[slice, Chain], ...]:
        """Those of `random` that are long series."""
        return tuple((own, covariance) for own, covariance in self.random if isinstance(covariance, Chain))

    def links(self, values: Sequence[np.ndarray]) -> tuple[Links, ...]:
        """The precision of each of `chains`, from the parameters of every covariance."""
        return tuple(c.links(own, v[1:]) for (own, c), v in zip(self.random, values) if isinstance(c, Chain))

    def with_covariances(self, values: Sequence[np.ndarray] | None) -> "Design":
        """With their factors in the columns of its random terms, and the precisions of any chains as their
        penalties. Given None, it is as the engine takes it, with neither."""
        if not self.random:
            return self
        each: Iterator[np.ndarray | None] = repeat(None) if values is None else iter(values)
        scaled = [
            [t if t.covariance is None else t.with_covariance(next(each)) for t in own]
            for own in self.predictors
        ]
        own: dict[int, Penalty] = {
            c.start: DiagonalPenalty(np.ones(c.stop - c.start)) for c, _ in self.chains
        }
        for links in self.links(values or ()):
            own[links.columns.start] = SparsePenalty(links.tosparse(), np.zeros((len(links.r), 0)))
        blocks = [
            replace(b, penalties=(own[b.start],)) if b.start in own else b for b in self.penalties.blocks
        ]
        penalties = replace(self.penalties, blocks=tuple(blocks)) if own else self.penalties
        return replace(self, predictors=tuple(map(tuple, scaled)), penalties=penalties)

    @property
    def mostly_zero(self) -> bool:
        """Whether under a quarter of the model matrix is stored, as with terms of many levels."""
        return 4 * sum(term.nonzeros_per_row() for term in self.terms) < self.n_coef

    def coefficient_jacobian(self, coefficients: np.ndarray) -> np.ndarray:
        """The derivative of each coefficient in what the penalties act on."""
        return np.ones(self.n_coef) if self.positive is None else np.where(self.positive, coefficients, 1.0)

    def matrix(self, frame: Frame, n: int) -> np.ndarray:
        """The (n, p) model matrix in Fortran order. Predictor k reads `predictor_slices[k]` of it."""
        X = np.empty((n, self.n_coef), order="F")
        for term, columns in zip(self.terms, self.term_slices):
            X[:, columns] = to_dense(term.matrix(frame, n))
        return X


def _adjacent(sizes: Sequence[int]) -> tuple[slice, ...]:
    ends = np.cumsum(sizes, dtype=int).tolist()
    return tuple(slice(end - size, end) for size, end in zip(sizes, ends))


class RowBlock(NamedTuple):
    """Some consecutive rows."""

    frame: Frame
    obs: Observations

    @property
    def n(self) -> int:
        return len(self.obs.weights)

    def take(self, rows: Index) -> "RowBlock":
        return RowBlock(take(self.frame, rows), self.obs.take(rows))

    def join(self, *others: "RowBlock") -> "RowBlock":
        """These rows and then the others, with the covariates that all have."""
        if not others:
            return self
        frame = {
            name: join(column, *(other.frame[name] for other in others))
            for name, column in self.frame.items()
            if all(name in other.frame for other in others)
        }
        y, weights, offsets, extras = zip(self.obs, *(other.obs for other in others))
        extra = None if any(part is None for part in extras) else np.concatenate(extras)
        return RowBlock(
            frame, Observations(np.concatenate(y), np.concatenate(weights), np.hstack(offsets), extra)
        )


def evened(blocks: Iterable[RowBlock], size: int) -> Iterator[RowBlock]:
    """The same rows in blocks of exactly `size`, but for the last, wherever their files end."""
    parts, room = list[RowBlock](), size
    for block in blocks:
        while block.n >= room:
            parts.append(block.take(slice(room)))
            yield RowBlock.join(*parts)
            block, parts, room = block.take(slice(room, None)), [], size
        if block.n:
            parts.append(block)
            room -= block.n
    if parts:
        yield RowBlock.join(*parts)


class Rows(ABC):
    """The complete rows of a fit, in a fixed order, wherever they are kept. It has `n_rows`."""

    n_rows: int
    spread = False
    """Whether other processes have some of them. Then `blocks` is refused, and passes go to the rows."""

    on_gpus = False
    """Whether each of those processes was given a GPU."""

    @abstractmethod
    def blocks(self, size: int) -> Iterator[RowBlock]:
        """Every row once, in blocks of at most `size`."""

    @abstractmethod
    def sample(self) -> RowBlock:
        """All rows if they are in memory; otherwise a bounded sample with every level and every extreme."""

    @property
    def in_memory(self) -> bool:
        """Whether `sample` is all of the rows."""
        return False

    def distinct(self, variables: Sequence[str]) -> Frame:
        """Rows from which to place the knots of a smooth of `variables`."""
        return self.sample().frame

    def each(self, size: int, visit: Callable[[RowBlock], T]) -> Iterator[T]:
        """`visit(block)` for every block. It may run on another thread or process, so it must be pure."""
        return ordered_map(as_long_job(visit) if self.n_rows > LONG_ROWS else visit, self.blocks(size))

    def scan(self, variables: Sequence[str], visit: Callable[[Frame, np.ndarray], T]) -> Iterator[T]:
        """A pure `visit(frame, counts)` over all values of `variables`; row i stands for `counts[i]` rows."""
        return self.each(self._scan_rows(variables), partial(_once_each, visit))

    def fold(self, size: int, visit: Callable[[RowBlock], T], combine: Combine[T] = add_results) -> T:
        """The results of `each`, combined in order and near the rows, so that none is kept or sent."""
        return reduce(combine, self.each(size, visit))

    def fold_scan(
        self,
        variables: Sequence[str],
        visit: Callable[[Frame, np.ndarray], T],
        combine: Combine[T] = add_results,
    ) -> T:
        """The same of `scan`."""
        if self.spread:
            return self.fold(self._scan_rows(variables), partial(_once_each, visit), combine)
        return reduce(combine, self.scan(variables, visit))

    def place(self, hold: Callable[["Rows"], "Blocks"]) -> "Blocks":
        """`hold(rows)`, in each process that has some of them."""
        return hold(self)

    def _scan_rows(self, variables: Sequence[str]) -> int:
        """Long blocks pay where a visit costs something for each level, or little for each of many rows."""
        frame = self.sample().frame
        levels = max((len(getattr(frame.get(name), "levels", ())) for name in variables), default=0)
        long = levels > 4 * SCAN_ROWS or (len(variables) == 1 and self.n_rows > LONG_ROWS)
        return SCAN_ROWS * (4 if long else 1)


def _once_each(visit: Callable[[Frame, np.ndarray], T], block: RowBlock) -> T:
    return visit(block.frame, np.ones(block.n))


class Blocks(Protocol):
    """Rows that a path has taken hold of. If it `streams` them, a pass is costly."""

    streams: bool

    def total(
        self, kernel: Callable[..., tuple[Any, ...]], arguments: tuple[object, ...]
    ) -> tuple[Any, ...]: ...

    def notes(self) -> tuple[str, ...]: ...

    def close(self) -> None: ...


class MemoryRows(Rows):
    """Rows held as arrays."""

    def __init__(self, frame: Frame, obs: Observations) -> None:
        self.frame, self.obs, self.n_rows = frame, obs, len(obs.weights)

    @property
    def in_memory(self) -> bool:
        return True

    def blocks(self, size: int) -> Iterator[RowBlock]:
        whole = self.sample()
        for first in range(0, self.n_rows, size):
            yield whole if size >= self.n_rows else whole.take(slice(first, first + size))

    def sample(self) -> RowBlock:
        return RowBlock(self.frame, self.obs)


@dataclass(frozen=True, eq=False)
class Problem:
    """A model and its rows, before any n-by-p array exists."""

    design: Design
    family: Family
    rows: Rows
    method: str = "REML"
    options: PathOptions = field(default_factory=dict)
