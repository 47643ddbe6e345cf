"""Solving without a factor, where crossed terms would fill one in (Kuendig and Sigrist 2025, arXiv
2505.09552).

The widest term is eliminated, and conjugate gradients run on the Schur complement S. It is whitened by its
own diagonal blocks M, on clusters of levels that share many groups, which gives `W = M^(-1/2) S M^(-1/2)`.
The directions Y that move a whole term are deflated: with `K = Y'WY`, `C = W Y K^-1` and `Q = I - Y C'`,

    W^-1 = Y K^-1 Y' + Q V^-1 Q',     log|W| = log|K| + log|V|,     V = W - C K C' + YY'

V is near the identity, and only what it differs by is estimated, from fixed probes of random signs.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from gam_core.arrays import Sparse
from gam_core.errors import ConvergenceWarning, warn
from gam_core.lazy import cached_property
from gam_core.protocols.solver import NotPositiveDefinite, Sampling
from gam_sparse import conjugate_gradients
from gam_sparse.blockwise import BlockFactor
from gam_sparse.conjugate_gradients import Descent
from gam_sparse.elimination import Eliminated, ToSparse, Wide
from gam_sparse.factor import Factor
from gam_sparse.pattern import outer_at

SOLVE_TOLERANCE = 1e-10
ROUGH_TOLERANCE = 1e-4
PROBE_TOLERANCE = 1e-6
"""Of residuals, relative to their columns. A probe's is far below the error of sampling."""
PROBES = 8, 64
PROBE_WORK = 8e6
"""A search has as many probes, in that range, as make so many products with entries of A."""
ROW_PROBES = 32
ROW_ERROR = 0.02
MAX_LOW_RANK = 768, 2.5e7
"""The variance of one effect or prediction has no sum to average over. It starts with so many probes. Until
its typical relative error is that small, their solutions are deflated and twice as many are drawn; up to so
many columns or numbers."""
NARROW = 32
"""The narrowest terms are deflated whole, up to so many coefficients."""
MAX_PARTS = 12
"""The unconnected parts of a design that are deflated one by one."""
MAX_CLUSTER = 128
LEAST_STRENGTH = 0.004
LEAST_GAIN = 5e-4
"""Clusters are sought if the squares of a level's strong links add up to this, on average over a sample."""
MAX_DEGREE = 16
"""A cluster is joined by links that are so strong, through groups that reach no more levels than this."""


class Iteration:
    """`terms` are all the terms of A."""

    def __init__(self, wide: Wide, terms: Sequence[slice]) -> None:
        others = sorted((own for own in terms if own != wide.own), key=lambda own: own.stop - own.start)
        runs = [(wide.moved(own), wide.pattern.run_size(own)) for own in others]
        n_narrow = int((np.cumsum([own.stop - own.start for own in others]) <= NARROW).sum())
        self.narrow = np.r_[(slice(0), *others[:n_narrow])]
        self.elimination = ToSparse(wide, _clusters(wide, runs, wide.among_rest(self.narrow)))
        self.coarse = _coarse(wide, runs[n_narrow:], wide.among_rest(self.narrow))
        self.n_probes = int(np.clip(PROBE_WORK / len(wide.pattern.columns), *PROBES))
        self.warned = False

    def factor(self, values: np.ndarray) -> "Iterated":
        base = self.elimination.factor(values)
        assert isinstance(base.schur, BlockFactor)
        return Iterated(self, base, base.schur.unwhiten(self.coarse))

    def probes(self, count: int) -> np.ndarray:
        signs = np.random.default_rng(count).integers(0, 2, (count, len(self.coarse)), dtype=np.int8)
        return np.ascontiguousarray(signs.T) * 2.0 - 1


def _clusters(wide: Wide, runs: Sequence[tuple[slice, int]], narrow: np.ndarray) -> np.ndarray:
    """A label for each of the rest. It depends on the pattern alone."""
    from scipy.sparse.csgraph import connected_components

    size, rest = len(wide.rest), wide.rest_pattern
    level = np.arange(size)
    for own, run in (pair for pair in runs if pair[1] > 1):
        level[own] = level[own][::run].repeat(run)
    joins = level == np.arange(size)
    joins[narrow] = False
    reach = wide.degrees if joins.all() else wide.by_level(joins[wide.columns] * 1.0)
    chosen = np.flatnonzero((reach <= MAX_DEGREE).repeat(wide.degrees) & joins[wide.columns])
    places = wide.level[chosen], wide.columns[chosen]
    plain = np.unique(level, return_inverse=True)[1]
    F = sparse.csr_array((reach[places[0]] ** -0.5, places), (wide.n_levels, size))
    sizes = sparse.diags_array((np.bincount(wide.columns, minlength=size) + np.diff(rest.starts)) ** -0.5)
    F, sample = F @ sizes, np.arange(0, size, size // 500 + 1)
    links = (F[:, sample].T.tocsr() @ F).tocoo()
    strong = links.data[(links.data >= LEAST_STRENGTH) & (sample[links.row] != links.col)]
    if strong @ strong <= LEAST_GAIN * joins[sample].sum():
        return plain
    links = sparse.csr_array(F.T @ F)
    least = LEAST_STRENGTH
    while True:
        links.data[links.data < least] = 0
        links.eliminate_zeros()
        labels = connected_components(links, directed=False)[1][level]
        if np.bincount(labels).max() <= MAX_CLUSTER:
            return np.unique(labels, return_inverse=True)[1]
        least *= 1.5


def _coarse(wide: Wide, runs: Sequence[tuple[slice, int]], narrow: np.ndarray) -> np.ndarray:
    """Columns for each effect of each term in each large part of the design, and for each narrow
    coefficient."""
    parts, size = wide.pattern.components[wide.rest], len(wide.rest)
    counts = np.bincount(parts)
    large = [part for part in np.argsort(-counts, kind="stable")[:MAX_PARTS] if counts[part] > MAX_CLUSTER]
    places = [np.arange(own.start + j, own.stop, run) for own, run in runs[-MAX_PARTS:] for j in range(run)]
    chosen = [
        *(own[parts[own] == part] for own in places for part in large or [counts.argmax()]),
        *narrow[:, None],
    ]
    coarse = np.zeros((size, len(chosen)))
    for column, own in zip(coarse.T, chosen):
        column[own] = 1
    return coarse[:, coarse.any(axis=0)]


class _LowRank(NamedTuple):
    """`A^-1` is estimated by that of the preconditioner, and the symmetric part of `left right'`."""

    left: np.ndarray
    right: np.ndarray
    n_probes: int

    def errors(self, diagonal: np.ndarray) -> np.ndarray:
        """The relative standard error of each diagonal entry. `diagonal` is that of the preconditioner."""
        each = self.left[:, -self.n_probes :] * self.right[:, -self.n_probes :]
        whole = np.maximum(diagonal + np.einsum("ij,ij->i", self.left, self.right), diagonal)
        return each.std(axis=1, ddof=1) * self.n_probes**0.5 / whole


class Iterated(Factor):
    is_exact = False

    def __init__(self, iteration: Iteration, base: Eliminated, coarse: np.ndarray) -> None:
        """`base` is the preconditioner, and `coarse` spans Y."""
        self._iteration, self._base = iteration, base
        assert isinstance(self._base.schur, BlockFactor)
        self._M, self.pattern = self._base.schur, self._base.pattern
        self._R = self._base.wide.rest_pattern.matrix(self._base.R)
        self._Y = np.linalg.qr(coarse)[0]
        self._WY = self._whitened(self._Y)
        lower, failed = lapack.dpotrf(self._Y.T @ self._WY, True) if self._Y.size else (np.eye(0), 0)
        if failed:
            raise NotPositiveDefinite
        self._K_root = np.linalg.inv(lower).T
        self._K_inverse = self._K_root @ self._K_root.T
        self._C = self._WY @ self._K_inverse

    def _whitened(self, values: np.ndarray) -> np.ndarray:
        plain = self._M.draw(values)
        return self._M.whiten(self._R @ plain - self._base.squared(plain))

    def _deflated(self, values: np.ndarray) -> np.ndarray:
        return self._whitened(values) - self._C @ (self._WY.T @ values) + self._Y @ (self._Y.T @ values)

    def _projected(self, values: np.ndarray) -> np.ndarray:
        return values - self._Y @ (self._C.T @ values)

    def _descend(self, rhs: np.ndarray, tolerance: float, keep: bool = False) -> Descent:
        found = Descent(self._deflated, rhs, tolerance, keep)
        if found.residual > tolerance and not self._iteration.warned:
            self._iteration.warned = True
            warn(
                f"Conjugate gradients did not converge in {conjugate_gradients.MAX_STEPS} steps: a relative "
                f"residual of {found.residual:.1g} remains. The groups may be barely connected. Do not rely "
                "on the result; use execution_path='sparse', which is exact.",
                ConvergenceWarning,
            )
        return found

    def _solve_rest(self, rhs: np.ndarray, tolerance: float = SOLVE_TOLERANCE) -> np.ndarray:
        whitened = self._M.whiten(rhs.reshape(len(rhs), -1))
        along = self._Y.T @ whitened
        found = self._descend(whitened - self._C @ along, tolerance).solution
        return self._M.draw(self._Y @ (self._K_inverse @ along) + self._projected(found)).reshape(rhs.shape)

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        return self._base.solve(rhs, self._solve_rest)

    def solve_roughly(self, rhs: np.ndarray) -> np.ndarray:
        return self._base.solve(rhs, partial(self._solve_rest, tolerance=ROUGH_TOLERANCE))

    def draw(self, normals: np.ndarray) -> np.ndarray:
        wide = self._base.wide
        own = normals[wide.rest]
        parts = np.array_split(own, -(-own.shape[1] // PROBES[1]), axis=1)
        roots = np.hstack([self._descend(part, PROBE_TOLERANCE, True).inverse_root() for part in parts])
        whitened = self._Y @ (self._K_root @ (self._Y.T @ own)) + self._projected(roots)
        return self._base.joined(normals[wide.own], self._M.draw(whitened))

    def _probed(self, count: int) -> tuple[np.ndarray, Descent]:
        probes = self._iteration.probes(count)
        return probes, self._descend(probes, PROBE_TOLERANCE)

    @cached_property
    def _search_probes(self) -> tuple[np.ndarray, Descent]:
        return self._probed(self._iteration.n_probes)

    @cached_property
    def _log_dets(self) -> np.ndarray:
        """Each probe's `log|V|`. The trace of `V - I` is known, so only the rest of the logarithm is
        sampled."""
        trace = self._Y.shape[1] - np.vdot(self._C, self._WY)
        return trace + self._search_probes[1].quadrature(lambda values: np.log(values) - (values - 1))

    @property
    def log_det(self) -> float:
        return self._base.log_det - 2 * float(np.log(self._K_root.diagonal()).sum()) + self._log_dets.mean()

    def _low_rank(self, probes: np.ndarray, found: Descent) -> _LowRank:
        Y, C = self._Y, self._C
        left = (
            Y @ (self._K_inverse + C.T @ C) - 2 * C,
            self._projected(found.solution - probes) / probes.shape[1],
        )
        sides = np.hstack(left), np.hstack([Y, self._projected(probes)])
        first, second = (self._base.joined(None, self._M.draw(side)) for side in sides)
        return _LowRank(first, second, probes.shape[1])

    @cached_property
    def _for_sums(self) -> _LowRank:
        return self._low_rank(*self._search_probes)

    @cached_property
    def _for_rows(self) -> _LowRank:
        """Deflating the probes' own solutions removes the slow directions, which make most of the error
        (Meyer, Musco, Musco and Woodruff 2021, "Hutch++")."""
        factor, count = self, max(self._iteration.n_probes, ROW_PROBES)
        most = min(MAX_LOW_RANK[0], MAX_LOW_RANK[1] / self.pattern.size, len(self._Y))
        while True:
            probes, found = factor._probed(count)
            estimate = factor._low_rank(probes, found)
            errors = estimate.errors(self._base.diagonal)
            if (typical := np.sqrt(np.mean(errors**2))) <= ROW_ERROR or estimate.left.shape[
                1
            ] + 2 * count > most:
                break
            coarse = np.hstack([factor._Y, found.solution - probes])
            factor, count = Iterated(self._iteration, self._base, coarse), 2 * count
        if typical > ROW_ERROR:
            warn(
                "The standard errors of groups' effects, and of predictions with them, have a Monte Carlo "
                "error "
                f"of typically {50 * typical:.2g}%, and at worst {50 * errors.max():.2g}%. "
                "execution_path='sparse' gives exact ones."
            )
        return estimate

    @cached_property
    def diagonal(self) -> np.ndarray:
        return self._base.diagonal + np.einsum("ij,ij->i", *self._for_sums[:2])

    def block_sum(self, own: slice, size: int) -> np.ndarray:
        left, right = (
            side[own].reshape(-1, size, side.shape[1]).swapaxes(0, 1).reshape(size, -1)
            for side in self._for_sums[:2]
        )
        half = left @ right.T / 2
        return self._base.block_sum(own, size) + half + half.T

    @cached_property
    def inverse(self) -> np.ndarray:
        left, right, _ = self._for_sums
        return self._base.inverse + self.pattern.outer(np.hstack([left, right]) / 2, np.hstack([right, left]))

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        left, right, _ = self._for_rows
        both = outer_at(left, right, rows, columns) + outer_at(left, right, columns, rows)
        return self._base.entries(rows, columns) + both / 2

    def short_variances(self, left: Sparse, right: Sparse) -> np.ndarray:
        """Rows that have only narrow terms are exact."""
        narrow, variances = self._iteration.narrow, np.zeros(left.shape[0])
        others = np.ones(self.pattern.size)
        others[narrow] = 0
        estimated = (abs(left) + abs(right)) @ others > 0
        if len(narrow) and not estimated.all():
            a, b = (side[~estimated][:, narrow].toarray() for side in (left, right))
            variances[~estimated] = np.einsum("ij,ij->i", a @ self._narrow_block, b)
        if estimated.any():
            a = left[estimated]
            b, (U, V, _) = a if right is left else right[estimated], self._for_rows
            found = np.einsum("ij,ij->i", a @ U, b @ V)
            found = found if b is a else (found + np.einsum("ij,ij->i", a @ V, b @ U)) / 2
            known = self._base.short_variances(a, b)
            variances[estimated] = np.maximum(known + found, known / 4) if b is a else known + found
        return variances

    @cached_property
    def _narrow_block(self) -> np.ndarray:
        narrow = self._iteration.narrow
        units = np.zeros((self.pattern.size, len(narrow)))
        units[narrow, np.arange(len(narrow))] = 1
        return self.solve(units)[narrow]

    def sampling(self, penalty: np.ndarray) -> Sampling:
        left, right, count = self._for_sums
        each = count * left[:, -count:] * right[:, -count:]
        single = np.sqrt(
            np.mean(self._for_sums.errors(self._base.diagonal) ** 2) * min(count / ROW_PROBES, 1)
        )
        log_det, trace = (
            float(values.std(ddof=1) / count**0.5) for values in (self._log_dets, penalty @ each)
        )
        return Sampling(count, log_det, trace, min(float(single), ROW_ERROR))
