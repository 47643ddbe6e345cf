"""The choice of a way to factorize A, by the predicted time of a factor and its inverse on two cores."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gam_sparse.blockwise import Blocks
from gam_sparse.elimination import ToDense, ToSparse, Wide
from gam_sparse.factor import Analysis
from gam_sparse.pattern import Pattern

NEGLIGIBLE = 4e-4
WORTH_A_BACKEND = 0.03
MAX_WITHOUT_BACKEND = 760
"""The rows of one dense block that takes that long."""
WORTH_EXACTNESS = 0.15
"""An exact factor that takes less is always preferred to an iteration."""
MAX_DENSE = 8000
MAX_PAIRS = 5e7
PAIR_SECONDS = 2e-8


class Plan(NamedTuple):
    """`by_backend` says whether it needs CHOLMOD or SuperLU."""

    seconds: float
    memory: float
    analyse: Callable[[], Analysis]
    by_backend: bool = False


def analysis(pattern: Pattern, terms: Sequence[slice], iterate: bool | None) -> Analysis:
    """If `iterate` is None, it does whichever should be quicker."""
    plan = chosen(pattern, terms, iterate)
    if plan not in pattern.known:
        pattern.known[plan] = plan.analyse()
    return pattern.known[plan]


def chosen(pattern: Pattern, terms: Sequence[slice], iterate: bool | None) -> Plan:
    other = iterative(pattern, terms)
    if other is not None and iterate:
        return other
    plan = exact(pattern, terms, np.inf if other is None else other.seconds)
    if other is None or plan.seconds <= other.seconds:
        return plan
    return other if iterate is None else exact(pattern, terms, np.inf)


def _widest(pattern: Pattern, terms: Sequence[slice]) -> Wide | None:
    if "widest" not in pattern.known:
        own = max(terms, key=lambda own: own.stop - own.start, default=None)
        size = pattern.run_size(own) if own else 0
        pattern.known["widest"] = Wide(pattern, own, size) if own and size else None
    return pattern.known["widest"]


def iterative(pattern: Pattern, terms: Sequence[slice]) -> Plan | None:
    """None unless one term can be eliminated, and others are left."""
    if "iterative" not in pattern.known:
        wide, entries = _widest(pattern, terms) if len(terms) > 1 else None, len(pattern.columns)

        def analyse() -> Analysis:
            from gam_sparse.iteration import Iteration

            assert wide is not None
            return Iteration(wide, terms)

        seconds = max(6e-8 * entries + 5e-7 * pattern.size, WORTH_EXACTNESS)
        pattern.known["iterative"] = wide and Plan(seconds, 100.0 * entries + 1000.0 * pattern.size, analyse)
    return pattern.known["iterative"]


def exact(pattern: Pattern, terms: Sequence[slice], budget: float) -> Plan:
    """A way that would take more than the `budget` is not looked into."""
    if ("exact", budget) not in pattern.known:
        pattern.known["exact", budget] = _exact(pattern, terms, budget)
    return pattern.known["exact", budget]


def _exact(pattern: Pattern, terms: Sequence[slice], budget: float) -> Plan:
    entries = len(pattern.columns)
    if pattern.is_small and (blocks := _blocks(pattern)).seconds < NEGLIGIBLE:
        return blocks
    wide = _widest(pattern, terms)
    if wide is not None and not len(wide.rest):
        return Plan(1e-8 * entries, 50.0 * entries, lambda: ToSparse(wide))
    blocks = _blocks(pattern)
    if wide is None or len(wide.rest) > 0.8 * pattern.size:
        full = 3 * entries > np.square(np.bincount(pattern.components), dtype=float).sum()
        return blocks if blocks.seconds < WORTH_A_BACKEND or full else _cholesky(pattern, _envelope(pattern))
    width, own = float(len(wide.rest)), NEGLIGIBLE + 2e-8 * entries
    seconds = own + _dense_seconds(width) + ToDense.seconds(wide).min(axis=1).sum()
    dense = Plan(seconds, 32 * width**2 + 60.0 * entries, lambda: ToDense(wide))
    best = min(blocks, dense if width <= MAX_DENSE else _cholesky(pattern, width**3), key=lambda p: p.seconds)
    own += PAIR_SECONDS * wide.size * wide.n_pairs
    if own >= min(best.seconds, budget) or wide.n_pairs > MAX_PAIRS + 2 * entries:
        return best
    paired = ToSparse(wide)
    following = _exact(paired.pattern, [wide.moved(t) for t in terms if t != wide.own], budget)
    paired.analyse, memory = following.analyse, following.memory + 40 * wide.n_pairs
    plan = Plan(own + following.seconds, memory, lambda: paired, following.by_backend)
    return min(best, plan, key=lambda plan: plan.seconds)


def _dense_seconds(size: np.ndarray | float) -> np.ndarray | float:
    return size**3 / 3e10 + 1.5e-8 * size**2


def _blocks(pattern: Pattern) -> Plan:
    sizes = np.bincount(pattern.components).astype(float)
    seconds = np.sum(_dense_seconds(sizes)) + 6e-8 * len(pattern.columns) + 5e-5 * len(np.unique(sizes))
    return Plan(float(seconds), 32 * float(sizes @ sizes), lambda: Blocks(pattern))


def _cholesky(pattern: Pattern, work: float) -> Plan:
    """It refuses by itself if its factor would not fit in memory."""

    def analyse() -> Analysis:
        from gam_sparse.cholesky import Analysis

        return Analysis(pattern)

    return Plan(0.02 + 3e-7 * len(pattern.columns) + work / 1e10, 100.0 * len(pattern.columns), analyse, True)


def _envelope(pattern: Pattern) -> float:
    """The work of a sparse factor, from that of a banded one.

    If the band has the share r of a dense factor's work, a minimum degree order had about `r^2` of the
    band's, on random, clustered and chained designs.
    """
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    place = np.argsort(reverse_cuthill_mckee(pattern.matrix(np.ones(len(pattern.columns), dtype=bool)), True))
    widths = place - np.minimum.reduceat(place[pattern.columns], pattern.starts[:-1])
    banded = float(np.square(widths, dtype=float).sum())
    return banded * max((3 * banded / pattern.size**3) ** 2, 0.01)
