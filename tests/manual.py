"""Runs the examples of a page. As a script, it redraws the manual's pictures."""

import contextlib
import re
import shlex
import shutil
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, opening):
    return re.findall(rf"^```{opening}\n(.*?)^```$", page.read_text(), re.DOTALL | re.MULTILINE)


def commands(page):
    return [
        shlex.split(line)[1:]
        for block in blocks(page, "sh")
        for line in block.splitlines()
        if line.startswith("jaxgam ")
    ]


def run(page, folder, opening="python", names=None):
    """In `folder`, which is made to look like the checkout. Returns the names that the examples defined."""
    shutil.copytree(ROOT / "examples", folder / "examples", dirs_exist_ok=True)
    names = names or {"__name__": __name__}
    with contextlib.chdir(folder):
        for block in blocks(page, opening):
            exec(compile(block, str(page), "exec"), names)
    return names


if __name__ == "__main__":
    import matplotlib

    matplotlib.rcParams["savefig.dpi"] = 85
    with tempfile.TemporaryDirectory() as folder:
        for page in ("gallery.md", "effects.md"):
            run(ROOT / "docs" / page, Path(folder))
        for picture in Path(folder).glob("*.png"):
            shutil.copy(picture, ROOT / "docs" / "img")
