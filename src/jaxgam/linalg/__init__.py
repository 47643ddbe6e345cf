"""The solvers behind the models, for plain matrices."""

from jaxgam.linalg.dense import LeastSquares, RankReport, detect_rank_deficiency, qr_solve, svd_solve
from jaxgam.linalg.on_device import qr_solve_jax, svd_solve_jax
from jaxgam.linalg.sparse import SparseCholesky, schur_covariance, sparse_cholesky

__all__ = [
    "LeastSquares", "RankReport", "SparseCholesky", "detect_rank_deficiency", "qr_solve", "qr_solve_jax",
    "schur_covariance", "sparse_cholesky", "svd_solve", "svd_solve_jax",
]  # fmt: skip
