"""The penalty of a whole model, `S = sum_j weight_j S_j`, in diagonal blocks."""

from dataclasses import dataclass

import numpy as np

from gam_core.lazy import cached_property
from gam_core.penalties.spectral import JointDiagonal, LogDet, Overlapping, joint_form
from gam_core.penalties.storage import DensePenalty
from gam_core.protocols.penalty import Penalty

SMALL = 120


@dataclass(frozen=True, eq=False)
class PenaltyBlock:
    """The penalties of one term, whose coefficients begin at `start`.

    Penalty j takes its weight from the smoothing parameter `parameters[j]`, which terms may share.
    """

    start: int
    penalties: tuple[Penalty, ...]
    parameters: tuple[int, ...]

    @property
    def columns(self) -> slice:
        return slice(self.start, self.start + self.penalties[0].size)

    @cached_property
    def form(self) -> JointDiagonal | Overlapping:
        """Coordinates that separate the penalties. They are dense unless every penalty is diagonal."""
        return joint_form(self.penalties)

    @property
    def rank(self) -> int:
        return self.penalties[0].rank if len(self.penalties) == 1 else self.form.rank


@dataclass(frozen=True, eq=False)
class PenaltySet:
    """Every penalty of a model with `n_coef` coefficients, and the smoothing parameters that weight them.

    `names` and `fixed` have an entry for each parameter. `fixed` is NaN for one to estimate; a
    parameter fixed at zero has no penalty in `blocks`. `least` has any lower bounds, and `first` any values
    to start from. The last `n_hidden` parameters weight constant penalties, and are not reported.
    """

    n_coef: int
    blocks: tuple[PenaltyBlock, ...]
    names: tuple[str, ...]
    fixed: np.ndarray
    least: np.ndarray | None = None
    first: np.ndarray | None = None
    n_hidden: int = 0

    @property
    def n_reported(self) -> int:
        return len(self.names) - self.n_hidden

    @cached_property
    def members(self) -> tuple[tuple[Penalty, slice], ...]:
        """Each penalty in turn, with the coefficients that it acts on."""
        return tuple((penalty, block.columns) for block in self.blocks for penalty in block.penalties)

    @cached_property
    def block_slices(self) -> tuple[slice, ...]:
        """Which of `members` belong to each block."""
        ends = np.cumsum([len(block.penalties) for block in self.blocks], dtype=int).tolist()
        return tuple(slice(end - len(block.penalties), end) for block, end in zip(self.blocks, ends))

    @cached_property
    def parameters(self) -> np.ndarray:
        """The smoothing parameter of each of `members`, so that `weights = sp[parameters]`."""
        return np.array([j for block in self.blocks for j in block.parameters], dtype=int)

    @cached_property
    def rank(self) -> int:
        return sum(block.rank for block in self.blocks)

    @cached_property
    def null_space(self) -> tuple[np.ndarray, np.ndarray]:
        """The solvers' coordinates that no penalty acts on, and orthonormal columns for their directions."""
        free, rotated = np.ones(self.n_coef, dtype=bool), []
        for block in self.blocks:
            partly = block.rank < block.penalties[0].size
            free[block.columns] = partly and ~block.form.penalized
            rotated += (
                [(block.columns, block.form.transform)] if partly and block.form.transform is not None else []
            )
        places = np.flatnonzero(free)
        basis = np.zeros((self.n_coef, len(places)))
        basis[places, np.arange(len(places))] = 1
        for columns, transform in rotated:
            own = (columns.start <= places) & (places < columns.stop)
            basis[columns, own] = np.linalg.qr(transform @ basis[columns, own])[0]
        return places, basis

    def product(self, b: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """`S b`."""
        total = np.zeros(b.shape)
        for weight, (penalty, columns) in zip(weights, self.members):
            total[columns] += weight * penalty.product(b[columns])
        return total

    def products(self, b: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The columns `weight_j S_j b`."""
        if self._roots is not None:
            roots, owners = self._roots
            return (roots.T * roots.dot(b)).dot(owners * weights)
        columns_out = np.zeros((self.n_coef, len(weights)), order="F")
        for j, (penalty, columns) in enumerate(self.members):
            columns_out[columns, j] = penalty.product(b[columns])
        return columns_out * weights

    @cached_property
    def _roots(self) -> tuple[np.ndarray, np.ndarray] | None:
        """For a small model, where a loop costs more than zeros: all roots' rows, and whose they are."""
        dense = [(penalty.root, own) for penalty, own in self.members if isinstance(penalty, DensePenalty)]
        if self.n_coef > SMALL or not 0 < len(dense) == len(self.members):
            return None
        owner = np.repeat(np.arange(len(dense)), [len(root) for root, _ in dense])
        roots = np.zeros((len(owner), self.n_coef))
        for j, (root, own) in enumerate(dense):
            roots[owner == j, own] = root
        return roots, np.eye(len(dense))[owner]

    def quadratics(self, b: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """`weight_j b'S_j b` for each penalty."""
        if self._roots is not None:
            return weights * np.square(self._roots[0].dot(b)).dot(self._roots[1])
        return weights * np.array([penalty.quadratic(b[columns]) for penalty, columns in self.members])

    def toarray(self, weights: np.ndarray) -> np.ndarray:
        """S as a dense array."""
        total = np.zeros((self.n_coef, self.n_coef))
        for weight, (penalty, columns) in zip(weights, self.members):
            penalty.add_into(total[columns, columns], weight)
        return total

    def log_det(self, weights: np.ndarray) -> LogDet:
        """`log|S|+`, with its gradient and Hessian in the log weights."""
        ranks, constant, shared = self._alone
        value, gradient, hessian = (
            constant + float(ranks.dot(np.log(weights))),
            ranks.copy(),
            np.zeros((len(weights),) * 2),
        )
        for block, own in shared:
            part, gradient[own], hessian[own, own] = block.form.log_det(weights[own])
            value += part
        return value, gradient, hessian

    @cached_property
    def _alone(self) -> tuple[np.ndarray, float, list[tuple[PenaltyBlock, slice]]]:
        """The ranks and summed `log|S_j|+` of penalties that are alone in a block; and the other blocks."""
        ranks, constant, shared = np.zeros(len(self.members)), 0.0, []
        for block, own in zip(self.blocks, self.block_slices):
            if len(block.penalties) > 1:
                shared.append((block, own))
            else:
                ranks[own], constant = block.rank, constant + block.penalties[0].log_pseudo_det()
        return ranks, constant, shared
