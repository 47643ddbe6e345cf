"""Marginal means and their Jacobian, accumulated a block of rows at a time."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from gam_core import InputError, Link, warn
from gam_core.arrays import to_dense
from gam_core.lazy import cached_property
from gam_core.machine import fits_in_memory
from jaxgam.annotations import Data, Labels, PerRow
from jaxgam.checks import choose
from jaxgam.data.table import Table
from jaxgam.effects.layout import Layout, Sheet
from jaxgam.fitted.fit import Fit
from jaxgam.fitted.left_side import LeftSide
from jaxgam.fitted.new_groups import between_groups
from jaxgam.fitted.scenario import Scenario
from jaxgam.fitted.selection import Omitted, chosen_labels
from jaxgam.inference.intervals.quantities import Quantities
from jaxgam.inference.prediction.integration import response
from jaxgam.inference.uncertainty.estimability import TOLERANCE, Gaps
from jaxgam.inference.uncertainty.extra_parameters import NUDGE, extra_moves

SCALES = ("link", "response", "original")
Change = Callable[[Table], tuple[Table, np.ndarray]]
"""It moves the rows, and gives a multiplier for the prediction at each."""


class _Sums(NamedTuple):
    """By output and cell. `variances` are those between groups. `multipliers` are still to be applied."""

    values: np.ndarray
    jacobian: np.ndarray
    gaps: np.ndarray
    variances: np.ndarray
    multipliers: np.ndarray


@dataclass(frozen=True, eq=False)
class Means:
    """`Model.marginal_means` describes the arguments. Those of `at` that are `held` name no group."""

    fit: Fit
    of: Sequence[str]
    by: Sequence[str]
    at: Mapping[str, Any]
    scale: str
    over: "str | Data"
    varying: str
    weights: PerRow = None
    exclude: Labels = None
    part: str | None = None
    held: frozenset[str] = frozenset()

    @cached_property
    def _whole(self) -> Scenario:
        """With every term of the part that is asked about."""
        scenario = Scenario(self.fit, part=self.part)
        return scenario.on_link if self.on_link else scenario

    @property
    def link(self) -> Link | None:
        """One that keeps a mean in range, where it is no inverse link: that of the conditional part."""
        family, link = self._whole.family, self.fit.family.links[0]
        composed = (
            family.formula_prefixes
            or self.fit.family.defines("mean")
            and not self.fit.family.theta_is_orthogonal
        )
        return link if composed and self.part in (None, "conditional") and not self.undone else None

    @cached_property
    def on_link(self) -> bool:
        return choose("scale", self.scale, SCALES) == "link"

    @cached_property
    def undone(self) -> list[LeftSide]:
        """The left sides, if the scale is the original one and there is anything to undo."""
        family, variables = self.fit.family, self.fit.variables
        if (
            choose("scale", self.scale, SCALES) != "original"
            or family.classes
            or self.part in ("zprob", "disp")
        ):
            return []
        sides = [LeftSide.of(variables, text) for text in variables.responses]
        if all(left.whole and not left.steps for left in sides):
            return []
        if self.part is None and "zi" in family.formula_prefixes:
            raise InputError("A mean with extra zeros has no original unit. Use part='conditional'.")
        several = len(family.links) > len(sides) and not family.formula_prefixes
        if several and family.outputs[:1] not in (("Mean",), ("Location",)):
            raise InputError(f"The {family.name} family predicts no location to put in the original unit.")
        return sides

    @cached_property
    def integrates(self) -> bool:
        return self._varying == "integrate" and not self.on_link

    @cached_property
    def _varying(self) -> str:
        return choose("varying", self.varying, ("exclude", "include", "integrate"))

    @cached_property
    def _scenario(self) -> Scenario:
        """A random term counts if all its groups are named."""
        fit, named = self.fit, {*self.of, *self.by, *self.at} - self.held
        left_out = [] if self.exclude is None else chosen_labels(fit.design, self.exclude, None)
        for term in (term for term in (*fit.design.terms, *fit.integrated) if fit.groups_of(term)):
            columns = {column for name in fit.groups_of(term) for column in fit.variables.columns_of(name)}
            counts = (self._varying == "include" or columns <= named) and term.label not in left_out
            if counts and term in fit.integrated:
                raise InputError(f"gamm averages over {term.label}, so it has no mean for one group.")
            if counts and self._varying == "integrate":
                raise InputError(
                    f"varying='integrate' averages over {term.label}, so its group cannot be named."
                )
            left_out += [] if counts or term in fit.integrated else [term.label]
        return replace(self._whole, exclude=left_out or None)

    @cached_property
    def _population(self) -> Scenario:
        return replace(self._whole, exclude=self.exclude, varying="integrate")

    @cached_property
    def layout(self) -> Layout:
        fit, variables = self.fit, self.fit.variables
        names = [name for term in self._scenario.design.terms for name in term.variables]
        for term in (*fit.design.terms, *fit.integrated) if self.integrates else ():
            names += [name for name in term.variables if name not in fit.groups_of(term)]
        reads = [
            column for name in (*names, *sum(variables.offsets, ())) for column in variables.columns_of(name)
        ]
        reads = list(dict.fromkeys([*reads, *filter(None, [variables.offset])]))
        for name in {*self.of, *self.at} - set(reads):
            what = "the random effects" if self.exclude is None else "those terms"
            what = (
                "the other parts"
                if self._whole.part and self.exclude is None and not fit.has_groups
                else what
            )
            warn(f"With {what} left out, the mean does not depend on {name}.")
        return Layout(fit, self.of, self.by, self.at, self.over, reads, self.weights)

    @cached_property
    def _used(self) -> np.ndarray:
        design = self._scenario.design
        counts = [not isinstance(term, Omitted) for term in design.terms]
        return np.flatnonzero(np.repeat(counts, [term.n_coef for term in design.terms]))

    def quantities(self, change: Change | None = None, link_first: bool = False) -> Quantities:
        """Outputs change slowest. With `link_first`, a grid's single mean stays on the link, with a way back.

        A grid is averaged on the link scale, as in emmeans, and the data on the scale that is asked for.
        """
        moves = None if self.on_link else extra_moves(self.fit, self._whole.family)
        found = self._at_estimates(change, link_first and moves is None and self.link is None)
        if moves is not None:
            up, down = (
                np.array(
                    [replace(self, fit=fit)._at_estimates(change, False).values for fit in moves.nudged(h)]
                )
                for h in (NUDGE, -NUDGE)
            )
            found = replace(found, extra=(up - down).T / (2 * NUDGE))
        return found.through(self.link) if link_first and self.link and not self.on_link else found

    def _at_estimates(self, change: Change | None, link_first: bool) -> Quantities:
        fit, layout, back = self.fit, self.layout, None
        by_row = not (self.on_link or layout.balanced)
        values, jacobian, gaps, variances, multipliers = self._averages(change, by_row)
        if self.on_link:
            values, jacobian, gaps = (part[: self._whole.n_linked] for part in (values, jacobian, gaps))
        elif not by_row:
            with np.errstate(all="ignore"):
                means, slopes = response(self._whole, values, variances, self.undone)
            if link_first and len(values) == len(means) == 1:

                def back(eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
                    mean, slope = response(self._whole, eta[None], variances, self.undone)
                    return mean[0], slope[0, 0]
            else:
                values = np.where((np.abs(gaps) < TOLERANCE).all(axis=(0, 2)), means, np.nan)
                jacobian, gaps = np.einsum("jkn,knp->jnp", slopes, jacobian), np.zeros((*means.shape, 0))
        values, jacobian, gaps = values * multipliers, jacobian * multipliers.T, gaps * multipliers.T
        where = pd.concat([layout.cells] * len(values), ignore_index=True)
        if len(values) > 1:
            where["predictor" if self.on_link else "output"] = np.repeat(
                self._outputs(len(values)), len(layout.cells)
            )
        if self._whole.part is not None:
            where["part"] = self._whole.part
        return Quantities(
            fit, where, values.ravel(), np.concatenate(jacobian), self._used, np.concatenate(gaps), back
        )

    def _outputs(self, count: int) -> Sequence[Any]:
        family, variables = self.fit.family, self.fit.variables
        if self.on_link:
            return range(1, count + 1)
        numbered = range(first := int(family.classes != "nominal"), first + count)
        names = variables.levels.get(variables.responses[0], ()) if family.classes else family.outputs
        return names if len(names) == count else numbered

    def _averages(self, change: Change | None, by_row: bool) -> _Sums:
        fit, n_cells, gaps = self.fit, len(self.layout.cells), Gaps(self.fit, self._scenario.design)
        if not fits_in_memory(64.0 * n_cells * len(self._used) * fit.family.n_predictors):
            raise InputError(f"{n_cells:,} means of {len(self._used):,} coefficients do not fit in memory.")
        totals: list[Any] = [0.0] * 5
        counts, lost, weights = np.zeros((3, n_cells))
        for sheet in self.layout.sheets():
            table, multipliers = (
                (sheet.table, np.ones(len(sheet.cells))) if change is None else change(sheet.table)
            )
            lost += np.bincount(sheet.cells, minlength=n_cells)
            for rows, parts in self._blocks(sheet._replace(table=table), multipliers, gaps, by_row):
                totals = [total + part for total, part in zip(totals, parts)]
                counts += np.bincount(sheet.cells[rows], minlength=n_cells)
                weights += np.bincount(sheet.cells[rows], sheet.weights[rows], n_cells)
        if not counts.any():
            raise InputError(
                "There is no complete row to average over. Check the values in at= and weights=."
            )
        if isinstance(self.over, str):
            weights[counts < lost] = np.nan
        with np.errstate(all="ignore"):
            return _Sums(
                *(total / weights if total.ndim == 2 else total / weights[:, None] for total in totals)
            )

    def _blocks(
        self, sheet: Sheet, multipliers: np.ndarray, gaps: Gaps, by_row: bool
    ) -> Iterator[tuple[np.ndarray, _Sums]]:
        fit, n_cells = self.fit, len(self.layout.cells)
        scenario = replace(self._scenario, newdata=sheet.table, offset=sheet.offset)
        between = between_groups(replace(self._population, newdata=sheet.table)) if self.integrates else None
        for rows in scenario.blocks():
            matrices, cells = scenario.matrices(rows), sheet.cells[rows.positions]
            eta = np.array([X @ fit.estimate.coefficients for X in matrices]) + rows.offset
            variances = np.zeros(eta.shape) if between is None else between[:, rows.positions]
            weights, given = sheet.weights[rows.positions], multipliers[rows.positions]
            now, later = (weights, given) if self.layout.balanced else (weights * given, weights)
            add = sparse.csr_array((now, (cells, np.arange(rows.n))), (n_cells, rows.n))
            open_ = gaps.at(rows, matrices)
            if by_row:
                with np.errstate(all="ignore"):
                    values, slopes = response(self._whole, eta, variances, self.undone)
                values = np.where((np.abs(open_) < TOLERANCE).all(axis=(0, 2)), values, np.nan)
                open_ = np.zeros((*values.shape, 0))
                jacobian = [
                    sum(to_dense((add * s) @ X[:, self._used]) for s, X in zip(own, matrices))
                    for own in slopes
                ]
            else:
                values, jacobian = eta, [to_dense(add @ X[:, self._used]) for X in matrices]
            parts = (
                (add @ values.T).T,
                np.array(jacobian),
                np.array([add @ g for g in open_]),
                (add @ variances.T).T,
            )
            yield rows.positions, _Sums(*parts, np.bincount(cells, later, n_cells)[None])
