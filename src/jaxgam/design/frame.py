"""The input layer of every model: from formulas and a table to complete rows and a frozen recipe."""

import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from gam_core import Factor, Family, InputError, warn
from gam_core.covariates import take
from gam_core.problem import MemoryRows, Rows
from jaxgam.design.variables import (
    AS_ARRAY,
    ColumnType,
    Variables,
    complete_rows,
    group_key,
    prior_weights,
    total_offsets,
)
from jaxgam.formula.evaluate import Evaluator
from jaxgam.formula.parse import parse_formula
from jaxgam.formula.syntax import Call, Node, names_in, parse
from jaxgam.formula.terms import Formula
from jaxgam.formula.values import drop_unused, is_missing
from jaxgam.io.table import Table, as_table


class Prepared(NamedTuple):
    """`kept` marks the rows of `table` that are in `rows`."""

    formulas: tuple[Formula, ...]
    variables: Variables
    rows: Rows
    table: Table
    kept: np.ndarray


def parse_formulas(
    formula: Any, columns: Sequence[str], family: Family, context: Mapping[str, Any] | None
) -> tuple[Formula, ...]:
    """One parsed formula for each of the family's links."""
    if context is not None and not (
        isinstance(context, Mapping) and all(isinstance(k, str) and k for k in context)
    ):
        raise InputError("context must be a dict from names to objects.")
    texts = list(formula) if isinstance(formula, list | tuple) else [formula]
    if len(texts) != len(family.links):
        raise InputError(
            f"The {family.name} family has {len(family.links)} linear predictor(s), "
            f"and got {len(texts)} formula(s). "
            "Give a list with one formula for each, such as ['y ~ s(x)', '~ 1']."
        )
    formulas = [_parse(texts[0], columns, context)]
    if formulas[0].response is None:
        raise InputError(f"The formula {texts[0][:80]!r} has no response before `~`.")
    response = set(names_in(parse(formulas[0].response)))
    others = [name for name in columns if name not in response]
    return (*formulas, *(_parse(text, others, context) for text in texts[1:]))


def _parse(text: Any, columns: Sequence[str], context: Mapping[str, Any] | None) -> Formula:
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


def prepare(
    formula: Any,
    data: Any,
    family: Family,
    *,
    weights: Any = None,
    offset: Any = None,
    context: Mapping[str, Any] | None = None,
    missing: str = "drop",
    extra: Sequence[str] = (),
) -> Prepared:
    """Evaluate everything, drop incomplete rows, and freeze the recipe. `extra` lists further variables."""
    if missing not in ("drop", "raise"):
        raise InputError(f"missing must be 'drop' or 'raise', not {missing!r}.")
    table = as_table(data)
    arguments = [given for given in (weights, offset) if isinstance(given, str)]
    formulas = parse_formulas(
        formula, [name for name in table.names if name not in arguments], family, context
    )
    if not table.n_rows:
        raise InputError("The data has no rows.")
    names = tuple(dict.fromkeys([*variables_of(formulas), *extra]))
    responses = tuple(part.response for part in formulas if part.response is not None)
    offset_terms = tuple(part.offsets for part in formulas) + ((),) * len(family.auxiliary)
    types: dict[str, ColumnType] = {}

    columns: dict[str, Any] = {}

    def read(name: str) -> Any:
        if name not in columns:
            column = table.column(name)
            types[name] = ColumnType.of(column)
            columns[name] = types[name].conform(column, name)
        return columns[name]

    evaluator = Evaluator(set(table.names), read, table.n_rows, context or {}, {})
    values = {name: evaluator.variable(name) for name in dict.fromkeys(responses + names)}
    row_weights, offsets = (
        prior_weights(table, weights),
        total_offsets(evaluator, table, offset_terms, offset),
    )
    everything = values | {"weights=": row_weights, "offset": offsets.T}
    kept = complete_rows(everything, table.n_rows)
    if not kept.all():
        _account_for_missing(everything, kept, missing, evaluator)
        values, row_weights, offsets = take(values, kept), row_weights[kept], offsets[:, kept]
    values = {
        name: drop_unused(value)
        if isinstance(value, Factor) and not (name in responses and len(value.levels) == 2)
        else value
        for name, value in values.items()
    }
    for name, kind in types.items():
        _warn_of_respellings(name, kind.levels)
    texts = [*values, *(name for terms in offset_terms for name in terms)]
    used = {word for text in texts for word in _words(parse(text))}
    variables = Variables(
        names=names,
        responses=responses,
        offsets=offset_terms,
        offset=offset if offset is None or isinstance(offset, str) else AS_ARRAY,
        weights=weights if weights is None or isinstance(weights, str) else AS_ARRAY,
        columns=types,
        memory=evaluator.memory,
        levels={name: value.levels for name, value in values.items() if isinstance(value, Factor)},
        widths={name: v.shape[1] for name, v in values.items() if not isinstance(v, Factor) and v.ndim == 2},
        context={name: value for name, value in (context or {}).items() if name in used},
    )
    block = variables.assemble(values, family, row_weights, offsets)
    if not block.obs.weights.any():
        raise InputError("Every weight is zero, so there is nothing to fit.")
    return Prepared(formulas, variables, MemoryRows(*block), table, kept)


def _warn_of_respellings(column: str, levels: Sequence[str]) -> None:
    seen: dict[str, str] = {}
    for level in levels if len(levels) <= 1000 else ():
        plain = unicodedata.normalize("NFKC", level).casefold().strip(" .")
        if len(plain) > 2 and seen.setdefault(plain, level) != level:
            warn(f"{column} has both {seen[plain]!r} and {level!r}. They were fitted as two levels.")
            return


def _words(node: Node) -> Iterator[str]:
    yield from names_in(node) if not isinstance(node, Call) else [node.function]
    for argument in getattr(node, "arguments", ()):
        yield from _words(argument)


def _account_for_missing(
    values: Mapping[str, Any], kept: np.ndarray, missing: str, evaluator: Evaluator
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
