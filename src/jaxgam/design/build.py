"""Freezing a model's terms into its coefficient map."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from gam_core import Family, InputError, warn
from gam_core.arrays import to_dense
from gam_core.errors import suggest
from gam_core.penalties import PenaltyBlock, PenaltySet
from gam_core.problem import Design, Rows, Term
from jaxgam.annotations import Knots
from jaxgam.design.arguments import Times, on_scale_of
from jaxgam.design.constraints import absorb, independent_columns, null_space_penalty
from jaxgam.design.parametric import constant_term, freeze_parametric
from jaxgam.design.smooth_setup import Draft, Frozen, draft_terms, freeze, knot_names, label_of
from jaxgam.design.variables import column_key
from jaxgam.formula.terms import Formula, SmoothCall

MAX_SMOOTHS = 5000


def build_design(
    formulas: Sequence[Formula],
    rows: Rows,
    family: Family,
    *,
    knots: Knots = None,
    times: Times | None = None,
    select: bool = False,
    sp: ArrayLike | None = None,
) -> Design:
    """Each predictor has its parametric columns, then its smooths."""
    calls = [call for formula in formulas for call in formula.smooths]
    knots = _read_knots(knots, calls, times or {})
    shared: dict[str, Frozen] = {}
    predictors: list[tuple[Term, ...]] = []
    drafts: list[Draft] = []
    for k, formula in enumerate(formulas):
        suffix = f".{k}" if k else ""
        parametric = freeze_parametric(
            formula.parametric, rows, suffix=suffix, drop_intercept=not family.has_intercept
        )
        own: list[Draft] = []
        for call in formula.smooths:
            label, key = label_of(call, suffix), _identity(call)
            linked = [other for other in calls if _identity(other) == key] if key else [call]
            frozen = shared.get(key) or freeze(linked, label, rows, knots)
            shared.update({key: frozen} if key else {})
            own += draft_terms(call, label, frozen, rows, parametric.has_intercept)
            _check_main_effect(call, own[-1], formula)
        if len(own) > MAX_SMOOTHS:
            raise InputError(
                f"The model has {len(own):,} smooths; the limit is {MAX_SMOOTHS:,}. "
                "For many levels use bs='fs'."
            )
        own = _remove_nested(_distinguish(own), rows)
        for draft in own:
            _complete_penalties(draft, select)
        predictors.append((parametric, *(draft.term for draft in own)))
        drafts += own
    predictors += [(constant_term(name),) for name in family.auxiliary]
    layout = Design(tuple(predictors), PenaltySet(0, (), (), np.zeros(0)))
    starts = {id(term): columns.start for term, columns in zip(layout.terms, layout.term_slices)}
    return replace(
        layout, penalties=_penalty_set(drafts, [starts[id(d.term)] for d in drafts], layout.n_coef, sp)
    )


def _identity(call: SmoothCall) -> str:
    return "" if call.arguments.get("id") is None else f"id {call.arguments['id']}"


def _read_knots(knots: Knots, calls: Sequence[SmoothCall], times: Times) -> dict[str, np.ndarray]:
    if knots is None:
        return {}
    if not hasattr(knots, "items"):
        raise InputError("knots must be a dict from a covariate's name to its knots.")
    valid, read = knot_names(calls), {}
    for name, values in knots.items():
        if name not in valid:
            raise InputError(f"knots has {name!r}, which no smooth uses. {suggest(name, valid)}")
        read[name] = on_scale_of(name if name in times else column_key(name), values, times, "knots")
        if not np.isfinite(read[name]).all():
            raise InputError(f"The knots of {name} must be finite.")
    return read


def _check_main_effect(call: SmoothCall, draft: Draft, formula: Formula) -> None:
    by = call.by
    if draft.term.by_level is None or draft.term.constraint is None or by is None:
        return
    if not any(by in term for term in formula.parametric.terms) and not any(
        by in c.variables for c in formula.smooths
    ):
        warn(
            f"{label_of(call)}: the smooths by {by} are centred, so its levels cannot differ in mean. "
            f"Add + {by} to the formula."
        )


def _distinguish(drafts: list[Draft]) -> list[Draft]:
    """Tables are indexed by label, so a repeated label gets a number."""
    seen: dict[str, int] = {}
    for draft in drafts:
        label = draft.term.label
        seen[label] = seen.get(label, 0) + 1
        if seen[label] > 1:
            draft.term = replace(draft.term, label=f"{label}#{seen[label]}")
    return drafts


def _remove_nested(drafts: list[Draft], rows: Rows) -> list[Draft]:
    """Take from each term the columns that earlier or smaller terms of the same covariates span."""
    settled: dict[tuple[object, ...], list[Draft]] = {}
    for draft in sorted(drafts, key=lambda draft: len(draft.term.covariates)):
        term = draft.term
        peers = settled.setdefault((term.by, term.by_level), [])
        earlier = [peer.term for peer in peers if set(peer.term.covariates) & set(term.covariates)]
        if earlier and term.smooth.nests and term.nonzeros > 1:
            kept = independent_columns(term, earlier, rows)
            if not len(kept):
                raise InputError(
                    f"{term.label} adds nothing to {', '.join(t.label for t in earlier)}. Remove it."
                )
            if len(kept) < term.n_coef:
                keep = np.eye(term.n_coef)[:, kept]
                constraint = keep if term.constraint is None else to_dense(term.constraint) @ keep
                draft.term = replace(term, constraint=constraint, n_coef=len(kept))
                draft.penalties = [absorb(penalty, keep, rank_is_kept=False) for penalty in draft.penalties]
        if term.smooth.nests or term.smooth.display == "function":
            peers.append(draft)
    return drafts


def _complete_penalties(draft: Draft, select: bool) -> None:
    extra = null_space_penalty(draft.term.label, draft.penalties) if select and draft.penalties else None
    scales = draft.term.penalty_scales
    if extra is not None:
        draft.penalties, scales = [*draft.penalties, extra], (*scales, 1.0)
    draft.term = replace(draft.term, penalty_scales=scales)


def _penalty_set(
    drafts: Sequence[Draft], starts: Sequence[int], n_coef: int, sp: ArrayLike | None
) -> PenaltySet:
    names: list[str] = []
    in_terms: list[float] = []
    owned: dict[str, range] = {}
    parameters = []
    for draft in drafts:
        label, count = draft.term.label, len(draft.penalties)
        key = _identity(draft.call) or label
        if key not in owned or not count:
            owned[key] = range(len(names), len(names) + count)
            names += [label] if count == 1 else [f"{label}{j + 1}" for j in range(count)]
            in_terms += list(_read_sp(draft.call.arguments.get("sp"), count, f"{label}: sp"))
        if len(owned[key]) != count:
            raise InputError(f"{label} has another number of penalties than the other smooths with its id.")
        parameters.append(owned[key])
    fixed = _read_sp(sp, len(names), f"sp (for {', '.join(names[:10]) or 'no penalty'})")
    fixed = np.where(np.isnan(in_terms), fixed, in_terms)
    blocks = []
    for draft, start, own in zip(drafts, starts, parameters):
        active = [(penalty, j) for penalty, j in zip(draft.penalties, own) if fixed[j] != 0]
        blocks += [PenaltyBlock(start, *map(tuple, zip(*active)))] if active else []
    return PenaltySet(n_coef, tuple(blocks), tuple(names), fixed)


def _read_sp(given: object, count: int, what: str) -> np.ndarray:
    """Fixed values, with NaN for those to estimate."""
    if given is None:
        return np.full(count, np.nan)
    try:
        values = np.array(given, dtype=float).ravel()
    except (TypeError, ValueError):
        raise InputError(f"{what} must be numbers.") from None
    if len(values) != count or np.isposinf(values).any():
        raise InputError(
            f"{what} needs {count} finite value(s), one for each penalty. A negative one is estimated."
        )
    return np.where(values < 0, np.nan, values)
