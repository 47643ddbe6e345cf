"""Soap film smooths (Wood, Bravington and Hedley 2008, JRSS B 70), which do not smooth across a boundary.

The surface is a harmonic film stretched over a cyclic spline on each boundary loop, plus for each interior
knot a distortion g with `laplacian(g) = rho` and `laplacian(rho)` a point mass, both zero on the boundary.
The equations are solved by finite differences on a square grid.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import splu

from gam_core import Covariate, DensePenalty, Penalty, Smooth, SmoothSpec, namespace
from gam_core.covariates import as_points
from gam_smooths.cyclic_cubic import CyclicCubic
from gam_smooths.piecewise import quantile_knots
from gam_smooths.polygons import inside, joined


@dataclass(frozen=True, eq=False)
class SoapFilm(Smooth):
    """`s(x, y, bs="so", xt=list(bnd=loops))`, with interior knots in `knots`. `k` is per boundary loop.

    `cells[i, j]` is the row of `values` for the grid node at `origin + step * (i, j)`. If any loop has
    `given` values, their film is the last column, over that number, which is then its known coefficient.
    """

    boundary: np.ndarray
    origin: np.ndarray
    step: float
    cells: np.ndarray
    values: np.ndarray
    blocks: tuple[np.ndarray, ...]
    given: float | None = None

    nests = False
    has_boundary: ClassVar[bool] = True
    has_interior: ClassVar[bool] = True

    @property
    def centred(self) -> bool:  # type: ignore[override]
        return self.has_boundary and self.given is None

    @classmethod
    def setup(cls, spec: SmoothSpec, covariates: Sequence[Covariate]) -> Self:
        spec.expect(2, xt=("bnd", "nmax"))
        loops = _read_loops(spec)
        if not cls.has_interior and any(loop.shape[1] > 2 for loop in loops):
            spec.refuse("a boundary with known values (f) has nothing for bs='sf' to estimate. Use bs='so'.")
        boundary, knots = (
            joined([loop[:, :2] for loop in loops]),
            _read_knots(spec) if cls.has_interior else np.zeros((0, 2)),
        )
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
        edge, edge_values, blocks = _edges(spec, loops, origin, step, shape)
        nodes = origin + step * np.indices(shape).reshape(2, -1).T
        interior = inside(boundary, nodes) & ~edge
        sources = np.ravel_multi_index(tuple(np.rint((knots - origin) / step).astype(int).T), shape)
        if not interior[sources].all() or len(set(sources)) < len(sources):
            spec.refuse(
                "a knot is within a grid cell of the boundary or of another knot. Move it, "
                "or raise xt's nmax."
            )
        edge_values, blocks = (edge_values, blocks) if cls.has_boundary else (edge_values[:, :0], [])
        values, roughness = _solve(shape, interior, edge_values, sources)
        given, n_free = None, sum(map(len, blocks))
        if edge_values.shape[1] > n_free:
            given, film = float(np.abs(edge_values[:, -1]).max()) or 1.0, values[:, n_free]
            values = np.column_stack([np.delete(values, n_free, axis=1), film / given])
        known = (interior | edge).reshape(shape)
        nearest = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
        cells = (np.cumsum(known).reshape(shape) - 1)[tuple(nearest)]
        return cls(
            boundary,
            origin,
            step,
            cells.astype(np.int32),
            values[known.ravel()],
            (*blocks, *[roughness] * cls.has_interior),
            given,
        )

    def basis(self, covariates: Sequence[Covariate]) -> np.ndarray:
        points = as_points(covariates)
        xp = namespace(points)
        values, cells = xp.asarray(self.values), xp.asarray(self.cells)
        position = xp.clip((points - self.origin) / self.step, 0, np.array(self.cells.shape) - 1.001)
        (i, j), (u, v) = position.astype(int).T, (position % 1).T
        corners = ((0, 0, (1 - u) * (1 - v)), (1, 0, u * (1 - v)), (0, 1, (1 - u) * v), (1, 1, u * v))
        basis = sum(share[:, None] * values[cells[i + a, j + b]] for a, b, share in corners)
        return xp.where(inside(self.boundary, points)[:, None], basis, np.nan)

    def penalties(self) -> Sequence[Penalty]:
        penalties, first = [], 0
        for number, block in enumerate(self.blocks, 1):
            matrix, last = np.zeros((self.values.shape[1],) * 2), first + len(block)
            matrix[first:last, first:last] = block
            penalties.append(
                DensePenalty(matrix, len(block) - (number < len(self.blocks) or not self.has_interior))
            )
            first = last
        return penalties

    def known(self) -> np.ndarray | None:
        return None if self.given is None else self.given * np.eye(self.values.shape[1])[-1]

    def outlines(self) -> Mapping[str, np.ndarray]:
        return {"boundary": self.boundary}


@dataclass(frozen=True, eq=False)
class BoundaryFilm(SoapFilm):
    """`bs="sf"`: the film over the boundary alone. With one loop it can be a tensor's margin."""

    has_interior = False


@dataclass(frozen=True, eq=False)
class InteriorFilm(SoapFilm):
    """`bs="sw"`: the distortions alone, which are zero on the boundary."""

    has_boundary = False


def _read_loops(spec: SmoothSpec) -> list[np.ndarray]:
    """Each loop as closed (x, y) rows, with a third column if its values are known."""
    given: Any = (spec.xt or {}).get("bnd")
    loops = []
    try:
        for loop in [given] if isinstance(given, Mapping) or hasattr(given, "columns") else given:
            if isinstance(loop, Mapping) or hasattr(loop, "columns"):
                values = [loop["f"]] if "f" in loop and loop["f"] is not None else []
                points = np.column_stack(
                    np.broadcast_arrays(*(loop[name] for name in spec.variables), *values)
                ).astype(float)
            else:
                points = np.array(loop, dtype=float).reshape(len(loop), 2)
            points = np.vstack([points, points[:1]])
            loops.append(points[np.append(True, np.diff(points[:, :2], axis=0).any(axis=1))])
    except (TypeError, KeyError, ValueError):
        loops = []
    if not loops or any(len(loop) < 4 or not np.isfinite(loop).all() for loop in loops):
        spec.refuse(
            "give xt=list(bnd=loops), where each loop has three or more finite values of "
            f"{' and '.join(spec.variables)}, and perhaps as many of f."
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
    spec: SmoothSpec, loops: list[np.ndarray], origin: np.ndarray, step: float, shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """The nodes whose cells the boundary crosses, the boundary splines there, and each spline's penalty.

    Any known values come after the splines, in one column. As in mgcv, a spline's knots are spread evenly
    through its nodes.
    """
    sizes = spec.k if isinstance(spec.k, tuple) else (spec.k or 10,) * len(loops)
    if len(sizes) != len(loops) or not all(isinstance(k, int) and 4 <= k <= 1000 for k in sizes):
        spec.refuse("k must be a whole number from 4 to 1000, or one such number for each loop.")
    free = [k - 1 for loop, k in zip(loops, sizes) if loop.shape[1] == 2]
    edge = np.zeros(np.prod(shape), dtype=bool)
    values, blocks, first = np.zeros((len(edge), sum(free) + (len(free) < len(loops)))), [], 0
    for loop, k in zip(loops, sizes):
        corners = (loop[:, :2] - origin) / step
        arc = np.append(0, np.cumsum(np.hypot(*np.diff(corners, axis=0).T)))
        along = np.linspace(0, arc[-1], int(20 * arc[-1]) + k, endpoint=False)
        points = np.column_stack([np.interp(along, arc, column) for column in corners.T])
        closest = np.argsort(np.square(points - np.rint(points)).sum(axis=1), kind="stable")
        nodes, places = np.unique(
            np.ravel_multi_index(tuple(np.rint(points[closest]).astype(int).T), shape), return_index=True
        )
        edge[nodes], values[nodes], along = True, 0, along[closest[places]]
        if loop.shape[1] > 2:
            values[nodes, -1] = np.interp(along, arc, loop[:, 2])
            continue
        if len(nodes) < k:
            spec.refuse(f"a loop crosses only {len(nodes)} cells of the grid. Lower k, or raise xt's nmax.")
        spline = CyclicCubic.on_knots(quantile_knots(np.sort(along), k))
        values[nodes, first : first + k - 1], first = spline.basis([along]), first + k - 1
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
