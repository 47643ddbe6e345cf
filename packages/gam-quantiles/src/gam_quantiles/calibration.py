"""The learning rate at which the posterior is as wide as the estimate's sampling error (Fasiolo et al. 2021).

With the loss's Hessian I, its gradient's covariance C and the penalty S, the posterior covariance is
`(I + S)^-1`, and the sandwich is `(I C^-1 I + S)^-1`. If they give a row's quantile variances in the ratio v,
the search minimizes the mean of `sqrt(v - log v)`.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Protocol

import numpy as np

from gam_core import Block, Family, InputError, warn
from gam_core.arrays import to_dense
from gam_core.engine.estimate import Estimate, State
from gam_core.engine.fit import numerics
from gam_core.engine.passes import Passes
from gam_core.engine.penalty import TotalPenalty
from gam_core.engine.pirls import factorize_damped
from gam_core.engine.tuning import Trial, Tuned, first_predictor, relabelled
from gam_core.errors import note
from gam_core.paths.dense import ChunkedPath, DensePath
from gam_core.paths.residence import has_room
from gam_core.problem import Design, Problem
from gam_core.protocols.path import Sums
from gam_core.solvers.dense import DenseSolver
from gam_quantiles.bandwidth import BOUND, best_width
from gam_quantiles.pilot import Pilot

MAX_COEFFICIENTS = 3000
NARROWING, NARROWEST = 4.0, 1e-6
"""Outliers and strong skew mislead the choice of co. It is then divided in steps, down to a share of it."""
LEAST_AMONG_TIES = 0.05
"""In standard deviations. Ties look like a spike of density, which would ask for a width of zero."""
FIRST_STEP, LONGEST_STEP, TOLERANCE, REACH, MAX_TRIALS = 0.15, 1.0, 0.01, 4.0, 20
"""In log sigma. `REACH` is from its value in large samples."""


class Loss(Protocol):
    """What was asked of the loss, with None for what is to be chosen."""

    @property
    def qu(self) -> float: ...
    @property
    def co(self) -> float | None: ...
    @property
    def err(self) -> float | None: ...
    @property
    def theta(self) -> float | None: ...

    def at(self, co: float, theta: float) -> Family: ...


def calibrated(family: Loss, problem: Problem, estimate: Estimate, trial: Trial) -> Tuned:
    pilot = Pilot(problem, estimate)
    rows = relabelled(problem.rows, pilot.relabel)
    base = replace(problem, design=first_predictor(problem.design), rows=rows)
    usual = _width(family, pilot, estimate.totals.n)
    fit = _Fits(family, usual, base, pilot.start(family.qu, base.design), trial)
    if family.co is None and family.err is None and not pilot.tied:
        fit = _narrowed(fit, pilot) or fit
    co, theta = fit.co, fit.first_theta(pilot)
    if family.theta is None:
        theta = _best_rate(replace(base, family=family.at(co, 0.0)), fit, theta)
    _report(
        family, pilot, co, usual, theta, pilot.wrong_share(family.qu, base.design, fit(theta).coefficients)
    )
    return Tuned(replace(base, family=family.at(co, theta)), fit(theta), pilot.relabel)


def _narrowed(fit: "_Fits", pilot: Pilot) -> "_Fits | None":
    """One step past the first width that leaves the right share below, which removes most of the bias left.

    It is None if no width does, as in a model with no intercept.
    """
    b, first = fit(fit.first_theta(pilot)).coefficients, fit.co
    wrong = partial(pilot.wrong_share, fit.family.qu, fit.problem.design)
    if wrong(b) is None:
        return fit
    with suppress(InputError):
        while fit.co > NARROWEST * first:
            fit = replace(fit, co=fit.co / NARROWING, start=fit.start._replace(coefficients=b), found={})
            if wrong(b) is None:
                return fit
            b = fit(fit.first_theta(pilot)).coefficients
    return None


def _width(family: Loss, pilot: Pilot, n_rows: int) -> float:
    if family.co is not None:
        return family.co
    if family.err is not None:
        return pilot.deviation * BOUND * family.err
    width = best_width(pilot.residuals, pilot.weights, family.qu, pilot.edf, n_rows)
    return pilot.deviation * max(width, LEAST_AMONG_TIES * pilot.tied)


@dataclass(eq=False)
class _Fits:
    """The fit at any theta, for one `co`. Each starts from the nearest earlier one."""

    family: Loss
    co: float
    problem: Problem
    start: State
    trial: Trial
    found: dict[float, Estimate] = field(default_factory=dict)

    def first_theta(self, pilot: Pilot) -> float:
        given = self.family.theta
        return pilot.usual_theta(self.family.at(self.co, 0.0)) if given is None else given

    def __call__(self, theta: float) -> Estimate:
        if theta not in self.found:
            near = min(self.found, key=lambda other: abs(other - theta), default=None)
            first = self.start if near is None else _moved(self.found[near].state, theta - near)
            problem = replace(self.problem, family=self.family.at(self.co, theta))
            self.found[theta] = self.trial(problem, first, near is None)
        return self.found[theta]


def _report(family: Loss, pilot: Pilot, co: float, first: float, theta: float, wrong: float | None) -> None:
    chosen = [f"co = {co:.4g}"] * (family.co is None) + [f"theta = {theta:.4g}"] * (family.theta is None)
    if chosen:
        note(
            f"The quantile's loss was set from the data, with {' and '.join(chosen)}. Intervals take that "
            "as known."
        )
    if co < first:
        note(
            f"The usual co, {first:.4g}, left the wrong share of rows below the quantile, so it was narrowed."
        )
    if wrong is not None:
        cause = (
            "The response has many ties, so its quantiles are steps."
            if pilot.tied
            else "Look for outliers or a missing intercept, transform a skewed response, or lower err or co."
        )
        warn(f"{wrong:.1%} of the rows lie below the fit of the {family.qu:g} quantile. {cause}")


def _moved(state: State, step: float) -> State:
    """Penalties that shrink with the loss leave the coefficients where they were."""
    return state._replace(sp=state.sp * math.exp(-step))


def _best_rate(unit: Problem, fit: Callable[[float], Estimate], usual: float) -> float:
    if unit.design.n_coef > MAX_COEFFICIENTS:
        raise InputError(
            f"Calibrating a quantile takes up to {MAX_COEFFICIENTS:,} coefficients, and this model has "
            f"{unit.design.n_coef:,}. Take theta_ from a fit to fewer levels, and give it as lsig=."
        )
    held = has_room(unit, DensePath.held_bytes(unit))
    with (DensePath if held else ChunkedPath)(replace(unit, options={})) as path, numerics(unit):
        mismatch = partial(_mismatch, Passes(unit, path))
        theta = _minimize(lambda at: mismatch(at, fit(at)), usual)
    if abs(theta - usual) > REACH - TOLERANCE:
        warn(
            "The learning rate could not be calibrated, so do not trust the intervals. The response may "
            "have ties or outliers, or too few rows."
        )
    return theta


def _minimize(function: Callable[[float], float], first: float) -> float:
    """By parabolas through the best point and its neighbours."""
    seen = {x: function(x) for x in (first, first + FIRST_STEP, first - FIRST_STEP)}
    for _ in range(MAX_TRIALS):
        points, best = sorted(seen), min(seen, key=seen.__getitem__)
        place = min(max(points.index(best), 1), len(points) - 2)
        near = np.array(points[place - 1 : place + 2]) - best
        bend, slope, _ = np.polyfit(near, [seen[x] for x in points[place - 1 : place + 2]], 2)
        step = (
            np.clip(-slope / (2 * bend), -LONGEST_STEP, LONGEST_STEP)
            if bend > 0
            else -math.copysign(LONGEST_STEP, slope)
        )
        x = min(max(best + float(step), first - REACH), first + REACH)
        if min(abs(x - other) for other in seen) < TOLERANCE:
            break
        seen[x] = function(x)
    return min(seen, key=seen.__getitem__)


def _scores(family: Family, block: Block, b: np.ndarray) -> Sums:
    """Sums of the rows and of their squares, by the loss's slope g and by the size that g should have."""
    obs = block.obs
    g = family.derivatives(obs, block.product(b) + obs.offset, np.zeros(0)).gradient
    size = (obs.weights if obs.extra is None else obs.weights / obs.extra)[None]
    plain = g / np.where(size > 0, size, 1.0)
    sums = np.array([plain.sum(), np.abs(plain).sum(), (plain * plain).sum()])
    return *(block.gram(w[None] ** 2) for w in (g, size)), *map(block.transpose_product, (g, size)), sums


def _divergence(family: Family, block: Block, posterior: np.ndarray, sandwich: np.ndarray) -> Sums:
    ours, right = (block.leverage(V)[0, 0][block.obs.weights > 0] for V in (posterior, sandwich))
    ratios = np.where(ours > 0, right / ours, 1.0)
    return (np.sqrt(ratios - np.log(ratios)).sum(),)


def _mismatch(passes: Passes, theta: float, estimate: Estimate) -> float:
    """C is the slopes' own covariance if many rows count towards it. With few, it is shrunk towards that of
    slopes that differ only as the rows' variances and weights say."""
    design, n = passes.design, estimate.totals.n
    weighted, plain, mean, centre, (total, size, squares) = passes.total(
        _scores, passes.estimated(estimate.coefficients)
    )
    trust = min(size**2 / squares / design.n_coef**2, 1.0)
    own, pooled = (
        weighted - np.outer(mean, mean) / n,
        squares / n * plain - np.outer(centre, centre) * total**2 / n**3,
    )
    C, information = (trust * own + (1 - trust) * pooled) * math.exp(-2 * theta), to_dense(estimate.gram)
    sizes = np.sqrt(C.diagonal()) + 1e-150
    values, vectors = np.linalg.eigh(C / sizes / sizes[:, None])
    half = information @ (vectors / sizes[:, None])[:, values > 1e-12] / np.sqrt(values[values > 1e-12])
    covariances = [_inverse(design, estimate, G) for G in (information, half @ half.T)]
    return float(passes.total(_divergence, *covariances)[0]) / n


def _inverse(design: Design, estimate: Estimate, gram: np.ndarray) -> np.ndarray:
    """Of `gram` plus the penalties, which may act on logarithms."""
    jacobian = np.outer(*[design.coefficient_jacobian(estimate.coefficients)] * 2)
    solver, sp = DenseSolver(design.penalties, gram * jacobian, estimate.aliased), estimate.sp.copy()
    sp[design.random_parameters] = 1.0
    T = design.factor(estimate.factors) if design.random else None
    penalty = TotalPenalty(
        design.penalties, solver, sp[design.penalties.parameters], T, design.links(estimate.factors)
    )
    return jacobian * factorize_damped(penalty, gram * jacobian)[0].inverse()
