"""Cox's model."""

import numpy as np
import pytest

import jaxgam


def test_cox_survival_with_strata_is_nelson_aalen_without_effects(data):
    model = jaxgam.gam("Surv(time, event, t %% 2) ~ s(x, bs='cs', sp=1e14)", data, "cox.ph")
    for stratum, part in data.groupby(data["t"] % 2):
        hazard = sum(
            1 / (part["time"] >= time).sum() for time in part.query("event == 1 and time <= 10")["time"]
        )
        found = model.survival({"x": [0.5], "t": [stratum]}, [10])
        assert found["survival"].item() == pytest.approx(np.exp(-hazard), rel=1e-6)
