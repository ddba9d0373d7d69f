"""Declaring networks."""

import copy
import math
import pickle
import random

import jax
import numpy as np
import pytest

import jaxtau as jt
from tests.checks import network


def test_ways_to_write_one_reaction_are_one_reaction():

    def structure(*args, **law):
        return network({"A": 1, "B": 0}, jt.Reaction(*args, **law), parameters={"k": 1}).structure

    assert (
        structure("A -> B + B", "k")
        == structure("A→2B", "k")
        == structure("A -> 2*B", propensity="A*k")
    )
    assert (
        structure("A + A -> 0", "k")
        == structure("2 A -> ∅", propensity="k*A*(A-1)")
        == structure("2A->", "k")
    )
    assert structure("2 A -> 0", "k") != structure("2 A -> 0", propensity="k*A*A")


def test_a_users_names_win_over_built_in_ones():
    values = {
        "t": 2,
        "pi": 3,
        "lambda": 5,
        "gamma": 7,
        "exp": 11,
        "out": "t*pi*lambda*gamma*exp*exp(0)*E*I",
    }
    assert network({"E": 1, "I": 13}, parameters=values).parameters["out"] == 30030
    assert network({"X": 1}, parameters={"out": "pi"}).parameters["out"] == math.pi


def test_definitions_resolve_in_any_order_and_follow_overrides():
    model = network(
        {"X": "0.3 / 0.1", "Y": "8 * k"}, parameters={"k": "2 * h", "h": "b / 4", "b": 1}
    )
    assert dict(model.species) == {"X": 3, "Y": 4}
    assert (
        model.values({"b": 3}).named["Y"] == model.replace(parameters={"b": 3}).species["Y"] == 12
    )
    assert network({"X": 0.3 / 0.1}).species["X"] == 3


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jt.Reaction("A + B", 1), "exactly one arrow"),
        (lambda: jt.Reaction("A <-> B", 1), "two reactions"),
        (lambda: jt.Reaction("A + -> B", 1), r"Cannot read 'A \+'"),
        (lambda: jt.Reaction("A B -> C", 1), "Cannot read 'A B'"),
        (lambda: jt.Reaction("1.5 A -> B", 1), "coefficient 1.5"),
        (lambda: jt.Reaction("A -> B"), "either rate="),
        (lambda: jt.Reaction("A -> B", 1, propensity=1), "not both"),
        (lambda: jt.Reaction("A -> B", "k *"), "'A -> B'.*character 4"),
        (lambda: jt.Reaction("A -> B", "__import__('os')"), "Unknown function"),
        (lambda: jt.Reaction("A -> B", "k.real"), "expected an operator"),
        (lambda: network({"Prey": 1}, ("Pray -> 0", 1)), "Did you mean 'Prey'"),
        (lambda: network({"A": 1}, ("A -> 0", "kk"), parameters={"k": 1}), "Did you mean 'k'"),
        (lambda: network({"Ab": 1}, ("Ab -> 0", lambda x: x["AB"])), "Did you mean 'Ab'"),
        (lambda: network({"A": 1}, ("A -> 0", lambda x: 1 if x["A"] else 0)), "jnp.where"),
        (lambda: network({"A": 1}, ("A -> 0", -1)), "'A -> 0' is -1"),
        (lambda: network({"A": 1}, ("A -> 0", math.nan)), "'A -> 0' is nan"),
        (lambda: network({"A": 2.5}), "'A' is 2.5"),
        (lambda: network({"A": -1}), "'A' is -1"),
        (lambda: network({"A": 2**31}), "from 0 to 2,147,483,647"),
        (lambda: network({"A": 1}, parameters={"A": 1}), "both species and parameters"),
        (lambda: network({"A": 1}, observables={"u": "v", "v": "u"}), "depend on each other"),
        (lambda: network({"Ab": 1}, events=[jt.Event("t > 1", {"ab": 0})]), "Did you mean 'Ab'"),
        (lambda: jt.Network({"A": 1}, reactions=["A -> 0"]), "list of jaxtau.Reaction"),
        (lambda: jt.example("SIRR"), "Did you mean 'sir'"),
    ],
)
def test_bad_models_are_named(make, message):
    with pytest.raises(jt.InputError, match=message):
        make()


def test_a_network_refuses_changes_and_pickles():
    sir = jt.example("sir")
    with pytest.raises(TypeError, match="replace"):
        sir.parameters["beta"] = 1
    assert pickle.loads(pickle.dumps(sir)).kernel is sir.kernel


def test_nothing_that_a_network_was_given_or_shows_can_change_it(tmp_path):
    peaks, listed, labels = np.array([20.0, 5.0]), [1.0, 2.0], ["a", "b"]
    dose = jt.Event("t >= 1", {"X": "n"}, draws={"n": "poisson(3)"})
    model = jt.Network(
        {"X": 0, "Y[kind]": peaks},
        {"peaks": peaks, "listed": listed},
        events=[dose],
        dimensions={"kind": labels},
    )
    model.save(tmp_path / "before.toml")
    peaks *= 77
    listed[0], labels[0], dose.assignments["X"], dose.draws["n"] = 9.0, "c", "2 * n", "poisson(4)"
    model.species["Y"][:] = 0
    for own in (model, pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        for array in (own.parameters["peaks"], own.values().named["listed"]):
            with pytest.raises(ValueError, match="read-only"):
                array *= 77
    with pytest.raises(TypeError, match="replace"):
        model.events[0].assignments["X"] = 1
    with pytest.raises(AttributeError, match="replace"):
        model.parameters = {}
    model.replace().save(tmp_path / "after.toml")
    assert (tmp_path / "after.toml").read_text() == (tmp_path / "before.toml").read_text()


GENERATOR = np.random.default_rng(0)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x["A"] + np.random.binomial(10, 0.5),
        lambda x: x["A"] + np.random.binomial(1, 1e-9),
        lambda x: x["A"] + GENERATOR.poisson(1e-9),
        lambda x: x["A"] * np.random.default_rng().random(),
        lambda x: x["A"] + (random.random() < 1e-9),
        lambda x: jax.random.binomial(jax.random.key(0), x["A"], 0.5),
    ],
)
def test_a_function_that_draws_random_numbers_is_refused(function):
    with pytest.raises(jt.InputError, match="frozen draw"):
        jt.Network({"A": 5}, events=[jt.Event("t >= 1", {"A": function})])
    with pytest.raises(jt.InputError, match="frozen draw"):
        jt.Network({"A": 5}, reactions=[jt.Reaction("A -> 0", propensity=function)])


def test_a_table_drawn_with_a_fixed_key_warns():
    with pytest.warns(jt.JaxtauWarning, match="frozen draw"):
        jt.Network(
            {"A": 5}, observables={"B": lambda x: jax.random.normal(jax.random.key(0), (3,)).sum()}
        )
