"""`Network.replace`."""

import numpy as np
import pytest

import jaxtau as jt
from jaxtau.model.text import from_toml, to_toml
from tests.model.indexed.models import CONTACT, flu, walk


def test_every_part_can_change():
    made = jt.example("sir").replace(
        name="towns",
        dimensions={"town": jt.Graph(["a1", "b1"], [[0, 1], [1, 0]])},
        species={"I[town]": [1, 0], "R": None, "V": 3},
        parameters={"beta": None, "D": 2.0},
        reactions=[jt.Reaction("I[t] -> V", "gamma", name="cure")],
        movement={"I": "D"},
        incidence={"cured": "cure"},
        observables={"ill": "sum(I[t])"} | dict.fromkeys(jt.example("sir").observables),
        events=[jt.Event.at(1, {"V": 0})],
    )
    assert list(made.species) == ["S", "I[a1]", "I[b1]", "V"] and list(made.parameters) == [
        "gamma",
        "D",
    ]
    assert (made.name, len(made.reactions), len(made.events)) == ("towns", 4, 1)
    assert made.structure.incidence == ("cured[a1]", "cured[b1]")
    assert len(made.replace(movement={"I": None}).reactions) == 2


def test_an_element_or_a_whole_family():
    one = flu(initial={"I[old]": 7}, parameters={"contact[child, b]": [1, 2, 3]})
    assert one.species["I"].tolist() == [5, 0, 7]
    assert from_toml(to_toml(one)).parameters["contact"].tolist() == [
        [1, 2, 3],
        *CONTACT[1:].tolist(),
    ]
    assert one.replace(initial={"I": 1}).species["I"].tolist() == [1, 1, 1]
    assert one.replace(initial={"I[ old ]": None}).species["I"].tolist() == [5, 0, 0]
    assert one.replace(parameters={"N": "S[a] + I[a]"}).parameters["N"].tolist() == [
        2005,
        6000,
        1507,
    ]


def test_arrays_follow_their_labels():
    fewer = flu(dimensions={"age": ["old", "child"]})
    assert fewer.parameters["contact"].tolist() == [[5, 1], [1, 18]]
    assert flu(dimensions={"age": list("xyz")}).species["S[y]"] == 6000
    smaller = walk((5, 5)).replace(dimensions={"cell": jt.Grid(7)}, initial={"A": np.arange(7)})
    assert smaller.species["A[6]"] == 6


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"parameters": {"gama": 1}}, "Did you mean 'gamma'"),
        ({"parameters": {"N[teen]": 1}}, "label 'teen'"),
        ({"initial": {"Z": 1}}, "Unknown species 'Z'"),
        ({"species": {"Z": None}}, "Unknown name 'Z'"),
        ({"parameters": {"gamma": None}}, "Unknown name 'gamma' in reaction"),
        (
            {"dimensions": {"age": ["child", "teen", "old"]}},
            "no value for the new age label 'teen'",
        ),
    ],
)
def test_slips_are_named(changes, message):
    with pytest.raises(jt.InputError, match=message):
        flu(**changes)
