"""An expression as a query. It goes in steps, each of which adds named columns to those before it.

The result has only the table's columns and the predictions. Where a dialect can say "all columns but these",
the steps are a chain of WITH. Elsewhere they are nested in a subquery that is run for each row.
"""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import chain, count

import numpy as np
from sqlglot import Dialect, Dialects, ErrorLevel, exp
from sqlglot.errors import SqlglotError

from gam_core import InputError
from gam_core.derivatives.graph import Node, Value, ancestors
from gam_core.errors import suggest
from jaxgam.annotations import Labels
from jaxgam.fitted.scenario import Scenario
from jaxgam.scoring import sql_inputs
from jaxgam.scoring.expression import Expression, refuse
from jaxgam.scoring.lowering import lower
from jaxgam.scoring.sql_functions import simplified
from jaxgam.scoring.sql_values import FAN, Printer, Sql, is_truth, repeats

MOST_EXACT = 64
MOST_COLUMNS = 1600
EXCEPTING = ("duckdb", "snowflake", "bigquery", "databricks", "clickhouse")
MERGING = ("postgres", "sqlite")
"""These would copy a step's expressions into every later use of them, unless it has an OFFSET."""
NOT_CORRELATING = ("hive", "drill", "druid", "doris", "starrocks")
WITH_IN_SUBQUERIES = ("postgres", "sqlite", "mysql")
SOURCE = "source_row"
PREFIX = "gam_"
"""Of the columns that the steps add, to keep them apart from the table's."""


def to_sql(
    scenario: Scenario,
    table: str | Sequence[str],
    dialect: str,
    pred_type: str,
    offset: str | None,
    keep: Labels,
    name: str,
) -> str:
    """See `Model.to_sql`."""
    known = [each.value for each in Dialects if each.value]
    dialect = "postgres" if dialect == "postgresql" else dialect
    if not isinstance(dialect, str) or not dialect or Dialect.get(dialect) is None:
        raise InputError(f"sqlglot has no dialect {dialect!r}. {suggest(dialect, known)}")
    if not isinstance(name, str) or not name:
        raise InputError(f"name must be text, not {name!r}.")
    kept = None if keep is None else [keep] if isinstance(keep, str) else list(keep)
    if kept is None and dialect in NOT_CORRELATING:
        raise InputError(f"For {dialect}, list the table's columns that the result should have, in keep=.")
    expression = lower(scenario, pred_type, offset, MOST_EXACT)
    steps = _Steps(expression, dialect, [*scenario.fit.variables.inputs, *(kept or ())])
    outputs = {f"{name}_{key}" if key else name: value for key, value in steps.outputs.items()}
    if kept is not None or dialect in EXCEPTING:
        query = _chained(steps, _table(table), outputs, kept)
    else:
        columns = [_named(_nested(steps, value), key) for key, value in outputs.items()]
        query = exp.Select(expressions=[_star(SOURCE), *columns]).from_(_table(table), copy=False)
    try:
        text = query.sql(
            dialect, copy=False, pretty=True, max_text_width=300, unsupported_level=ErrorLevel.RAISE
        )
    except SqlglotError as error:
        refuse(f"The model, for {dialect},", str(error).rstrip("."))
    remarks = [re.sub(r"[^\w .,:()+*/=-]", "?", str(found)) for found in expression.approximations]
    return "".join(f"-- {remark}\n" for remark in remarks) + text


def _table(table: str | Sequence[str]) -> Sql:
    """Plain words with dots between are a schema and a table. Any other text is one name."""
    parts = table.split(".") if isinstance(table, str) and re.fullmatch(r"\w+(\.\w+){1,2}", table) else table
    parts = list(parts) if isinstance(parts, list | tuple) else [parts]  # type: ignore[list-item]
    if not 1 <= len(parts) <= 3 or not all(isinstance(part, str) and part for part in parts):
        raise InputError(f"table must be a name, or a list of a schema and a name; not {table!r}.")
    names = dict(
        zip(("this", "db", "catalog"), (exp.to_identifier(part, quoted=True) for part in parts[::-1]))
    )
    return exp.Table(**names, alias=exp.TableAlias(this=exp.to_identifier(SOURCE)))


class _Steps:
    """Which values get a column, under which names. None is one of the `taken` names."""

    def __init__(self, expression: Expression, dialect: str, taken: Sequence[str]) -> None:
        self.dialect, self._inputs = dialect, expression.inputs
        simpler = simplified(expression.graph, expression.outputs.values())
        self.outputs = {key: simpler.get(value, value) for key, value in expression.outputs.items()}
        known = {simpler.get(node, node): name for node, name in expression.named.items()}
        nodes = ancestors(self.outputs.values(), lambda _: True)
        self._uses = Counter(argument for node in nodes for argument in node.arguments)
        repeated = {value for node in nodes for value in repeats(node)}
        self._taken = {name.casefold() for name in taken}
        self._names, self._texts = dict[Node, str](), dict[Node, str]()
        for node in sorted(nodes, key=lambda node: abs(node.number)):
            if (own := self._inputs.get(node)) is not None:
                self._texts[node] = self._new_name(f"input {own.column}")
                self._names[node] = (
                    self._texts[node] if own.levels is None else self._new_name(f"level {own.column}")
                )
            elif node in known or node in repeated or (self._uses[node] > 1 and not is_truth(node)):
                self._names[node] = self._new_name(known.get(node, f"part {len(self._names)}"))
        if len(self._names) > MOST_COLUMNS and dialect in MERGING:
            refuse("The model", f"it needs {len(self._names):,} columns, which is more than {dialect} has")
        self._read = set[tuple[Node, bool]]()
        self._printer = Printer(self._column, self._by_label)

    def _new_name(self, words: str) -> str:
        """Short, and plain enough for any database."""
        stem = PREFIX + re.sub(r"[^a-z0-9]+", "_", words.lower())[:36].strip("_")
        numbered = (f"{stem}_{j}" for j in count(2))
        name = next(name for name in chain([stem], numbered) if name not in self._taken)
        self._taken.add(name)
        return name

    def _column(self, node: Node, is_text: bool = False) -> Sql:
        if node not in self._names:
            return None
        is_text |= self._names[node] == self._texts.get(node)
        self._read.add((node, is_text))
        return exp.column((self._texts if is_text else self._names)[node])

    def _by_label(self, node: Node, values: np.ndarray) -> Sql:
        own = self._inputs.get(node)
        if own is None or (len(values) > FAN and self._uses[node] > 1):
            return None
        return sql_inputs.by_level(own, lambda: self._column(node, True), values, self.dialect)

    def _definition(self, node: Node, is_text: bool) -> Sql:
        own = self._inputs.get(node)
        if own is None:
            return self._printer.computed(node)
        if is_text:
            return sql_inputs.read(
                own, lambda: exp.column(exp.to_identifier(own.column, quoted=True), SOURCE), self.dialect
            )
        positions = np.arange(len(own.levels or ()) + 1.0)
        return sql_inputs.by_level(own, lambda: self._column(node, True), positions, self.dialect)

    def plan(self, values: Sequence[Value]) -> tuple[list[list[Sql]], list[Sql]]:
        """The columns that each step adds, and the values in terms of them.

        The table is read first. Every other column is in the last step that is early enough for it.
        """
        self._read = set()
        results = [self._printer.value(value) for value in values]
        depths = dict.fromkeys(self._read, 1)
        steps: dict[int, list[Sql]] = {}
        while depths:
            node, is_text = key = max(depths, key=lambda key: (not key[1], key[0].number))
            depth, self._read = depths.pop(key), set()
            column = exp.Alias(
                this=self._definition(node, is_text),
                alias=exp.to_identifier((self._texts if is_text else self._names)[node]),
            )
            steps.setdefault(len(self._names) + 2 if is_text else depth, []).insert(0, column)
            depths |= {read: max(depths.get(read, 0), depth + 1) for read in self._read}
        return [steps[depth] for depth in sorted(steps, reverse=True)], results

    def select(self, columns: list[Sql], source: Sql, carries: list[Sql]) -> Sql:
        query = exp.Select(expressions=[*carries, *columns])
        query = query if source is None else query.from_(source, copy=False)
        if self.dialect in MERGING:
            query = query.limit(-1, copy=False) if self.dialect == "sqlite" else query
            query = query.offset(0, copy=False)
        return query


def _named(tree: Sql, name: str) -> Sql:
    return exp.Alias(this=tree, alias=exp.to_identifier(name, quoted=True))


def _star(table: str, without: Sequence[str] = ()) -> Sql:
    star = exp.Star()
    if without:
        star.set(
            "except_" if "except_" in exp.Star.arg_types else "except", [exp.column(name) for name in without]
        )
    return exp.Column(this=star, table=exp.to_identifier(table))


def _chained(steps: _Steps, table: Sql, outputs: dict[str, Value], kept: list[str] | None) -> Sql:
    added, results = steps.plan([*outputs.values()])
    helpers = [column.alias for columns in added for column in columns]

    def own(source: str, without: Sequence[str]) -> list[Sql]:
        named = [exp.column(exp.to_identifier(name, quoted=True), source) for name in kept or ()]
        return [_star(source, without)] if kept is None else named

    last = _step(len(added)) if added else SOURCE
    return _with(steps, added, table, own(SOURCE, ()), [*own(last, helpers), *map(_named, results, outputs)])


def _step(number: int) -> str:
    return f"{PREFIX}step_{number}"


def _with(steps: _Steps, added: list[list[Sql]], source: Sql, carried: list[Sql], results: list[Sql]) -> Sql:
    query = exp.Select(expressions=results)
    for number, columns in enumerate(added, 1):
        query = query.with_(_step(number), steps.select(columns, source, carried), copy=False)
        source, carried = exp.table_(_step(number)), [_star(_step(number))]
    return query.from_(source, copy=False)


def _nested(steps: _Steps, value: Value) -> Sql:
    added, results = steps.plan([value])
    if not added or steps.dialect in WITH_IN_SUBQUERIES:
        return exp.Subquery(this=_with(steps, added, None, [], results)) if added else results[0]
    source, carried = None, list[Sql]()
    for number, columns in enumerate(added, 1):
        source = steps.select(columns, source, carried).subquery(_step(number), copy=False)
        carried = [_star(_step(number))]
    return exp.Subquery(this=exp.Select(expressions=results).from_(source, copy=False))
