"""Kernels for a design in which predictors share terms, or some coefficients are known.

A path knows neither. It holds each group of terms as if it were a predictor, and the block that a kernel sees
adds those up. The engine's b is measured from the known coefficients, which a stiff penalty holds at zero.
"""

from dataclasses import dataclass

import numpy as np

from gam_core.arrays import Array, Symmetric, namespace
from gam_core.problem import Design
from gam_core.protocols.family import Family
from gam_core.protocols.path import Block, Kernel, Sums


class _SharingBlock:
    def __init__(self, block: Block, mixing: np.ndarray, known: np.ndarray | None) -> None:
        self._block, self._mixing, self.obs = block, mixing, block.obs
        if known is not None:
            self.obs = block.obs._replace(offset=block.obs.offset + self.product(known))

    def product(self, b: Array) -> Array:
        return self._mixing @ self._block.product(b)

    def transpose_product(self, v: Array) -> Array:
        return self._block.transpose_product(self._mixing.T @ v)

    def gram(self, w: Array) -> Symmetric:
        return self._block.gram(_both_sides(self._mixing.T, w))

    def leverage(self, M: Symmetric) -> Array:
        return _both_sides(self._mixing, self._block.leverage(M))


def _both_sides(A: np.ndarray, by_row: Array) -> Array:
    return A @ namespace(by_row).tensordot(A, by_row, 1)


@dataclass(frozen=True)
class _SharingKernel:
    kernel: Kernel
    feeds: tuple[tuple[int, ...], ...]
    known: tuple[float, ...] | None

    @property
    def traceable(self) -> bool:
        return getattr(self.kernel, "traceable", True)

    def __call__(self, family: Family, block: Block, *arguments: object) -> Sums:
        mixing = np.array([[k in own for own in self.feeds] for k in range(family.n_predictors)], dtype=float)
        known = None if self.known is None else np.array(self.known)
        return self.kernel(family, _SharingBlock(block, mixing, known), *arguments)


def with_shared_terms(kernel: Kernel, design: Design) -> Kernel:
    if not design.feeds and design.known is None:
        return kernel
    feeds = design.feeds or tuple((k,) for k in range(len(design.predictors)))
    return _SharingKernel(kernel, feeds, None if design.known is None else tuple(design.known.tolist()))
