"""What it means for a parametric term to be absent, whatever the coding of its factors.

For each product of numeric variables, the parametric part is a function on the grid of all levels. With equal
weights on the levels, that function splits in one way only into effects: a mean, a main effect of each
factor, and their interactions (Searle 1987, Linear Models for Unbalanced Data, chapter 12). A term spans the
effects of every subset of its factors. Each type of test asks whether the effects that the term adds to some
others are zero:

    I     adds to the earlier terms, with the later ones left out
    II    adds to the terms that do not contain it, with those that do left out
    III   adds to the terms that do not contain it, with those that do kept
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import reduce
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.linalg import helmert

from gam_core import Factor
from jaxgam.design.coding import Coding, width_of
from jaxgam.design.parametric import ParametricTerm
from jaxgam.fitted.fit import Fit
from jaxgam.inference.prediction.simulation import square_root
from jaxgam.inference.uncertainty.estimability import TOLERANCE, held_directions, known_aliases

ROUNDING = 1e-11
"""A singular value below this share of the largest is zero."""


class Effect(NamedTuple):
    """A term's variables, or one of the effects that it spans."""

    numbers: frozenset[str]
    factors: frozenset[str]

    @classmethod
    def of(cls, codings: Sequence[Coding]) -> "Effect":
        numbers = frozenset(coding.variable for coding in codings if coding.kind == "number")
        return cls(numbers, frozenset(coding.variable for coding in codings) - numbers)

    def spanned(self) -> list["Effect"]:
        subsets = (s for k in range(len(self.factors) + 1) for s in combinations(sorted(self.factors), k))
        return [Effect(self.numbers, frozenset(subset)) for subset in subsets]

    def contains(self, other: "Effect", across_numbers: bool = False) -> bool:
        numbers = self.numbers >= other.numbers if across_numbers else self.numbers == other.numbers
        return numbers and self.factors >= other.factors


CONSTANT = Effect(frozenset(), frozenset())


class Hypothesis(NamedTuple):
    """`rows` act on the internal coefficients at `columns`, and give zero if the term is absent.

    It is not `whole` if the data determine only part of the term. `rows` is None for a term whose columns
    were all dropped as aliased.
    """

    label: str
    columns: slice
    rows: np.ndarray | None
    whole: bool


def hypotheses(fit: Fit, kind: int, as_lmertest: bool = False) -> Iterator[Hypothesis]:
    """One for each parametric term.

    car leaves a term out by the covariance of the coefficients, and takes `a:x` to contain `a`. lmerTest
    leaves it out by the unweighted model matrix, and in its type II only further factors make a term contain
    another.
    """
    held = held_directions(fit)
    for (term, columns), aliases in zip(fit.parametric, known_aliases(fit)):
        if not term.assign:
            continue
        effects = _Effects(term, fit.variables.levels, aliases, held[columns])
        root = np.eye(term.n_coef)  # the internal columns are orthonormal
        if kind < 3 and not as_lmertest:
            root = square_root(fit.spread.inverse_block(columns, fit.design.n_coef))
        for (label, _, kept), codings in zip(term.assign, filter(None, term.codings)):
            if not len(kept):
                yield Hypothesis(label, columns, None, False)
                continue
            own = Effect.of(codings)
            if kind == 1:
                given = effects.spanned_by(effects.terms[: effects.terms.index(own)])
            else:
                given = effects.besides(own, across_numbers=kind == 2 and not as_lmertest)
            added = set(own.spanned()) - given
            rows = effects.marginal(own, added) if kind == 3 else effects.sequential(given, added, root)
            size = min(sum(len(effects.places[effect]) for effect in added), width_of(codings))
            yield Hypothesis(label, columns, rows, len(rows) >= size)


class _Effects:
    """`values` has the effects as functions of the internal coefficients, with the rows of each at its
    `places`.

    `gaps` has how far each row reaches along the directions that the data leave open.
    """

    def __init__(
        self,
        term: ParametricTerm,
        levels: Mapping[str, tuple[str, ...]],
        aliases: np.ndarray,
        held: np.ndarray,
    ) -> None:
        owner = np.repeat(np.arange(len(term.codings)), [width_of(codings) for codings in term.codings])
        alive = np.unique(owner[term.kept])
        self.terms = [Effect.of(term.codings[j]) for j in alive]
        # Without a column for the constant, as in Cox's model, only differences mean anything.
        self._always = set() if term.has_constant else {CONSTANT}
        blocks: dict[Effect, np.ndarray] = {}
        for j, own in zip(alive, self.terms):
            for effect in own.spanned():
                part = _effect_of(effect, term.codings[j], levels)
                blocks.setdefault(effect, np.zeros((len(part), len(owner))))[:, owner == j] = part
        ends = np.cumsum([len(block) for block in blocks.values()], dtype=int)
        self.places = {e: np.arange(end - len(block), end) for (e, block), end in zip(blocks.items(), ends)}
        self._coded = np.vstack([np.zeros((0, len(owner))), *blocks.values()])
        self.values = self._coded[:, term.kept] @ term.to_user
        open_ = np.isin(np.delete(owner, term.kept), alive)[: aliases.shape[1]]
        self.gaps = np.hstack([self._coded @ aliases[:, open_], self.values @ held])

    def spanned_by(self, terms: Collection[Effect]) -> set[Effect]:
        return {effect for term in terms for effect in term.spanned()} | self._always

    def besides(self, term: Effect, across_numbers: bool = False) -> set[Effect]:
        """The effects of the terms that do not contain this one."""
        return self.spanned_by([other for other in self.terms if not other.contains(term, across_numbers)])

    def marginal(self, term: Effect, added: set[Effect]) -> np.ndarray:
        """A nested factor, as in `a/b`, is averaged over just those of its levels that occur."""
        nested = set[Effect]()
        for other in self.terms:
            if (
                other != term
                and other.contains(term)
                and len(own := set(other.spanned()) - self.besides(other)) > 1
            ):
                nested |= own
        return self._functions(_complement(self._estimable(added | nested), self._estimable(nested)))

    def sequential(self, given: set[Effect], added: set[Effect], root: np.ndarray) -> np.ndarray:
        """The part of the added effects that is uncorrelated with those left out, by the covariance `root
        root'`."""
        left_out = self._estimable(self.places.keys() - given - added)
        rows = self._functions(_complement(self._estimable(self.places.keys() - given), left_out))
        others = self._functions(left_out)
        if not len(others) or not len(rows):
            return rows
        others, sizes = _unit_rows(others), np.linalg.norm(rows, axis=1, keepdims=True)
        rows = rows - np.linalg.lstsq((others @ root).T, (rows @ root).T)[0].T @ others
        left, singular, _ = np.linalg.svd(rows / sizes, full_matrices=False)
        kept = singular > ROUNDING
        return rows if kept.sum() == len(rows) else left[:, kept].T @ (rows / sizes)

    def _estimable(self, effects: Collection[Effect]) -> np.ndarray:
        """Orthonormal weights on the rows of `values`, for all that the data determine of these effects."""
        places = np.concatenate([np.zeros(0, int), *(own for e, own in self.places.items() if e in effects)])
        weights = np.zeros((len(places), len(self.values)))
        weights[np.arange(len(places)), places] = 1
        if not self.gaps[places].size:
            return weights
        sizes = np.linalg.norm(np.hstack([self.values[places], self.gaps[places]]), axis=1)
        sizes = np.where(sizes > 0, sizes, 1.0)[:, None]
        left, singular, _ = np.linalg.svd(self.gaps[places] / sizes)
        return np.linalg.qr(left[:, (singular > TOLERANCE).sum() :] / sizes)[0].T @ weights

    def _functions(self, weights: np.ndarray) -> np.ndarray:
        """Less any that are zero by the coding, as when a factor was given few contrasts."""
        if not len(weights):
            return weights @ self.values
        coded = weights @ self._coded
        squares, axes = np.linalg.eigh(coded @ coded.T)
        kept = squares > ROUNDING * squares[-1]
        return (weights if kept.all() else axes[:, kept].T @ weights) @ self.values


def _effect_of(
    effect: Effect, codings: Sequence[Coding], levels: Mapping[str, tuple[str, ...]]
) -> np.ndarray:
    """One effect, from one term's coefficients. Reordering levels only rotates its rows."""

    def margin(coding: Coding) -> np.ndarray:
        if coding.kind == "number":
            return np.eye(len(coding.suffixes))
        known = levels[coding.variable]
        by_level = coding.columns({coding.variable: Factor(np.arange(len(known)), known)})
        if coding.variable not in effect.factors:
            return by_level.mean(axis=0, keepdims=True)
        return helmert(len(known)) @ by_level / np.sqrt(len(known))

    margins = [margin(coding) for coding in reversed(codings)]
    product: np.ndarray = reduce(np.kron, margins) if margins else np.ones((1, 1))
    by_name = np.argsort([coding.variable for coding in reversed(codings)]).tolist()
    by_axis = product.reshape(*map(len, margins), product.shape[1])
    return by_axis.transpose(*by_name, len(margins)).reshape(product.shape)


def _complement(whole: np.ndarray, part: np.ndarray) -> np.ndarray:
    """Orthonormal rows for what `whole` spans beyond `part`, which lies within it."""
    if not len(part):
        return whole
    return np.linalg.svd(whole @ part.T)[0][:, len(part) :].T @ whole


def _unit_rows(rows: np.ndarray) -> np.ndarray:
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)
