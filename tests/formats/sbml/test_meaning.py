"""A model file means here what it means to its own format."""

import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxtau as jt
from experiments.validation import sbml_suite
from jaxtau.cli import main
from tests.checks import ROOT, assert_law, assert_mean, network
from tests.formats.sbml.text import document, species

FAULTS = ROOT / "tests" / "data" / "faults"


@pytest.fixture
def load(tmp_path):
    def load(text, **options):
        path = tmp_path / ("model.xml" if text.startswith("<") else "model.ant")
        path.write_text(text)
        return jt.load(path, **options)

    return load


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*moles")
@pytest.mark.parametrize(
    ("file", "name", "time", "value"),
    [
        ("guard_dimer.ant", "A", 1, 1 / 3),
        ("zero_dim.xml", "X", 1, 10 * np.exp(0.5)),
        ("delayed_conc.ant", "S", 4, 30),
        ("e_notation.xml", "X", 1, 5),
        ("factorial.xml", "X", 1, 0),
        ("l2_layout_ns.xml", "X", 1, 5),
        ("resize_and_set.ant", "S", 2, 10),
        ("all_boundary.ant", "S", 1, 0.5),
        ("rint.net", "Atot", 1, 3),
        ("energy_block.net", "Atot", 1, 2.6),
    ],
)
def test_small_files_give_their_own_answers(file, name, time, value):
    model = jt.load(FAULTS / file)
    assert jt.mean_field(model, time)[name][0] == pytest.approx(value, rel=1e-6)
    # One molecule has no partner, whatever the equation says.
    assert_mean(jt.simulate(model, time, 2000, seed=0)[name], 1 if "dimer" in file else value)


def test_bionetgen_sums_and_averages(tmp_path):
    text = (FAULTS / "rint.net").read_text().replace("rint(k)", "sum(k, 1, rint(0.4)) + avg(1, 2)")
    (tmp_path / "model.net").write_text(text)
    assert jt.load(tmp_path / "model.net").parameters["p"] == pytest.approx(5.1)


def test_a_minus_sign_gives_a_one_way_law_no_backward_channel():
    pair, death = (jt.load(FAULTS / f"split_{name}.ant") for name in ("pair", "death"))
    assert np.all(jt.simulate(pair, 10.0, 200, seed=0)["X"] == 1) and len(death.reactions) == 1
    assert_law(
        jt.simulate(death, 2.0, 4000, seed=0)["X"][:, 0], stats.binom(10, np.exp(-1 - np.exp(-2)))
    )


@pytest.mark.parametrize(
    ("reaction", "channels"),
    [
        ("X -> ; X * (1 - Y / (1 + Y))", 1),
        ("X -> Y; X * (1 + sin(time))", 1),
        (" -> Y; 5 * (1 - Y / (3 + Y))", 1),
        ("3 X -> ; X^3 - 3 * X^2 + 2 * X", 1),
        ("X -> ; X * (1 - Y / 50)", 1),
        ("X -> ; 2 * (X - 4)", 2),
        ("X -> Y; X - k * Y; k = 0", 2),
        ("X -> Y; X * (1 - Y / (3 * X))", 2),
        (" -> X; X * (1 - X / 50)", 2),
    ],
)
def test_which_laws_have_a_backward_channel(load, reaction, channels):
    assert len(load(f"species X = 9, Y = 2\nJ: {reaction}").reactions) == channels


def test_a_law_that_cannot_be_split_fires_by_its_sign_if_asked(load, tmp_path, capsys):
    text = "A = 30; B = 0\nJ: A -> B; (A - B)^3 / 100"
    with pytest.raises(jt.InputError, match='reversible="net"'):
        load(text)
    with pytest.raises(jt.InputError, match="Choose from: split, net"):
        load(text, reversible="nett")
    with pytest.warns(jt.JaxtauWarning, match="J fires forward or backward.*noise"):
        model = load(text, reversible="net")
    for a in (30, 0):
        start = {"A": a, "B": 30 - a}
        assert np.all(jt.simulate(model, 1e4, 50, initial=start, seed=0)["A"] == 15)
        gap = (2 * a - 30) / np.sqrt(1 + 0.04 * 30**2)
        assert jt.mean_field(model, 1.0, initial=start)["A"][0] == pytest.approx(15 + gap / 2)
    (tmp_path / "job.toml").write_text('model = "model.ant"\nreversible = "net"\ntimes = 1')
    command = ["simulate", str(tmp_path / "model.ant"), "-t", "1"]
    with warnings.catch_warnings(action="always"):
        assert main(command) == 1 and "--reversible net" in capsys.readouterr().err
        for given in ([*command, "--reversible", "net"], ["run", str(tmp_path / "job.toml")]):
            assert main(given) == 0 and "noise" in capsys.readouterr().err


def test_net_leaves_a_law_that_splits_as_it_is(load):
    model = load("A = 30; B = 0\nJ: A -> B; 2 * A - B", reversible="net")
    assert_law(jt.simulate(model, 9.0, 4000, seed=0)["A"][:, 0], stats.binom(30, 1 / 3))


@pytest.mark.parametrize("stiff", [None, True])
def test_an_amount_stops_at_zero_and_passes_on_what_is_supplied(load, stiff):
    model = load("A = 3; B = 0\nJ: A => B; 2\nK: => A; piecewise(1, time < 5, 4)")
    with pytest.warns(jt.JaxtauWarning, match="taken A below zero by t = 4"):
        found = jt.mean_field(model, [2, 4, 6], stiff=stiff)
    assert_allclose(found.states, [[1, 4], [0, 7], [2, 10]], atol=1e-5)


def test_a_files_law_may_be_negative_in_the_mean_field_but_not_a_networks(load):
    model = load("A = 1; B = 3\nJ: A => B; A - B")
    assert jt.mean_field(model, 1.0)["A"][0] == pytest.approx(2 - np.exp(-2))
    own = network({"A": 1, "B": 3}, jt.Reaction("A -> B", propensity="A - B"))
    with pytest.raises(jt.SimulationError, match="negative"):
        jt.mean_field(own, 1.0)


def test_the_mean_fields_gradient_is_right_at_an_amount_of_zero(load):
    model = load("A = 0; k = 0\nJ: => A; k\nK: A => ; 3 * A / (3 + A)")
    slope = jax.grad(lambda k: jt.mean_field(model, 1.0, parameters={"k": k})["A"][0])(0.0)
    assert slope == pytest.approx(1 - np.exp(-1), rel=1e-3)


def test_rounding_to_counts_warns_and_leaves_the_mean_field_alone():
    with pytest.warns(jt.JaxtauWarning, match="L in the event E1 .* was rounded to 0 from 0.4"):
        model = jt.load(FAULTS / "round_event.ant", molecules_per_unit=1000)
    assert jt.simulate(model, 2.0)["S"] == 1000
    assert jt.mean_field(model, 2.0)["S"][0] == pytest.approx(1000 * np.exp(-0.4))


def test_delayed_concentrations_keep_their_own_values_until_they_are_set(load, tmp_path):
    model = load(
        "compartment C = 1; species S in C = 0\n"
        "E1: at 3 after (time >= 1 && time < 1.5) || time >= 2: S = 10 * time\n"
        "E2: at time >= 3: C = 3"
    )
    model.save(tmp_path / "saved.toml")
    for each in (model, jt.load(tmp_path / "saved.toml")):
        assert jt.simulate(each, [3.9, 4, 5])["S"].tolist() == [[0, 30, 60]]
    assert_allclose(jt.mean_field(model, [3.9, 4, 5])["S"], [0, 30, 60])


LAYOUT = "http://www.sbml.org/sbml/level3/version1/layout/version1"
RENDER = "http://www.sbml.org/sbml/level3/version1/render/version1"


@pytest.mark.parametrize(
    ("root", "diagram"),
    [
        (
            f'xmlns:l="{LAYOUT}" l:required="true"',
            "<l:listOfLayouts><l:what é='>'/></l:listOfLayouts>",
        ),
        (
            f'xmlns:l="{LAYOUT}" xmlns:r="{RENDER}"',
            '<l:listOfLayouts r:x="1"/><l:listOfLayouts/><r:g/>',
        ),
        ("", f'<listOfLayouts xmlns="{LAYOUT}"><layout id="A"><bad/></layout></listOfLayouts>'),
    ],
)
def test_a_faulty_diagram_changes_nothing(load, root, diagram):
    text = document(root=root, Species=species("A", 3)).replace("</model>", f"{diagram}</model>")
    assert dict(load(text).species) == {"A": 3}


@pytest.mark.slow
def test_a_sample_of_the_sbml_test_suite_is_right_or_refused_by_name(data, tmp_path):
    cases = sbml_suite.cases(data / "sbml-semantic.tar.gz", tmp_path)
    verdicts = [
        sbml_suite.verdict(case) for case in cases[::20] + [c for c in cases if c.name == "01780"]
    ]
    assert "WRONG" not in verdicts and verdicts.count("right") > 0.7 * len(verdicts)
