"""Draw the manual's figures again, from the code that it shows or links to.

In a page, the images that follow a block of Python are the last figures that the block drew, and a
block of text that follows one is what it printed.
"""

import argparse
import contextlib
import io
import re
import runpy
import shutil
import sys
import tempfile
from pathlib import Path
from unittest import mock

from experiments.common import pyplot
from experiments.models import public_file
from jaxtau import cli

ROOT = Path(__file__).parents[1]
FIGURES = ROOT / "docs" / "figures"
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
SCRIPTS = sorted((ROOT / "experiments" / "gallery").glob("*.py"))
_BLOCK = re.compile(
    r"(?P<block>```python\n(?P<code>.*?)```\n)"
    r"(?P<printed>\n```text\n.*?```\n)?(?P<images>(?:\n!\[[^\n]*\n)*)",
    re.S,
)


def run_page(text, figures, execute=exec):
    """Run a page's code in this folder. Save its images in `figures`, and give its new text."""
    shutil.copytree(ROOT / "configs", "configs", dirs_exist_ok=True)
    for name, body in re.findall(r"```toml\n# (\S+)\n(.*?)```", text, re.S):
        Path(name).write_text(body, encoding="utf-8")
    names = {}

    def run(found):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            execute(found["code"], names)
        images = re.findall(r"figures/(\S+\.png)\)", found["images"])
        drawn = pyplot.get_fignums()[-len(images) :] if images else []
        for image, number in zip(images, drawn, strict=True):
            pyplot.figure(number).savefig(figures / image, dpi=110)
        pyplot.close("all")
        output = f"\n```text\n{printed.getvalue()}```\n" if found["printed"] else ""
        return found["block"] + output + found["images"]

    return _BLOCK.sub(run, text)


def run_script(name):
    """Run a study of the gallery in this folder, and give its variables."""
    arguments = [str(ROOT / "experiments" / "gallery" / f"{name}.py")]
    if name == "biomodels":
        if not (path := public_file("biomodels/BIOMD0000000012.xml")):
            raise SystemExit("The study biomodels needs JAXTAU_TEST_DATA.")
        arguments.append(str(path))
    with mock.patch.object(sys, "argv", arguments):
        return runpy.run_path(arguments[0])


def _measles():
    """The notebook's cell that is tagged as its figure."""
    import nbformat

    with contextlib.chdir(ROOT / "notebooks"):
        names = {}
        for cell in nbformat.read("measles.ipynb", 4).cells:
            if cell.cell_type == "code":
                exec(cell.source, names)
            if "figure" in cell.metadata.get("tags", []):
                return pyplot.savefig(FIGURES / "measles.png", dpi=110)


def _draw(name):
    if name == "measles":
        _measles()
    elif name == "sweep":
        job, figure = ROOT / "configs" / "sir_sweep.toml", FIGURES / "sweep.png"
        assert cli.main(["run", str(job), "--plot", str(figure), "--overwrite"]) == 0
    elif page := next((page for page in PAGES if page.name == name), None):
        page.write_text(run_page(page.read_text(encoding="utf-8"), FIGURES), encoding="utf-8")
    else:
        run_script(name)
        shutil.copy(f"{name}.png", FIGURES)
    pyplot.close("all")


def main():
    pages = [page for page in PAGES if re.search(r"```\n\n(!\[|```text)", page.read_text("utf-8"))]
    known = [*(page.name for page in pages), *(path.stem for path in SCRIPTS), "measles", "sweep"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(known))
    names = parser.parse_args().names or known
    if unknown := set(names) - set(known):
        parser.error(f"unknown name {min(unknown)!r}; choose from {', '.join(known)}")
    for name in names:
        print(name, flush=True)
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            _draw(name)


if __name__ == "__main__":
    main()
