"""How a job ends when something unforeseen goes wrong, and what a sweep says of its points."""

import dataclasses
import functools
import os
from pathlib import Path

import pytest

import jaxtau as jt
from jaxtau import cli
from jaxtau.cli import jobs, main, process

SAMPLES = Path(__file__).parents[1] / "data" / "released" / "1720bb3"
JOB = 'model = "sir"\ntimes = [1]\nseed = 0\n'


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def stand_in(monkeypatch, verb, function):
    monkeypatch.setitem(jobs.VERBS, verb, functools.wraps(getattr(jt, verb))(function))


def test_a_process_that_crashes_does_not_wait_for_the_others(monkeypatch, capsys):
    """They wait for it in turn, so both would keep their machines for days."""
    Path("job.toml").write_text(JOB + 'verb = "summarize"\npaths = 8')
    stand_in(monkeypatch, "summarize", lambda *a, **k: 1 / 0)
    codes = []
    monkeypatch.setattr(cli, "join", lambda launch: None)
    monkeypatch.setattr(process, "reserve_output", lambda: None)
    monkeypatch.setattr(os, "_exit", codes.append)
    main(["run", "job.toml", "--distributed"])
    assert codes == [1] and "ZeroDivisionError" in capsys.readouterr().err


def test_any_failure_of_a_figure_leaves_the_result_saved(monkeypatch):
    Path("job.toml").write_text(JOB + 'verb = "summarize"\npaths = 8')
    stand_in(monkeypatch, "summarize", lambda *a, **k: jt.load_result(SAMPLES / "summary.nc"))
    monkeypatch.setattr(jt.Summary, "plot", lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        main(["run", "job.toml", "-o", "out.nc", "--plot", "out.png"])
    assert sorted(os.listdir()) == ["job.toml", "out.nc"]


def test_a_sweep_reports_and_draws_points_that_did_not_converge(monkeypatch, capsys):
    found = jt.load_result(SAMPLES / "estimate.nc")
    lost = dataclasses.replace(found, converged=False, error=found.error * float("inf"))
    results = iter([found, lost, found])
    stand_in(monkeypatch, "estimate", lambda *a, **k: next(results))
    job = 'verb = "estimate"\nquantity = "I"\nrtol = 0.1\n[sweep]\ngamma = [1, 2, 3]'
    Path("job.toml").write_text(JOB + job)
    assert main(["run", "job.toml", "--plot", "out.png"]) == 0
    assert "1 of 3 points did not converge" in capsys.readouterr().out


@pytest.mark.slow
def test_a_swept_model_may_have_a_dimension_named_points():
    jt.Network(
        {"A[points]": 1}, {"k": 1}, [jt.Reaction("A[p] -> 0", "k")], dimensions={"points": 2}
    ).save("model.toml")
    job = 'model = "model.toml"\nverb = "summarize"\ntimes = [1]\npaths = 8\n[sweep]\nk = [0, 1]'
    Path("job.toml").write_text(job)
    assert main(["run", "job.toml", "-o", "out.nc"]) == 0
    assert jt.load_result("out.nc")[0][1].mean["A"].tolist() == [[1, 1]]
