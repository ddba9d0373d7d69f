"""Results as NetCDF and CSV files, and as plots."""

import csv

import h5py
import numpy as np
import pytest
import xarray
from matplotlib import pyplot

import jaxtau as jt
from jaxtau.model.text import from_toml
from tests.checks import network

AWKWARD = network(
    {"=1+1": 30, "time": 0, "a/b$": 2},
    ("`=1+1` -> time", "k"),
    parameters={"k": 1.0},
    observables={"status": "2 * time"},
)


@pytest.fixture(scope="module")
def results():
    arguments = {"paths": 30, "seed": 5, "parameters": {"k": np.linspace(1, 2, 30)}}
    return (
        jt.simulate(AWKWARD, [0, 0.5, 1], **arguments),
        jt.summarize(AWKWARD, [0, 0.5, 1], **arguments),
        jt.trajectory(AWKWARD, 1.0, seed=5),
    )


def test_netcdf_holds_the_result_and_what_was_run(tmp_path, results):
    for i, result in enumerate(results):
        result.save(tmp_path / f"{i}.NC")
        saved = xarray.load_dataset(tmp_path / f"{i}.NC")
        version = 1 if isinstance(result, jt.Summary) else 5  # Its names are labels, and unchanged.
        assert (saved.format_version, saved.seed, saved.method) == (version, "5", "Direct()")
        assert from_toml(saved.model).structure == AWKWARD.structure
    run, summary = (xarray.load_dataset(tmp_path / f"{i}.NC") for i in (0, 1))
    np.testing.assert_array_equal(run["status"], results[0]["status"])
    np.testing.assert_array_equal(run["parameter_k"], np.linspace(1, 2, 30))
    np.testing.assert_allclose(summary["mean"].sel(name="time"), run["time"].mean("path"))


def test_csv_is_a_long_table_whose_names_stay_text(tmp_path, results):
    tables = []
    for i, result in enumerate(results):
        result.save(tmp_path / f"{i}.csv")
        tables.append(list(csv.DictReader((tmp_path / f"{i}.csv").read_text().splitlines())))
    assert [int(row["'=1+1"]) for row in tables[0]] == results[0]["=1+1"].ravel().tolist()
    assert (tables[1][0]["name"], float(tables[1][0]["mean"])) == ("'=1+1", 30)
    assert [float(row["time_"]) for row in tables[2]] == results[2].times.tolist()


def test_saving_loses_nothing(tmp_path, results, monkeypatch):
    (path := tmp_path / "run.nc").write_text("earlier")
    with pytest.raises(jt.InputError, match="already exists"):
        results[0].save(path)

    def fail(partial, *_, **__):
        partial.write_text("half")
        raise OSError("disk full")

    monkeypatch.setattr(h5py, "File", fail)
    with pytest.raises(OSError, match="disk full"):
        results[0].save(path, overwrite=True)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


def test_plots_draw_the_data(results):
    run, summary, path = results
    assert len(run.plot("time", kind="paths").lines) == 30
    for result in (run, summary):
        np.testing.assert_allclose(result.plot("time").lines[0].get_ydata(), run["time"].mean(0))
        density, edges, _ = result.plot("time", time=0.5).patches[0].get_data()
        assert density @ np.diff(edges) == pytest.approx(1)
    ax = path.plot()
    ax.figure.canvas.draw()
    assert [text.get_text() for text in ax.get_legend().texts] == ["=1+1", "time", r"a/b\$"]
    with pytest.raises(jt.InputError, match="Did you mean 'time'"):
        run.plot("tim")
    pyplot.close("all")
