"""The penalty of a whole model, `S = sum_j weight_j S_j`, in diagonal blocks."""

from dataclasses import dataclass

import numpy as np

from gam_core.lazy import cached_property
from gam_core.penalties.spectral import JointDiagonal, LogDet, Overlapping, joint_form
from gam_core.protocols.penalty import Penalty
from gam_core.state import saveable


@saveable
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

    @cached_property
    def _log_det_alone(self) -> float:
        return self.penalties[0].log_pseudo_det()

    def log_det(self, weights: np.ndarray) -> LogDet:
        """`log|S|+` of this block, with its gradient and Hessian in the log weights."""
        if len(self.penalties) > 1:
            return self.form.log_det(weights)
        rank = self.rank
        return rank * np.log(weights[0]) + self._log_det_alone, np.array([rank]), np.zeros((1, 1))


@saveable
@dataclass(frozen=True, eq=False)
class PenaltySet:
    """Every penalty of a model with `n_coef` coefficients, and the smoothing parameters that weight them.

    `names` and `fixed` have an entry for each parameter. `fixed` is NaN for one to estimate; a
    parameter fixed at zero has no penalty in `blocks`.
    """

    n_coef: int
    blocks: tuple[PenaltyBlock, ...]
    names: tuple[str, ...]
    fixed: np.ndarray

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

    def product(self, b: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """`S b`."""
        total = np.zeros(b.shape)
        for weight, (penalty, columns) in zip(weights, self.members):
            total[columns] += weight * penalty.product(b[columns])
        return total

    def products(self, b: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The columns `weight_j S_j b`."""
        columns_out = np.zeros((self.n_coef, len(weights)), order="F")
        for j, (penalty, columns) in enumerate(self.members):
            columns_out[columns, j] = penalty.product(b[columns])
        return columns_out * weights

    def quadratics(self, b: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """`weight_j b'S_j b` for each penalty."""
        return weights * np.array([penalty.quadratic(b[columns]) for penalty, columns in self.members])

    def toarray(self, weights: np.ndarray) -> np.ndarray:
        """S as a dense array."""
        total = np.zeros((self.n_coef, self.n_coef))
        for weight, (penalty, columns) in zip(weights, self.members):
            penalty.add_into(total[columns, columns], weight)
        return total

    def log_det(self, weights: np.ndarray) -> LogDet:
        """`log|S|+`, with its gradient and Hessian in the log weights."""
        value, gradient, hessian = 0.0, np.zeros(len(weights)), np.zeros((len(weights), len(weights)))
        for block, own in zip(self.blocks, self.block_slices):
            part, gradient[own], hessian[own, own] = block.log_det(weights[own])
            value += part
        return value, gradient, hessian
