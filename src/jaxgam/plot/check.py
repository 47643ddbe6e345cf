"""`check`: four views of the residuals; and the rootogram."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from gam_core import InputError
from jaxgam.annotations import Drawn, Panels
from jaxgam.checks import choose
from jaxgam.fitted.fit import Fit
from jaxgam.inference.diagnostics.count_checks import simulation_tests
from jaxgam.inference.diagnostics.residuals import ENVELOPE_ROWS, KINDS, envelope, residuals_at, some_rows
from jaxgam.plot.layout import FAINT, INK, WASH, label, make_axes

DOTS: dict[str, Any] = {"s": 8, "color": INK, "alpha": 0.45, "linewidths": 0}


def plot_check(fit: Fit, kind: str, n_simulations: int, seed: int, axes: Panels) -> Drawn:
    kind, rng = choose("kind", kind, KINDS), np.random.default_rng(seed)
    table = envelope(fit, kind, n_simulations, 0.95, seed)
    block, eta = some_rows(fit, ENVELOPE_ROWS, rng)
    residuals = residuals_at(fit, block.obs, eta, kind, rng).reshape(block.n, -1)
    name = f"{kind.capitalize()} residuals"
    figure, made = make_axes(4, None, axes)
    quantiles, trend, histogram, response = made

    quantiles.fill_between(*table[[".theoretical", ".lower", ".upper"]].to_numpy().T, color=WASH, linewidth=0)
    quantiles.plot(table[".theoretical"], table[".theoretical"], color=FAINT, linewidth=1)
    quantiles.scatter(table[".theoretical"], table[".observed"], **DOTS)
    label(quantiles, f"Quantiles ({table['.reference'].iloc[0]})", name, "Q-Q plot, 95% envelope")
    with suppress(InputError):  # they are only for counts
        tests = simulation_tests(fit, n_simulations, seed)
        lines = [
            f"{name.capitalize()}: {own.ratio:.2f} times, p = {own.p_value:.2g}"
            for name, own in tests.iterrows()
        ]
        text = "\n".join(["Beside simulations", *lines])
        quantiles.text(0.03, 0.97, text, transform=quantiles.transAxes, va="top", fontsize="small")

    trend.axhline(0, color=FAINT, linewidth=1)
    trend.scatter(eta[: residuals.shape[1]].T.ravel(), residuals.ravel(), **DOTS)
    label(trend, "Linear predictor", name, "Residuals by linear predictor")

    histogram.hist(residuals[np.isfinite(residuals)], bins=25, color=WASH, edgecolor="white")
    label(histogram, name, "Rows", "Histogram")

    try:
        fitted, has_mean = fit.family.mean(eta, fit.estimate.theta), fit.family.independent_rows
    except InputError:
        has_mean = False
    fitted = fitted if has_mean else eta[0]
    response.scatter(np.ravel(fitted), np.ravel(block.obs.y), **DOTS)
    label(response, "Fitted values" if has_mean else "Linear predictor", "Response", "Response by fit")
    return figure, made


def plot_rootogram(table: pd.DataFrame, response: str, axes: Panels) -> Drawn:
    """Each bar hangs from the expected frequency. It should end within the band about zero."""
    figure, made = make_axes(1, None, axes)
    ax, counts = made[0], table["count"].to_numpy()
    observed, expected, lower, upper = np.sqrt(table[["observed", "expected", "lower", "upper"]].to_numpy().T)
    ax.bar(counts, observed, 0.8, expected - observed, color=WASH, label="Observed")
    ax.plot(counts, expected, "o-", color=INK, markersize=3, label="Expected")
    ax.vlines(counts, expected - upper, expected - lower, color=FAINT, linewidth=1, label="Simulated range")
    ax.axhline(0, color=FAINT, linewidth=1)
    ax.use_sticky_edges = False
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.legend(frameon=False)
    label(ax, response, "Square root of the frequency", "Rootogram")
    return figure, made
