"""Coordinates in which the penalties of one term can be summed at any weights without loss.

With `b = T c`, the penalty `S_j` becomes `T'S_j T`. Most terms have a T that makes all of their
penalties diagonal: any one or two penalties do, and so do tensor products. The rest are ordered by
weight and made block triangular, after Wood (2011, JRSS B 73, appendix B). Either way a large
penalty is exactly zero where it should be, so its rounding error cannot swamp a small one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
from scipy.linalg import lapack

from gam_core.lazy import cached_property
from gam_core.penalties.storage import DensePenalty
from gam_core.protocols.penalty import Penalty

LogDet: TypeAlias = tuple[float, np.ndarray, np.ndarray]

RANK_TOLERANCE = 1e-11  # on eigenvalues of the sum of the projections onto each range space
OFF_DIAGONAL_TOLERANCE = 1e-9
KEPT_ENTRIES = 1 << 17


@dataclass(frozen=True, eq=False)
class JointDiagonal:
    """`T'S_j T = diag(values[j])`. T is None for the identity; its null-space columns are orthonormal."""

    transform: np.ndarray | None
    values: np.ndarray
    log_det_transform: float = 0.0

    @property
    def penalized(self) -> np.ndarray:
        return np.asarray(self.values.any(axis=0))

    @property
    def rank(self) -> int:
        return int(self.penalized.sum())

    def log_det(self, weights: np.ndarray) -> LogDet:
        parts = weights[:, None] * self.values[:, self.penalized]
        total = parts.sum(axis=0)
        shares = parts / total
        gradient = shares.sum(axis=1)
        value = np.log(total).sum() - 2 * self.log_det_transform
        return float(value), gradient, np.diag(gradient) - shares @ shares.T


@dataclass(frozen=True, eq=False)
class Overlapping:
    """Penalties with no common diagonal form. T is orthogonal, and its first `rank` columns are penalized.

    `roots[j]` is a square root of `S_j` on those columns.
    """

    transform: np.ndarray
    roots: tuple[np.ndarray, ...]
    rank: int
    log_det_transform: float = 0.0
    _orders: dict[tuple[int, ...], tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)

    @property
    def penalized(self) -> np.ndarray:
        return np.arange(len(self.transform)) < self.rank

    @cached_property
    def _sizes(self) -> np.ndarray:
        return np.array([np.square(root).sum() for root in self.roots])

    def at(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A further rotation Q of the penalized coordinates, and the stack of `weight_j Q'S_j Q`."""
        order = tuple((-weights * self._sizes).argsort().tolist())
        found = self._orders.get(order)
        if found is None:
            found = self._triangularize(order)
            if len(self._orders) * found[1].size > KEPT_ENTRIES:
                self._orders.clear()
            self._orders[order] = found
        return found[0], weights[:, None, None] * found[1]

    def _triangularize(self, order: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        rotation, done, reach = np.eye(self.rank), 0, {}
        for j in order:
            if done < self.rank:
                _, singular, right = np.linalg.svd(self.roots[j] @ rotation[:, done:])
                rotation[:, done:] = rotation[:, done:] @ right.T
                done += int((singular > 1e-11 * np.linalg.norm(self.roots[j])).sum())
            reach[j] = done
        stack = np.zeros((len(order), self.rank, self.rank))
        for j, size in reach.items():
            root = self.roots[j] @ rotation[:, :size]
            stack[j, :size, :size] = root.T @ root
        return rotation, stack

    def log_det(self, weights: np.ndarray) -> LogDet:
        stack = self.at(weights)[1]
        lower, failed = lapack.dpotrf(stack.sum(axis=0), True)  # its error does not depend on the grading
        if failed:
            raise np.linalg.LinAlgError("the penalties' sum is singular")
        root = lapack.dtrtri(lower, True)[0]
        shares = (root @ stack @ root.T).reshape(len(weights), -1)
        gradient = shares[:, :: self.rank + 1].sum(axis=1)
        return 2 * float(np.log(lower.diagonal()).sum()), gradient, np.diag(gradient) - shares @ shares.T


def joint_form(penalties: Sequence[Penalty]) -> JointDiagonal | Overlapping:
    """The simplest form that these penalties share."""
    diagonals = [penalty.as_diagonal() for penalty in penalties]
    if all(diagonal is not None for diagonal in diagonals):
        return JointDiagonal(None, np.array(diagonals, dtype=float))
    dense = [p if isinstance(p, DensePenalty) else DensePenalty(p.toarray(), p.rank) for p in penalties]
    if len(dense) == 1:
        values, vectors = dense[0].spectrum
        return JointDiagonal(vectors, values[None, :])
    ranges = np.vstack([penalty.spectrum[1][:, penalty.spectrum[0] > 0].T for penalty in dense])
    squares, vectors = np.linalg.eigh(ranges.T @ ranges)
    rank = int((squares > RANK_TOLERANCE).sum())
    vectors = vectors[:, ::-1]
    roots = tuple(penalty.root @ vectors[:, :rank] for penalty in dense)
    return _diagonalize(vectors, roots, rank) or Overlapping(vectors, roots, rank)


def _diagonalize(vectors: np.ndarray, roots: tuple[np.ndarray, ...], rank: int) -> JointDiagonal | None:
    """Whiten the sum of the penalties; then, if they commute, a generic mixture has their eigenvectors."""
    norms = np.array([np.linalg.norm(root) for root in roots])
    whitened, triangle = np.linalg.qr(np.vstack([root / norm for root, norm in zip(roots, norms)]))
    parts = np.split(whitened, np.cumsum([len(root) for root in roots])[:-1])
    mixture = sum(np.sqrt(2 + j * np.pi) * part.T @ part for j, part in enumerate(parts))
    rotation = np.linalg.eigh(mixture)[1]
    values = np.zeros((len(roots), len(vectors)))
    for j, part in enumerate(parts):
        rotated = (part @ rotation).T @ (part @ rotation)
        diagonal = np.diag(rotated).copy()
        diagonal[np.argsort(diagonal)[: rank - len(part)]] = 0
        size = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
        if (np.abs(rotated - np.diag(diagonal)) > OFF_DIAGONAL_TOLERANCE * np.outer(size, size)).any():
            return None
        values[j, :rank] = diagonal * norms[j] ** 2
    transform = vectors.copy()
    transform[:, :rank] = vectors[:, :rank] @ np.linalg.solve(triangle, rotation)
    return JointDiagonal(transform, values, -float(np.log(np.abs(np.diag(triangle))).sum()))
