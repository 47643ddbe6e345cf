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
def test_examples_print_what_is_shown_without_a_warning(page, tmp_path, monkeypatch):
    module = types.ModuleType("example")  # so that an example's classes can be pickled
    monkeypatch.setitem(sys.modules, "example", module)
    for example, printed in manual.run(page, tmp_path, vars(module)):
        assert example["shown"] is None or manual.reads_the_same(example["shown"], printed), printed
    assert "jaxgam" in vars(module)
    plt.close("all")
    monkeypatch.chdir(tmp_path)
    for arguments in manual.commands(page):
        assert main(arguments) == 0


def test_a_changed_output_is_noticed():
    assert manual.reads_the_same("edf 2.362, n = 111", "edf  2.363, n = 111")
    assert not any(
        manual.reads_the_same("edf 2.36, n 11", new)
        for new in ("edf 2.38, n 11", "edf 2.36, n 12", "df 2.36, n 11")
    )


@pytest.mark.parametrize("page", manual.PAGES, ids=lambda page: page.name)
def test_no_table_has_dots_in_place_of_columns(page):
    assert not [shown for example in manual.examples(page) if "  ...  " in (shown := example["shown"] or "")]
