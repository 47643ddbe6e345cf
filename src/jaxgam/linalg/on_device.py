"""Least squares in shapes that do not depend on the rank, so that JAX can compile it.

It runs in the precision of its input, so enable `jax_enable_x64` for R's digits. A traced value cannot be
checked, so input that is not finite gives NaN.
"""

from gam_core import Array, InputError
from jaxgam.design.whitening import ALIAS_TOLERANCE
from jaxgam.linalg.dense import LeastSquares, result


def qr_solve_jax(X: Array, y: Array) -> LeastSquares:
    """Do what `qr_solve` does, in a form that works under `jax.jit`, and in the precision of its input.

    Parameters
    ----------
    X, y
        As in `qr_solve`.

    Returns
    -------
    LeastSquares
        Of JAX arrays. Input that is not finite gives NaN.

    Raises
    ------
    InputError
        If the shapes do not agree.

    Examples
    --------
    >>> X, y = [[1, 0, 0], [1, 1, 2], [1, 2, 4], [1, 3, 6]], [1, 3, 4, 8]
    >>> int(jaxgam.linalg.qr_solve_jax(X, y).rank)
    2
    """
    import jax
    import jax.numpy as jnp

    X, y, R = _triangle(X, y)
    p, tolerance = X.shape[1], max(ALIAS_TOLERANCE, 100 * float(jnp.finfo(R.dtype).eps))

    def visit(basis: Array, j: Array) -> tuple[Array, Array]:
        rest = R[:, j] - (basis @ R[:, j]) @ basis
        rest = rest - (basis @ rest) @ basis
        length = jnp.linalg.norm(rest)
        keep = length > tolerance * jnp.linalg.norm(R[:, j])
        return jnp.asarray(basis).at[j].set(jnp.where(keep, rest / jnp.where(keep, length, 1), 0)), keep

    basis, kept = jax.lax.scan(visit, jnp.zeros((p, len(R)), R.dtype), jnp.arange(p))
    triangle = jnp.triu(basis @ R[:, :p]) * kept + jnp.diag(~kept)
    root = jax.scipy.linalg.solve_triangular(triangle, jnp.diag(kept).astype(R.dtype))
    found = result(X, y, root @ (basis @ R[:, p]), root, kept.sum())
    return found._replace(
        coef=jnp.where(kept, found.coef, jnp.nan), vcov=jnp.where(kept & kept[:, None], found.vcov, jnp.nan)
    )


def svd_solve_jax(X: Array, y: Array) -> LeastSquares:
    """Do what `svd_solve` does, in a form that works under `jax.jit`, and in the precision of its input.

    Parameters
    ----------
    X, y
        As in `qr_solve`.

    Returns
    -------
    LeastSquares
        Of JAX arrays. Input that is not finite gives NaN.

    Raises
    ------
    InputError
        If the shapes do not agree.

    Examples
    --------
    >>> X, y = [[1, 0, 0], [1, 1, 2], [1, 2, 4], [1, 3, 6]], [1, 3, 4, 8]
    >>> int(jaxgam.linalg.svd_solve_jax(X, y).rank)
    2
    """
    import jax.numpy as jnp

    X, y, R = _triangle(X, y)
    left, singular, right = jnp.linalg.svd(R[:, :-1], full_matrices=False)
    noise = min(max(X.shape) * float(jnp.finfo(R.dtype).eps), 1e-5)
    kept = singular > singular[0] * noise
    root = right.T * kept / jnp.where(kept, singular, 1)
    return result(X, y, root @ (R[:, -1] @ left), root, kept.sum())


def _triangle(X: Array, y: Array) -> tuple[Array, Array, Array]:
    import jax.numpy as jnp

    X, y = jnp.asarray(X) * 1.0, jnp.asarray(y) * 1.0
    if X.ndim != 2 or y.shape != X.shape[:1] or not X.size:
        raise InputError(
            f"X must be a matrix, and y a vector with a value for each row; not {X.shape} and {y.shape}."
        )
    return X, y, jnp.linalg.qr(jnp.column_stack([X, y]), mode="r")
