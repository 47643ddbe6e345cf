"""A model's penalties and their smoothing parameters: those of its smooths, and those that the user adds."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gam_core import DiagonalPenalty, InputError, Penalty
from gam_core.errors import suggest
from gam_core.penalties import PenaltyBlock, PenaltySet
from gam_core.penalties.from_matrix import as_penalty, checked_matrix
from gam_core.problem import Design
from jaxgam.annotations import ParaPen
from jaxgam.design.parametric import ParametricTerm
from jaxgam.design.smooth_setup import Draft, identity_of

STIFF = 1e14
"""For each row, the weight that holds a known coefficient in place. Its column is at most about 1."""
PARAPEN_OPTIONS = ("sp", "rank", "L", "lsp0")


@dataclass(frozen=True, eq=False)
class Smoothing:
    """The arguments of `GAM` that concern penalties."""

    sp: ArrayLike | None = None
    min_sp: ArrayLike | None = None
    in_out: Mapping[str, ArrayLike] | None = None
    paraPen: ParaPen = None
    H: ArrayLike | None = None

    def penalized_terms(self) -> set[str]:
        if not isinstance(self.paraPen or {}, Mapping):
            raise InputError("paraPen must be a dict from a term's label to a list of penalty matrices.")
        return {str(label).replace(" ", "") for label in self.paraPen or ()}


class _Entry(NamedTuple):
    """A penalty on the term that begins at `start`, and the number of its smoothing parameter."""

    start: int
    penalty: Penalty
    parameter: int


class _Parameters:
    def __init__(self) -> None:
        self.names: list[str] = []
        self.fixed: list[float] = []

    def add(self, label: str, count: int, given: object = None) -> range:
        self.names += [label] if count == 1 else [f"{label}{j + 1}" for j in range(count)]
        self.fixed += list(_read_sp(given, count, f"{label}: sp"))
        return range(len(self.names) - count, len(self.names))


def penalty_set(layout: Design, drafts: Sequence[Draft], options: Smoothing, n_rows: int) -> PenaltySet:
    """As in mgcv, the parameters of `paraPen` come first."""
    parameters = _Parameters()
    entries = [*_of_parametric(layout, options, parameters), *_of_smooths(layout, drafts, parameters)]
    names, count = parameters.names, len(parameters.names)
    listed = f"(for {', '.join(names[:10]) or 'no penalty'})"
    fixed = np.where(
        np.isnan(parameters.fixed), _read_sp(options.sp, count, f"sp {listed}"), parameters.fixed
    )
    least, first = _read_least(options.min_sp, entries, count), _read_first(options.in_out, count, listed)
    fixed = fixed if least is None else fixed + least
    constant = [*_of_H(layout, options.H), *_holding_known(layout, n_rows)]
    if constant:
        entries += [_Entry(start, penalty, count) for start, penalty in constant]
        names, fixed = [*names, "constant"], np.append(fixed, 1.0)
        least, first = (None if values is None else np.append(values, 0.0) for values in (least, first))
    by_term: dict[int, list[_Entry]] = {}
    for entry in sorted(entries, key=lambda entry: entry.start):
        if fixed[entry.parameter] != 0:
            by_term.setdefault(entry.start, []).append(entry)
    blocks = [
        PenaltyBlock(start, tuple(e.penalty for e in own), tuple(e.parameter for e in own))
        for start, own in by_term.items()
    ]
    return PenaltySet(layout.n_coef, tuple(blocks), tuple(names), fixed, least, first, int(bool(constant)))


def _of_smooths(layout: Design, drafts: Sequence[Draft], parameters: _Parameters) -> Iterator[_Entry]:
    starts = {id(term): columns.start for term, columns in zip(layout.terms, layout.term_slices)}
    owned: dict[str, range] = {}
    for draft in drafts:
        label, count = draft.term.label, len(draft.penalties)
        key = identity_of(draft.call) or label
        if key not in owned or not count:
            owned[key] = parameters.add(label, count, draft.call.arguments.get("sp"))
        if len(owned[key]) != count:
            raise InputError(f"{label} has another number of penalties than the other smooths with its id.")
        yield from (_Entry(starts[id(draft.term)], *pair) for pair in zip(draft.penalties, owned[key]))


def _of_parametric(layout: Design, options: Smoothing, parameters: _Parameters) -> Iterator[_Entry]:
    given, labels = {str(key).replace(" ", ""): value for key, value in (options.paraPen or {}).items()}, []
    for term, columns in zip(layout.terms, layout.term_slices):
        for label, _, positions in term.assign if given and isinstance(term, ParametricTerm) else ():
            labels.append(label)
            if label.replace(" ", "") not in given:
                continue
            matrices, extra = _split(given.pop(label.replace(" ", "")), label)
            owners, factors, count = _links(extra, len(matrices), label)
            own, ranks = (
                parameters.add(label, count, extra.get("sp")),
                np.ravel(extra.get("rank", ())).tolist(),
            )
            if len(ranks) not in (0, len(matrices)):
                raise InputError(f"paraPen for {label}: rank needs one value for each penalty.")
            for j, matrix in enumerate(matrices):
                what, whole = f"Penalty {j + 1} of paraPen for {label}", np.zeros((term.n_coef,) * 2)
                assert isinstance(term, ParametricTerm)
                whole[np.ix_(positions, positions)] = factors[j] * checked_matrix(
                    matrix, len(positions), what, [term.kept_names[k] for k in positions]
                )
                yield _Entry(
                    columns.start, as_penalty(whole, what, ranks[j] if ranks else None), own[owners[j]]
                )
    for label in given:
        raise InputError(f"paraPen has {label!r}, which is no parametric term. {suggest(label, labels)}")


def _split(entry: Any, label: str) -> tuple[list[object], dict[str, Any]]:
    """One matrix, a list of them, or a dict that also has options."""
    extra = {key: entry[key] for key in PARAPEN_OPTIONS if key in entry} if isinstance(entry, Mapping) else {}
    if isinstance(entry, Mapping):
        entry = [value for key, value in entry.items() if key not in extra]
    matrices = list(entry) if isinstance(entry, list | tuple) else [entry]
    if not matrices:
        raise InputError(f"paraPen for {label} has no penalty matrix.")
    return [entry] if all(np.ndim(row) == 1 for row in matrices) else matrices, extra


def _links(extra: Mapping[str, Any], count: int, label: str) -> tuple[np.ndarray, np.ndarray, int]:
    """Each penalty's own parameter and its multiplier, by mgcv's `L` and `lsp0`; and how many there are."""
    L = np.array(extra.get("L", np.eye(count)), dtype=float)
    L, shifts = (
        L.reshape(-1, 1) if L.ndim < 2 else L,
        np.ravel(extra.get("lsp0", np.zeros(count))).astype(float),
    )
    chooses = (
        len(L) == count and np.isin(L, (0, 1)).all() and (L.sum(axis=1) == 1).all() and L.any(axis=0).all()
    )
    if not chooses or len(shifts) != count or not np.isfinite(shifts).all():
        raise InputError(
            f"paraPen for {label}: L must have a row for each penalty, with a 1 under the smoothing "
            "parameter that it takes and 0 elsewhere; and lsp0 a number for each penalty."
        )
    return L.argmax(axis=1), np.exp(shifts), L.shape[1]


def _of_H(layout: Design, given: ArrayLike | None) -> Iterator[tuple[int, Penalty]]:
    if given is None:
        return
    H = checked_matrix(given, layout.n_coef, "H")
    for term, own in zip(layout.terms, layout.term_slices):
        if np.count_nonzero(H[own]) > np.count_nonzero(H[own, own]):
            raise InputError(
                f"H ties {term.label} to another term. It may penalize each smooth, and the parametric "
                "coefficients together, but not their differences from each other."
            )
        if H[own, own].any():
            yield own.start, as_penalty(H[own, own], "H")


def _holding_known(layout: Design, n_rows: int) -> Iterator[tuple[int, Penalty]]:
    for own in layout.term_slices:
        if layout.known is not None and layout.known[own].any():
            known = layout.known[own]
            yield own.start, DiagonalPenalty(STIFF * n_rows * (known != 0))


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


def _read_least(given: ArrayLike | None, entries: Sequence[_Entry], count: int) -> np.ndarray | None:
    """mgcv takes one for each penalty, even where penalties share a parameter."""
    if given is None:
        return None
    owners = np.arange(count) if np.size(given) == count else np.array([e.parameter for e in entries], int)
    if np.size(given) != len(owners) or np.isnan(values := _read_sp(given, len(owners), "min_sp")).any():
        raise InputError(f"min_sp needs {len(entries)} value(s) from 0, one for each penalty.")
    least = np.zeros(count)
    least[owners] = values
    if (least[owners] != values).any():
        raise InputError("min_sp must be the same for penalties that share a smoothing parameter.")
    return least


def _read_first(given: Mapping[str, ArrayLike] | None, count: int, listed: str) -> np.ndarray | None:
    if given is None:
        return None
    if not isinstance(given, Mapping) or "sp" not in given or given.keys() - {"sp", "scale"}:
        raise InputError(
            "in_out must be a dict with sp, the smoothing parameters to start from, and perhaps scale."
        )
    return np.nan_to_num(_read_sp(given["sp"], count, f"The sp of in_out {listed}"))
