"""The command that adds an extra, for the way that jaxgam was installed. PEP 610 records that way."""

import json
import shlex
import sys
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import Any
from urllib.parse import urlparse

ON_PYPI = {"sklearn": "scikit-learn", "bayes": "numpyro", "sql": "sqlglot"}
OUR_OWN = {"sparse": "gam-sparse[cholmod]", "sparse-lite": "gam-sparse", "distributed": "gam-distributed"}
"""These are on no registry, so they must come from where jaxgam did."""


def install_hint(extra: str) -> str:
    """A sentence that says how to get an extra."""
    try:
        found = metadata.distribution("jaxgam")
        origin, installer = (
            json.loads(found.read_text("direct_url.json") or "{}"),
            found.read_text("INSTALLER"),
        )
    except (metadata.PackageNotFoundError, ValueError):
        origin, installer = {}, None
    return (
        f"It comes with the extra {extra!r}: run {command(extra, origin, (installer or '').strip() == 'uv')}."
    )


def command(extra: str, origin: Mapping[str, Any], by_uv: bool) -> str:
    """`origin` is the content of `direct_url.json`, which is empty after an install by name."""
    from urllib.request import url2pathname

    url = origin.get("url", "")
    place = Path(url2pathname(urlparse(url).path))
    if by_uv and "dir_info" in origin and Path(sys.prefix) == place / ".venv":
        return f"`uv sync --extra {extra} --inexact` in {place}"

    def install(*words: str) -> str:
        tool = (
            ["uv", "pip", "install", "--python", sys.executable]
            if by_uv
            else [sys.executable, "-m", "pip", "install"]
        )
        return f"`{shlex.join([*tool, *words])}`"

    if extra in ON_PYPI:
        return install(ON_PYPI[extra])
    wanted = OUR_OWN.get(extra, f"jaxgam[{extra}]")
    package = wanted.partition("[")[0]
    folder = f"packages/{package}"
    if extra in OUR_OWN and "vcs_info" in origin:
        version = origin["vcs_info"]
        return install(f"{wanted} @ {version['vcs']}+{url}@{version['commit_id']}#subdirectory={folder}")
    if extra in OUR_OWN and "dir_info" in origin:
        return install(*["--no-sources"] * by_uv, f"{wanted} @ {url}/{folder}")
    if extra in OUR_OWN and "archive_info" in origin:
        beside, _, name = url.rpartition("/")
        return install(f"{wanted} @ {beside}/{name.replace('jaxgam', package.replace('-', '_'), 1)}")
    return install("--find-links", "WHEELS", wanted) + ", where WHEELS is the folder of jaxgam's wheels"
