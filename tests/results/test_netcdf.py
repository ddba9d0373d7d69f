"""Our NetCDF files are those that the libraries write, whatever the names in them."""

import json
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray

import jaxtau as jt
from jaxtau.cli import main
from jaxtau.results.storage import write_dataset

LONG = "R(" + "l!1,Y~P." * 36 + ")"
NAMES = [
    *("@cyt::A(b)", "_@cyt::A(b)", "A/H1N1", "A∕H1N1", ".", "-x", "_nc4_non_coord_x", "__values__"),
    *(LONG, LONG + "2", "é" * 200, "x" * 255, "x" * 256, "e\u0301", "\u00e9", " a", "a "),
]


@pytest.fixture(params=["h5netcdf", "netcdf4"])
def engine(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if request.param == "netcdf4":
        pytest.importorskip("netCDF4")
    return request.param


def test_a_file_is_what_xarray_would_write(engine):
    dataset = xarray.Dataset(
        {
            "counts": (("path", "time"), np.arange(6, dtype=np.int32).reshape(2, 3), {"a": "b"}),
            "mean": (("name", "time", "bin"), np.full((2, 3, 1), np.nan)),
            "flag": ("path", [True, False], {"values": np.arange(3, dtype=np.int8)}),
            "empty": (("path", "iteration"), np.zeros((2, 0))),
            "scalar": ((), 2.5),
        },
        {"time": [0.0, 1.0, np.inf], "name": ["é", ""], "age": ("name", ["old", "young"])},
        {"text": "α\nβ", "whole": 2**40, "real": 0.5},
    )
    write_dataset(dataset, Path("ours.nc"))
    xarray.testing.assert_identical(xarray.load_dataset("ours.nc", engine=engine), dataset)
    xarray.Dataset({"more": ("time", [1, 2, 3])}).to_netcdf("ours.nc", mode="a", engine=engine)
    assert xarray.load_dataset("ours.nc", engine=engine)["more"].dims == ("time",)
    with h5py.File("ours.nc") as file:
        assert h5py.h5ds.is_attached(file["counts"].id, file["time"].id, 1)
        assert not h5py.h5ds.is_attached(file["counts"].id, file["time"].id, 0)


@pytest.mark.slow
def test_each_dimension_lists_its_variables_once_however_many_they_are(engine, monkeypatch):
    """The list of 4,200 is past the 64 kB that HDF5 gives an attribute by default."""
    made, create = [], h5py.AttributeManager.create
    monkeypatch.setattr(h5py.h5ds, "attach_scale", None)
    monkeypatch.setattr(
        h5py.AttributeManager, "create", lambda *a, **k: (made.append(a[1]), create(*a, **k))
    )
    size = 4200 if engine == "netcdf4" else 40
    write_dataset(xarray.Dataset({f"X{i}": ("time", [i]) for i in range(size)}), Path("many.nc"))
    assert made.count("REFERENCE_LIST") == 1
    with xarray.open_dataset("many.nc", engine=engine) as saved:
        assert saved[f"X{size - 1}"].isel(time=0) == size - 1


def test_any_name_is_saved_opened_saved_again_and_loaded(engine):
    network = jt.Network(
        {name: i for i, name in enumerate(NAMES)} | {"I[strain]": 1},
        {"#k": 1.0, "k" * 300: np.zeros(2)},
        [jt.Reaction("`@cyt::A(b)` -> `A/H1N1`", "`#k`")],
        {"=sum": "2 * `A/H1N1`"},
        dimensions={"strain": ["A/H1N1", "@B"]},
    )
    given = {"parameters": {"#k": 2.0, "k" * 300: np.ones(2)}, "initial": {LONG: 77}}
    for verb, options in ((jt.simulate, {"seed": 0}), (jt.summarize, {"paths": 4, "seed": 0})):
        result = verb(network, [1.0], **given, **options)
        result.save("ours.nc", overwrite=True)
        saved = xarray.load_dataset("ours.nc", engine=engine)
        saved.to_netcdf("again.nc", engine=engine)
        assert saved.format_version == 5 and len(saved) == len(result.to_xarray())
        for path in ("ours.nc", "again.nc"):
            xarray.testing.assert_identical(jt.load_result(path).to_xarray(), result.to_xarray())

    network.save("model.toml")
    job = f'model = "model.toml"\ntimes = [1]\n[sweep]\n"A/H1N1" = [5, 6]\n{json.dumps(LONG)} = [9]'
    Path("job.toml").write_text(job)
    assert main(["run", "job.toml", "-o", "sweep.nc"]) == 0
    for group in (None, "points"):
        saved = xarray.load_dataset("sweep.nc", engine=engine, group=group)
        saved.to_netcdf("again.nc", engine=engine, group=group, mode="a" if group else "w")
    for path in ("sweep.nc", "again.nc"):
        point, run = jt.load_result(path)[1]
        assert point == {"A/H1N1": 6, LONG: 9} and (run["=sum"], run[LONG]) == (12, 9)


def test_names_load_from_a_file_that_changed_only_their_slashes(tmp_path):
    network = jt.Network({"a/b": 3, "@c": 4}, reactions=[jt.Reaction("`a/b` -> `@c`", 1.0)])
    run = jt.simulate(network, [1.0], seed=0)
    run.to_xarray().rename({"a/b": "a∕b"}).to_netcdf(tmp_path / "old.nc", engine="h5netcdf")
    np.testing.assert_array_equal(jt.load_result(tmp_path / "old.nc").states, run.states)
