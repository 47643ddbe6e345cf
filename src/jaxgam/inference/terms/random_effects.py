"""Each group's estimated effects, from terms such as `(x | g)` and `s(g, bs='re')` alike."""

from collections.abc import Iterator
from itertools import product

import numpy as np
import pandas as pd
from scipy import sparse

from gam_core import InputError
from gam_core.arrays import Matrix, Sparse
from jaxgam.design.random_term import GroupedTerm
from jaxgam.design.smooth_term import SmoothTerm
from jaxgam.fitted.fit import Fit
from jaxgam.inference.terms.variance_components import names_of


def random_effects(fit: Fit, given_fixed: bool = False) -> pd.DataFrame:
    """If `given_fixed`, the standard errors take all other coefficients as known, as lme4's `condVar`
    does."""
    terms = list(_terms(fit))
    if not terms and not (fit.averaged and fit.averaged.modes):
        raise InputError("The model has no random effects. They are terms such as (1 | g) or s(g, bs='re').")
    random = np.zeros(fit.design.n_coef, dtype=bool)
    for own, *_ in terms:
        random[own] = True
    spread = fit.factorize(tuple(np.flatnonzero(~random).tolist())) if given_fixed else fit.spread
    tables, scale = [], fit.estimate.scale if given_fixed else fit.scale
    for own, group, names, levels, to_user in terms:
        rows = _placed(
            sparse.kron(sparse.eye_array(len(levels)), sparse.csr_array(to_user), format="csr"),
            own,
            len(random),
        )
        by_level = rows @ fit.estimate.coefficients, np.sqrt(scale * spread.row_variances(rows, rows))
        estimate, error = (values.reshape(len(levels), -1).T.ravel() for values in by_level)
        where = {"group": group, "term": np.repeat(names, len(levels)), "level": np.tile(levels, len(names))}
        tables.append(pd.DataFrame(where | {"estimate": estimate, "std_error": error}))
    tables += [pd.DataFrame(fit.averaged.modes)] if fit.averaged and fit.averaged.modes else []
    return pd.concat(tables, ignore_index=True)


def _terms(fit: Fit) -> Iterator[tuple[slice, str, list[str], list[str], Matrix]]:
    """Each one's coefficients, its group, its effects, its levels, and the map from one level's
    coefficients."""
    for term, own in zip(fit.design.terms, fit.design.term_slices):
        if isinstance(term, GroupedTerm):
            yield own, ":".join(term.group), term.effect_names, term.level_names, term.level_map
        elif isinstance(term, SmoothTerm) and term.smooth.display == "random":
            factors = [fit.variables.levels[name] for name in term.covariates if name in fit.variables.levels]
            group, effect = names_of(fit, term)
            yield (
                own,
                group,
                [effect],
                [":".join(reversed(each)) for each in product(*reversed(factors))],
                np.eye(1),
            )


def _placed(rows: Sparse, columns: slice, n_coef: int) -> Sparse:
    return sparse.csr_array((rows.data, rows.indices + columns.start, rows.indptr), (rows.shape[0], n_coef))
