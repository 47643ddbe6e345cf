"""A design's terms as tables. The smooths of one factor `by` become a single group."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gam_core.arrays import Matrix, to_dense
from gam_core.covariates import Covariate, Factor, Frame, is_matrix
from gam_core.problem import Design, Margin, Term
from gam_paths.discrete.binning import Binned, BinnedRows

MAX_TABLE_ENTRIES = 1 << 24


class Table(NamedTuple):
    """A margin at binned values. Without `binned`, `evaluate` gives it at each block's own rows."""

    variables: tuple[str, ...]
    evaluate: Callable[[Frame, int], Matrix]
    binned: Binned | None
    values: Matrix
    width: int


@dataclass(eq=False)
class Group:
    """Its part of X is the row-wise Kronecker product of `tables`, times `transform` if there is one."""

    predictor: int
    columns: slice
    tables: list[Table]
    transform: Matrix

    @property
    def width(self) -> int:
        return math.prod(table.width for table in self.tables)


def make_groups(design: Design, rows: BinnedRows) -> list[Group]:
    groups: list[Group] = []
    slices = iter(design.term_slices)
    for k, terms in enumerate(design.predictors):
        runs: list[list[Group]] = []
        for term in terms:
            group = Group(k, next(slices), *_tabulate(term, rows))
            if runs and _same_but_level(runs[-1][-1], group):
                runs[-1].append(group)
            elif term.n_coef:
                runs.append([group])
        groups += map(_merge, runs)
    return groups


def _tabulate(term: Term, rows: BinnedRows) -> tuple[list[Table], "Matrix | None"]:
    form, frame = term.product_form(), rows.sample().frame
    if form is not None and not any(is_matrix(frame[name]) for name in term.variables):
        tables = [_table(margin, rows, may_round=True) for margin in form.margins]
        return tables, form.transform
    return [_table(Margin(term.variables, term.matrix), rows, may_round=False)], None


def _table(margin: Margin, rows: BinnedRows, may_round: bool) -> Table:
    frame = rows.sample().frame
    first = margin.evaluate({name: frame[name][:1] for name in margin.variables}, 1)
    exact = Table(*margin, None, None, first.shape[1])
    if not margin.variables:
        return exact._replace(values=first)
    if first.shape[1] == 1 and not all(isinstance(frame[name], Factor) for name in margin.variables):
        return exact  # one column costs no more than its index
    if not may_round and any(_has_many_values(frame[name]) for name in margin.variables):
        return exact
    binned = rows.margin(margin.variables)
    if (
        binned is None
        or (binned.rounded and not may_round)
        or len(binned.counts) * first.size > MAX_TABLE_ENTRIES
    ):
        return exact
    values = margin.evaluate(binned.values, len(binned.counts))
    if not np.isfinite(values.sum()):  # a rounded point fell outside a boundary
        return exact
    return exact._replace(binned=binned, values=values)


def _has_many_values(column: Covariate) -> bool:
    return not isinstance(column, Factor) and (column.ndim > 1 or len(np.unique(column[:4000])) > 1000)


def _same_but_level(a: Group, b: Group) -> bool:
    if len(a.tables) != len(b.tables) or len(a.tables) < 2 or a.columns.stop != b.columns.start:
        return False
    if any(s.binned is None or s.binned is not t.binned for s, t in zip(a.tables, b.tables)):
        return False
    first = a.tables[0], b.tables[0]
    return all(t.width == 1 and np.count_nonzero(to_dense(t.values)) == 1 for t in first) and all(
        s.width == t.width and not abs(s.values - t.values).max() for s, t in zip(a.tables[1:], b.tables[1:])
    )


def _merge(run: list[Group]) -> Group:
    first = run[0]
    if len(run) == 1:
        return first
    levels = sparse.csr_array(np.hstack([to_dense(group.tables[0].values) for group in run]))
    parts = [sparse.eye_array(g.width) if g.transform is None else sparse.coo_array(g.transform) for g in run]
    tables = [first.tables[0]._replace(values=levels, width=len(run)), *first.tables[1:]]
    columns = slice(first.columns.start, run[-1].columns.stop)
    return Group(first.predictor, columns, tables, sparse.csr_array(sparse.block_diag(parts)))
