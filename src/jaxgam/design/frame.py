"""The input layer of every model: from formulas and a table to complete rows and a frozen recipe."""

import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple, cast

import numpy as np

from gam_core import Factor, Family, InputError, registry, warn
from gam_core.covariates import Covariate, Frame, take
from gam_core.problem import MemoryRows, Rows
from jaxgam.annotations import Context, Data, Formulas, PerRow
from jaxgam.data.containers import open_data
from jaxgam.data.table import Table, own
from jaxgam.design.arguments import complete_formula
from jaxgam.design.variables import (
    AS_ARRAY,
    ColumnType,
    Variables,
    beside,
    column_key,
    complete_rows,
    group_key,
    prior_weights,
    total_offsets,
)
from jaxgam.formula.constants import BUILT_IN
from jaxgam.formula.evaluate import Evaluator
from jaxgam.formula.memory import Memory
from jaxgam.formula.parse import parse_formula
from jaxgam.formula.syntax import Call, calls_in, deparse, names_in, parse
from jaxgam.formula.terms import Formula
from jaxgam.values.levels import drop_unused
from jaxgam.values.vectors import Time, Vector, is_missing, plain


class Prepared(NamedTuple):
    """`kept` marks the rows of `table` that are in `rows`."""

    formulas: tuple[Formula, ...]
    variables: Variables
    rows: Rows
    table: Table
    kept: np.ndarray


def parse_formulas(
    formula: Formulas, columns: Sequence[str], family: Family, context: Context
) -> tuple[Formula, ...]:
    """One parsed formula for each of the family's links."""
    if context is not None and not (
        isinstance(context, Mapping) and all(isinstance(k, str) and k for k in context)
    ):
        raise InputError("context must be a dict from names to objects.")
    texts = list(formula) if isinstance(formula, list | tuple) else [cast(str, formula)]
    formulas = [_parse(text, columns, context) for text in texts[:1]]
    if formulas and formulas[0].response is None:
        raise InputError(f"The formula {texts[0][:80]!r} has no response before `~`.")
    response = {name for part in formulas for name in names_in(parse(part.response or ""))}
    formulas += [
        _parse(text, [name for name in columns if name not in response], context) for text in texts[1:]
    ]
    own, K = [part for part in formulas if not part.shared], len(family.links)
    if len(own) != K:
        raise InputError(
            f"The {family.name} family has {K} linear predictor(s), and got {len(own)} formula(s). "
            "Give a list with one formula for each, such as ['y ~ s(x)', '~ 1']."
        )
    for part in formulas:
        if max(part.shared, default=0) >= K:
            raise InputError(f"{part.text[:80]!r} names a predictor beyond the {family.name} family's {K}.")
    return (*own, *(part for part in formulas if part.shared))


def _parse(text: str, columns: Sequence[str], context: Context) -> Formula:
    """A bootstrap parses the same text many times."""
    if context or not isinstance(text, str):
        return parse_formula(text, columns, context)
    return _parse_plain(text, tuple(columns))


_parse_plain = lru_cache(maxsize=64)(parse_formula)


def variables_of(formulas: Sequence[Formula]) -> Iterator[str]:
    """The covariates that terms read, with repeats."""
    for formula in formulas:
        for part in (formula.parametric, *(term.effects for term in formula.random)):
            yield from (name for term in part.terms for name in term)
        for smooth in formula.smooths:
            yield from (*smooth.variables, *([smooth.by] if smooth.by else []))
        yield from (group_key(name) for term in formula.random for name in term.group)


def column_words(formula: Formulas, context: Context, *arguments: object) -> list[str]:
    """The names in the formulas, and among the `arguments`, that only a column could answer to."""
    texts = formula if isinstance(formula, list | tuple) else [formula]
    words = [word for text in texts if isinstance(text, str) for word in names_in(parse(text))]
    taken = {*BUILT_IN, *(context if isinstance(context, Mapping) else ())}
    return [*(word for word in words if word not in taken), *(a for a in arguments if isinstance(a, str))]


def expressions_of(formulas: Sequence[Formula]) -> list[str]:
    """The text of everything that is computed from columns."""
    others = [text for formula in formulas for text in (formula.response, *formula.offsets) if text]
    pending = [text for formula in formulas for call in formula.smooths for text in call.pending.values()]
    return list(dict.fromkeys([*variables_of(formulas), *others, *pending]))


def prepare(
    formula: Formulas,
    data: Data,
    family: Family,
    weights: PerRow = None,
    offset: PerRow = None,
    context: Context = None,
    missing: str = "drop",
    extra: Sequence[str] = (),
    known: Memory | None = None,
) -> Prepared:
    """Evaluate everything, drop incomplete rows, and freeze the recipe.

    `extra` lists further variables. `known` is what calls have already learned, from more rows than these.
    """
    if missing not in ("drop", "raise"):
        raise InputError(f"missing must be 'drop' or 'raise', not {missing!r}.")
    source, arguments = open_data(data), [given for given in (weights, offset) if isinstance(given, str)]
    available = [name for name in source.names if name not in arguments]
    formulas = parse_formulas(formula, available, family, context)
    trees = [parse(text) for text in (*expressions_of(formulas), *extra)]
    used = {name for tree in trees for name in names_in(tree)}
    table = source.read({*used, *arguments})
    used |= {call.written or call.function for tree in trees for call in calls_in(tree)}
    if not table.n_rows:
        raise InputError("The data has no rows.")
    names = tuple(dict.fromkeys([*variables_of(formulas), *extra]))
    responses = tuple(part.response for part in formulas if part.response is not None)
    offset_terms = _offset_terms(formulas, family)
    types: dict[str, ColumnType] = {}

    columns: dict[str, Vector] = {}

    def read(name: str) -> Vector:
        if name not in columns:
            column = table.column(name)
            types[name] = ColumnType.of(column)
            columns[name] = types[name].conform(column, name)
        return columns[name]

    context = beside(table, context or {}, used)
    evaluator = Evaluator(set(source.names), read, table.n_rows, context, dict(known or {}))
    typed = {name: evaluator.typed(name) for name in dict.fromkeys(responses + names)}
    times = {name: (value.kind, value.unit) for name, value in typed.items() if isinstance(value, Time)}
    values = {name: plain(value) for name, value in typed.items()}
    row_weights, offsets = (
        prior_weights(table, weights),
        total_offsets(evaluator, table, offset_terms, offset),
    )
    everything = values | {"weights=": row_weights, "offset": offsets.T}
    unbounded = responses if family.censored else ()
    kept = complete_rows(everything, table.n_rows, unbounded)
    if not kept.all():
        _account_for_missing(everything, kept, missing, evaluator)
        values, row_weights, offsets = take(values, kept), row_weights[kept], offsets[:, kept]
    values = {
        name: drop_unused(value)
        if isinstance(value, Factor) and not (name in responses and len(value.levels) == 2)
        else value
        for name, value in values.items()
    }
    _warn_of_skipped_times(formulas, everything, values)
    for name, kind in types.items():
        _warn_of_respellings(name, kind.levels)
        if kind.padded and column_key(name) in names:
            warn(f"{name} has leading zeros, and was read as numbers. For levels, write factor({name}).")
    variables = Variables(
        names=names,
        responses=responses,
        offsets=offset_terms,
        offset=offset if offset is None or isinstance(offset, str) else AS_ARRAY,
        weights=weights if weights is None or isinstance(weights, str) else AS_ARRAY,
        columns=dict(types),
        memory=evaluator.memory,
        levels={name: value.levels for name, value in values.items() if isinstance(value, Factor)},
        widths={name: v.shape[1] for name, v in values.items() if v.ndim == 2},
        context={name: own(value) for name, value in context.items() if name in used},
        times=times,
        unbounded=unbounded,
    )
    block = variables.assemble(values, family, row_weights, offsets)
    if not block.obs.weights.any():
        raise InputError("Every weight is zero, so there is nothing to fit.")
    formulas = tuple(complete_formula(part, evaluator, times) for part in formulas)
    return Prepared(formulas, variables, MemoryRows(*block), table, kept)


def _warn_of_skipped_times(formulas: Sequence[Formula], stated: Frame, used: Frame) -> None:
    """A series counts steps by the levels that have rows, so one that has none closes a gap."""
    for term in (term for part in formulas for term in part.random):
        kind = term.structure
        if not (kind and registry.has("covariance", kind) and registry.get("covariance", kind).counts_steps):
            continue
        for name in (name for effect in term.effects.terms for name in effect):
            if (
                isinstance(before := stated[name], Factor)
                and isinstance(after := used[name], Factor)
                and after.levels
            ):
                first, last = (before.levels.index(after.levels[j]) for j in (0, -1))
                if skipped := sorted(set(before.levels[first:last]) - set(after.levels)):
                    warn(
                        f"{name} has no rows at {skipped[0]!r}, so {term.structure} takes the times on "
                        "either side for neighbours. "
                        "For the true spacing, use ou(0 + numFactor(time) | g)."
                    )


def _offset_terms(formulas: Sequence[Formula], family: Family) -> tuple[tuple[str, ...], ...]:
    """Those of each row of `eta`."""
    terms = [
        tuple(name for j, part in enumerate(formulas) if k in (part.shared or (j,)) for name in part.offsets)
        for k in range(len(family.links))
    ]
    terms += [()] * len(family.auxiliary)
    if family.indexed:
        node = parse(formulas[0].response or "")
        bound = isinstance(node, Call) and node.function == "cbind" and len(node.arguments) == 2
        terms.append(
            (deparse(node.arguments[1]) if isinstance(node, Call) and bound else f"{deparse(node)}[, 2]",)
        )
    return tuple(terms)


def _warn_of_respellings(column: str, levels: Sequence[str]) -> None:
    seen: dict[str, str] = {}
    for level in levels if len(levels) <= 1000 else ():
        folded = unicodedata.normalize("NFKC", level).casefold().strip(" .")
        if len(folded) > 2 and seen.setdefault(folded, level) != level:
            warn(f"{column} has both {seen[folded]!r} and {level!r}. They were fitted as two levels.")
            return


def _account_for_missing(
    values: Mapping[str, Covariate], kept: np.ndarray, missing: str, evaluator: Evaluator
) -> None:
    gaps = {name: gap for name, value in values.items() if (gap := is_missing(value)).any()}
    counts = ", ".join(f"{name.rstrip('=')} ({gap.sum():,})" for name, gap in gaps.items())
    if missing == "raise":
        raise InputError(f"There are missing values (NaN) in {counts}. Fill them in, or use missing='drop'.")
    if not kept.any():
        raise InputError(f"No row is complete. Values are missing in {counts}.")
    for name in gaps.keys() - {"weights=", "offset"}:
        made = gaps[name].copy()
        for column in set(names_in(parse(name))) & set(evaluator.columns):
            made &= ~is_missing(evaluator.read(column))
        if made.any():
            warn(
                f"{name} is undefined for {made.sum():,} row(s) whose values are present. They were dropped."
            )
