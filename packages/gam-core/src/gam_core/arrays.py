"""Array types, and the choice between NumPy and JAX for code that runs on both."""

import math
from collections.abc import Iterable
from types import ModuleType
from typing import TYPE_CHECKING, Protocol, Self, TypeAlias

import numpy as np

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Array: TypeAlias = np.ndarray
"""A float64 array. In code that is traced for a device or for derivatives, a tracer stands in for it."""

Number: TypeAlias = np.ndarray | float
"""A value for each row, or one for all."""

Index: TypeAlias = slice | np.ndarray
"""A choice of rows: a slice, a mask or positions."""

Sparse: TypeAlias = "csr_array"
Matrix: TypeAlias = "np.ndarray | csr_array"


class Structured(Protocol):
    """What the engine asks of a Gram matrix or an inverse that is not a NumPy array."""

    def diagonal(self) -> np.ndarray: ...

    def __add__(self, other: Self) -> Self: ...

    def __matmul__(self, values: np.ndarray) -> np.ndarray: ...

    def __getitem__(self, pairs: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        """The entries at (rows, columns), within runs of `Term.tied` columns."""

    def congruence(self, T: Sparse) -> Self:
        """`T' self T`, for a T that mixes only such runs.

        If the class also has `scaled`, that is given the same T as a `BlockDiagonal` instead. To take
        a long series of effects, it needs `plus(pairs, values)` too, which adds to some entries.
        """

    def tocsr(self) -> Sparse:
        """The form that a saved fit keeps. The path's `solver` must take it too."""


Symmetric: TypeAlias = np.ndarray | Structured
"""A p-by-p matrix, as a path stores it."""


def is_numpy(*arrays: object) -> bool:
    """Whether none of the arguments belongs to JAX."""
    return all(isinstance(a, np.ndarray | np.generic | float | int) for a in arrays)


def _own_libraries(arrays: Iterable[object]) -> tuple[ModuleType, ModuleType] | None:
    """An array that is being traced for its derivatives brings its own stand-ins for the two modules."""
    return next((array.libraries for array in arrays if hasattr(array, "libraries")), None)


def namespace(*arrays: object) -> ModuleType:
    """`numpy`, or `jax.numpy` if any argument is a JAX array. JAX is imported only then."""
    if is_numpy(*arrays):
        return np
    if libraries := _own_libraries(arrays):
        return libraries[0]
    import jax.numpy

    return jax.numpy


def special(*arrays: object) -> ModuleType:
    """`scipy.special`, or its JAX twin if any argument is a JAX array."""
    if is_numpy(*arrays):
        import scipy.special

        return scipy.special
    if libraries := _own_libraries(arrays):
        return libraries[1]
    import jax.scipy.special

    return jax.scipy.special


def expit(x: Array) -> Array:
    """The logistic function. NumPy's exponential is vectorized, and SciPy's `expit` is not."""
    if not is_numpy(x):
        return special(x).expit(x)
    with np.errstate(over="ignore"):
        return 1 / (1 + np.exp(-x))


def log_add_exp(a: Number, b: Number) -> Array:
    """`np.logaddexp`, from vectorized parts. At most one argument may be infinite."""
    return np.maximum(a, b) + np.log1p(np.exp(-np.abs(a - b)))


def to_dense(matrix: "Matrix | Structured") -> np.ndarray:
    """`matrix` as a NumPy array, whether it is one, or sparse, or compact."""
    if isinstance(matrix, np.ndarray):
        return matrix
    return matrix.toarray() if hasattr(matrix, "toarray") else matrix.tocsr().toarray()


def diagonal_of(square: np.ndarray) -> np.ndarray:
    """The diagonal of a contiguous array, as a view that can be written to."""
    return square.ravel("K")[:: len(square) + 1]


def to_plain(matrix: Symmetric) -> Matrix:
    """A NumPy array as it is, and a `Structured` matrix in CSR form."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.tocsr()


def congruence(matrix: Symmetric, T: Sparse) -> Symmetric:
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


def stack_triangles(upper: np.ndarray, lower: np.ndarray) -> np.ndarray:
    """The R of a QR decomposition, from those of two blocks of its rows."""
    return triangle_of(np.vstack([upper, lower]))


def row_kronecker(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Row i is the Kronecker product of row i of `left` with row i of `right`."""
    product = np.ascontiguousarray(left.T)[:, None, :] * np.ascontiguousarray(right.T)
    return product.reshape(left.shape[1] * right.shape[1], len(left)).T
