"""Every example in the README and the manual. One that is marked `py` runs with the Ray tests."""

import sys
import types

import matplotlib.pyplot as plt
import pytest

import manual
from jaxgam.cli import main


@pytest.mark.parametrize(
    "page", [page for page in manual.PAGES if "```python" in page.read_text()], ids=lambda page: page.name
)
@pytest.mark.filterwarnings("error::jaxgam.GAMWarning")
def test_examples_run_without_a_warning(page, tmp_path, monkeypatch):
    module = types.ModuleType("example")  # so that an example's classes can be pickled
    monkeypatch.setitem(sys.modules, "example", module)
    names = manual.run(page, tmp_path, names=vars(module))
    assert "jaxgam" in names
    plt.close("all")
    monkeypatch.chdir(tmp_path)
    for arguments in manual.commands(page):
        assert main(arguments) == 0
