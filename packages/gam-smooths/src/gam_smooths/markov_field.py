"""Markov random fields: an effect for each region, penalized by its differences from its neighbours."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse
from scipy.linalg import eigh
from scipy.sparse.csgraph import connected_components

from gam_core import (
    Basis,
    Covariate,
    DensePenalty,
    DiagonalPenalty,
    Factor,
    InputError,
    Penalty,
    Smooth,
    SmoothSpec,
    SparsePenalty,
)
from gam_core.arrays import Matrix, to_dense
from gam_core.covariates import categorical
from gam_smooths.random_effect import indicators

MAX_DENSE = 5000


@dataclass(frozen=True, eq=False)
class MarkovField(Smooth):
    """`bs="mrf"`, with `xt=list(nb=...)`, `polys` or `penalty`.

    With `k`, it keeps the k smoothest `patterns`.
    """

    regions: tuple[str, ...]
    penalty: Penalty
    patterns: np.ndarray | None
    shapes: Mapping[str, np.ndarray]

    takes_factors = True
    checks_levels = True
    interpolates = True
    display = "map"

    @classmethod
    def setup(cls, spec: SmoothSpec, covariates: Sequence[Covariate]) -> Self:
        spec.expect(1, xt=("nb", "polys", "penalty"))
        factor, xt = covariates[0], spec.xt or {}
        if not isinstance(factor, Factor):
            spec.refuse(f"the regions must be a factor. Use factor({spec.variables[0]}).")
        shapes = _read_shapes(spec, xt["polys"]) if "polys" in xt else {}
        if "penalty" in xt:
            names, matrix = _read_penalty(spec, xt["penalty"], factor.levels)
        elif "nb" in xt or shapes:
            names, matrix = _laplacian(spec, xt["nb"] if "nb" in xt else _sharing_a_vertex(shapes))
        else:
            spec.refuse("give the neighbours as xt=list(nb=...), xt=list(polys=...) or xt=list(penalty=...).")
        place = {name: i for i, name in enumerate(names)}
        absent = [level for level in factor.levels if level not in place]
        if absent:
            spec.refuse(
                f"the region {absent[0]!r} is in the data, but its neighbours are not listed. Add it to xt."
            )
        seen = set(factor.levels)
        regions = factor.levels + tuple(name for name in names if name not in seen)
        order = [place[name] for name in regions]
        penalty = _as_penalty(spec, sparse.csr_array(matrix[order][:, order]))
        if spec.k is None or spec.k == len(regions):
            return cls(regions, penalty, None, shapes)
        k = spec.size(len(regions), len(regions), max(penalty.size - penalty.rank + 1, 2))
        if len(regions) > MAX_DENSE:
            spec.refuse(
                f"k needs a dense decomposition, which is limited to {MAX_DENSE:,} regions. Leave k out."
            )
        counts = spec.total(
            lambda x, n: np.bincount(categorical(x[0]).codes_in(regions), n, len(regions)), covariates
        )
        values, patterns = eigh(penalty.toarray(), np.diag(np.maximum(counts, 1)), subset_by_index=(0, k - 1))
        values[: penalty.size - penalty.rank] = 0
        return cls(
            regions,
            DiagonalPenalty(values[::-1] * counts.sum()),
            patterns[:, ::-1] * np.sqrt(counts.sum()),
            shapes,
        )

    def basis(self, covariates: Sequence[Covariate]) -> Basis:
        region = categorical(covariates[0])
        basis = indicators(region, self.regions)
        if not basis.values.all():
            unknown = region.levels[region.codes[np.argmin(basis.values)]]
            raise InputError(
                f"The region {unknown!r} is not part of the Markov random field. List it in xt, and refit."
            )
        return basis if self.patterns is None else self.patterns[basis.index[:, 0]]

    @property
    def levels_known(self) -> tuple[str, ...]:
        return self.regions

    def penalties(self) -> Sequence[Penalty]:
        return [self.penalty]

    def outlines(self) -> Mapping[str, np.ndarray]:
        return self.shapes


def _read_shapes(
    spec: SmoothSpec, polygons: Mapping[object, Sequence[Sequence[float]]]
) -> dict[str, np.ndarray]:
    try:
        return {
            str(name): np.array(points, dtype=float).reshape(len(points), 2)
            for name, points in polygons.items()
        }
    except (AttributeError, TypeError, ValueError):
        spec.refuse("polys must be a dict from each region to its (x, y) vertices.")


def _sharing_a_vertex(shapes: Mapping[str, np.ndarray]) -> dict[str, list[str]]:
    owners = defaultdict(set)
    for name, points in shapes.items():
        for vertex in points[~np.isnan(points).any(axis=1)].tolist():
            owners[tuple(vertex)].add(name)
    neighbours: dict[str, set[str]] = {name: set() for name in shapes}
    for group in owners.values():
        for name in group:
            neighbours[name] |= group - {name}
    return {name: sorted(group) for name, group in neighbours.items()}


def _laplacian(spec: SmoothSpec, neighbours: object) -> tuple[list[str], Matrix]:
    """Neighbours are names, or positions from 1 as in R. Under integer keys, integers are names."""
    if not isinstance(neighbours, Mapping):
        spec.refuse("nb must be a dict from each region to its neighbours.")
    names, by_key = [str(name) for name in neighbours], not any(isinstance(name, str) for name in neighbours)
    place, pairs = {name: i for i, name in enumerate(names)}, set()
    for i, listed in enumerate(neighbours.values()):
        for other in listed if hasattr(listed, "__iter__") and not isinstance(listed, str) else [listed]:
            if by_key or isinstance(other, str):
                j = place.get(str(other), -1)
            else:
                j = (
                    int(other) - 1
                    if isinstance(other, int | float | np.number) and float(other).is_integer()
                    else -1
                )
                if j == -1 and np.size(listed) == 1 and other == 0:  # R's mark for a region with no neighbour
                    continue
            if not 0 <= j < len(names):
                spec.refuse(
                    f"{names[i]!r} lists the neighbour {other!r}, "
                    "which is no region's name or position from 1."
                )
            pairs.update([(i, j)] if i != j else [])
    for i, j in pairs:
        if (j, i) not in pairs:
            spec.refuse(
                f"{names[i]!r} lists {names[j]!r} as a neighbour, but not the other way round. "
                "Make them agree."
            )
    if not pairs:
        spec.refuse("no region has a neighbour. For independent regions use bs='re'.")
    adjacency = sparse.csr_array((np.ones(len(pairs)), tuple(np.array(sorted(pairs)).T)), (len(names),) * 2)
    return names, sparse.csr_array(sparse.diags_array(adjacency.sum(axis=1)) - adjacency)


def _read_penalty(spec: SmoothSpec, given: object, levels: tuple[str, ...]) -> tuple[list[str], Matrix]:
    """A DataFrame names its regions. Any other matrix is in the order of the factor's levels."""
    names = [str(name) for name in getattr(given, "columns", levels)]
    try:
        matrix = sparse.csr_array(
            given if sparse.issparse(given) else np.array(given, dtype=float), dtype=float
        )
    except (TypeError, ValueError):
        spec.refuse("penalty must be a matrix of numbers.")
    if matrix.shape != (len(names),) * 2 or not abs(matrix - matrix.T).max() <= 1e-10 * abs(matrix).max():
        spec.refuse(f"penalty must be symmetric, with a row for each of the {len(names)} regions.")
    return names, matrix


def _as_penalty(spec: SmoothSpec, matrix: Matrix) -> Penalty:
    """A diagonally dominant matrix shows its null space: the components on which its rows sum to zero."""
    diagonal = matrix.diagonal()
    sums, slack = matrix.sum(axis=1), 1e-12 * diagonal.max()
    if (matrix - sparse.diags_array(diagonal)).max() <= 0 and sums.min() >= -slack:
        count, component = connected_components(matrix, directed=False)
        floating = np.flatnonzero(np.bincount(component, sums > slack, count) == 0)
        return SparsePenalty(matrix, (component[:, None] == floating).astype(float))
    if len(diagonal) > MAX_DENSE or np.linalg.eigvalsh(to_dense(matrix))[0] < -1e-8 * diagonal.max():
        spec.refuse(
            f"penalty must be positive semi-definite; above {MAX_DENSE:,} regions, "
            "a weighted graph Laplacian."
        )
    return DensePenalty(to_dense(matrix))
