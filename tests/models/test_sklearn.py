import numpy as np
import pytest
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import jaxgam
from jaxgam.sklearn import GAMClassifier, GAMRegressor

pytestmark = pytest.mark.filterwarnings("ignore::jaxgam.GAMWarning")


@parametrize_with_checks([GAMRegressor(), GAMClassifier()])
def test_estimator_checks(estimator, check):
    check(estimator)


def test_a_formula_gives_the_fit_of_gam(data):
    estimator = GAMRegressor("s(x) + f", family="poisson").fit(data[["x", "f"]], data["count"])
    np.testing.assert_allclose(
        estimator.predict(data[["x", "f"]]), jaxgam.gam("count ~ s(x) + f", data, "poisson").fitted_values_
    )


def test_in_a_pipeline_and_a_grid_search(data):
    search = GridSearchCV(
        make_pipeline(StandardScaler(), GAMClassifier()),
        {"gamclassifier__formula": ["x1", "s(x0) + s(x1)"]},
        cv=3,
    )
    assert search.fit(data[["x", "z"]], data["yes"]).best_params_ == {
        "gamclassifier__formula": "s(x0) + s(x1)"
    }
