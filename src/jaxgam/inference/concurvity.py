"""Concurvity: the share of a term that lies in the span of other terms."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from gam_core import InputError
from gam_core.arrays import stack_triangles, triangle_of
from gam_core.covariates import Frame
from jaxgam.fitted.fit import Fit

MAX_COLUMNS = 5000
MEASURES = ["worst", "observed", "estimate"]


def concurvity(fit: Fit, full: bool) -> pd.DataFrame:
    design = fit.design
    if not fit.smooths or design.n_coef > MAX_COLUMNS:
        raise InputError(
            f"Concurvity needs a model with a smooth, and no more than {MAX_COLUMNS:,} coefficients."
        )

    def triangle(frame: Frame, counts: np.ndarray) -> np.ndarray:
        return triangle_of(design.matrix(frame, len(counts)) * np.sqrt(counts)[:, None])

    R = stack_triangles(fit.rows.scan(fit.variables.names, triangle))
    b, groups = fit.estimate.coefficients, dict[tuple[int, str], slice]()
    for k, positions in enumerate(design.terms_of[: len(fit.family.links)]):
        inside = [(design.terms[j], design.term_slices[j]) for j in positions if design.terms[j].n_coef]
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
