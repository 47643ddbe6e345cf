"""Penalties: four ways to store one, and their weighted sums."""

from gam_core.penalties.blocks import PenaltyBlock, PenaltySet
from gam_core.penalties.storage import DensePenalty, DiagonalPenalty, KroneckerPenalty, SparsePenalty

__all__ = [
    "DensePenalty",
    "DiagonalPenalty",
    "KroneckerPenalty",
    "PenaltyBlock",
    "PenaltySet",
    "SparsePenalty",
]
