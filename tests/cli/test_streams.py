"""A job's files do not depend on who reads what it prints."""

import contextlib
import os
from pathlib import Path

import pytest

import jaxtau as jt
from jaxtau.cli import jobs, main
from jaxtau.errors import warn

JOB = 'model = "decay"\ntimes = [1]\npaths = 400\nseed = 0\ninitial.A = 100\n'


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def unread():
    """A pipe whose reader has gone."""
    reader, writer = os.pipe()
    os.close(reader)
    return os.fdopen(writer, "w")


@pytest.mark.parametrize(
    ("more", "flags"),
    [
        ("", "-o out.nc --plot out.png"),
        ("stream = true", "-o out.csv --json"),
        ("[sweep]\nk = [1, 2]", "-o out.nc --json"),
    ],
)
def test_files_are_saved_though_the_report_is_not_read(more, flags):
    Path("job.toml").write_text(JOB + more)
    with unread() as out, unread() as errors, contextlib.redirect_stdout(out):  # noqa: SIM117
        with contextlib.redirect_stderr(errors):
            assert main(["run", "job.toml", *flags.split()]) == 141
    files = [flag for flag in flags.split() if flag.startswith("out")]
    assert sorted(os.listdir()) == ["job.toml", *files] and all(map(os.path.getsize, files))


@pytest.mark.filterwarnings("always::jaxtau.errors.JaxtauWarning")
def test_a_warning_that_is_not_read_stops_nothing(monkeypatch, capsys):
    Path("job.toml").write_text(JOB)
    decoded = jobs.Job.decoded
    monkeypatch.setattr(jobs.Job, "decoded", lambda *a: (warn("Unread."), decoded(*a))[1])
    with unread() as errors, contextlib.redirect_stderr(errors):
        assert main(["run", "job.toml", "-o", "out.nc"]) == 0
    assert "Wrote out.nc" in capsys.readouterr().out


def test_a_figure_that_cannot_be_drawn_loses_no_result(capsys):
    Path("job.toml").write_text(f"{JOB}max_steps = 5\nthrow = false")
    assert main(["run", "job.toml", "-o", "out.nc", "--plot", "out.png"]) == 1
    printed, said = capsys.readouterr()
    assert "400 failed" in printed and "Every path failed" in said and "out.png" not in printed
    assert sorted(os.listdir()) == ["job.toml", "out.nc"] and jt.load_result("out.nc").status.all()
