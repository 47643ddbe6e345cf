"""Array types, and the choice between NumPy and JAX for code that runs on both."""

import math
from collections.abc import Iterable
from functools import reduce
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = Any
"""A float64 array: NumPy's, or JAX's inside a compiled pass."""

Matrix: TypeAlias = Any
"""A two-dimensional NumPy array, or a SciPy sparse array."""


def is_numpy(*arrays: Array) -> bool:
    """Whether none of the arguments belongs to JAX."""
    return all(isinstance(a, np.ndarray | np.generic | float | int) for a in arrays)


def _own_libraries(arrays: Iterable[Array]) -> tuple[ModuleType, ModuleType] | None:
    """An array that is being traced for its derivatives brings its own stand-ins for the two modules."""
    return next((array.libraries for array in arrays if hasattr(array, "libraries")), None)


def namespace(*arrays: Array) -> ModuleType:
    """`numpy`, or `jax.numpy` if any argument is a JAX array. JAX is imported only then."""
    if is_numpy(*arrays):
        return np
    if libraries := _own_libraries(arrays):
        return libraries[0]
    import jax.numpy

    return jax.numpy


def special(*arrays: Array) -> ModuleType:
    """`scipy.special`, or its JAX twin if any argument is a JAX array."""
    if is_numpy(*arrays):
        import scipy.special

        return scipy.special
    if libraries := _own_libraries(arrays):
        return libraries[1]
    import jax.scipy.special

    return jax.scipy.special


def to_dense(matrix: Matrix) -> np.ndarray:
    """`matrix` as a NumPy array, whether it is one, or sparse, or compact."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def to_plain(matrix: Matrix) -> Matrix:
    """A NumPy array as it is, and a `Structured` matrix in CSR form."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.tocsr()


def congruence(matrix: Matrix, T: Matrix) -> Matrix:
    """`T' matrix T`, for a symmetric NumPy or `Structured` matrix and a sparse T."""
    return T.T @ (T.T @ matrix).T if isinstance(matrix, np.ndarray) else matrix.congruence(T)


def null_space_of(constraints: np.ndarray) -> np.ndarray:
    """Orthonormal columns Z with `constraints @ Z = 0`, from Householder reflections."""
    if constraints.ndim == 1:
        v = constraints / np.abs(constraints).max()
        v[0] += math.copysign(math.sqrt(v @ v), v[0])
        return np.eye(len(v), len(v) - 1, -1) - v[:, None] * (v[1:] * (2 / (v @ v)))
    return np.linalg.qr(constraints.T, mode="complete")[0][:, len(constraints) :]


def triangle_of(X: np.ndarray) -> np.ndarray:
    """The R of a QR decomposition."""
    return np.asarray(np.linalg.qr(X, mode="r"))


def stack_triangles(triangles: Iterable[np.ndarray]) -> np.ndarray:
    """The R of a QR decomposition, from those of its blocks of rows."""
    return reduce(lambda a, b: triangle_of(np.vstack([a, b])), triangles)


def row_kronecker(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Row i is the Kronecker product of row i of `left` with row i of `right`."""
    product = np.ascontiguousarray(left.T)[:, None, :] * np.ascontiguousarray(right.T)
    return product.reshape(left.shape[1] * right.shape[1], len(left)).T
