"""Products with the model matrix at any rows, formed term by term so that sparse terms stay sparse."""

from collections.abc import Collection

import numpy as np

from gam_core.arrays import Matrix
from gam_core.covariates import Frame
from gam_core.problem import Design

BLOCK_ENTRIES = 1 << 20


def block_rows(design: Design) -> int:
    """How many rows to evaluate at once, so that a block takes a few megabytes."""
    width = sum(term.nonzeros_per_row() for term in design.terms)
    return int(np.clip(BLOCK_ENTRIES // max(width, 1), 256, 65536))


def linear_predictor(design: Design, frame: Frame, n: int, coefficients: np.ndarray) -> np.ndarray:
    """(K, n), without offsets; or (K, n, m) for m columns of coefficients."""
    eta = np.zeros((len(design.terms_of), n, *coefficients.shape[1:]))
    for k, own in enumerate(design.terms_of):
        for j in own:
            eta[k] += design.terms[j].matrix(frame, n) @ coefficients[design.term_slices[j]]
    return eta


def predictor_matrix(design: Design, frame: Frame, n: int, chosen: Collection[int]) -> Matrix:
    """(n, p), with zeros outside the `chosen` positions of `design.terms`. It is sparse if it is wide."""
    parts = {j: design.terms[j].matrix(frame, n) for j in chosen}
    if design.n_coef <= 4 * sum(design.terms[j].nonzeros_per_row() for j in chosen) + 200:
        X = np.zeros((n, design.n_coef), order="F")
        for j, part in parts.items():
            X[:, design.term_slices[j]] = part if isinstance(part, np.ndarray) else part.toarray()
        return X
    from scipy.sparse import csr_array, hstack

    return hstack([csr_array(parts.get(j, (n, term.n_coef))) for j, term in enumerate(design.terms)], "csr")
