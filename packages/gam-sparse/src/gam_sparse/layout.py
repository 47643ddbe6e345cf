"""The pattern of `X'WX`, which takes a pass over the sparse terms to find."""

from collections.abc import Sequence
from functools import partial
from itertools import combinations
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from gam_core import Compact
from gam_core.arrays import Sparse
from gam_core.problem import Problem, RowBlock
from gam_sparse.bordered import Bordered
from gam_sparse.paired_block import even_width
from gam_sparse.pattern import Pattern, ones_at, spans
from gam_sparse.terms import STREAMED_ROWS, Part, parts_of

FEW_ENTRIES = 4

_found: "WeakKeyDictionary[Problem, Bordered]" = WeakKeyDictionary()


def layout_of(problem: Problem) -> Bordered:
    """A matrix without values. The router and the path share it."""
    if problem not in _found:
        parts = parts_of(problem.design)
        is_many, parts = np.concatenate([part.is_sparse for part in parts]), [p for p in parts if p.n_sparse]
        size, keys = int(is_many.sum()), np.zeros(0, dtype=np.int64)
        if len(parts) > 1 or (parts and not _one_run(parts[0])):
            keys = _distinct(
                np.concatenate(problem.rows.fold(STREAMED_ROWS[1], partial(_keys, parts), _merged))
            )
        structure = keys.astype(np.int32), np.searchsorted(keys, np.arange(size + 1) << 32).astype(np.int32)
        marks = sparse.csr_array((np.ones(len(keys), dtype=bool), *structure), (size, size))
        sides = np.flatnonzero(is_many), np.flatnonzero(~is_many)
        marks = _tied(parts, marks)
        for own, chain in problem.design.chains:
            later, earlier = map(sides[0].searchsorted, chain.pairs(own))
            marks = marks + sparse.csr_array((np.ones(len(later), dtype=bool), (later, earlier)), marks.shape)
        _found[problem] = Bordered(*sides, Pattern(marks), *[np.zeros(0)] * 3)
    return _found[problem]


def side_by_side(parts: Sequence[Sparse], n: int) -> Sparse:
    widths, firsts = [even_width(Z) for Z in parts], np.cumsum([0, *(Z.shape[1] for Z in parts)]).tolist()
    if len(parts) > 1 and all(widths) and max(n * sum(widths), firsts[-1]) < 2**31:
        values = np.hstack([Z.data.reshape(n, -1) for Z in parts])
        columns = np.hstack(
            [Z.indices.reshape(n, -1) + first for Z, first in zip(parts, firsts)], dtype=np.int32
        )
        Z = Compact(columns, values, firsts[-1]).tocsr()
    else:
        Z = parts[0] if len(parts) == 1 else sparse.hstack(parts or [sparse.csr_array((n, 0))], "csr")
    if not Z.has_canonical_format:
        Z = Z.copy()
        Z.sum_duplicates()
    return Z


def _one_run(part: Part) -> bool:
    """Whether each row has just the effects of one level."""
    return part.term.covariance is not None and part.entries == part.term.tied


def _keys(parts: Sequence[Part], rows: RowBlock) -> list[np.ndarray]:
    """The entries above the diagonal, each as `row << 32 | column`. A run is marked by its first column."""
    each = [sparse.csr_array(part.evaluate(rows)[1]) for part in parts]
    widths = [even_width(Z) for Z in each]
    used = [min(width, 1) if _one_run(part) else width for part, width in zip(parts, widths)]
    if all(used) and sum(used) <= FEW_ENTRIES:
        firsts = np.cumsum([0, *(Z.shape[1] for Z in each)]).tolist()
        slots = [
            Z.indices[j::w] + first
            for Z, w, count, first in zip(each, widths, used, firsts)
            for j in range(count)
        ]
        keys = [a.astype(np.int64) << 32 | b for a, b in combinations(slots, 2)]
    else:
        ones = ones_at(side_by_side(each, rows.n), bool)
        marks = sparse.triu(ones.T @ ones, 1)
        keys = [marks.row.astype(np.int64) << 32 | marks.col]
    return [_distinct(np.concatenate([np.zeros(0, dtype=np.int64), *keys]))]


def _distinct(keys: np.ndarray) -> np.ndarray:
    keys.sort()
    return keys[np.append(keys[1:] != keys[:-1], True)] if len(keys) else keys


def _merged(first: list[np.ndarray], second: list[np.ndarray]) -> list[np.ndarray]:
    """Repeats are dropped each time that the keys have grown fourfold, so the work follows the rows."""
    both = first + second
    if sum(map(len, both)) < 4 * max(len(both[0]), 1 << 20):
        return both
    return [_distinct(np.concatenate(both))]


def _tied(parts: Sequence[Part], marks: Sparse) -> Sparse:
    """With all that a covariance factor could fill."""
    if all(part.term.tied == 1 for part in parts):
        return marks
    sizes = np.repeat([part.term.tied for part in parts], [part.n_sparse // part.term.tied for part in parts])
    lengths, starts = sizes.repeat(sizes), (np.cumsum(sizes) - sizes).repeat(sizes)
    structure = spans(starts, lengths).astype(np.int32), np.append(0, np.cumsum(lengths)).astype(np.int32)
    joined = sparse.csr_array((np.ones(len(structure[0]), dtype=bool), *structure), marks.shape)
    return joined @ marks @ joined + joined if marks.nnz else joined
