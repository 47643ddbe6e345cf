"""The influence of groups."""

import numpy as np
import pytest

import jaxgam
from recorded import table

pytestmark = pytest.mark.filterwarnings("ignore::jaxgam.GAMWarning")


D = table()


def test_the_influence_of_single_rows_as_groups_is_that_of_the_rows():
    model = jaxgam.lm("y ~ x + f", D[:20].assign(row=range(20)))
    by_group = model.influence("row")[[".sigma", ".covratio", ".cooksd"]]
    np.testing.assert_allclose(by_group, model.influence()[by_group.columns], rtol=1e-7)


def test_a_group_that_alone_has_a_level_is_marked():
    data = D.assign(rare=np.where(D["g"] == "g03", "yes", "no"))
    with pytest.warns(jaxgam.GAMWarning, match="Without g03"):
        found = jaxgam.lmer("mixed ~ x + rare + (1 | g)", data).influence()
    assert list(found.index[found[".cooksd"].isna()]) == ["g03"]
