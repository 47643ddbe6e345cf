"""The Smooth protocol: a basis and its penalties."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NoReturn, Self, TypeAlias

import numpy as np

from gam_core.arrays import Matrix
from gam_core.covariates import Covariate
from gam_core.errors import InputError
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

    def tocsr(self) -> Matrix:
        from scipy.sparse import csr_array

        n, width = self.index.shape
        return csr_array((self.values.ravel(), self.index.ravel(), np.arange(n + 1) * width), self.shape)

    def toarray(self) -> np.ndarray:
        return self.tocsr().toarray()


Basis: TypeAlias = np.ndarray | Compact


@dataclass(frozen=True)
class SmoothSpec:
    """What a formula asks of one smooth. R vectors arrive as tuples, and R lists as dicts or lists.

    `k`, `m` and `xt` are None where the formula is silent. For a tensor product, `bs`, `k`, `m` and
    `xt` describe the margins, and `options` holds `d`, `np`, `mc`, `fx`, `full` and `ord` if given.
    """

    label: str
    variables: tuple[str, ...]
    bs: Any = "tp"
    k: Any = None
    m: Any = None
    xt: Any = None
    knots: Mapping[str, np.ndarray] = field(default_factory=dict)
    options: Mapping[str, Any] = field(default_factory=dict)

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
    """Whether `basis` gives a row of zeros for `NEW_LEVEL`, as a random effect does."""

    interpolates: ClassVar[bool] = False
    """Whether the coefficients are values of the function, so that a tensor margin needs no change."""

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

    def margins(self) -> "Sequence[tuple[Smooth, tuple[int, ...]]] | None":
        """If the basis is a row-wise Kronecker product: each factor, and which covariates it reads."""
        return None

    def outlines(self) -> Mapping[str, np.ndarray]:
        """Polygons to draw, by name: regions or boundaries, as (x, y) rows with NaN between loops."""
        return {}
