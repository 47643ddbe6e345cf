"""A symmetric matrix with many sparse rows and a few dense ones."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from scipy import sparse

from gam_core.arrays import Index, Sparse
from gam_core.block_diagonal import BlockDiagonal
from gam_core.lazy import cached_property
from gam_sparse.pattern import Pattern


@dataclass(frozen=True, eq=False)
class Bordered:
    """`[[A, B], [B', C]]`, where A is on the coefficients `many` and C on `few`. It is a `Structured`."""

    many: np.ndarray
    few: np.ndarray
    pattern: Pattern
    A: np.ndarray
    B: np.ndarray
    C: np.ndarray

    @classmethod
    def split(cls, matrix: Sparse, is_many: np.ndarray) -> "Bordered":
        many, few, matrix = np.flatnonzero(is_many), np.flatnonzero(~is_many), sparse.csr_array(matrix)
        inner, border = matrix[many][:, many], matrix[few].toarray()
        pattern = Pattern(inner)
        return cls(many, few, pattern, pattern.place(inner), border[:, many].T.copy(), border[:, few])

    @property
    def shape(self) -> tuple[int, int]:
        return (len(self.many) + len(self.few),) * 2

    def diagonal(self) -> np.ndarray:
        return self.join(self.A[self.pattern.diagonal], self.C.diagonal())

    def join(self, on_many: np.ndarray, on_few: np.ndarray) -> np.ndarray:
        whole = np.empty((self.shape[0], *on_few.shape[1:]))
        whole[self._places[0]], whole[self._places[1]] = on_many, on_few
        return whole

    def parts(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of `join`. They may be views."""
        return values[self._places[0]], values[self._places[1]]

    @cached_property
    def _places(self) -> tuple[Index, ...]:
        return tuple(
            slice(own[0], own[-1] + 1) if len(own) and own[-1] - own[0] < len(own) else own
            for own in (self.many, self.few)
        )

    def __matmul__(self, values: np.ndarray) -> np.ndarray:
        top, bottom = self.parts(values)
        return self.join(self._inner @ top + self.B @ bottom, self.B.T @ top + self.C @ bottom)

    def __add__(self, other: Sparse) -> "Bordered":
        if not isinstance(other, Bordered):
            return Bordered.split(
                self.tocsr() + sparse.csr_array(other), np.isin(range(self.shape[0]), self.many)
            )
        return replace(self, A=self.A + other.A, B=self.B + other.B, C=self.C + other.C)

    def __mul__(self, factor: float) -> "Bordered":
        return replace(self, A=self.A * factor, B=self.B * factor, C=self.C * factor)

    def __getitem__(self, pairs: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        """The entries at (rows, columns), each pair within one term."""
        place = self.join(np.arange(len(self.many)), -1 - np.arange(len(self.few))).astype(int)
        rows, columns = place[pairs[0]], place[pairs[1]]
        if rows.min() < 0:
            return self.C[-1 - rows, -1 - columns]
        return self.A[self.pattern.find(rows.ravel(), columns.ravel())].reshape(rows.shape)

    def plus(self, pairs: tuple[np.ndarray, np.ndarray], values: np.ndarray) -> "Bordered":
        """With values added at (rows, columns) of A, which must be on its pattern."""
        key = "pairs", int(pairs[0][0]), len(values)
        if key not in self.pattern.known:
            self.pattern.known[key] = self.pattern.find(*map(self.many.searchsorted, pairs))
        A = self.A.copy()
        A[self.pattern.known[key]] += values
        return replace(self, A=A)

    def congruence(self, T: Sparse) -> "Bordered":
        T = sparse.csr_array(T)
        top, bottom = T[self.many][:, self.many], T[self.few][:, self.few].toarray()
        A = self.pattern.congruence(self.A, top, self.pattern)
        return replace(self, A=A, B=top.T @ self.B @ bottom, C=bottom.T @ self.C @ bottom)

    @cached_property
    def last(self) -> dict[str, Any]:
        """What was last made from it, which the next step of a search may use again."""
        return {}

    def scaled(self, T: BlockDiagonal) -> "Bordered":
        """`congruence`, without a sparse product."""
        key, last = b"".join(L.tobytes() for _, L in T.runs), self.last.get("scaled")
        if last is None or last[0] != key:
            top, bottom = (self._runs_among(T, places) for places in (self.many, self.few))
            B = top.T @ self.B
            B = (bottom.T @ B.T).T.copy() if bottom.runs else B
            moved = replace(
                self, A=self.pattern.scaled(self.A, top.runs), B=B, C=bottom.T @ (bottom.T @ self.C).T
            )
            last = self.last["scaled"] = key, moved
        return last[1]

    @staticmethod
    def _runs_among(T: BlockDiagonal, places: np.ndarray) -> BlockDiagonal:
        moved = [(slice(*places.searchsorted([own.start, own.stop]).tolist()), L) for own, L in T.runs]
        return BlockDiagonal(len(places), [(own, L) for own, L in moved if own.start < own.stop])

    def __getstate__(self) -> dict[str, object]:
        return {entry.name: getattr(self, entry.name) for entry in fields(self)}

    def tocsr(self) -> Sparse:
        border = sparse.csr_array(self.B)
        rows = [self._inner, border], [border.T.tocsr(), sparse.csr_array(self.C)]
        whole = sparse.vstack([sparse.hstack(row, "csr") for row in rows], "csr")
        order = np.concatenate([self.many, self.few])
        whole = sparse.csr_array(
            (whole.data, order.astype(np.int32)[whole.indices], whole.indptr), self.shape
        )
        whole = whole[np.argsort(order)]
        whole.sort_indices()
        return whole

    def toarray(self) -> np.ndarray:
        return self.tocsr().toarray()

    @cached_property
    def _inner(self) -> Sparse:
        return self.pattern.matrix(self.A)


class Pending:
    """One block's share of `X'WX`, which `add_into(half, B)` has yet to scatter.

    The first in a sum takes in the others, in place. So a block costs its rows, and not the size of the
    whole. A is `half` plus its transpose.
    """

    def __init__(
        self, layout: Bordered, add_into: Callable[[np.ndarray, np.ndarray], None], C: np.ndarray
    ) -> None:
        self._layout, self._C = layout, C
        self._add_into: Callable[[np.ndarray, np.ndarray], None] | None = add_into

    def scattered(self) -> "Pending":
        if self._add_into is not None:
            layout = self._layout
            self._half, self._B = (
                np.zeros(len(layout.pattern.columns)),
                np.zeros((len(layout.many), len(layout.few))),
            )
            self._add_into(self._half, self._B)
            self._add_into = None
        return self

    def __add__(self, other: "Pending") -> "Pending":
        self.scattered()._C += other._C
        if other._add_into is None:
            self._half += other._half
            self._B += other._B
        else:
            other._add_into(self._half, self._B)
        return self

    def total(self) -> Bordered:
        half = self.scattered()._half
        return replace(self._layout, A=half + half[self._layout.pattern.mirror], B=self._B, C=self._C)
