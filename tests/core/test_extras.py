"""The advice for a missing extra fits the way that jaxgam was installed."""

import sys

import pytest

from gam_core.extras import command

PIP, UV = "/env/python -m pip install", "uv pip install --python /env/python"
CLONE = {"url": "file:///my%20code", "dir_info": {}}
GIT = {"url": "https://host.example/jaxgam", "vcs_info": {"vcs": "git", "commit_id": "abc"}}
WHEEL = {"url": "file:///wheels/jaxgam-0.1.0-py3-none-any.whl", "archive_info": {}}


@pytest.mark.parametrize(
    ("extra", "origin", "by_uv", "wanted"),
    [
        ("sklearn", GIT, False, f"`{PIP} scikit-learn`"),
        (
            "distributed",
            CLONE,
            False,
            f"`{PIP} 'gam-distributed @ file:///my%20code/packages/gam-distributed'`",
        ),
        (
            "sparse",
            GIT,
            True,
            f"`{UV} 'gam-sparse[cholmod] @ git+{GIT['url']}@abc#subdirectory=packages/gam-sparse'`",
        ),
        (
            "sparse-lite",
            WHEEL,
            True,
            f"`{UV} 'gam-sparse @ file:///wheels/gam_sparse-0.1.0-py3-none-any.whl'`",
        ),
        ("sparse-lite", {}, False, f"`{PIP} --find-links WHEELS gam-sparse`, where"),
    ],
)
def test_outside_a_checkout(monkeypatch, extra, origin, by_uv, wanted):
    monkeypatch.setattr(sys, "executable", "/env/python")
    assert command(extra, origin, by_uv).startswith(wanted)


def test_in_the_checkouts_own_environment(monkeypatch):
    monkeypatch.setattr(sys, "prefix", "/my code/.venv")
    assert command("bayes", CLONE, True) == "`uv sync --extra bayes --inexact` in /my code"
