"""The code in the manual and the notebooks."""

import decimal
import re
import shlex
import shutil

import numpy as np
import pytest

import jaxtau
from experiments.figures import PAGES, run_page
from jaxtau.cli import main
from tests.checks import BOUND, ROOT, case

LONG_PAGES = {"chance", "data", "fitting", "own-stepper"}


def test_every_public_name_is_in_the_manual_and_once_in_the_reference():
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    assert not [name for name in jaxtau.__all__ if not re.search(rf"\b{name}\b", manual)]
    pages = "".join(p.read_text(encoding="utf-8") for p in (ROOT / "docs/reference").glob("*.md"))
    assert sorted(re.findall(r"^::: jaxtau\.(\w+)", pages, re.M)) == sorted(jaxtau.__all__)
    for name, members in re.findall(r"::: jaxtau\.(\w+)\n.*members: \[(.*)\]", pages):
        assert not set(members.split(", ")) - set(dir(getattr(jaxtau, name)))


NUMBER = r"-?\d+(?:\.\d+)?(?:e-?\d+)?"
# A printed value, with the 95% half-width or the standard error that may follow it.
PRINTED = re.compile(rf"({NUMBER})(?:(?: ± |, with standard error )({NUMBER}))?")
# A line of code whose comment gives its value.
CLAIM = re.compile(rf"^(\S.*?)  # (?:[Aa]bout )?({NUMBER})(?=$|[,.])", re.M)


def assert_shows(shown, value, error=None):
    """Another processor may draw other paths, so a value is held to its error, or else to 2%."""
    last_digit = 10.0 ** decimal.Decimal(shown).as_tuple().exponent
    bound = 0.02 * abs(value) if error is None else BOUND / 1.96 * error
    assert abs(float(shown) - value) <= bound + last_digit / 2, f"The page has {shown}: {value}"


def assert_same_output(shown, fresh):
    assert PRINTED.sub("0", fresh) == PRINTED.sub("0", shown)
    for (old, old_error), (new, error) in zip(*map(PRINTED.findall, (shown, fresh)), strict=True):
        assert_shows(old, float(new), float(error) if error else None)
        assert float(old_error or 0) == pytest.approx(float(error or 0), rel=0.3)


def execute_and_check_comments(code, names):
    """A line that shows several things begins with the value and its error."""
    names["_check"] = lambda shown, *found: assert_shows(shown, *np.ravel(found[:2]))
    exec(CLAIM.sub(r'_check("\2", \1)  #', code), names)


def test_a_number_that_the_code_does_not_give_is_noticed():
    assert_same_output("0.3335, and 0.665 ± 0.005 True", "0.3301, and 0.671 ± 0.004 True")
    for fresh in (
        "0.36, and 0.665 ± 0.005",
        "0.3335, and 0.69 ± 0.005",
        "0.3335, and 0.665 ± 0.05",
    ):
        with pytest.raises(AssertionError):
            assert_same_output("0.3335, and 0.665 ± 0.005", fresh)
    execute_and_check_comments("1.04e-7, 1e-8  # about 1.1e-7, to a tenth", {})
    for code in ("0.7  # 0.65", "3720.0, 1.0, True  # about 3714, at most 1.0, True"):
        with pytest.raises(AssertionError):
            execute_and_check_comments(code, {})


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [case(page, long=page.stem in LONG_PAGES, id=page.name) for page in PAGES]
)
def test_the_manuals_code_gives_its_numbers_and_draws_its_figures(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    assert_same_output(text, run_page(text, tmp_path, execute_and_check_comments))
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


@pytest.mark.long
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
def test_the_notebooks_run(path):
    import nbclient
    import nbformat

    notebook = nbclient.execute(nbformat.read(path, 4), cwd=path.parent, timeout=300)
    outputs = [out for cell in notebook.cells for out in cell.get("outputs", [])]
    kinds = {kind for out in outputs for kind in out.get("data", {})}
    assert {"text/html", "image/png"} <= kinds
