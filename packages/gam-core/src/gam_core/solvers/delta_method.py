"""The posterior where some coefficients are positive: normal in their logarithms, and carried to them."""

import numpy as np

from gam_core.arrays import Matrix, to_dense
from gam_core.protocols.solver import Factorization


class DeltaMethod(Factorization):
    """`inner` is in the working coefficients, and `jacobian` is the derivative of the others in those."""

    def __init__(self, inner: Factorization, jacobian: np.ndarray) -> None:
        self._inner, self._jacobian = inner, jacobian
        self.log_det = inner.log_det - 2 * float(np.log(jacobian).sum())

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        return self._times(self._inner.solve(self._times(rhs)))

    def traces(self) -> np.ndarray:
        return self._inner.traces()

    def trace_products(self) -> np.ndarray:
        return self._inner.trace_products()

    def inverse(self) -> np.ndarray:
        return self._times(np.asarray(self._inner.inverse()) * self._jacobian)

    def sandwich(self) -> np.ndarray:
        return self._times(np.asarray(self._inner.sandwich()) * self._jacobian)

    def draw(self, normals: np.ndarray) -> np.ndarray:
        return self._times(self._inner.draw(normals))

    def row_variances(self, left: Matrix, right: Matrix) -> np.ndarray:
        own = to_dense(left) * self._jacobian
        return self._inner.row_variances(own, own if right is left else to_dense(right) * self._jacobian)

    def _times(self, values: np.ndarray) -> np.ndarray:
        return (values.T * self._jacobian).T
