"""These rows, these terms, these groups: what predictions, intervals and draws are all asked about."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from gam_core import Family, InputError
from gam_core.arrays import Matrix
from gam_core.covariates import Frame, take
from gam_core.lazy import cached_property
from gam_core.problem import Design, Term
from jaxgam.annotations import Labels, NewData, PerRow
from jaxgam.checks import choose
from jaxgam.data.table import Table
from jaxgam.design.linear import block_rows, linear_predictor, predictor_matrix
from jaxgam.design.variances import Variances
from jaxgam.fitted.fit import Fit
from jaxgam.fitted.parts import ON_LINK, PARTS, PartFamily
from jaxgam.fitted.selection import Omitted, chosen_labels, select, term_labels

VARYING = ("include", "exclude", "integrate")


class NewRows(NamedTuple):
    """The complete rows of one block: their places in the output, their covariates, and (K, n) offsets."""

    positions: np.ndarray
    frame: Frame
    offset: np.ndarray

    @property
    def n(self) -> int:
        return len(self.positions)

    def take(self, rows: slice) -> "NewRows":
        return NewRows(self.positions[rows], take(self.frame, rows), self.offset[:, rows])


@dataclass(frozen=True, eq=False)
class Scenario:
    """`newdata` is None for the rows of the fit. `Model.predict` describes the rest."""

    fit: Fit
    newdata: NewData = None
    offset: PerRow = None
    weights: PerRow = None
    terms: Labels = None
    exclude: Labels = None
    varying: str = "include"
    allow_new_levels: bool = False
    unconditional: bool = False
    part: str | None = None

    def __post_init__(self) -> None:
        for name in ("offset", "weights") if self.newdata is None else ():
            if getattr(self, name) is not None:
                raise InputError(f"{name}= goes with newdata. The training rows keep the {name} of the fit.")

    @cached_property
    def family(self) -> Family:
        """What predicts from the rows of `eta` that `design` and `blocks` have: the fit's, or one part of
        it."""
        whole = self.fit.family
        return whole if self.part is None else PartFamily(whole, whole.part(choose("part", self.part, PARTS)))

    @cached_property
    def predictors(self) -> list[int]:
        """Those rows, among the fit's."""
        return list(
            self.family.own.rows if isinstance(self.family, PartFamily) else range(self.family.n_predictors)
        )

    @property
    def on_link(self) -> "Scenario":
        """For the scale of the linear predictor. As in glmmTMB, that of a model with parts is the
        conditional."""
        if isinstance(self.family, PartFamily) and not self.family.own.linked:
            raise InputError(f"This model has no formula for {self.part}, and so no linear predictor of it.")
        return (
            replace(self, part="conditional") if self.part is None and self.family.formula_prefixes else self
        )

    @property
    def n_linked(self) -> int:
        """How many of those rows are shown on that scale."""
        return len(self.family.links) if self.part is None else 1

    @cached_property
    def varies(self) -> bool:
        """Whether the groups' own effects count."""
        return choose("varying", self.varying, VARYING) == "include"

    @cached_property
    def integrates(self) -> bool:
        """Whether the response is averaged over the population of groups."""
        return choose("varying", self.varying, VARYING) == "integrate"

    @property
    def whole(self) -> bool:
        return self.varies and self.terms is None and self.exclude is None and self.part is None

    @cached_property
    def labels(self) -> list[str]:
        """The terms that count."""
        design = self.fit.design
        random = () if self.varies else {term.label for term in design.terms if self.fit.groups_of(term)}
        labels = [label for label in chosen_labels(design, self.terms, self.exclude) if label not in random]
        if self.part is None:
            return labels
        own = replace(
            design, predictors=(tuple(design.terms[j] for k in self.predictors for j in design.terms_of[k]),)
        )
        return [label for label in labels if label in term_labels(own)]

    @cached_property
    def design(self) -> Design:
        """The fit's, with zeros for the other terms."""
        design = self.fit.design if self.whole else select(self.fit.design, self.labels)
        return design if self.part is None else design.with_rows(self.predictors)

    @cached_property
    def table(self) -> Table | None:
        return (
            None
            if self.newdata is None
            else self.fit.variables.table(self.newdata, self.offset, self.weights)
        )

    @property
    def n_rows(self) -> int:
        return self.fit.rows.n_rows if self.table is None else self.table.n_rows

    @property
    def index(self) -> pd.Index:
        """For a table of results."""
        return self.newdata.index if isinstance(self.newdata, pd.DataFrame) else pd.RangeIndex(self.n_rows)

    def blocks(self, with_offset: bool = True) -> Iterator[NewRows]:
        """The complete rows, a few megabytes of the model matrix at a time."""
        size, table, own = block_rows(self.design), self.table, self.predictors if self.part else slice(None)
        if table is None:
            first = 0
            for block in self.fit.rows.blocks(size):
                yield NewRows(np.arange(first, first + block.n), block.frame, block.obs.offset[own])
                first += block.n
            return
        variables = self.fit.variables
        with_offset &= 0 in self.predictors or any(variables.offsets[k] for k in self.predictors)
        offsets = variables.offset_values(table, self.offset)[own] if with_offset else None
        for first in range(0, table.n_rows, size):
            frame, complete = self.evaluate(
                table if size >= table.n_rows else table.take(slice(first, first + size))
            )
            here = first + np.flatnonzero(complete)
            for term in self.design.terms if len(here) and not self.allow_new_levels else ():
                term.refuse_new_levels(frame)
            if len(here):
                shape = self.family.n_predictors, len(here)
                yield NewRows(here, frame, np.zeros(shape) if offsets is None else offsets[:, here])

    def evaluate(self, table: Table) -> tuple[Frame, np.ndarray]:
        """The variables that the terms read, on the complete rows; and which those are."""
        terms = self.design.terms
        names = list(dict.fromkeys(name for term in terms for name in term.variables))
        may_be_new = read_only_as(terms, [term.open_to_new_levels(self.allow_new_levels) for term in terms])
        groups = read_only_as(terms, map(self.fit.groups_of, terms))
        return self.fit.variables.evaluate(table, names, new_levels=may_be_new, groups=groups)

    def matrices(self, rows: NewRows) -> list[Matrix]:
        """For each predictor, the (n, p) matrix that maps all coefficients to it."""
        design = self.design
        return [
            predictor_matrix(
                design, rows.frame, rows.n, [j for j in own if not isinstance(design.terms[j], Omitted)]
            )
            for own in design.terms_of
        ]

    @cached_property
    def row_weights(self) -> tuple[np.ndarray, np.ndarray]:
        """The prior weights, and the binomial trials."""
        variables = self.fit.variables
        if self.fit.variances is not None and self.weights is None:
            return (self._variance_weights(self.fit.variances),) * 2
        if self.table is None:
            parts = [block.obs for block in self.fit.rows.blocks(1 << 16)]
            trials = [obs.weights if obs.extra is None or obs.extra.ndim > 1 else obs.extra for obs in parts]
            return np.concatenate([obs.weights for obs in parts]), np.concatenate(trials)
        paired = self.fit.family.censored or self.fit.family.indexed
        if self.weights is None and variables.widths.get(variables.responses[0]) == 2 and not paired:
            try:
                return (variables.raw(self.table, variables.responses[0]).sum(axis=1),) * 2
            except InputError:
                raise InputError(
                    "New binomial responses need their number of trials. Give it as weights=."
                ) from None
        return (variables.weight_values(self.table, self.weights),) * 2

    def _variance_weights(self, variances: Variances) -> np.ndarray:
        fit, fitted, weights = self.fit, *np.full((2, self.n_rows), np.nan)
        for rows in self.blocks():
            eta = linear_predictor(self.design, rows.frame, rows.n, fit.estimate.coefficients)
            fitted[rows.positions] = eta[0] + rows.offset[0]
        if self.table is None:
            return variances.weights(fit.rows.sample().frame, fitted)
        frame, complete = fit.variables.evaluate(
            self.table, variances.variables, new_levels=variances.variables
        )
        known = ~np.isnan(fitted[complete])
        weights[np.flatnonzero(complete)[known]] = variances.weights(
            take(frame, known), fitted[complete][known]
        )
        return weights


def of_type(scenario: Scenario, pred_type: str, *others: str) -> tuple[Scenario, str]:
    """With the part that `pred_type` may name; and then "response", "link" or one of the `others`."""
    kind = choose("pred_type", pred_type, ("response", "link", *others, *PARTS, *ON_LINK))
    if kind in PARTS:
        return replace(scenario, part=kind), "response"
    if kind in ON_LINK:
        scenario, kind = replace(scenario, part=ON_LINK[kind]), "link"
    return scenario.on_link if kind == "link" else scenario, kind


def read_only_as(terms: Iterable[Term], roles: Iterable[Iterable[str]]) -> set[str]:
    """The variables that have a role in every term that reads them. `roles` has each term's."""
    with_role, without = set[str](), set[str]()
    for term, own in zip(terms, map(set, roles)):
        with_role |= own
        without |= set(term.variables) - own
    return with_role - without
