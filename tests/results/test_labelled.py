"""Dimensions in results: by name, in datasets, in files and on maps."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxtau as jt
from jaxtau.cli import main
from jaxtau.model.text import from_toml, to_toml
from tests.model.indexed.models import AGES, CONTACT, flu, queues, walk


@pytest.fixture(scope="module")
def run():
    given = {"contact": CONTACT * np.array([1, 1.1, 1.2])[:, None, None], "N[old]": 1400}
    model = flu(observables={"pair[a, b]": "S[a] + I[b]"})
    return jt.simulate(
        model, [5, 10], seed=0, parameters=given, initial={"I": {"old": 1, "adult": 2, "child": 3}}
    )


def test_a_name_keeps_its_dimension(run):
    assert run["I"].shape == run["cases"].shape == (3, 2, 3) and run["ill"].shape == (3, 2)
    assert np.array_equal(run["pair[a, old]"], run["S"] + run["I"][..., 2:])
    assert np.allclose(run["share[old]"], run["I[old]"] / 1400)
    dataset = run.to_xarray()
    assert dataset["pair"].dims == ("path", "time", "age", "age_2") and list(dataset.age) == AGES
    assert np.array_equal(dataset["I"].sel(age="adult"), run["I[adult]"])
    with pytest.raises(jt.InputError, match="age label 'teen'"):
        run["I[teen]"]
    part = jt.simulate(flu(), 1, seed=0, keep=["I[child]", "share"])
    assert list(part.to_xarray())[:2] == ["I[child]", "share"]
    with pytest.raises(jt.InputError, match="not kept"):
        part["I"]


def test_a_run_loads_back(run, tmp_path):
    run.save(tmp_path / "run.nc")
    back = jt.load_result(tmp_path / "run.nc")
    assert back.names == run.names and back.to_xarray().attrs["format_version"] == 2
    assert all(np.array_equal(back[name], run[name]) for name in (*run.names, "contact", "N"))
    assert back.to_xarray().identical(run.to_xarray())


def test_a_csv_file_is_long_and_loses_no_name(tmp_path):
    model = flu(dimensions={"sex": ["f", "=m"]}, species={"V[sex]": [1, 2]})
    run = jt.simulate(model, [5, 10], 2, seed=0)
    run.save(tmp_path / "run.csv")
    table = pd.read_csv(tmp_path / "run.csv")
    assert list(table)[:4] == ["path", "time", "age", "S"] and (table["V[=m]"] == 2).all()
    assert np.array_equal(table["cases"], run["cases"].ravel())
    data = jt.read_observations(tmp_path / "run.csv", model)
    assert all(np.allclose(data[name], run[name].ravel()) for name in run.names)


@pytest.mark.parametrize(
    "make",
    [
        lambda: jt.trajectory(queues(), 2, seed=0),
        lambda: jt.mean_field(queues(), [1, 2]),
        lambda: jt.moments(queues(), [1, 2]),
        lambda: jt.master_equation(queues(), [0.1, 0.2]),
        lambda: jt.summarize(queues(), [1, 2], 64, seed=0),
    ],
    ids=["trajectory", "mean_field", "moments", "master_equation", "summarize"],
)
def test_every_other_result(make, tmp_path):
    made = make()
    made.save(tmp_path / "made.nc"), made.save(tmp_path / "made.csv")
    back = jax.tree.map(lambda leaf: leaf, jt.load_result(tmp_path / "made.nc"))
    ours, theirs = (own.mean if isinstance(own, jt.Summary) else own for own in (made, back))
    assert ours["gone"].shape[-1] == 2 and np.array_equal(ours["gone"], theirs["gone"])
    assert (
        np.array_equal(ours["X"][:, 1], theirs["X[old]"])
        and "old" in (tmp_path / "made.csv").read_text()
    )
    assert len(back.plot("gone").get_legend().texts) == 2 and "gone[old]" in back._repr_html_()


@pytest.mark.parametrize(
    ("value", "message"),
    [(np.ones(4), r"shape \(3,\), for age"), (np.ones((2, 3)), "for the 4 paths"), ("S", "number")],
)
def test_a_value_of_the_wrong_shape(value, message):
    with pytest.raises(jt.InputError, match=message):
        jt.simulate(flu(), 1, 4, parameters={"N": value})


def test_maps_and_animations(tmp_path):
    run = jt.simulate(walk((4, 3)), [0, 1, 2], 2, seed=0)
    assert run.to_xarray()["A"].dims[2:] == ("cell_x", "cell_y")
    assert np.array_equal(run["A[3, 1]"], run["A"][..., 3, 1])
    assert np.array_equal(run.plot(time=1, path=1).images[0].get_array(), run["A"][1, 1].T)
    assert len(run.plot("A[0, 0]").lines) == 2
    film = run.animate("A")
    assert film._repr_html_().count("data:image/png") == 3
    assert np.array_equal(film._fig.axes[0].images[0].get_array(), run["A"][0, 2].T)
    solid = jt.mean_field(walk((2, 3, 4)), 1.0)
    assert np.allclose(solid.plot().images[0].get_array(), solid["A"][0].sum(-1).T)
    assert jt.mean_field(walk((5,)), [0, 1]).plot().collections[0].get_array().shape == (2, 5)
    with pytest.raises(jt.InputError, match="Grid"):
        jt.mean_field(queues(), [1, 2]).animate()


@pytest.mark.parametrize("name", ["seir_ages", "measles_towns", "turing"])
def test_the_examples_are_saved_as_they_were_declared(name):
    model = jt.example(name)
    text = to_toml(model)
    back = from_toml(text)
    assert back.structure == model.structure and back.parameters == model.parameters
    assert len(text) < 3000 and to_toml(back) == text and "dimension" in model._repr_html_()


def test_sbml_holds_the_expanded_network(tmp_path):
    with pytest.warns(jt.JaxtauWarning, match="leaves out cases"):
        flu().save(tmp_path / "flu.xml")
    ours, theirs = (jt.mean_field(own, 20) for own in (flu(), jt.load(tmp_path / "flu.xml")))
    assert np.allclose(ours.states, theirs.states) and np.allclose(
        ours["share[old]"], theirs["share_old"]
    )


def test_files_beside_a_model_and_the_command_line(tmp_path, capsys):
    (folder := tmp_path / "model").mkdir()
    (folder / "k.csv").write_text("age,k\nold,8\nyoung,3")
    text = to_toml(queues(parameters={"k": 1234}))
    (folder / "m.toml").write_text(text := text.replace("1234", '"k.csv"'))
    assert jt.load(folder / "m.toml").parameters["k"].tolist() == [3, 8]
    (folder / "two.csv").write_text("age,low,high\nold,1,2\nyoung,3,4")
    chosen = text.replace('"k.csv"', '{ file = "two.csv", column = "high" }')
    assert from_toml(chosen, folder).parameters["k"].tolist() == [4, 2]
    with pytest.raises(jt.InputError, match="names a file"):
        from_toml(text)
    common = [str(folder / "m.toml"), "-o", str(tmp_path / "out.nc"), "--overwrite"]
    assert not main(
        ["simulate", *common, "-t", "1", "-i", "X=4,5", "-p", "k[old]=0", "--keep", "X"]
    )
    assert jt.load_result(tmp_path / "out.nc")["X"][0, 0].tolist() == [4, 5]
    assert not main(["master-equation", *common, "-t", "inf", "-p", f"k={folder / 'k.csv'}"])
    assert jt.load_result(tmp_path / "out.nc")["X"][0] == pytest.approx([6, 16])
    job = """
        model = "m.toml"
        verb = "summarize"
        times = [1.0]
        paths = 64
        parameters = { k = { old = 1, young = 0 } }
        sweep = { "k[old]" = [0, 50] }
    """
    (folder / "job.toml").write_text(job)
    assert not main(
        ["run", str(folder / "job.toml"), *common[1:], "--plot", str(tmp_path / "s.png")]
    )
    assert [own.mean["X"].any(0).tolist() for _, own in jt.load_result(tmp_path / "out.nc")] == [
        [False, False],
        [False, True],
    ]
