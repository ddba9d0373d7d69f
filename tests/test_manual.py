"""The code in the manual and the notebooks."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

import jaxtau
from jaxtau.cli import main
from tests.checks import ROOT

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_every_public_name_is_in_the_manual():
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    assert not [name for name in jaxtau.__all__ if not re.search(rf"\b{name}\b", manual)]


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manuals_code_runs_and_its_links_resolve(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {}
    for name, body in re.findall(r"```toml\n# (\S+)\n(.*?)```", text, re.S):
        Path(name).write_text(body, encoding="utf-8")
    for code in re.findall(r"```python\n(.*?)```", text, re.S):
        exec(code, names)
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists(), link
    for job in re.findall(r"```toml\n# (job.toml)", text):
        assert main(["run", job]) == 0


@pytest.mark.slow
def test_the_manuals_commands_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "configs", "configs")
    jaxtau.example("sir").save("model.xml")
    text = (ROOT / "docs" / "command-line.md").read_text(encoding="utf-8")
    commands = [line for line in text.splitlines() if line.startswith("jaxtau ")]
    # The shipped jobs have a test of their own.
    codes = [main(shlex.split(line)[1:]) for line in commands if " run " not in line]
    assert codes and not any(codes)


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
def test_the_notebooks_run(path, request):
    if "JAXTAU_TEST_DATA" in path.read_text(encoding="utf-8"):
        request.getfixturevalue("data")
    import nbclient
    import nbformat

    notebook = nbclient.execute(nbformat.read(path, 4), cwd=path.parent, timeout=300)
    outputs = [out for cell in notebook.cells for out in cell.get("outputs", [])]
    kinds = {kind for out in outputs for kind in out.get("data", {})}
    assert {"text/html", "image/png"} <= kinds
