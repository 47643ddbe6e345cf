"""Each basis against R's: what it spans, and how it is penalized."""

import numpy as np
import pytest

import jaxgam
from recorded import recorded, table

pytestmark = pytest.mark.filterwarnings("ignore::jaxgam.GAMWarning")
BASES = recorded("bases")["bases"]
EXACT = 1e-6, 1e-5, 1e-4
ON_A_GRID = 0.01, 0.1, 0.5
"""A soap film is solved numerically, on another grid than mgcv's."""


def fit(case, **options):
    known = {"knots": case["knots"], "context": recorded("bases")["context"]}
    return jaxgam.gam(f"y ~ {case['term']}", table("b"), **known, **options)


@pytest.mark.parametrize("case", BASES, ids=lambda case: case["term"])
def test_basis_is_that_of_r(case):
    model = fit(case, sp=case["sp"])
    X, member = model.predict_matrix()[:60], np.array(case["member"])
    assert X.shape[1] == case["size"]
    span, fitted, edf = ON_A_GRID if "'so'" in case["term"] else EXACT
    np.testing.assert_allclose(X @ np.linalg.lstsq(X, member)[0], member, atol=span * np.abs(member).max())
    np.testing.assert_allclose(model.fitted_values_[:20], case["fitted"], atol=fitted)
    assert model.edf_total_ == pytest.approx(case["edf"], abs=edf)


@pytest.mark.parametrize(
    "case", [case for case in BASES if case["penalty_scale"]], ids=lambda case: case["term"]
)
def test_variance_components_are_in_the_covariates_units(case):
    data = table("b").assign(x=lambda d: 37 * d["x"], z=lambda d: 37 * d["z"])
    model = jaxgam.gam(f"y ~ {case['term']}", data, sp=case["sp"], context=recorded("bases")["context"])
    variances = model.variance_components()["variance"].to_numpy()
    np.testing.assert_allclose(variances[:-1] / variances[-1] * case["sp"], case["penalty_scale"], rtol=1e-4)
