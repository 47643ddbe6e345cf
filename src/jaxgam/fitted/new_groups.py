"""The random effects of groups that the fit has no estimate for, and so knows only by their variance.

A new group has one effect, which all its rows share. A row at `POPULATION` is in no group: its mean has no
such effect, but a new response there comes from some group of its own. The same holds for all rows where the
fit has averaged over a random term, as `gamm` does.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from gam_core import Factor, InputError, warn
from gam_core.arrays import Sparse, to_dense
from gam_core.covariates import Frame, categorical, join, take
from gam_core.problem import Design, Term
from jaxgam.design.random_term import GroupedTerm, grouped
from jaxgam.design.smooth_term import SmoothTerm
from jaxgam.design.variables import POPULATION, in_population
from jaxgam.fitted.fit import Fit
from jaxgam.fitted.scenario import Scenario

MAX_DENSE = 3000


class NewEffects(NamedTuple):
    """A term adds `loadings @ z` to a predictor, for standard normal z. There is a row for each new row.

    For a term such as `(x | g)`, `effects` has the columns of one group, at the rows that have loadings.
    """

    term: Term
    predictor: int
    loadings: Sparse
    effects: np.ndarray

    @property
    def variances(self) -> np.ndarray:
        return np.ravel(self.loadings.power(2).sum(axis=1))


def new_effects(scenario: Scenario, of_responses: bool) -> list[NewEffects]:
    """Those of the means, or `of_responses`."""
    fit, found = scenario.fit, list[NewEffects]()
    if scenario.integrates:
        return _own_groups(scenario) if of_responses else found
    terms = [] if scenario.table is None else _random_terms(fit, scenario.design)
    averaged = scenario.varies and scenario.terms is None
    if not (of_responses or scenario.allow_new_levels):
        return found
    if averaged and fit.averaged and fit.averaged.modes and not fit.integrated:
        warn("This model was saved without its random terms, so their variance is left out. Fit it again.")
    for k, term in [*terms, *((0, term) for term in fit.integrated if averaged)]:
        frame, positions = _rows(scenario, term)
        groups = fit.groups_of(term)
        if fit.variables.widths.keys() & set(groups):
            if any(
                (categorical(frame[name]).codes >= len(fit.variables.levels[name])).any() for name in groups
            ):
                raise InputError(
                    f"{term.label} sums over a matrix of levels, and has no variance for new random effects."
                )
            continue
        keys = np.array(list(_keys(fit, term, frame, of_responses and term in fit.integrated)))
        nameless = in_population(frame, groups) & (keys >= 0).any(axis=0)
        rows = np.flatnonzero((keys >= 0).any(axis=0) & (of_responses | ~nameless))
        if len(rows):
            if sum(other is term for _, other in terms) > 1:
                raise InputError(
                    f"{term.label} is shared by predictors, so it has no variance for new random effects."
                )
            labels = np.vstack([keys, np.where(nameless, np.arange(len(positions)), -1)])[:, rows]
            members = np.unique(labels, axis=1, return_inverse=True)[1].ravel()
            found.append(_effects(scenario, term, k, take(frame, rows), members, positions[rows]))
    return found


def between_groups(scenario: Scenario) -> np.ndarray:
    """The (K, n) variance that the random terms add to the predictors, over the population of groups."""
    variances = np.zeros((scenario.family.n_predictors, scenario.n_rows))
    for k, term, frame, positions in _population(scenario):
        own = np.full(scenario.n_rows, np.nan)
        own[positions] = np.ravel((_loadings(scenario.fit, term, frame, len(positions)) ** 2).sum(axis=1))
        variances[k] += own
    return variances


def _own_groups(scenario: Scenario) -> list[NewEffects]:
    """Each row comes from a new group of its own."""
    return [
        _effects(scenario, term, k, frame, np.arange(len(positions)), positions)
        for k, term, frame, positions in _population(scenario)
    ]


def _effects(
    scenario: Scenario, term: Term, predictor: int, frame: Frame, members: np.ndarray, positions: np.ndarray
) -> NewEffects:
    """The rows of `frame` stand at these positions, and are in the new groups that `members` numbers."""
    effects = np.zeros((scenario.n_rows, term.tied if isinstance(term, GroupedTerm) else 0))
    if isinstance(term, GroupedTerm):
        effects[positions] = term.effects.matrix(frame, len(positions))
    if isinstance(term, GroupedTerm) and members.max(initial=0) + 1 < len(members):
        loadings = np.sqrt(scenario.fit.estimate.scale) * term.loadings(frame, len(positions))
    else:
        loadings = _loadings(scenario.fit, term, frame, len(positions))
    return NewEffects(term, predictor, _by_group(loadings, members, positions, scenario.n_rows), effects)


def population_terms(scenario: Scenario) -> Iterator[tuple[int, Term]]:
    """Each random term that was not left out, after its predictor."""
    fit = scenario.fit
    if fit.averaged and fit.averaged.modes and not fit.integrated:
        raise InputError("This model was saved without its random terms. Fit it again.")
    terms = _random_terms(fit, replace(scenario, varying="include").design)
    for k, term in [*terms, *((0, term) for term in fit.integrated if scenario.terms is None)]:
        groups = fit.groups_of(term)
        if fit.variables.widths.keys() & set(groups) or sum(other is term for _, other in terms) > 1:
            raise _no_variance(term)
        yield k, term


def _population(scenario: Scenario) -> Iterator[tuple[int, Term, Frame, np.ndarray]]:
    """The `population_terms`, each followed by its complete rows and their positions."""
    fit, table = scenario.fit, scenario.table
    for k, term in population_terms(scenario):
        groups = fit.groups_of(term)
        names = [name for name in term.variables if name not in groups]
        if table is None:
            blocks = [[block.frame[name] for name in names] for block in fit.rows.blocks(1 << 16)]
            frame = {name: join(*parts) for name, parts in zip(names, zip(*blocks))}
            complete = np.ones(scenario.n_rows, dtype=bool)
        else:
            frame, complete = fit.variables.evaluate(table, names)
        n = int(complete.sum())
        frame |= {name: Factor(np.zeros(n, dtype=int), fit.variables.levels[name]) for name in groups}
        yield k, term, frame, np.flatnonzero(complete)


def _random_terms(fit: Fit, design: Design) -> list[tuple[int, Term]]:
    """Each with a predictor that it adds to."""
    held = [(k, design.terms[j]) for k, own in enumerate(design.terms_of) for j in own]
    return [(k, term) for k, term in held if fit.groups_of(term)]


def _rows(scenario: Scenario, term: Term) -> tuple[Frame, np.ndarray]:
    """The term's variables on the rows that have them, and the positions of those."""
    variables, table, groups = scenario.fit.variables, scenario.table, scenario.fit.groups_of(term)
    if table is None:
        return scenario.fit.rows.sample().frame, np.arange(scenario.n_rows)
    absent = [name for name in groups if not set(variables.columns_of(name)) <= set(table.names)]
    absent = absent if term in scenario.fit.integrated else []
    names = [name for name in term.variables if name not in absent]
    frame, complete = variables.evaluate(
        table, names, new_levels=term.open_to_new_levels(True), groups=groups
    )
    nowhere = Factor(np.zeros(complete.sum(), dtype=int), (POPULATION,))
    return frame | dict.fromkeys(absent, nowhere), np.flatnonzero(complete)


def _keys(fit: Fit, term: Term, frame: Frame, every_row: bool) -> Iterator[np.ndarray]:
    """For each grouping factor, the codes that tell new groups apart. They are -1 where it is not new."""
    for name in fit.groups_of(term):
        codes = categorical(frame[name]).codes
        if isinstance(term, GroupedTerm):
            yield np.where(every_row | term.unseen(frame), codes, -1)
        else:
            yield np.where(codes >= len(fit.variables.levels[name]), codes, -1)


def _loadings(fit: Fit, term: Term, frame: Frame, n: int) -> Sparse:
    """On one group's own effects, made standard normal. Any fitted level can stand in for a new one.

    For a long series they hold for each row alone, and not for several rows of one group.
    """
    sd = np.sqrt(fit.estimate.scale)
    if isinstance(term, GroupedTerm):
        return sd * term.effects.matrix(frame, n) @ term.factor
    assert isinstance(term, SmoothTerm)
    from scipy import sparse

    precision, frame = _precision(fit, term), dict(frame)
    for name in fit.groups_of(term):
        codes, levels = categorical(frame[name]).codes, fit.variables.levels[name]
        frame[name] = Factor(np.where(codes < len(levels), codes, 0), levels)
    X = sparse.csr_array(replace(term, constraint=None, n_coef=precision.shape[0]).matrix(frame, n))
    if precision.nnz == np.count_nonzero(precision.diagonal()) == precision.shape[0]:
        return sd * X @ sparse.diags_array(precision.diagonal() ** -0.5)
    used, root = _root(term, precision, X.indices)
    return sd * X[:, used] @ root


def first_group_root(fit: Fit, term: SmoothTerm) -> np.ndarray:
    """From standard normal effects to the unconstrained coefficients of a random smooth's first group."""
    precision, levels, reached = _precision(fit, term), fit.variables.levels, []
    for part, own in term.parts():
        names = [term.covariates[j] for j in own]
        first = [Factor(np.zeros(1, int), levels[name]) if name in levels else np.ones(1) for name in names]
        row = to_dense(part.basis(first))[0]
        reached.append(row != 0 if set(names) & set(fit.groups_of(term)) else np.ones(len(row)))
    used, root = _root(term, precision, np.flatnonzero(reduce(np.kron, reached)))
    whole = np.zeros((precision.shape[0], len(used)))
    whole[used] = np.sqrt(fit.estimate.scale) * root
    return whole


def _root(term: Term, precision: Sparse, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients that the penalty ties to these, and a root of their covariance."""
    from scipy.sparse.csgraph import connected_components

    blocks = connected_components(precision, directed=False)[1]
    used = np.flatnonzero(np.isin(blocks, blocks[columns]))
    try:
        return used, np.linalg.inv(np.linalg.cholesky(precision[used][:, used].toarray())).T
    except np.linalg.LinAlgError:
        raise _no_variance(term) from None


def _precision(fit: Fit, term: SmoothTerm) -> Sparse:
    """The penalty before any constraint, which would tie the fitted levels to each other."""
    start = next(columns.start for own, columns in fit.smooths if own is term)
    parameters: Sequence[int] = next(
        (b.parameters for b in fit.design.penalties.blocks if b.start == start), ()
    )
    if not parameters or len(parameters) < len(term.penalty_scales):
        raise _no_variance(term)
    if not term.smooth.exchangeable or max(parameters) >= fit.design.penalties.n_reported:
        raise InputError(
            f"{term.label} has a penalty of your own, which says nothing of new random effects. "
            "Leave it out with exclude=."
        )
    weights = fit.estimate.sp[list(parameters)] / term.penalty_scales
    parts = [weight * penalty.tosparse() for weight, penalty in zip(weights, term.smooth.penalties())]
    return sum(parts[1:], parts[0]).tocsr()


def _no_variance(term: Term) -> InputError:
    return InputError(
        f"{term.label} is not wholly penalized, so it has no variance to give a new group. "
        "Leave it out with exclude=."
    )


def _by_group(loadings: Sparse, members: np.ndarray, positions: np.ndarray, n_rows: int) -> Sparse:
    """With columns of its own for each group."""
    from scipy import sparse

    entries = sparse.coo_array(loadings)
    columns, distinct = pd.factorize(members[entries.row].astype(np.int64) * entries.shape[1] + entries.col)
    return sparse.csr_array((entries.data, (positions[entries.row], columns)), (n_rows, len(distinct)))


def with_new_groups(fit: Fit) -> Callable[[np.random.Generator], np.ndarray]:
    """It gives the fit's coefficients, with those of every group drawn anew from their distribution."""
    random = [(own, *_prior(fit, own)) for term, own in fit.smooths if fit.groups_of(term)]
    sd, chains = np.sqrt(fit.estimate.scale), fit.design.links(fit.estimate.factors)

    def draw(rng: np.random.Generator) -> np.ndarray:
        b = fit.estimate.coefficients.copy()
        for _, own in grouped(fit.design):
            b[own] = rng.normal(0, sd, own.stop - own.start)
        for links in chains:
            b[links.columns] = links.colour(b[links.columns])
        for own, precisions, axes in random:
            free = precisions > 1e-10 * precisions.max()
            along = b[own] if axes is None else b[own] @ axes
            along[free] = rng.normal(0, sd / np.sqrt(precisions[free]))
            b[own] = along if axes is None else axes @ along
        return b

    return draw


def _prior(fit: Fit, columns: slice) -> tuple[np.ndarray, np.ndarray | None]:
    """The eigenvalues of a random smooth's penalty, and its eigenvectors unless it is diagonal."""
    parts = [
        (w, penalty) for w, (penalty, own) in zip(fit.weights, fit.design.penalties.members) if own == columns
    ]
    size = columns.stop - columns.start
    if all(penalty.as_diagonal() is not None for _, penalty in parts):
        return sum((w * penalty.diagonal() for w, penalty in parts), np.zeros(size)), None
    if size > MAX_DENSE:
        raise InputError(f"The bootstrap takes random smooths of up to {MAX_DENSE:,} coefficients.")
    return np.linalg.eigh(sum(w * penalty.toarray() for w, penalty in parts))
