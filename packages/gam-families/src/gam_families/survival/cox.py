"""Cox's proportional hazards, with strata, and Breslow's rule for ties as in mgcv.

At event time j, let `d_j` be the events, `S_j` the sum of `r = w exp(eta)` over those at risk, and `m_j`
their r-weighted mean row of X. With `L_i` the sum of `d_j / S_j` up to row i's time, the Hessian of the
loss is `X' diag(r L) X - sum d_j m_j m_j'`. After one sort, all of these are running sums.
"""

from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from gam_core import Array, Covariate, Factor, InputError, Link, Observations, Start, scratch
from gam_core.links import Identity, LinkLike, resolve_link
from gam_core.protocols.family import Baseline, HazardFamily
from gam_families.base.support import require


class _Order:
    """The rows by stratum and then by falling time, so that those at risk come first.

    Rows of one stratum and time form a group. `ends` has the position of each group's last row.
    """

    def __init__(self, obs: Observations) -> None:
        self.rows = np.lexsort((obs.y, obs.own[:, 1]))[::-1].copy()
        time, stratum = obs.y[self.rows], obs.own[self.rows, 1]
        last = np.append((np.diff(time) != 0) | (np.diff(stratum) != 0), True)
        self.ends = np.flatnonzero(last)[::-1].copy()
        self.time, self.stratum = time[self.ends], stratum[self.ends]
        self.group = np.empty(len(time), dtype=int)
        self.group[self.rows] = np.cumsum(last[::-1])[::-1] - 1
        self.row_strata, self.group_strata = (np.flatnonzero(np.diff(s)) + 1 for s in (stratum, self.stratum))


def _running(values: np.ndarray, breaks: np.ndarray) -> np.ndarray:
    """Running sums along the last axis, in place, which begin again at each break."""
    for part in np.split(values, breaks, axis=-1):
        np.cumsum(part, axis=-1, out=part)
    return values


class RiskSets:
    """Groups run by stratum and rising time, along the last axis of a quantity. So do rows."""

    def __init__(self, obs: Observations, eta: np.ndarray) -> None:
        order = scratch.kept(obs.own)
        if not isinstance(order, _Order):
            scratch.keep(obs.own, order := _Order(obs))
        self._order, self.time, self.stratum, self.group = order, order.time, order.stratum, order.group
        self.shift = eta[0].max()
        self.eta, self.row_events = eta[0] - self.shift, obs.weights * obs.own[:, 0]
        self.risk = obs.weights * np.exp(self.eta)
        self.events = np.bincount(self.group, self.row_events)
        self.total = np.where(self.events > 0, self.at_risk(np.ones(len(self.risk))), 1.0)
        self.jumps = self.events / self.total
        self.expected = self.risk * self.so_far(self.jumps.copy())[self.group]

    def so_far(self, by_group: np.ndarray) -> np.ndarray:
        """It overwrites its argument."""
        return _running(by_group, self._order.group_strata)

    def at_risk(self, by_row: np.ndarray) -> np.ndarray:
        """The r-weighted sum over each risk set."""
        order = self._order
        ordered = by_row.take(order.rows, axis=-1, mode="clip")
        ordered *= self.risk[order.rows]
        return _running(ordered, order.row_strata).take(order.ends, axis=-1, mode="clip")

    def loss(self) -> float:
        return float(self.events @ np.log(self.total) - self.row_events @ self.eta)


@dataclass(frozen=True)
class Cox(HazardFamily):
    """It takes `Surv(time, event)`; or mgcv's `time` or `cbind(time, stratum)`, with events as weights."""

    link: LinkLike = "identity"

    name = "cox.ph"

    def __post_init__(self) -> None:
        resolve_link(self.link, self.name, ("identity",))

    @property
    def links(self) -> tuple[Link, ...]:
        return (Identity(),)

    @property
    def has_intercept(self) -> bool:
        return False

    def observations(
        self, responses: list[Covariate], weights: np.ndarray, offset: np.ndarray
    ) -> Observations:
        y = responses[0]
        if isinstance(y, Factor) or y.shape[1:] not in ((), (2,), (3,)):
            raise InputError("The cox.ph family needs Surv(time, event), time, or cbind(time, stratum).")
        y, ones = y.reshape(len(y), -1), np.ones(len(y))
        event, weights = (y[:, 2], weights) if y.shape[1] == 3 else (weights, ones)
        require(
            (event == 0) | (event == 1),
            event,
            self.name,
            "events that are 0 or 1",
            "Write a comparison, such as Surv(time, status == 2). A third argument is the stratum: R's "
            "Surv(start, stop, event) is not supported.",
        )
        return Observations(
            y[:, 0], weights, offset, np.column_stack([event, y[:, 1] if y.shape[1] > 1 else ones])
        )

    def start(self, obs: Observations) -> Start:
        if not obs.weights @ obs.own[:, 0]:
            raise InputError("Every time is censored, so the cox.ph family has nothing to fit.")
        return Start(np.zeros(1), np.zeros(0))

    def total_loss(self, obs: Observations, eta: Array, theta: Array) -> float:
        return RiskSets(obs, eta).loss()

    def coupled_derivatives(
        self, obs: Observations, eta: np.ndarray, X: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        sets = RiskSets(obs, eta)
        whole, means = X.T * np.sqrt(sets.expected), sets.at_risk(X.T)
        means *= np.sqrt(sets.events) / sets.total
        return sets.loss(), (sets.expected - sets.row_events) @ X, whole @ whole.T - means @ means.T

    def coupled_curvature_gradient(
        self, obs: Observations, eta: np.ndarray, X: np.ndarray, M: np.ndarray
    ) -> np.ndarray:
        sets, MX = RiskSets(obs, eta), M @ X.T
        q, means = np.einsum("ij,ij->j", MX, X.T), sets.at_risk(X.T)
        means /= sets.total
        constant = sets.jumps * (2 * np.einsum("ij,ij->j", M @ means, means) - sets.at_risk(q) / sets.total)
        means *= sets.jumps
        linear = np.einsum("ij,ij->j", MX, sets.so_far(means).take(sets.group, axis=1, mode="clip"))
        return (q * sets.expected + sets.risk * (sets.so_far(constant)[sets.group] - 2 * linear)) @ X

    def baseline(self, obs: Observations, eta: np.ndarray, X: np.ndarray) -> Baseline:
        sets = RiskSets(obs, eta)
        jumps, kept = sets.jumps * np.exp(-sets.shift), sets.events > 0
        parts = jumps, jumps**2 / np.where(kept, sets.events, 1.0), sets.at_risk(X.T) * (jumps / sets.total)
        return Baseline(sets.stratum[kept], sets.time[kept], *(sets.so_far(part).T[kept] for part in parts))

    def null_eta(self, obs: Observations, eta: np.ndarray, start: Start) -> np.ndarray:
        return obs.offset

    def log_density(self, obs: Observations, eta: np.ndarray, theta: np.ndarray, scale: float) -> np.ndarray:
        sets = RiskSets(obs, eta)
        return sets.row_events * (sets.eta - np.log(sets.total)[sets.group])

    def deviance(self, obs: Observations, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        sets = RiskSets(obs, eta)
        events = sets.row_events
        logs = np.log(np.where(events > 0, sets.expected, 1.0) / np.where(events > 0, events, 1.0))
        return 2 * (sets.expected - events - events * logs)

    def residuals(self, obs: Observations, eta: np.ndarray, theta: np.ndarray, kind: str) -> np.ndarray:
        """The response residual is the martingale residual."""
        sets = RiskSets(obs, eta)
        martingale = sets.row_events - sets.expected
        if kind not in ("response", "deviance"):
            raise InputError(
                f"The cox.ph family has no {kind} residuals. Use 'deviance', or 'response' for martingales."
            )
        return (
            martingale
            if kind == "response"
            else np.sign(martingale) * np.sqrt(np.maximum(self.deviance(obs, eta, theta), 0))
        )

    def at_boundary(self, obs: Observations, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """A hazard ratio beyond `exp(20)` is the mark of a monotone likelihood."""
        return eta[0] < eta[0].max() - 20

    def log_likelihood(self, *arguments: object, **named: object) -> NoReturn:
        raise InputError(
            "The cox.ph family has no distribution for one row alone. Use survival() for curves."
        )

    draw = mean = cdf = log_likelihood
