"""The command `posterior`: its output, its checkpoint, and its processes."""

import subprocess
import sys
from pathlib import Path

import pytest
from numpy.testing import assert_array_equal

import jaxtau as jt
from jaxtau.cli import main
from jaxtau.inference.posterior import sampling
from tests.checks import case
from tests.cluster.test_processes import finish, free_address
from tests.inference.dense import MODEL, ROWS

pytestmark = pytest.mark.slow

COMMAND = ["posterior", "m.toml", "rows.csv", "--noise", "gaussian:1.5", "--seed", "0"]
COMMAND += ["--prior", "k=lognormal(1.5, 0.7)", "--prior", "g=uniform(0.1, 1.5)"]


JOB = """
model = "m.toml"
data = "rows.csv"
noise = { name = "gaussian", std = 1.5 }
seed = 0
output = "job.nc"
"""


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    MODEL.save("m.toml")
    ROWS.to_csv("rows.csv", index=False)


def assert_same(first, second):
    assert_array_equal(*(jt.load_result(name).samples["k"] for name in (first, second)))


@pytest.mark.parametrize("method", ["particle-filter", case("exact", long=True)])
def test_an_interrupted_posterior_resumes_to_the_same_draws(method, capsys, monkeypatch):
    command = [*COMMAND, "-m", method, "-o"]
    assert main([*command, "whole.nc", "--plot", "pairs.png"]) == 0
    assert "r_hat" in capsys.readouterr().out and Path("pairs.png").exists()

    def interrupted(sampler, *_):
        sampler.draw(sampler.first_draws)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(sampling, "mixed", interrupted)
        assert main([*command, "broken.nc"]) != 0
    assert Path("broken.nc.checkpoint").exists() and not Path("broken.nc").exists()
    assert main([*command, "broken.nc"]) == 0
    assert "batches from the checkpoint" in capsys.readouterr().err
    assert_same("whole.nc", "broken.nc")


@pytest.mark.long
@pytest.mark.parametrize("method", ["particle-filter", "exact"])
def test_two_processes_give_the_draws_of_one(method, every_core):
    assert main([*COMMAND, "-m", method, "-o", "one.nc"]) == 0
    priors = 'priors = { k = "lognormal(1.5, 0.7)", g = "uniform(0.1, 1.5)" }'
    Path("job.toml").write_text(f'{JOB}verb = "posterior"\nmethod = "{method}"\n{priors}')
    shared = [sys.executable, "-m", "jaxtau", "run", "job.toml", "--coordinator", free_address()]
    shared += ["--processes", "2", "--process-index"]
    for process in [
        subprocess.Popen([*shared, i], stderr=subprocess.PIPE, text=True) for i in "01"
    ]:
        finish(process)
    assert_same("one.nc", "job.nc")


def test_jobs_give_hidden_states_and_a_fit_of_snapshots_within_bounds():
    Path("job.toml").write_text(f'{JOB}verb = "hidden_states"\ntimes = [1, 6]\npaths = 8')
    assert main(["run", "job.toml"]) == 0 and jt.load_result("job.nc")["X"].shape == (8, 2)
    Path("cells.csv").write_text("time,X\n" + "inf,3\ninf,5\n" * 6)
    fit = "fit m.toml cells.csv --snapshots --wrt g --bounds g=0.1,9 -o fit.nc"
    assert main(fit.split()) == 0
    assert jt.load_result("fit.nc").parameters["g"] == pytest.approx(6 / 4, rel=1e-3)
