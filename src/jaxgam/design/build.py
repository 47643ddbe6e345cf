"""Freezing a model's terms into its coefficient map."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from gam_core import Family, InputError, warn
from gam_core.arrays import to_dense
from gam_core.errors import suggest
from gam_core.penalties import PenaltySet
from gam_core.problem import Design, Rows, Term
from jaxgam.annotations import Knots
from jaxgam.design.arguments import Times, on_scale_of
from jaxgam.design.constraints import absorb, independent_columns, null_space_penalty
from jaxgam.design.parametric import ParametricTerm, constant_term
from jaxgam.design.parametric_setup import freeze_parametric
from jaxgam.design.penalties import Smoothing, penalty_set
from jaxgam.design.random_setup import freeze_random
from jaxgam.design.random_term import with_random
from jaxgam.design.smooth_setup import (
    Draft,
    Frozen,
    constrained_by,
    draft_terms,
    freeze,
    identity_of,
    knot_names,
    label_of,
)
from jaxgam.design.smooth_term import SmoothTerm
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
    smoothing: Smoothing | None = None,
    drop_intercept: object = None,
    freeze_columns: Callable[..., ParametricTerm] = freeze_parametric,
) -> Design:
    """Each predictor has its parametric columns, then its smooths, and then its terms such as `(x | g)`."""
    calls = [call for formula in formulas for call in formula.smooths]
    knots = _read_knots(knots, calls, times or {})
    shared: dict[str, Frozen] = {}
    predictors: list[tuple[Term, ...]] = []
    drafts: list[Draft] = []
    smoothing, dropped = smoothing or Smoothing(), _read_dropped(drop_intercept, len(formulas))
    marks = ["", *(f"{prefix}." for prefix in family.formula_prefixes)]
    marks += [f".{k}" for k in range(len(marks), len(formulas))]
    for k, formula in enumerate(formulas):
        suffix = marks[k]
        parametric = freeze_columns(
            formula.parametric,
            rows,
            suffix=suffix,
            drop_intercept=not family.has_intercept,
            omit_intercept=dropped[k],
            penalized=smoothing.penalized_terms() if smoothing.H is None else None,
        )
        own: list[Draft] = []
        for call in formula.smooths:
            label, key = label_of(call, suffix), identity_of(call)
            linked = [other for other in calls if identity_of(other) == key] if key else [call]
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
    K, rest = len(family.links), [(constant_term(name),) for name in family.auxiliary] + [()] * family.indexed
    feeds = [part.shared or (k,) for k, part in enumerate(formulas)] + [(K + j,) for j in range(len(rest))]
    layout = Design(
        (*predictors, *rest), PenaltySet(0, (), (), np.zeros(0)), tuple(feeds) if len(formulas) > K else ()
    )
    layout = replace(
        layout,
        known=_by_coefficient(layout, "known", float),
        positive=_by_coefficient(layout, "positive", bool),
    )
    random = [[freeze_random(t, rows, mark) for t in part.random] for mark, part in zip(marks, formulas)]
    return with_random(replace(layout, penalties=penalty_set(layout, drafts, smoothing, rows.n_rows)), random)


def _by_coefficient(layout: Design, method: str, kind: type) -> np.ndarray | None:
    """What that method of each smooth gives, with zeros elsewhere; or None if none gives anything."""
    parts = [
        getattr(term.smooth, method)() if isinstance(term, SmoothTerm) else None for term in layout.terms
    ]
    if all(part is None for part in parts):
        return None
    return np.concatenate(
        [np.zeros(t.n_coef, kind) if part is None else part for t, part in zip(layout.terms, parts)]
    )


def _read_dropped(given: object, count: int) -> list[bool]:
    flags = [False] if given is None else np.ravel(np.array(given, dtype=object)).tolist()
    if len(flags) not in (1, count) or not all(isinstance(flag, bool | np.bool_) for flag in flags):
        raise InputError(
            f"drop_intercept must be True or False, or one of those for each of the {count} formula(s)."
        )
    return flags * (count // len(flags))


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
        by in names for names in (*(c.variables for c in formula.smooths), *(t.group for t in formula.random))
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
            warn(
                f"The formula has {label} more than once. Both are fitted, and the later is "
                f"{label}#{seen[label]}."
            )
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
    if select and (fixed_by := constrained_by(draft.term.smooth)):
        raise InputError(f"{draft.term.label} has {fixed_by}, so select=True cannot remove it.")
    extra = null_space_penalty(draft.term.label, draft.penalties) if select and draft.penalties else None
    scales = draft.term.penalty_scales
    if extra is not None:
        draft.penalties, scales = [*draft.penalties, extra], (*scales, 1.0)
    draft.term = replace(draft.term, penalty_scales=scales)
