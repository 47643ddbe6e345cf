"""Sparse Cholesky factors from CHOLMOD, or from SciPy's SuperLU where scikit-sparse 0.4 is not installed."""

import os
import threading
from typing import Protocol

import numpy as np
from scipy import sparse

from gam_core import InputError
from gam_core.arrays import Sparse
from gam_core.extras import install_hint
from gam_core.protocols.path import NotPositiveDefinite


class Backend(Protocol):
    """Made from a positive definite CSC matrix. `order` is a permutation that keeps its factor sparse.

    `blocked` says that the factor has long columns, on which dense kernels pay.
    """

    name: str
    order: np.ndarray

    def __init__(self, matrix: Sparse, blocked: bool) -> None: ...

    def factor(self, matrix: Sparse) -> Sparse:
        """L in CSC form, with `LL' = matrix[order][:, order]`; or `NotPositiveDefinite`."""


class Cholmod:
    name = "CHOLMOD"

    def __init__(self, matrix: Sparse, blocked: bool) -> None:
        from sksparse.cholmod import analyze

        mode = "supernodal" if blocked else "simplicial"
        self._analysis, self._lock = analyze(sparse.csc_matrix(matrix), mode=mode), threading.Lock()
        self.order = np.array(self._analysis.P())

    def factor(self, matrix: Sparse) -> Sparse:
        from sksparse.cholmod import CholmodNotPositiveDefiniteError

        try:
            with self._lock:
                return self._analysis.cholesky(sparse.csc_matrix(matrix)).L()
        except CholmodNotPositiveDefiniteError:
            raise NotPositiveDefinite from None


class SuperLU:
    """Without pivoting, `LU = L D L'`."""

    name = "SuperLU"
    _OPTIONS = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True, "Equil": False}}

    def __init__(self, matrix: Sparse, blocked: bool) -> None:
        from scipy.sparse.linalg import splu

        self.order = np.argsort(splu(matrix, "MMD_AT_PLUS_A", **self._OPTIONS).perm_c)

    def factor(self, matrix: Sparse) -> Sparse:
        from scipy.sparse.linalg import splu

        try:
            factors = splu(matrix[self.order][:, self.order], "NATURAL", **self._OPTIONS)
        except RuntimeError:
            raise NotPositiveDefinite from None
        pivots = factors.U.diagonal()
        if not (pivots > 0).all() or (factors.perm_r != np.arange(len(pivots))).any():
            raise NotPositiveDefinite
        return sparse.csc_array(factors.L @ sparse.diags_array(np.sqrt(pivots)))


def _has_cholmod() -> bool:
    """scikit-sparse 0.5 has another interface, and may be there for another program's sake."""
    try:
        from sksparse.cholmod import analyze  # noqa: F401
    except ImportError:
        return False
    return True


def choose_backend() -> type[Backend]:
    """CHOLMOD if it is installed, unless `JAXGAM_SPARSE_BACKEND` says otherwise."""
    installed = _has_cholmod()
    asked = os.environ.get("JAXGAM_SPARSE_BACKEND") or ("cholmod" if installed else "superlu")
    if asked.lower() not in ("cholmod", "superlu"):
        raise InputError(f"JAXGAM_SPARSE_BACKEND must be cholmod or superlu, not {asked!r}.")
    if asked.lower() == "cholmod" and not installed:
        raise InputError(f"CHOLMOD needs scikit-sparse 0.4, which is not installed. {install_hint('sparse')}")
    return Cholmod if asked.lower() == "cholmod" else SuperLU
