"""The response, and its slope, averaged over normal noise in the predictors."""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from itertools import product

import numpy as np

from gam_core import Family, InputError
from jaxgam.fitted.left_side import LeftSide
from jaxgam.fitted.new_groups import between_groups
from jaxgam.fitted.scenario import Scenario

NODES = (1, 161, 49, 25)
"""Of the trapezoidal rule, by the number of predictors that vary. Its error falls exponentially."""
REACH = 9.0

Predict = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From the (K, n) predictors and theta."""


def response(
    scenario: Scenario, eta: np.ndarray, variances: np.ndarray | None = None, undone: Sequence[LeftSide] = ()
) -> tuple[np.ndarray, np.ndarray]:
    """The (J, n) predictions, and their (J, K, n) derivative in the predictors.

    With left sides to be `undone`, there is only the location of each, in its original unit.
    """
    family, theta = scenario.family, scenario.fit.estimate.theta
    variances = np.zeros(eta.shape) if variances is None else variances
    check_integrable(family, variances, undone)
    values, slopes = 0.0 * eta[0], 0.0 * eta
    for weight, moved in _nodes(eta, variances):
        here = np.reshape(family.predict(moved, theta), (eta.shape[1], -1)).T
        jacobian = family.predict_jacobian(moved, theta)
        if undone:
            here, stretch = map(np.array, zip(*(left.undo(row) for left, row in zip(undone, here))))
            jacobian = jacobian[: len(undone)] * stretch[:, None]
        values, slopes = values + weight * here, slopes + weight * jacobian
    return values, slopes


def integrated_variances(scenario: Scenario) -> np.ndarray | None:
    """The (K, n) variances between groups, if the scenario averages over them."""
    if not scenario.integrates:
        return None
    variances = between_groups(scenario)
    check_integrable(scenario.family, variances)
    return variances


def over_groups(predict: Predict, variances: np.ndarray | None, positions: np.ndarray) -> Predict:
    """`predict`, averaged over the variances at these rows. Its predictors may have several draws of each
    row."""
    if variances is None:
        return predict

    def averaged(eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        own = variances[:, positions].repeat(eta.shape[1] // len(positions), axis=1)
        return reduce(np.add, (weight * predict(moved, theta) for weight, moved in _nodes(eta, own)))

    return averaged


def normal_rule(n_varying: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and weights for one standard normal variable, among so many."""
    axis = np.linspace(-REACH, REACH, NODES[n_varying])
    return axis, np.exp(-(axis**2) / 2) / np.exp(-(axis**2) / 2).sum()


def _nodes(eta: np.ndarray, variances: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
    """The weights, which add up to 1, and the predictors at each node."""
    sd = np.sqrt(variances)
    varies = np.flatnonzero((sd > 0).any(axis=1))
    axis, weights = normal_rule(len(varies))
    for places in product(range(len(axis)), repeat=len(varies)):
        moved = eta.copy()
        moved[varies] += sd[varies] * axis[list(places), None]
        yield float(weights[list(places)].prod()), moved


def check_integrable(family: Family, variances: np.ndarray, undone: Sequence[LeftSide] = ()) -> None:
    varies, probes = np.flatnonzero((variances > 0).any(axis=1)), np.array([-1.0, 0.0, 1.0])
    if not family.independent_rows:
        raise InputError(f"The {family.name} family has no mean response. Use the link scale, or survival().")
    if len(varies) >= len(NODES):
        raise InputError(f"varying='integrate' takes random effects in up to {len(NODES) - 1} predictors.")
    with np.errstate(all="ignore"):
        ways = {f"the {family.links[k].name} link": family.links[k].inverse(probes) for k in varies}
        ways |= {left.text: left.undo(probes)[0] for left in undone if len(varies)}
    for way in (way for way, values in ways.items() if not np.isfinite(values).all()):
        raise InputError(f"Through {way}, the mean over normal random effects does not exist.")
