"""What a model lists is what the reference says applies to it."""

import re

import pytest

import jaxgam
from manual import ROOT
from recorded import table

MODELS = [
    lambda: jaxgam.gam("y ~ s(x)", table()),
    lambda: jaxgam.bam("y ~ s(x)", table()),
    lambda: jaxgam.glm("size ~ x", table(), "Gamma"),
    lambda: jaxgam.lmer("mixed ~ x + (1 | g)", table()),
    lambda: jaxgam.gamm("mixed ~ s(x)", table(), random="list(g=~1)"),
]


@pytest.mark.parametrize("column", range(len(MODELS)))
def test_the_reference_lists_what_applies(column):
    rows = re.findall(r"^\| `([\w ]+)` \|(.*)\|$", (ROOT / "docs" / "reference.md").read_text(), re.M)
    stated = {
        name: cells.split("|")[column].strip() == "yes" for names, cells in rows for name in names.split()
    }
    everywhere = {name: True for name in dir(jaxgam.Model) if name[0] != "_"}
    model = MODELS[column]()
    assert {name: name in dir(model) for name in everywhere | stated} == everywhere | stated


def test_a_member_that_does_not_apply_is_still_callable():
    model = MODELS[3]()
    assert model.k_check().empty
    with pytest.raises(jaxgam.InputError, match="no hazard"):
        model.baseline_hazard()
    assert "survival" in dir(jaxgam.gam("Surv(time, event) ~ s(x)", table(), "cox.ph"))
