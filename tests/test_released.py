"""What was released keeps working, and what it saved keeps opening."""

import json
import shutil
import sqlite3
from pathlib import Path

import numpy as np
import pytest
import xarray

import jaxtau as jt
from jaxtau.cli import main
from jaxtau.engine import batches
from tests.surface import surface

RELEASED = Path(__file__).parent / "data" / "released"
RELEASES = FIRST, SECOND = "1720bb3", "f3d9513"


@pytest.fixture
def copied(release, tmp_path, monkeypatch):
    shutil.copytree(RELEASED / release, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def breaks(released, present):
    """The names that are gone, or that an old call could no longer call."""
    for name, old in released.items():
        new = present.get(name)
        positional = [argument for argument in old if not argument.startswith("*")]
        if (
            new is None
            or new[: len(positional)] != positional
            or not {argument.lstrip("*") for argument in old} <= {a.lstrip("*") for a in new}
            or any("=" not in argument for argument in set(new) - set(old))
        ):
            yield name


@pytest.mark.parametrize("release", RELEASES)
def test_the_released_names_and_arguments_are_all_here(release):
    released = json.loads((RELEASED / f"{release}.json").read_text())
    for verb in ("fit", "log_likelihood"):  # None is 0 for any data without an incidence.
        released[verb] = [own.replace("*start=0.0", "*start=None") for own in released[verb]]
    assert not list(breaks(released, surface()))


def test_a_change_that_would_break_an_old_call_is_noticed():
    old = dict.fromkeys("abcde", ("x", "*y=1")) | {"f": []}
    new = {"a": ["y=1", "x"], "b": ["x", "*y=2"], "c": ["x"], "d": ["x", "*y=1", "*z"]}
    assert list(breaks(old, new | {"e": ["x", "*z=0", "*y=1"]})) == list("abcdf")


@pytest.mark.portable
@pytest.mark.parametrize(
    ("name", "end", "sums"),
    [
        ("sir", 250.0, [10009, 10021, 43970]),
        ("gene", 0.5, [64, 783, 114007, 30773]),
        ("vilar", 2.0, [3, 3, 61, 61, 3142, 3412, 109589, 13, 16708]),
    ],
)
def test_direct_keeps_its_released_paths(name, end, sums):
    assert jt.simulate(jt.example(name), end, 64, seed=5).states.sum((0, 1)).tolist() == sums


def assert_whole(result, path, **where):
    ours, saved = result.to_xarray(), xarray.load_dataset(path, engine="h5netcdf", **where)
    xarray.testing.assert_allclose(ours[list(saved.data_vars)], saved, rtol=1e-12)
    for key in saved.attrs.keys() - {"jaxtau_version", "jax_version"}:
        np.testing.assert_equal(ours.attrs[key], saved.attrs[key], key)
    assert repr(result) and result._repr_html_()


@pytest.mark.parametrize(
    "path", sorted(RELEASED.glob("*/*.nc")), ids=lambda path: f"{path.parent.name}-{path.stem}"
)
def test_a_released_result_opens_whole(path):
    loaded = jt.load_result(path)
    if path.stem != "sweep":
        return assert_whole(loaded, path)
    assert [point for point, _ in loaded] == [{"gamma": 0.01}, {"gamma": 0.02}]
    for k, (_, result) in enumerate(loaded):
        assert_whole(result, path, group=f"point_{k}")


@pytest.mark.parametrize(
    ("release", "model", "run"),
    [
        (FIRST, "model.toml", "run.nc"),
        (FIRST, "model.xml", "run.nc"),
        *(
            pytest.param(SECOND, f"model_{kind}.toml", f"run_{kind}.nc", marks=pytest.mark.slow)
            for kind in ("draws", "groups", "table")
        ),
    ],
)
def test_a_released_model_gives_the_released_paths(copied, model, run):
    saved = jt.load_result(run)
    changed = (own for own in saved.to_xarray().values() if "sets" in own.attrs)
    again = jt.simulate(
        jt.load(model),
        saved.times,
        len(saved.status),
        seed=saved.seed,
        parameters={own.attrs["sets"]: own.values for own in changed},
        method=saved.method,
    )
    for name in saved.names:
        np.testing.assert_allclose(again[name], saved[name], rtol=1e-12)


@pytest.mark.parametrize("release", RELEASES)
def test_a_released_sweep_gives_the_released_results(copied):
    assert main(["run", "sweep.toml", "-o", "again.nc"]) == 0
    xarray.testing.assert_allclose(*map(xarray.load_dataset, ("again.nc", "sweep.nc")))


@pytest.mark.slow
def test_the_released_job_resumes_from_its_finished_batches(tmp_path, capsys, monkeypatch):
    """Each release was stopped in the same job."""
    monkeypatch.chdir(tmp_path)
    assert main(["run", shutil.copy(RELEASED / FIRST / "job.toml", "."), "-o", "unbroken.nc"]) == 0
    ran, run = [], batches._Worker.run
    monkeypatch.setattr(batches._Worker, "run", lambda *a: (ran.append(a[1]), run(*a))[1])
    for release, done in ((FIRST, 7), (SECOND, 11)):
        shutil.copytree(RELEASED / release, ".", dirs_exist_ok=True)
        assert main(["run", "job.toml"]) == 0 and sorted(ran) == list(range(done, 30))
        assert f"took {done} batches" in capsys.readouterr().err
        assert not Path("job.nc.checkpoint").exists()
        xarray.testing.assert_identical(*map(xarray.load_dataset, ("job.nc", "unbroken.nc")))
        ran.clear()
        Path("job.nc").unlink()


@pytest.mark.parametrize("release", [FIRST])
def test_released_work_that_may_be_wrong_is_redone_and_said_to_be(copied, capsys):
    """The released checkpoint, with the header of a job that leaps."""
    job = Path("job.toml").read_text() + 'method = { name = "euler", step = 0.02 }\n'
    Path("job.toml").write_text(job)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Path, "unlink", lambda *a, **k: None)
        patch.setattr("jaxtau.cluster.checkpoint._PENDING_BYTES", 0)
        assert main(["run", "job.toml", "-o", "unbroken.nc"]) == 0
    with (
        sqlite3.connect("unbroken.nc.checkpoint") as new,
        sqlite3.connect("job.nc.checkpoint") as old,
    ):
        header = json.loads(new.execute("SELECT text FROM header").fetchone()[0])
        old.execute(
            "UPDATE header SET text = ?",
            (json.dumps(header | {"format_version": 1, "release": "0.1.0"}),),
        )
        keys = [key.removeprefix("2/") for (key,) in new.execute("SELECT key FROM results")]
        old.executemany(
            "UPDATE results SET key = ? WHERE rowid = ?", zip(keys, range(1, 8), strict=False)
        )
    assert main(["run", "job.toml"]) == 0
    said = capsys.readouterr().err
    assert "from jaxtau 0.1.0" in said and "7 recorded batches could not be reused" in said
    xarray.testing.assert_identical(*map(xarray.load_dataset, ("job.nc", "unbroken.nc")))
