"""Cox's proportional hazards, with strata, and Breslow's rule for ties as in mgcv.

At event time j, let `d_j` be the events, `S_j` the sum of `r = w exp(eta)` over those at risk, and `m_j`
their r-weighted mean row of X. With `L_i` the sum of `d_j / S_j` up to row i's time, the Hessian of the
loss is `X' diag(r L) X - sum d_j m_j m_j'`. After one sort, all of these are running sums.
"""

from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from gam_core import Array, Covariate, Factor, InputError, Link, Observations, Start
from gam_core.links import Identity, LinkLike, resolve_link
from gam_core.protocols.family import Baseline, HazardFamily
from gam_families.support import require


class RiskSets:
    """The rows grouped by stratum and time. A quantity by group has its groups in that order."""

    def __init__(self, obs: Observations, eta: np.ndarray) -> None:
        self._order = np.lexsort((obs.y, obs.own[:, 1]))
        time, stratum = obs.y[self._order], obs.own[self._order, 1]
        new = np.append(True, (np.diff(time) != 0) | (np.diff(stratum) != 0))
        self._firsts = np.flatnonzero(new)
        self.time, self.stratum = time[self._firsts], stratum[self._firsts]
        self.group = np.empty(len(time), dtype=int)
        self.group[self._order] = np.cumsum(new) - 1
        self._strata = np.flatnonzero(np.diff(self.stratum)) + 1
        self.shift = eta[0].max()
        self.eta, self.row_events = eta[0] - self.shift, obs.weights * obs.own[:, 0]
        self.risk = obs.weights * np.exp(self.eta)
        self.events = np.bincount(self.group, self.row_events)
        self.total = np.where(self.events > 0, self._at_risk(self.risk), 1.0)
        self.jumps = self.events / self.total
        self.expected = self.risk * self.so_far(self.jumps)[self.group]

    def so_far(self, by_group: np.ndarray) -> np.ndarray:
        return np.concatenate([np.cumsum(part, axis=0) for part in np.split(by_group, self._strata)])

    def mean(self, by_row: np.ndarray) -> np.ndarray:
        """The r-weighted mean of each column over each risk set."""
        return self._at_risk(by_row * self.risk[:, None]) / self.total[:, None]

    def loss(self) -> float:
        return float(self.events @ np.log(self.total) - self.row_events @ self.eta)

    def _at_risk(self, by_row: np.ndarray) -> np.ndarray:
        parts = np.split(np.add.reduceat(by_row[self._order], self._firsts, axis=0), self._strata)
        return np.concatenate([np.cumsum(part[::-1], axis=0)[::-1] for part in parts])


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
            "Write a comparison, such as Surv(time, status == 2).",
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
        whole, means = X * np.sqrt(sets.expected)[:, None], sets.mean(X) * np.sqrt(sets.events)[:, None]
        return sets.loss(), (sets.expected - sets.row_events) @ X, whole.T @ whole - means.T @ means

    def coupled_curvature_gradient(
        self, obs: Observations, eta: np.ndarray, X: np.ndarray, M: np.ndarray
    ) -> np.ndarray:
        sets, XM = RiskSets(obs, eta), X @ M
        q, means = np.einsum("ij,ij->i", XM, X), sets.mean(X)
        constant = sets.jumps * (2 * np.einsum("ij,ij->i", means @ M, means) - sets.mean(q[:, None])[:, 0])
        linear = np.einsum("ij,ij->i", XM, sets.so_far(means * sets.jumps[:, None])[sets.group])
        return (q * sets.expected + sets.risk * (sets.so_far(constant)[sets.group] - 2 * linear)) @ X

    def baseline(self, obs: Observations, eta: np.ndarray, X: np.ndarray) -> Baseline:
        sets = RiskSets(obs, eta)
        jumps, kept = sets.jumps * np.exp(-sets.shift), sets.events > 0
        parts = jumps, jumps**2 / np.where(kept, sets.events, 1.0), sets.mean(X) * jumps[:, None]
        return Baseline(sets.stratum[kept], sets.time[kept], *(sets.so_far(part)[kept] for part in parts))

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
