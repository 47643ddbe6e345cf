"""Loops on NumPy, against their compiled twins."""

import sys
from functools import partial

import numpy as np
import pytest

import jaxgam
from catalogue import assert_same_fit
from gam_core.threads import as_long_job
from gam_paths.discrete import loops


@pytest.mark.parametrize(
    "terms", ["s(x) + s(z, by=f) + f", "te(x, z) + s(v, h, bs='fs', k=4) + s(g, bs='re')"]
)
def test_short_and_long_blocks_give_one_fit(data, terms, monkeypatch):
    short = jaxgam.bam(f"count ~ {terms}", data, "poisson", method="REML", discrete=20)
    monkeypatch.setattr(loops, "MIN_COMPILED_ROWS", 0)
    assert_same_fit(jaxgam.bam(f"count ~ {terms}", data, "poisson", method="REML", discrete=20), short)


def test_a_long_job_evaluates_the_same_splines(data):
    model = jaxgam.gam("y ~ s(x, bs='cr') + s(z) + s(v, bs='cr', k=40)", data)
    beyond = data.assign(x=3 * data["x"] - 1)
    terms = model._fit.design.terms[1:]
    for term in terms:
        frame = {name: beyond[name].to_numpy() for name in term.variables}
        compiled = as_long_job(partial(term.matrix, frame))(len(data))
        np.testing.assert_allclose(compiled, term.matrix(frame, len(data)), atol=1e-12)
    assert "gam_smooths.piecewise_loop" in sys.modules
