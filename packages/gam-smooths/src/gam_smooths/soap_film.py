"""Soap film smooths (Wood, Bravington and Hedley 2008, JRSS B 70), which do not smooth across a boundary.

The surface is a harmonic film stretched over a cyclic spline on each boundary loop, plus for each interior
knot a distortion g with `laplacian(g) = rho` and `laplacian(rho)` a point mass, both zero on the boundary.
The equations are solved by finite differences on a square grid.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import splu

from gam_core import Covariate, DensePenalty, Penalty, Smooth, SmoothSpec
from gam_core.covariates import as_points
from gam_smooths.cyclic_cubic import CyclicCubic
from gam_smooths.polygons import inside, joined


@dataclass(frozen=True, eq=False)
class SoapFilm(Smooth):
    """`s(x, y, bs="so", xt=list(bnd=loops))`, with interior knots in `knots`. `k` is per boundary loop.

    `cells[i, j]` is the row of `values` for the grid node at `origin + step * (i, j)`.
    """

    boundary: np.ndarray
    origin: np.ndarray
    step: float
    cells: np.ndarray
    values: np.ndarray
    blocks: tuple[np.ndarray, ...]

    nests = False

    @classmethod
    def setup(cls, spec: SmoothSpec, covariates: Sequence[Covariate]) -> Self:
        spec.expect(2, xt=("bnd", "nmax"))
        loops = _read_loops(spec)
        boundary, knots = joined(loops), _read_knots(spec)
        for what, points in (("knot", knots), ("data point", as_points(covariates))):
            outside = ~inside(boundary, points)
            if outside.any():
                x, y = points[outside][0]
                spec.refuse(
                    f"{outside.sum()} {what}(s) lie outside the boundary, such as ({x:g}, {y:g}). "
                    "Remove or move them."
                )
        resolution = spec.xt.get("nmax", 200)
        if not isinstance(resolution, int) or not 20 <= resolution <= 1000:
            spec.refuse("nmax, the grid's size, must be a whole number from 20 to 1000.")
        low, high = np.nanmin(boundary, axis=0), np.nanmax(boundary, axis=0)
        step = float((high - low).max()) / (resolution - 1)
        origin, shape = low - 2 * step, tuple(np.ceil((high - low) / step).astype(int) + 5)
        edge, edge_values, blocks = _edges(spec, [(loop - origin) / step for loop in loops], shape)
        nodes = origin + step * np.indices(shape).reshape(2, -1).T
        interior = inside(boundary, nodes) & ~edge
        sources = np.ravel_multi_index(tuple(np.rint((knots - origin) / step).astype(int).T), shape)
        if not interior[sources].all() or len(set(sources)) < len(sources):
            spec.refuse(
                "a knot is within a grid cell of the boundary or of another knot. Move it, "
                "or raise xt's nmax."
            )
        values, roughness = _solve(shape, interior, edge_values, sources)
        known = (interior | edge).reshape(shape)
        nearest = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
        cells = (np.cumsum(known).reshape(shape) - 1)[tuple(nearest)]
        return cls(
            boundary, origin, step, cells.astype(np.int32), values[known.ravel()], (*blocks, roughness)
        )

    def basis(self, covariates: Sequence[Covariate]) -> np.ndarray:
        points = as_points(covariates)
        position = np.clip((points - self.origin) / self.step, 0, np.array(self.cells.shape) - 1.001)
        (i, j), (u, v) = position.astype(int).T, (position % 1).T
        corners = ((0, 0, (1 - u) * (1 - v)), (1, 0, u * (1 - v)), (0, 1, (1 - u) * v), (1, 1, u * v))
        basis = np.sum(
            [share[:, None] * self.values[self.cells[i + a, j + b]] for a, b, share in corners], axis=0
        )
        basis[~inside(self.boundary, points)] = np.nan
        return basis

    def penalties(self) -> Sequence[Penalty]:
        penalties, first = [], 0
        for number, block in enumerate(self.blocks, 1):
            matrix, last = np.zeros((self.values.shape[1],) * 2), first + len(block)
            matrix[first:last, first:last] = block
            penalties.append(DensePenalty(matrix, len(block) - (number < len(self.blocks))))
            first = last
        return penalties

    def outlines(self) -> Mapping[str, np.ndarray]:
        return {"boundary": self.boundary}


def _read_loops(spec: SmoothSpec) -> list[np.ndarray]:
    """Each loop as closed (x, y) rows."""
    given: Any = (spec.xt or {}).get("bnd")
    loops = []
    try:
        for loop in [given] if isinstance(given, Mapping) or hasattr(given, "columns") else given:
            if isinstance(loop, Mapping) or hasattr(loop, "columns"):
                if "f" in loop:
                    spec.refuse(
                        "known boundary values (f) are not supported. "
                        "Remove them to have the boundary estimated."
                    )
                loop = np.column_stack([loop[name] for name in spec.variables])
            points = np.array(loop, dtype=float).reshape(len(loop), 2)
            points = np.vstack([points, points[:1]])
            loops.append(points[np.append(True, np.diff(points, axis=0).any(axis=1))])
    except (TypeError, KeyError, ValueError) as error:
        if isinstance(error, ValueError) and type(error) is not ValueError:
            raise
        loops = []
    if not loops or any(len(loop) < 4 or not np.isfinite(loop).all() for loop in loops):
        spec.refuse(
            "give xt=list(bnd=loops), where each loop has three or more finite values of "
            f"{' and '.join(spec.variables)}."
        )
    return loops


def _read_knots(spec: SmoothSpec) -> np.ndarray:
    columns = [spec.knots.get(name, ()) for name in spec.variables]
    if not len(columns[0]) == len(columns[1]) > 0:
        spec.refuse(
            f"a soap film needs interior knots. Give knots= for {' and '.join(spec.variables)}, "
            "of equal length."
        )
    return np.column_stack(columns)


def _edges(
    spec: SmoothSpec, loops: list[np.ndarray], shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """The nodes whose cells the boundary crosses, the boundary splines there, and each loop's penalty."""
    sizes = spec.k if isinstance(spec.k, tuple) else (spec.k or 10,) * len(loops)
    if len(sizes) != len(loops) or not all(isinstance(k, int) and 4 <= k <= 1000 for k in sizes):
        spec.refuse("k must be a whole number from 4 to 1000, or one such number for each loop.")
    edge = np.zeros(np.prod(shape), dtype=bool)
    values, blocks, first = np.zeros((len(edge), sum(sizes) - len(sizes))), [], 0
    for loop, k in zip(loops, sizes):
        arc = np.append(0, np.cumsum(np.hypot(*np.diff(loop, axis=0).T)))
        along = np.linspace(0, arc[-1], int(20 * arc[-1]) + k)
        points = np.column_stack([np.interp(along, arc, column) for column in loop.T])
        nodes = np.ravel_multi_index(tuple(np.rint(points).astype(int).T), shape)
        closest = np.argsort(-np.square(points - np.rint(points)).sum(axis=1), kind="stable")  # written last
        spline = CyclicCubic.on_knots(np.linspace(0, arc[-1], k))
        values[nodes] = 0
        values[nodes[closest], first : first + k - 1] = spline.basis([along[closest]])
        edge[nodes], first = True, first + k - 1
        blocks.append(spline.penalty)
    return edge, values, blocks


def _solve(
    shape: tuple[int, ...], interior: np.ndarray, edge_values: np.ndarray, sources: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Every basis function at every node, and the penalty of the interior ones: the inner products of rho."""
    down, across = (sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)) for n in shape)
    laplacian = sparse.csr_array(sparse.kronsum(across, down))[interior]
    factor = splu(laplacian[:, interior].tocsc())
    film = edge_values.copy()
    film[interior] = factor.solve(-(laplacian @ edge_values))
    rho = factor.solve((np.flatnonzero(interior)[:, None] == sources).astype(float))
    distortions = np.zeros((len(interior), len(sources)))
    distortions[interior] = factor.solve(rho)
    peaks = distortions.max(axis=0)
    return np.hstack([film, distortions / peaks]), (rho / peaks).T @ (rho / peaks)
