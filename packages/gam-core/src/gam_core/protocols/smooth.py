"""The Smooth protocol: a basis and its penalties."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NoReturn, Self, TypeAlias

import numpy as np

from gam_core.arrays import Sparse, row_kronecker
from gam_core.covariates import Covariate
from gam_core.errors import InputError, UnusedArgument, warn
from gam_core.protocols.penalty import Penalty


@dataclass(frozen=True, eq=False)
class Compact:
    """A basis with few non-zeros a row: row i holds `values[i]` in the columns `index[i]`."""

    index: np.ndarray
    values: np.ndarray
    n_columns: int

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.index), self.n_columns

    def tocsr(self) -> Sparse:
        from scipy.sparse import csr_array

        n, width = self.index.shape
        starts = np.arange(n + 1, dtype=np.int32 if n * width < 2**31 else int) * width
        return csr_array((self.values.ravel(), self.index.ravel(), starts), self.shape)

    def toarray(self) -> np.ndarray:
        return self.tocsr().toarray()


Basis: TypeAlias = np.ndarray | Compact
Visit: TypeAlias = Callable[[Sequence[Covariate], np.ndarray], Any]

MAX_K = 10_000


def row_product(left: Basis, right: Basis) -> Basis:
    """The row-wise Kronecker product, compact if either factor is."""
    if isinstance(left, np.ndarray) and isinstance(right, np.ndarray):
        return row_kronecker(left, right)
    a, b = (
        part if isinstance(part, Compact) else Compact(np.arange(part.shape[1])[None], part, part.shape[1])
        for part in (left, right)
    )
    values = a.values[:, :, None] * b.values[:, None, :]
    index = np.broadcast_to(a.index[:, :, None] * b.n_columns + b.index[:, None, :], values.shape)
    shape = len(values), values.shape[1] * values.shape[2]
    return Compact(index.reshape(shape), values.reshape(shape), a.n_columns * b.n_columns)


@dataclass(frozen=True, eq=False)
class Piecewise:
    """Between neighbouring `knots`, a basis is a polynomial of this `degree`; or with None, it is smooth.

    A `cyclic` one repeats what it does between the first knot and the last.
    """

    knots: np.ndarray
    degree: int | None = None
    cyclic: bool = False


@dataclass(frozen=True)
class SmoothSpec:
    """What a formula asks of one smooth. R vectors arrive as tuples, and R lists as dicts or lists.

    `k`, `m` and `xt` are None where the formula is silent. For a tensor product, `bs`, `k`, `m` and
    `xt` describe the margins, and `options` holds `d`, `np`, `mc`, `fx`, `full` and `ord` if given.
    A `multiplied` smooth has a numeric `by`.
    """

    label: str
    variables: tuple[str, ...]
    bs: Any = "tp"
    k: Any = None
    m: Any = None
    xt: Any = None
    knots: Mapping[str, np.ndarray] = field(default_factory=dict)
    options: Mapping[str, Any] = field(default_factory=dict)
    default_k: int | None = None
    scan: Callable[[Sequence[str], Visit], Any] | None = None
    multiplied: bool = False

    def total(self, visit: Visit, covariates: Sequence[Covariate]) -> Any:
        """The sum of `visit(covariates, counts)` over all rows of the data, in blocks.

        Use it for means and moments: the `covariates` of `setup` may be only a sample.
        """
        if self.scan is None:
            return visit(covariates, np.ones(len(covariates[0])))
        return self.scan(self.variables, visit)

    def size(self, default: int, distinct: int, least: int) -> int:
        """The basis dimension: `k`, or the default, lowered if `distinct` points are too few."""
        if self.k is not None and (isinstance(self.k, bool) or not isinstance(self.k, int)):
            self.refuse(f"k must be one whole number, not {self.k!r}.")
        k = max(self.default_k or default, least) if self.k is None else self.k
        if not least <= k <= MAX_K:
            self.refuse(f"k must be from {least} to {MAX_K:,} for this basis, not {k}.")
        if k <= distinct:
            return k
        if distinct < least:
            self.refuse(
                f"it has {distinct} distinct value(s), and needs {least}. Use a linear term or a factor."
            )
        if self.k is not None:
            self.refuse(f"k={k} exceeds the {distinct} distinct values. Lower k to {distinct} or less.")
        warn(f"{self.label}: k was lowered from {k} to {distinct}, the number of distinct values.")
        return distinct

    def expect(self, dimensions: int | None = None, *, m: bool = False, xt: Collection[str] = ()) -> None:
        """Refuse another number of covariates, an `m` if there is none to give, and other entries of `xt`."""
        if dimensions not in (None, len(self.variables)):
            self.refuse(f"bs={self.bs!r} takes {dimensions} covariate(s). For more, use te() or bs='tp'.")
        if self.m is not None and not m:
            problem = f"bs={self.bs!r} takes no m. Remove it, or use bs='tp', 'ps' or 'bs'."
            raise UnusedArgument(f"{self.label}: {problem}", "m")
        if self.xt is not None and not (isinstance(self.xt, Mapping) and set(self.xt) <= set(xt)):
            problem = (
                f"xt must be a list with entries from: {', '.join(xt)}."
                if xt
                else f"bs={self.bs!r} takes no xt."
            )
            raise UnusedArgument(f"{self.label}: {problem}", "xt", xt)

    def refuse(self, problem: str) -> NoReturn:
        """Raise an `InputError` that names this term. `problem` should give the cause and the remedy."""
        raise InputError(f"{self.label}: {problem}")


class Smooth(ABC):
    """A basis, frozen on the training data, with its penalties.

    Implement it as a frozen dataclass whose fields are arrays, numbers, text, tuples, other smooths
    or `gam_core.state.saveable` dataclasses, and it is saved with the model. The framework adds
    identifiability constraints, penalty scaling, `by`, `id`, `select`, tensor products and plots.
    """

    centred: ClassVar[bool] = True
    """Whether the framework makes the term sum to zero over the data."""

    takes_factors: ClassVar[bool] = False
    """Whether a covariate may be a `Factor`. If not, the framework refuses one."""

    accepts_new_levels: ClassVar[bool] = False
    """Whether `basis` gives a row of zeros for a level that it has not seen, as a random effect does."""

    checks_levels: ClassVar[bool] = False
    """Whether it may know levels that the data lacked, and so refuses unknown ones itself."""

    nests: ClassVar[bool] = True
    """Whether it loses the columns that smooths of fewer of its covariates already span."""

    takes_constants: ClassVar[bool] = False
    """Whether a numeric covariate may have one value only. If not, the framework refuses one."""

    interpolates: ClassVar[bool] = False
    """Whether the coefficients are values of the function, so that a tensor margin needs no change."""

    chosen_by: ClassVar[tuple[str, ...]] = ()
    """Further arguments of `s`, which ask for this smooth in place of `bs`. They arrive as `options`."""

    second_basis_in_xt: ClassVar[bool] = False
    """Whether `xt` names the basis of one of its margins, so that `bs=c(name, other)` may stand for
    `xt=other`."""

    display: ClassVar[str] = "function"
    """How to draw it: `function`, `random` (a Q-Q plot), `levels` (a curve a level), `map` or `sphere`."""

    @classmethod
    @abstractmethod
    def setup(cls, spec: SmoothSpec, covariates: Sequence[Covariate]) -> Self:
        """Freeze knots, levels and whatever else `basis` needs, from one vector for each variable.

        For data larger than memory, `covariates` is a sample that has every level and both extremes.
        """

    @abstractmethod
    def basis(self, covariates: Sequence[Covariate]) -> Basis:
        """The basis at any rows. A row depends on its own covariates alone; NaN means undefined there."""

    @abstractmethod
    def penalties(self) -> Sequence[Penalty]:
        """One penalty on all of the basis's coefficients for each smoothing parameter."""

    @property
    def label_as(self) -> str | None:
        """The function to name in its label, if not the one in the formula."""
        return None

    @property
    def isotropic(self) -> bool:
        """False if the units of each covariate do not matter, as in a tensor product."""
        return True

    @property
    def exchangeable(self) -> bool:
        """Whether a new level of a random effect has the variance that each fitted one has."""
        return True

    def known(self) -> np.ndarray | None:
        """For a smooth that is not `centred`: coefficients that are given, with zero for the others."""
        return None

    def positive(self) -> np.ndarray | None:
        """For a smooth that is not `centred`: a mask of the coefficients that must be above zero.

        Its penalties then act on their logarithms. Any `constraint` must leave those coefficients as they
        are.
        """
        return None

    def margins(self) -> "Sequence[tuple[Smooth, tuple[int, ...]]] | None":
        """If the basis is a row-wise Kronecker product: each factor, and which covariates it reads."""
        return None

    def pieces(self) -> Sequence[Piecewise] | None:
        """How the basis depends on each covariate, so that `to_sql` and `to_jax` can be exact.

        Without it, a curve is exported as pieces that are fitted to a tolerance. `to_jax` runs any other
        basis as it stands, if that is written with `gam_core.namespace`.
        """
        return None

    @property
    def levels_known(self) -> tuple[str, ...]:
        """For a smooth that `checks_levels`: all those that it takes."""
        return ()

    def constraint(self) -> np.ndarray | None:
        """For a smooth that is not `centred`: a matrix Z, if its coefficients must have the form `Z c`."""
        return None

    def outlines(self) -> Mapping[str, np.ndarray]:
        """Polygons to draw, by name: regions or boundaries, as (x, y) rows with NaN between loops."""
        return {}
