"""Concurvity: the share of a term that lies in the span of other terms."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from gam_core import InputError, warn
from gam_core.arrays import stack_triangles, to_dense, triangle_of
from gam_core.covariates import Frame
from jaxgam.design.smooth_term import SmoothTerm
from jaxgam.fitted.fit import Fit

MAX_COLUMNS = 5000
MEASURES = ["worst", "observed", "estimate"]


def concurvity(fit: Fit, full: bool) -> pd.DataFrame:
    design, left_out = fit.design, _too_large(fit)
    chosen = [j for j in range(len(design.terms)) if j not in left_out]
    if not any(isinstance(design.terms[j], SmoothTerm) for j in chosen):
        raise InputError(
            f"Concurvity needs a model with a smooth, in no more than {MAX_COLUMNS:,} coefficients."
        )
    if left_out:
        listed = ", ".join(design.terms[j].label for j in left_out[:10]) + ", ..." * (len(left_out) > 10)
        warn(f"Concurvity takes up to {MAX_COLUMNS:,} coefficients, so it leaves out {listed}.")
    ends = np.cumsum([design.terms[j].n_coef for j in chosen])
    places = {j: slice(end - design.terms[j].n_coef, end) for j, end in zip(chosen, ends)}

    def triangle(frame: Frame, counts: np.ndarray) -> np.ndarray:
        X = np.hstack([to_dense(design.terms[j].matrix(frame, len(counts))) for j in chosen])
        return triangle_of(X * np.sqrt(counts)[:, None])

    R = fit.rows.fold_scan(
        [*dict.fromkeys(name for j in chosen for name in design.terms[j].variables)],
        triangle,
        stack_triangles,
    )
    b = np.concatenate([fit.estimate.coefficients[design.term_slices[j]] for j in chosen])
    groups = dict[tuple[int, str], slice]()
    for k, positions in enumerate(design.terms_of[: len(fit.family.links)]):
        inside = [(design.terms[j], places[j]) for j in positions if j in places and design.terms[j].n_coef]
        smooths = {term.label for term, _ in fit.smooths}
        groups |= {
            (
                k,
                term.label
                if term.label in smooths
                else term.label.replace("parametric", "para").replace("(Intercept)", "para"),
            ): c
            for term, c in inside
        }
    rows: dict[Hashable, tuple[float, float, float]] = {}
    for (k, label), own in groups.items():
        others = {other: R[:, columns] for (j, other), columns in groups.items() if j == k and other != label}
        if full:
            rows.setdefault(label, _measures(R[:, own], b[own], np.hstack([R[:, :0], *others.values()])))
        else:
            rows |= {(label, other): _measures(R[:, own], b[own], X) for other, X in others.items()}
    index = list(rows) if full else pd.MultiIndex.from_tuples(rows, names=["term", "other"])
    return pd.DataFrame(list(rows.values()), index, MEASURES)


def _too_large(fit: Fit) -> list[int]:
    """The positions of the largest terms, without which the rest are few enough."""
    sizes = np.array([term.n_coef for term in fit.design.terms])
    order = np.argsort(sizes, kind="stable")
    return sorted(order[np.cumsum(sizes[order]) > MAX_COLUMNS].tolist())


def _span(X: np.ndarray) -> np.ndarray:
    left, sizes, _ = np.linalg.svd(X / (np.linalg.norm(X, axis=0) + 1e-300), full_matrices=False)
    return left[:, sizes > 1e-10]


def _measures(own: np.ndarray, b: np.ndarray, others: np.ndarray) -> tuple[float, float, float]:
    if not others.size:
        return 0.0, 0.0, 0.0
    span = _span(others)
    shared = span.T @ own
    observed = np.square(shared @ b).sum() / (np.square(own @ b).sum() or np.nan)
    return (
        min(np.linalg.norm(span.T @ _span(own), 2) ** 2, 1.0),
        observed,
        np.square(shared).sum() / np.square(own).sum(),
    )
