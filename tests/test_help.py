"""Every public function, class and method explains itself in NumPy's style, and its example runs."""

import doctest
import inspect
import re

import matplotlib.pyplot as plt
import pytest

import jaxgam
import manual
from gam_core.testing import check
from jaxgam import correlation, linalg, sklearn

RESULTS = {"Model", "ManyFits", "Summary", "LeastSquares", "RankReport", "SparseCholesky"}
"""Classes that users receive, and do not build."""
CANNOT_FAIL = {"plugins", "Summary.to_dict", "Quantiles.summary"}


def members():
    named = [getattr(module, name) for module in (jaxgam, linalg, sklearn) for name in module.__all__]
    for own in named:
        if inspect.isclass(own):
            methods = [value for name, value in inspect.getmembers(own, inspect.isfunction) if name[0] != "_"]
            yield from (method for method in methods if method.__module__.startswith("jaxgam"))
        if own.__name__ not in RESULTS and own.__module__.startswith("jaxgam"):
            yield own
    yield from (*correlation.STRUCTURES.values(), check)


MEMBERS = {member.__qualname__: member for member in members()}


def sections(member):
    parts = re.split(r"^(\w+)\n-{3,}\n", inspect.cleandoc(member.__doc__), flags=re.MULTILINE)
    return dict(zip(parts[1::2], parts[2::2]))


@pytest.mark.parametrize("name", MEMBERS)
def test_it_explains_its_arguments_its_result_and_its_errors(name):
    member = MEMBERS[name]
    found, signature = sections(member), inspect.signature(member)
    entries = re.findall(r"^\**(\w[\w, ]*?)(?: : .*)?\n    \S", found.get("Parameters", ""), re.MULTILINE)
    assert {word for entry in entries for word in entry.split(", ")} == set(signature.parameters) - {"self"}
    if inspect.isfunction(member):
        assert "Returns" in found or name in ("Model.save", "Model.update", "check", "Quantiles.save")
        assert "Raises" in found or name in CANNOT_FAIL


class Checker(doctest.OutputChecker):
    def check_output(self, want, got, optionflags):
        return manual.reads_the_same(want, got)


@pytest.mark.parametrize("name", MEMBERS)
@pytest.mark.filterwarnings("error::jaxgam.GAMWarning")
def test_its_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(
        sections(MEMBERS[name])["Examples"], {"jaxgam": jaxgam}, name, None, 0
    )
    failed, tried = doctest.DocTestRunner(Checker(), verbose=False).run(example)
    plt.close("all")
    assert tried and not failed


def test_every_result_has_a_sentence():
    assert all(
        value.__doc__
        for _, value in inspect.getmembers(jaxgam.Model)
        if isinstance(value, property) and _[0] != "_"
    )


@pytest.mark.parametrize(
    ("function", "kind"),
    [
        ("gam", "GAM"),
        ("scam", "GAM"),
        ("bam", "BAM"),
        ("glm", "LinearModel"),
        ("gamm", "GAMM"),
        ("glmer", "MixedModel"),
    ],
)
def test_a_function_lists_the_options_of_its_class(function, kind):
    ours, theirs = (inspect.signature(getattr(jaxgam, name)).parameters for name in (function, kind))
    assert set(theirs) - set(ours) <= {"method"}
    assert all(ours[name].default == theirs[name].default for name in set(theirs) - {"method", "family"})
