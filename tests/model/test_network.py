"""Declaring networks."""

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
