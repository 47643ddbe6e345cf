"""Ordered classes 1 to R: a logistic variable about eta falls between cut points, the first at -1."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gam_core import Array, Covariate, Derivatives, Factor, InputError, Observations, Start, namespace
from gam_core.arrays import expit, special
from gam_core.links import LinkLike
from gam_families.base.closed_form import ClosedForm, one_predictor
from gam_families.base.single import ExtendedFamily
from gam_families.base.support import class_codes, require_every_class, whole
from gam_families.counts.poisson import VANISHING


class _Edge:
    """One cut point of each row's class, which eta is `beyond`. `moves` is its (T, R) slope in theta."""

    def __init__(self, beyond: np.ndarray, classes: np.ndarray, moves: np.ndarray) -> None:
        self.classes, self.moves = classes, moves
        tail = np.exp(-np.abs(beyond))
        self.loss, self.density = np.maximum(beyond, 0) + np.log1p(tail), tail / (1 + tail) ** 2
        self.miss = np.maximum(tail, beyond > 0) / (1 + tail)

    def by_row(self, factors: np.ndarray) -> np.ndarray:
        return self.moves.take(self.classes, axis=1) * factors

    def totals(self, by_row: np.ndarray) -> np.ndarray:
        return np.bincount(self.classes, by_row, self.moves.shape[1])


@dataclass(frozen=True)
class OrderedCategorical(ClosedForm, ExtendedFamily):
    """`ocat(R=)`. A given `theta` holds the R - 2 gaps between the cut points."""

    link: LinkLike = "identity"
    R: Any = None

    name = "ocat"
    usual_link = "identity"
    classes = "ordered"
    discrete = True
    valid_links = ("identity",)

    def __post_init__(self) -> None:
        classes = np.size(self.theta) + 2 if self.R is None and self.theta is not None else self.R
        object.__setattr__(self, "R", whole(classes, "R, the number of classes", self.name, 2))
        super().__post_init__()

    @property
    def size(self) -> int:
        return self.R - 2

    def natural_theta(self, theta: Array) -> Array:
        xp = namespace(working := self.working(theta))
        return xp.cumsum(xp.append(-1.0, xp.exp(working)))

    def observations(
        self, responses: list[Covariate], weights: np.ndarray, offset: np.ndarray
    ) -> Observations:
        if isinstance(responses[0], Factor) and not responses[0].ordered and len(responses[0].levels) > 2:
            raise InputError(
                "The ocat family needs classes in order: an ordered categorical, or the numbers 1 to R."
            )
        return Observations(class_codes(responses[0], 1, self.R, self.name), weights, offset)

    def start(self, obs: Observations) -> Start:
        shares = require_every_class(obs.y, obs.weights, self.R, self.name, first=1)
        cuts = special(shares).logit(np.cumsum(shares)[:-1])
        theta = np.log(np.diff(cuts)) if self.theta is None else self._given()
        return Start(-1 - cuts[:1], theta[: self.n_theta])

    def initial_eta(self, obs: Observations, start: Start) -> None:
        return None

    def loss(self, obs: Observations, eta: Array, theta: Array) -> Array:
        """`F(b) - F(a) = F(b) (1 - F(a)) (1 - exp(a - b))`, which loses nothing in the tails."""
        xp, y = namespace(eta), obs.y.astype(int)
        cuts = xp.asarray(self.natural_theta(theta))
        top, bottom = cuts[xp.minimum(y, self.R - 1) - 1], cuts[xp.maximum(y - 2, 0)]
        inner = (y > 1) & (y < self.R)
        gap = xp.where(inner, xp.log(-xp.expm1(xp.where(inner, bottom - top, -1.0))), 0.0)
        above = xp.where(y < self.R, xp.logaddexp(0.0, eta[0] - top), 0.0)
        return obs.weights * (above + xp.where(y > 1, xp.logaddexp(0.0, bottom - eta[0]), 0.0) - gap)

    def second_order(self, obs: Observations, eta: np.ndarray, theta: np.ndarray) -> Derivatives:
        w, gaps = obs.weights, np.exp(self.working(theta))
        top, bottom = self._edges(obs, eta, theta)
        counts = np.bincount(top.classes, w, self.R)[1:-1]
        ratio = gaps / np.expm1(gaps)
        first = top.moves @ top.totals(-w * top.miss) + bottom.moves @ bottom.totals(w * bottom.miss)
        second = sum((edge.moves * edge.totals(w * edge.density)) @ edge.moves.T for edge in (top, bottom))
        rows = one_predictor(
            w,
            (top.loss + bottom.loss, top.miss - bottom.miss, top.density + bottom.density),
            -top.by_row(top.density) - bottom.by_row(bottom.density),
            first - counts * ratio,
            second + np.diag(first - counts * ratio * (1 - gaps - ratio)),
        )
        return rows._replace(loss=rows.loss - counts @ np.log(-np.expm1(-gaps)))

    def third_order(
        self, obs: Observations, eta: np.ndarray, theta: np.ndarray, leverage: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        top, bottom = self._edges(obs, eta, theta)
        up, down = (leverage[0, 0] * edge.density * (1 - 2 * edge.miss) for edge in (top, bottom))
        return (up - down)[None], bottom.moves @ bottom.totals(down) - top.moves @ top.totals(up)

    def _edges(self, obs: Observations, eta: np.ndarray, theta: np.ndarray) -> tuple[_Edge, _Edge]:
        classes, cuts = (
            obs.y.astype(np.intp) - 1,
            np.concatenate([[-np.inf], self.natural_theta(theta), [np.inf]]),
        )
        moves = np.triu(np.outer(np.exp(self.working(theta)), np.ones(self.R + 1)), 2)
        return (
            _Edge(eta[0] - cuts[1:].take(classes), classes, moves[:, 1:]),
            _Edge(cuts.take(classes) - eta[0], classes, moves[:, :-1]),
        )

    def predict(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return np.diff(self._cumulative(eta, theta), axis=0).T

    def predict_jacobian(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        below = self._cumulative(eta, theta)
        return -np.diff(below * (1 - below), axis=0)[:, None]

    def mean(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return self.predict(eta, theta) @ np.arange(1, self.R + 1)

    def variance(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return self.predict(eta, theta) @ np.arange(1, self.R + 1) ** 2 - self.mean(eta, theta) ** 2

    def residuals(self, obs: Observations, eta: np.ndarray, theta: np.ndarray, kind: str) -> np.ndarray:
        """As in mgcv, the response residual is from the class in which eta lies."""
        cuts = self.natural_theta(theta)
        if kind == "response":
            return obs.y - 1 - np.searchsorted(cuts, eta[0])
        if kind == "deviance":
            edges = np.concatenate([[-np.inf], cuts, [np.inf]])
            middle = (edges[obs.y.astype(int)] + edges[obs.y.astype(int) - 1]) / 2
            return np.sign(middle - eta[0]) * np.sqrt(self.deviance(obs, eta, theta))
        if kind == "working":
            rows = self.derivatives(obs._replace(weights=np.ones(len(obs.y))), eta, theta)
            return -rows.gradient[0] / rows.hessian[0, 0]
        return super().residuals(obs, eta, theta, kind)

    def at_boundary(self, obs: Observations, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return self.predict(eta, theta).max(axis=1) > 1 - VANISHING

    def cdf(self, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float) -> tuple[Array, Array]:
        below, y, rows = self._cumulative(eta, theta), obs.y.astype(int), np.arange(len(obs.y))
        return below[y - 1, rows], below[y, rows]

    def draw(
        self, rng: np.random.Generator, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float
    ) -> np.ndarray:
        return 1.0 + np.searchsorted(self.natural_theta(theta), rng.logistic(eta[0]))

    def _cumulative(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        edges = np.concatenate([[-np.inf], self.natural_theta(theta), [np.inf]])
        return expit(edges[:, None] - eta[0])
