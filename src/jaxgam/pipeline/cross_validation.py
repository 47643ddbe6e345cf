"""Optimize, by NCV or QNCV: read `nei`, fit, and choose the covariance."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from gam_core import InputError
from gam_core.arrays import Sparse
from gam_core.blas import single_threaded_blas
from gam_core.engine.ncv import covariance
from gam_core.engine.ncv.criterion import LeaveOutPoint
from gam_core.engine.ncv.neighbourhoods import Neighbourhoods
from gam_core.engine.ncv.search import fit_leaving_out
from gam_core.errors import note, suggest, warn
from gam_core.machine import fits_in_memory
from gam_core.paths.dense import DensePath
from jaxgam.fitted.fit import Fit
from jaxgam.pipeline.optimize import Task

KEYS = ("a", "ma", "d", "md", "sample", "jackknife")
EARLIER_KEYS = {"k": "a", "m": "ma", "i": "d", "mi": "md"}
"""Those of mgcv 1.9-0."""


@dataclass(frozen=True, eq=False)
class ByNeighbourhoods:
    nei: Mapping[str, Any] | None

    def __call__(self, task: Task) -> Fit:
        problem, method, routing = task.problem, task.settings.method, task.routing
        if not problem.rows.in_memory or routing.requested not in ("auto", DensePath.name) or routing.options:
            raise InputError(
                f"{method} needs the exact model matrix in memory. Give it a table, and leave out "
                "execution_path, device, mesh and chunk_size."
            )
        if not fits_in_memory(
            64.0 * problem.rows.n_rows * problem.design.n_coef * problem.family.n_predictors
        ):
            raise InputError(
                f"{method} needs several copies of the model matrix, which do not fit in memory."
            )
        given = _spelled(self.nei)
        sets = _read(given, np.ones(problem.rows.n_rows, bool) if task.kept is None else task.kept)
        chosen = replace(routing, requested=DensePath.name).route(problem)
        with chosen.path(problem) as path:
            estimate, point = fit_leaving_out(
                problem, path, task.settings, _sampled(sets, given.get("sample")), task.start, task.progress
            )
        chosen = chosen._replace(reason=f"{method} needs the model matrix")
        fit = task.record(task.design, estimate, chosen)
        with single_threaded_blas():
            found = _covariances(point, sets, given.get("jackknife"), fit.scale)
        return task.record(task.design, replace(estimate, covariances=found), chosen)


def _spelled(nei: Mapping[str, Any] | None) -> dict[str, Any]:
    if not isinstance(nei, Mapping | None):
        raise InputError(
            "nei must be a dict with a and ma, and perhaps d and md. jaxgam.neighbourhoods makes one."
        )
    given = {EARLIER_KEYS.get(key, key): value for key, value in (nei or {}).items()}
    for key in given.keys() - KEYS:
        raise InputError(f"nei has no entry {key!r}. {suggest(key, KEYS)}")
    if not isinstance(given.get("jackknife", False), bool | np.bool_):
        raise InputError("The jackknife of nei must be True or False.")
    return given


def _read(given: Mapping[str, Any], kept: np.ndarray) -> Neighbourhoods:
    """Rows are numbered from 1, as they stand in the user's table."""
    if not given.keys() & {"a", "ma", "d", "md"}:
        return Neighbourhoods.single_rows(int(kept.sum()))
    dropped = _sets(given, "a", len(kept))
    predicted = (
        _sets(given, "d", len(kept))
        if given.keys() & {"d", "md"}
        else sparse.eye_array(len(kept), format="csr")
    )
    if dropped.shape != predicted.shape:
        raise InputError(
            f"nei has {dropped.shape[0]:,} sets to leave out and {predicted.shape[0]:,} to predict. They "
            "must be as many. Without d and md, there is one for each row."
        )
    if (last := max(dropped.indices.max(), predicted.indices.max()) + 1) < len(kept):
        warn(f"nei names no row after {last:,}, and the data has {len(kept):,}. Was it made from this table?")
    sets = Neighbourhoods(dropped[:, kept], predicted[:, kept])
    if not sets.predicted.nnz or not sets.dropped.nnz:
        raise InputError("nei leaves out or predicts no complete row.")
    return sets


def _sets(given: Mapping[str, Any], key: str, n: int) -> Sparse:
    rows, ends = (_whole(given.get(name), f"nei's {name}") for name in (key, f"m{key}"))
    outside = (rows < 1) | (rows > n)
    if outside.any():
        raise InputError(
            f"nei's {key} has the row {rows[outside][0]}, out of range: they run from 1 to {n:,}, as in R."
        )
    if (np.diff(ends, prepend=0) < 0).any() or ends[-1] != len(rows):
        raise InputError(
            f"nei's m{key} must rise to {len(rows):,}, the length of {key}: it has the end of each set."
        )
    sets = sparse.csr_array((np.ones(len(rows)), rows - 1, np.append(0, ends)), (len(ends), n))
    sets.sum_duplicates()
    return sets.sign()


def _whole(values: Any, what: str) -> np.ndarray:
    numbers = np.ravel(values)
    if values is None or numbers.dtype.kind not in "iuf" or not len(numbers) or (numbers % 1 != 0).any():
        raise InputError(f"{what} must be whole numbers.")
    return numbers.astype(np.int64)


def _sampled(sets: Neighbourhoods, sample: object) -> Neighbourhoods:
    if sample is None:
        return sets
    chosen, count = _whole(sample, "nei's sample"), sets.dropped.shape[0]
    if chosen.min() < 1 or chosen.max() > count:
        raise InputError(
            f"nei's sample must be a number of neighbourhoods, or which ones, from 1 to {count:,}."
        )
    chosen = chosen - 1 if len(chosen) > 1 else np.random.default_rng(0).permutation(count)[: chosen[0]]
    note(f"The criterion was taken on {len(chosen):,} of the {count:,} neighbourhoods.")
    return sets.take(chosen)


def _covariances(
    point: LeaveOutPoint, sets: Neighbourhoods, jackknife: bool | None, scale: float
) -> tuple[np.ndarray, np.ndarray] | None:
    if jackknife:
        note("The covariance is the jackknife's.")
        return (covariance.jackknife(point, sets),) * 2
    if jackknife is not None or sets.are_single_rows:
        return None
    if (sets.predicted.sum(axis=0) != 1).any():
        note("nei does not predict each row once, so the covariance takes the rows to be independent.")
        return None
    note("The covariance allows for correlation within neighbourhoods.")
    return covariance.within_neighbourhoods(point, sets, scale)
