"""Runs the examples of a page. As a script, it redraws the manual's pictures and rewrites its outputs.

A `text` block straight after a `python` block holds what that block prints.
"""

import contextlib
import io
import re
import shlex
import shutil
import sys
import tempfile
from decimal import Decimal
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLE = r"^```{}\n(?P<code>.*?)^```\n(?:\n```text\n(?P<shown>.*?)^```\n)?"
NUMBER = re.compile(r"(-?\d+\.?\d*(?:e[-+]?\d+)?)")
MACHINES_OWN = re.compile(r"^(Converged after|Execution path: \w+).*", re.MULTILINE)


def examples(page, opening="python"):
    return list(re.finditer(EXAMPLE.format(opening), page.read_text(), re.DOTALL | re.MULTILINE))


def commands(page):
    lines = [line for example in examples(page, "sh") for line in example["code"].splitlines()]
    return [shlex.split(line)[1:] for line in lines if line.startswith("jaxgam ")]


def run(page, folder, names, opening="python"):
    """In `folder`, which is made to look like the checkout. Returns each example with what it printed."""
    shutil.copytree(ROOT / "examples", folder / "examples", dirs_exist_ok=True)
    found = []
    for example in examples(page, opening):
        with contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(example["code"], str(page), "exec"), names)
        found.append((example, re.sub(r" +$", "", printed.getvalue(), flags=re.MULTILINE)))
    return found


def reads_the_same(shown, printed):
    """Numbers may differ by one in the last digit shown, or by a thousandth."""
    ours, theirs = (NUMBER.split(MACHINES_OWN.sub(r"\1", text)) for text in (shown, printed))
    if [words.split() for words in ours[::2]] != [words.split() for words in theirs[::2]]:
        return False
    for a, b in zip(map(Decimal, ours[1::2]), map(Decimal, theirs[1::2])):
        digit = Decimal(10) ** a.as_tuple().exponent if a.as_tuple().exponent else 0
        if abs(a - b) > max(digit, abs(a) / 1000):
            return False
    return True


def refresh(page):
    with tempfile.TemporaryDirectory() as folder:
        text = page.read_text()
        for example, printed in reversed(run(page, Path(folder), {"__name__": __name__})):
            if example["shown"] is not None:
                text = text[: example.start("shown")] + printed + text[example.end("shown") :]
        page.write_text(text)
        for picture in Path(folder).glob("*.png"):
            if f"img/{picture.name}" in text:
                shutil.copy(picture, ROOT / "docs" / "img")


if __name__ == "__main__":
    import matplotlib

    matplotlib.rcParams["savefig.dpi"] = 85
    for page in map(Path, sys.argv[1:] or PAGES):
        if re.search(r"savefig|```text", page.read_text()):
            refresh(page)
