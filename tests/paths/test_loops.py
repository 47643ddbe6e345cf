"""The discrete path's loops on NumPy, against their compiled twins."""

import pytest

import jaxgam
from catalogue import assert_same_fit
from gam_paths.discrete import loops


@pytest.mark.parametrize(
    "terms", ["s(x) + s(z, by=f) + f", "te(x, z) + s(v, h, bs='fs', k=4) + s(g, bs='re')"]
)
def test_short_and_long_blocks_give_one_fit(data, terms, monkeypatch):
    short = jaxgam.bam(f"count ~ {terms}", data, "poisson", method="REML", discrete=20)
    monkeypatch.setattr(loops, "MIN_COMPILED_ROWS", 0)
    assert_same_fit(jaxgam.bam(f"count ~ {terms}", data, "poisson", method="REML", discrete=20), short)
