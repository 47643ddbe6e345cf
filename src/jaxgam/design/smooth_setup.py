"""From a call of `s` or `te` to constrained terms and scaled penalties, by mgcv's conventions."""

import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gam_core import Covariate, Factor, InputError, Penalty, Smooth, SmoothSpec, registry, warn
from gam_core.arrays import Number, to_dense
from gam_core.covariates import Frame, is_matrix, join, numeric, width_of
from gam_core.errors import PluginError, suggest
from gam_core.problem import Rows
from gam_core.protocols.path import Sums
from gam_core.protocols.smooth import Visit
from gam_core.threads import add_results
from jaxgam.design.constraints import absorb, centring
from jaxgam.design.parametric import marked
from jaxgam.design.smooth_term import SmoothTerm, as_matrix, unroll
from jaxgam.formula.syntax import Name, parse
from jaxgam.formula.terms import SmoothCall

COMMON = ("k", "bs", "m", "xt", "id", "sp", "fx", "pc", "by")
OF_TENSORS = ("d", "np", "mc", "full", "ord")


@dataclass(eq=False)
class Draft:
    """A term whose penalties may still change, with what the formula said of its smoothing parameters."""

    term: SmoothTerm
    penalties: list[Penalty]
    call: SmoothCall


class Frozen(NamedTuple):
    """A basis, with what one pass over the data tells of it. Terms with the same `id` share one."""

    smooth: Smooth
    means: np.ndarray
    norm: float
    nonzeros: float


def label_of(call: SmoothCall, suffix: str = "") -> str:
    return f"{marked(call.function, suffix)}({','.join(call.variables)})"


def identity_of(call: SmoothCall) -> str:
    """What smooths with one `id` have in common."""
    return "" if call.arguments.get("id") is None else f"id {call.arguments['id']}"


def freeze(calls: Sequence[SmoothCall], label: str, rows: Rows, knots: Mapping[str, np.ndarray]) -> Frozen:
    """The basis of the first call, on the covariates of all of them pooled."""
    call, groups = calls[0], list(dict.fromkeys(each.variables for each in calls))
    by = rows.sample().frame[call.by] if call.by else None
    spec = replace(_specify(call, label, knots), multiplied=isinstance(by, np.ndarray))
    if any(len(group) != len(call.variables) for group in groups):
        spec.refuse("smooths with the same id must have the same number of covariates.")
    kind = registry.get("smooth", spec.bs if call.function == "s" else call.function)
    samples = [unroll([rows.distinct(group)[name] for name in group]) for group in groups]
    covariates = [_pool(spec, columns) for columns in zip(*samples)]
    for name, x in zip(call.variables, covariates):
        if isinstance(x, Factor) and not kind.takes_factors:
            spec.refuse(
                f"{name} is text or a factor, and bs={spec.bs!r} needs numbers. Convert it, "
                "or use it in by= or with bs='re'."
            )
        if not isinstance(x, Factor) and not kind.takes_constants and x[0] == x[-1] and (x == x[0]).all():
            spec.refuse(
                f"{name} is constant in the rows used, so there is nothing to smooth. Remove the term."
            )

    def scan(names: Sequence[str], visit: Visit) -> Number:
        own = [[group[call.variables.index(name)] for name in names] for group in groups]
        return sum(rows.fold_scan(each, partial(_visit_unrolled, each, visit)) for each in own)

    smooth = kind.setup(replace(spec, scan=scan), covariates)
    visit = partial(_survey, smooth)
    parts = (rows.fold_scan(group, partial(_visit_unrolled, group, visit), _merged) for group in groups)
    sums, count, stored, norm = reduce(_merged, parts)
    return Frozen(smooth, sums / count, norm, float(stored / count))


def _visit_unrolled(names: Sequence[str], visit: Visit, frame: Frame, counts: np.ndarray) -> Any:
    *columns, repeated = unroll([*(frame[name] for name in names), counts])
    return visit(columns, numeric(repeated))


def _survey(smooth: Smooth, columns: Sequence[Covariate], counts: np.ndarray) -> Sums:
    """Column sums, rows, stored entries, and the largest absolute row sum."""
    X = as_matrix(smooth.basis(columns))
    return counts @ X, counts.sum(), counts.sum() * X.size / len(counts), float(abs(X).sum(axis=1).max())


def _merged(first: Sums, second: Sums) -> Sums:
    return *add_results(first[:3], second[:3]), max(first[3], second[3])


def _pool(spec: SmoothSpec, columns: Sequence[Covariate]) -> Covariate:
    if len(columns) == 1:
        return columns[0]
    if not any(isinstance(x, Factor) for x in columns):
        return np.concatenate([numeric(x) for x in columns])
    if any(getattr(x, "levels", None) != getattr(columns[0], "levels", None) for x in columns):
        spec.refuse("smooths with the same id need factors with the same levels.")
    return reduce(join, columns)


def _specify(call: SmoothCall, label: str, knots: Mapping[str, np.ndarray]) -> SmoothSpec:
    given, tensor = (
        {name: value if name == "xt" else _plain(value) for name, value in call.arguments.items()},
        call.function != "s",
    )
    valid = COMMON + OF_TENSORS * tensor
    further = {name: given[name] for name in given.keys() - valid}
    if further:
        given["bs"] = _chosen_by(label, further, valid, tensor, "bs" in given)
    bs, k, m = given.get("bs", "cr" if tensor else "tp"), given.get("k"), given.get("m")
    if not tensor and isinstance(bs, tuple | list) and len(bs) == 2 and _has_free_margin(bs[0]):
        if given.get("xt") is not None:
            raise InputError(f"{label}: both bs and xt name the basis of its second margin. Give one.")
        bs, given["xt"] = bs
    if not tensor and (not isinstance(bs, str) or bs in ("te", "ti", "t2")):
        raise InputError(
            f"{label}: bs must be the name of one basis, such as 'cr'. For a tensor product use te()."
        )
    options = {
        name: given[name]
        for name in ((*OF_TENSORS, "fx") if tensor else ("id",))
        if given.get(name) is not None
    }
    own = {name: knots[key] for name in call.variables for key in knots if key in (name, _bare(name))}
    k, m = (None if isinstance(v, float) and v != v else v for v in (k, m))
    return SmoothSpec(
        label, call.variables, bs, None if k == -1 else k, m, given.get("xt"), own, options | further
    )


def _has_free_margin(bs: object) -> bool:
    return isinstance(bs, str) and registry.get("smooth", bs).second_basis_in_xt


def _chosen_by(label: str, further: Collection[str], valid: Sequence[str], tensor: bool, has_bs: bool) -> str:
    """The installed smooth that takes these further arguments."""
    owners: dict[str, str] = {}
    for entry in registry.entries("smooth"):
        with suppress(PluginError):
            owners |= dict.fromkeys(entry.load().chosen_by, entry.name)
    for name in sorted(further):
        if name not in owners:
            raise InputError(f"{label}: there is no argument {name!r}. {suggest(name, [*valid, *owners])}")
    if tensor or has_bs or len({owners[name] for name in further}) > 1:
        raise InputError(
            f"{label}: {min(further)}= chooses the basis of an s() term, so it goes with no other basis."
        )
    return owners[min(further)]


def _plain(value: object) -> object:
    """Numbers from `context` in the form that the formula's own have."""
    if isinstance(value, np.ndarray | np.generic) and value.ndim < 2:
        value = value.tolist()
        return tuple(map(_plain, value)) or None if isinstance(value, list) else _plain(value)
    if isinstance(value, list):
        return [_plain(np.array(item) if isinstance(item, list) else item) for item in value]
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _bare(variable: str) -> str:
    node = parse(variable)
    return node.text if isinstance(node, Name) else variable


def constrained_by(smooth: Smooth) -> str:
    """What keeps its coefficients from being mixed or shrunk freely, if anything does."""
    return (
        "known values"
        if smooth.known() is not None
        else ""
        if smooth.positive() is None
        else "a constrained shape"
    )


def knot_names(calls: Sequence[SmoothCall]) -> set[str]:
    """The keys that `knots` may have."""
    return {key for call in calls for name in call.variables for key in (name, _bare(name))}


def draft_terms(call: SmoothCall, label: str, frozen: Frozen, rows: Rows, may_pin: bool) -> list[Draft]:
    """One term, or one for each level of a factor `by`. `may_pin` says that the model has an intercept."""
    smooth, frame = frozen.smooth, rows.sample().frame
    label = re.sub(rf"\b{call.function}\b", smooth.label_as or call.function, label, count=1)
    by = frame[call.by] if call.by else None
    widths = {width_of(x) for name in (*call.variables, call.by) if name and is_matrix(x := frame[name])}
    if isinstance(by, Factor) and is_matrix(by):
        raise InputError(f"{label}: a factor by must have one value a row.")
    if (fixed_by := constrained_by(smooth)) and call.arguments.get("pc") is not None:
        raise InputError(f"{label} has {fixed_by}, so it takes no pc.")
    if len(widths) > 1:
        raise InputError(f"{label}: its matrix covariates must have the same number of columns.")
    fixed = call.arguments.get("fx", False)
    if call.function == "s" and not isinstance(fixed, bool):
        raise InputError(f"{label}: fx must be TRUE or FALSE.")
    raw = [] if fixed is True else list(smooth.penalties())
    if any(isinstance(penalty, np.ndarray) for penalty in raw):
        raise InputError(f"{label}: its basis gives a bare array as a penalty. Wrap it in DensePenalty.")
    scales = tuple(penalty.one_norm() / frozen.norm**2 for penalty in raw)
    penalties = [penalty.scaled(1 / scale) for penalty, scale in zip(raw, scales)]
    means: Any = frozen.means
    term = SmoothTerm(label, smooth, call.variables, call.by, None, None, len(means), frozen.nonzeros, scales)

    constraint = own = smooth.constraint()
    if call.arguments.get("pc") is not None:
        constraint = centring(label, _at_point(term, call.arguments["pc"], frame), False)
    elif smooth.centred and not _by_varies(term, by, rows):
        if widths and by is not None and not isinstance(by, Factor):
            means = rows.fold_scan(
                term.variables, lambda part, counts: counts @ term.matrix(part, len(counts))
            )
        constraint = centring(label, means, may_pin and by is None and frozen.nonzeros < 2)
    if constraint is not None:
        penalties = [absorb(penalty, constraint, rank_is_kept=constraint is not own) for penalty in penalties]
        n_coef = constraint.shape[1]
        term = replace(
            term,
            constraint=constraint,
            n_coef=n_coef,
            nonzeros=n_coef if isinstance(constraint, np.ndarray) else term.nonzeros,
        )
    if widths:
        term = replace(term, nonzeros=term.n_coef)
    if not isinstance(by, Factor):
        return [Draft(replace(term, label=f"{label}:{call.by}") if call.by else term, penalties, call)]
    term = replace(term, nonzeros=term.nonzeros / len(by.levels))
    levels = by.levels[1:] if by.ordered else by.levels
    return [
        Draft(replace(term, label=f"{label}:{call.by}{level}", by_level=level), list(penalties), call)
        for level in levels
    ]


def _by_varies(term: SmoothTerm, by: Covariate | None, rows: Rows) -> bool:
    """Whether a numeric `by` keeps the term's constant apart from the intercept."""
    if by is None or isinstance(by, Factor):
        return False
    if (
        by.ndim == 1
        and (by == np.round(by)).all()
        and 2 < len(distinct := np.unique(by)) <= 20
        and np.ptp(distinct) == len(distinct) - 1
        and distinct[0] in (0, 1)
    ):
        warn(
            f"{term.label}: by={term.by} holds whole numbers, and multiplies the smooth. "
            f"If they are group codes, use by=factor({term.by})."
        )
    totals = by.reshape(len(by), -1).sum(axis=1)
    if not by.any():
        raise InputError(f"{term.label}: by={term.by} is zero in every row. Remove the term.")
    return bool(totals.std() > 1e3 * np.finfo(float).eps * abs(totals.mean()))


def _at_point(term: SmoothTerm, point: "ArrayLike | Mapping[str, object]", frame: Frame) -> np.ndarray:
    values = (
        [point.get(name) for name in term.covariates]
        if isinstance(point, Mapping)
        else np.atleast_1d(point).tolist()
    )
    numeric = all(isinstance(v, int | float) and np.isfinite(v) for v in values)
    if (
        len(values) != len(term.covariates)
        or not numeric
        or any(isinstance(frame[name], Factor) for name in term.covariates)
    ):
        raise InputError(f"{term.label}: pc must give one number for each covariate, all of them numeric.")
    return to_dense(term.shape_matrix(list(np.array(values, dtype=float)[:, None])))[0]
