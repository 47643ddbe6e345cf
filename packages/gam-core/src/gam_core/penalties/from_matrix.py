"""A penalty from a matrix that the user gave."""

import os
from collections.abc import Sequence

import numpy as np

from gam_core.arrays import to_dense
from gam_core.errors import InputError
from gam_core.penalties.storage import DensePenalty, DiagonalPenalty
from gam_core.protocols.penalty import Penalty

TOLERANCE = 1e-8


def checked_matrix(given: object, size: int, what: str, names: Sequence[str] = ()) -> np.ndarray:
    """It must be `size` by `size`, symmetric and positive semi-definite; and not have the `names` out of
    order."""
    labels = [label for label in getattr(given, "columns", ()) if isinstance(label, str)]
    stem = len(os.path.commonprefix(list(names))) - len(os.path.commonprefix(labels))
    wanted = [name[max(stem, 0) :] for name in names]
    if labels != wanted and sorted(labels) == sorted(wanted):
        raise InputError(
            f"{what} is read by position, so put its rows and columns in the order {', '.join(wanted[:8])}."
        )
    try:
        matrix = np.array(to_dense(given) if hasattr(given, "toarray") else given, dtype=float, ndmin=2)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a matrix of numbers.") from None
    if matrix.shape != (size, size):
        shape = " by ".join(map(str, matrix.shape))
        raise InputError(f"{what} is {shape}, and must be {size} by {size}: a row for each coefficient.")
    largest = np.abs(matrix).max(initial=0)
    if not np.isfinite(largest) or np.abs(matrix - matrix.T).max(initial=0) > TOLERANCE * largest:
        raise InputError(f"{what} must be finite and symmetric.")
    diagonal = np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal())
    least = (matrix.diagonal() if diagonal else np.linalg.eigvalsh(matrix)).min(initial=0)
    if least < -TOLERANCE * largest:
        raise InputError(f"{what} is not positive semi-definite: it has the eigenvalue {least:.3g}.")
    return (matrix + matrix.T) / 2


def as_penalty(matrix: np.ndarray, what: str, rank: object = None) -> Penalty:
    """`rank` is the user's word on it, which the eigenvalues must bear out."""
    values = np.maximum(matrix.diagonal(), 0)
    if not values.any():
        raise InputError(f"{what} is zero, so it penalizes nothing.")
    diagonal = np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal())
    sizes = np.sort(values if diagonal else np.linalg.eigvalsh(matrix))[::-1]
    found = int((sizes > max(-10 * sizes[-1], 0 if diagonal else 1e-14 * len(sizes) * sizes[0])).sum())
    if rank is not None and rank != found:
        if diagonal or rank not in range(int((sizes > TOLERANCE * sizes[0]).sum()), found):
            raise InputError(f"{what} has rank {found}, not {rank}.")
        found = int(rank)  # type: ignore[call-overload]
    return DiagonalPenalty(values) if diagonal else DensePenalty(matrix, found)
