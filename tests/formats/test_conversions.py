"""A model means the same in each format that it passes through, or says what is lost."""

import sys
import types
from pathlib import Path

import numpy as np
import pytest

import jaxtau as jt
from jaxtau.model.text import from_toml, to_toml

FAULTS = Path(__file__).parents[1] / "data" / "faults"
SAME_NAME = (FAULTS / "same_name.net").read_text()
DECAY = "J: A => ; A\nA = 1.4\nat (time >= 2): A = A + 0.3"


@pytest.fixture
def load(tmp_path):
    def load(name, text, **options):
        (tmp_path / name).write_text(text)
        return jt.load(tmp_path / name, **options)

    return load


@pytest.fixture
def decay(load):
    with pytest.warns(jt.JaxtauWarning, match="rounded to 1 from 1.4"):
        return load("decay.ant", DECAY, molecules_per_unit=1)


@pytest.mark.slow
def test_saved_models_and_results_keep_the_fractions_of_their_amounts(decay, tmp_path):
    decay.save(tmp_path / "decay.toml")
    jt.mean_field(decay, 1.0).save(tmp_path / "curve.nc")
    saved = jt.load_result(tmp_path / "curve.nc")
    assert saved.to_xarray().attrs["format_version"] == 5
    for model in (jt.load(tmp_path / "decay.toml"), saved.network):
        assert model.species["A"] == 1 and "format_version = 5" in to_toml(model)
        found = jt.mean_field(model, [1.0, 3.0])["A"]
        assert found == pytest.approx(1.4 * np.exp([-1, -3]) + [0, 0.3 / np.e])


def test_toml_holds_amounts_of_any_form(load):
    with pytest.warns(jt.JaxtauWarning, match="rounded"):
        net = load("m.net", SAME_NAME.replace("A() 0", "A() k"))
    drawn = load("m.ant", "J: A => ; A\nA = normal(50, 2)", molecules_per_unit=1)
    for model in (net, drawn):
        back = from_toml(text := to_toml(model))
        assert "amount" in text and to_toml(back) == text
        assert (back.derived, back.structure.start) == (model.derived, model.structure.start)
    assert from_toml("species = { A = { amount = 1.6 } }").species == {"A": 2}


def test_results_and_checkpoints_of_any_release_know_such_a_model(decay):
    text = to_toml(decay, amounts=False)
    assert "format_version = 1" in text and 'A = "floor(1.4 * default_compartment + 0.5)"' in text


def test_sbml_says_when_it_loses_a_fraction(decay, load):
    with pytest.warns(jt.JaxtauWarning, match="amounts of A as they are rounded.*TOML"):
        assert load("decay.xml", decay.to_sbml()).species["A"] == 1
    whole = load("whole.ant", "J: A => ; A\nA = 1.4", molecules_per_unit=10)
    assert load("whole.xml", whole.to_sbml()).species["A"] == 14


def test_a_group_may_share_its_name_with_a_parameter_or_a_species(load):
    model = jt.load(FAULTS / "same_name.net")
    assert list(model.observables) == ["Atot"]
    assert model.parameters == {"k": 2.6, "Atot_parameter": 1}
    model = load("m.net", SAME_NAME.replace("A() 0", "Atot 3*Atot"))
    assert model.species == {"Atot()": 3}
    function = "begin functions\n 1 f() 2*Atot\nend functions\n"
    with pytest.warns(jt.JaxtauWarning, match="both a parameter and a group"):
        model = load("m.net", SAME_NAME + function)
    assert 'f = "2 * Atot_parameter"' in to_toml(model)
    renamed = load("m.net", SAME_NAME.replace("2 Atot 1", "2 total 1") + function)
    assert 'f = "2 * Atot"' in to_toml(renamed)


@pytest.mark.slow
def test_a_shared_name_is_the_parameter_in_a_rate_and_the_group_in_a_result(load):
    model = load("m.net", SAME_NAME.replace("0 1 k", "0 1 k*Atot"))
    assert jt.mean_field(model, 2.0)["Atot"] == pytest.approx([5.2])
    with pytest.raises(jt.InputError, match="Atot"):
        jt.mean_field(model, 2.0, parameters={"Atot": 2})


@pytest.mark.parametrize("library", [None, types.SimpleNamespace(__version__="2.14.0")])
def test_without_its_library_antimony_is_refused_with_a_way_round(
    library, load, tmp_path, monkeypatch
):
    load("model.ant", "J: A => ; A\nA = 3").save(tmp_path / "model.toml")
    monkeypatch.setitem(sys.modules, "antimony", library)
    with pytest.raises(jt.InputError, match=r"version 3 of its library.*save\('model.toml'\)"):
        jt.load(tmp_path / "model.ant")
    assert jt.load(tmp_path / "model.toml").species == {"A": 3}


def test_an_amount_or_a_concentration_must_be_stated_if_the_compartment_changes(load):
    import antimony

    def sbml(more):
        antimony.loadAntimonyString(f"compartment C = 1; species A in C = 9; J: A => ; A\n{more}")
        return antimony.getSBMLString(antimony.getMainModuleName())

    stated = 'hasOnlySubstanceUnits="false"'
    assert load("m.xml", sbml("").replace(stated, "")).species == {"A": 9}
    growing = sbml("at (time > 1): C = 2")
    with pytest.raises(jt.InputError, match="has no hasOnlySubstanceUnits"):
        load("m.xml", growing.replace(stated, ""))
    assert load("m.xml", growing).species == {"A": 9}
