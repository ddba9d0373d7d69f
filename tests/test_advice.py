"""Where a model or a simulation is refused with advice, the advised call works.

The advice of the other verbs is followed in their own folders, and in `test_features.py`.
"""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxtau as jt
from tests.checks import assert_law, network

PATHS = 2000


def arrivals(*more, rate="k", k=3.0, **parts):
    return network({"X": 0}, ("0 -> X", rate), *more, parameters={"k": k}, **parts)


def last(model, end=2.0, **options):
    return jt.simulate(model, [end], PATHS, seed=0, **options)["X"][:, 0]


def grouped(total):
    inflow = jt.Reaction("0 -> X", propensity=total)
    return network({"X": 0, "G[g]": [1, 2]}, inflow, dimensions={"g": 2})


def late(**options):
    event = jt.Event("t >= 1", {"X": "n"}, delay="n / 1000", draws={"n": "poisson(6)"}, **options)
    return arrivals(k=0, events=[event])


def burst(size):
    return arrivals(k=0, events=[jt.Event.at(1, {"X": size})])


PLAIN, FLAT = arrivals(), jt.Table([0, 2], [3, 3])

# The words of the advice, the call that is refused, and the advised one, which gives Poisson(6).
CASES = [
    (
        "Under jit and vmap use simulate",
        lambda: jax.jit(lambda k: jt.summarize(PLAIN, 2.0, 9, parameters={"k": k}, seed=0))(3.0),
        lambda: jax.jit(lambda k: last(PLAIN, parameters={"k": k}))(3.0),
    ),
    (
        r"pass the traced value as parameters=",
        lambda: jax.jit(lambda k: last(arrivals(rate=k)))(3.0),
        lambda: jax.jit(lambda k: last(PLAIN, parameters={"k": k}))(3.0),
    ),
    (
        "For a grid of times, use simulate",
        lambda: jt.trajectory(PLAIN, [1.0, 2.0]),
        lambda: jt.simulate(PLAIN, [1.0, 2.0], PATHS, seed=0)["X"][:, 1],
    ),
    (
        "Pass an earlier start=",
        lambda: last(PLAIN, -1.0),
        lambda: last(PLAIN, -1.0, start=-3.0),
    ),
    (
        "Raise max_steps",
        lambda: last(PLAIN, max_steps=3),
        lambda: last(PLAIN, max_steps=100),
    ),
    (
        r"use network.replace\(initial=",
        lambda: last(PLAIN, 1.0, initial={"X": "poisson(3)"}),
        lambda: last(PLAIN.replace(initial={"X": "poisson(3)"}), 1.0),
    ),
    (
        r"make it so with network.replace\(parameters=",
        lambda: last(PLAIN, parameters={"k": FLAT}),
        lambda: last(PLAIN.replace(parameters={"k": FLAT})),
    ),
    (
        "Give it a name in the network's parameters",
        lambda: arrivals(rate=FLAT),
        lambda: last(arrivals(k=FLAT)),
    ),
    (
        "Add a row that reaches that time",
        lambda: last(arrivals(k=jt.Table([0, 1], [3, 3]))),
        lambda: last(arrivals(k=jt.Table([0, 1, 2], [3, 3, 3]))),
    ),
    (
        "For one value a path, pass parameters=",
        lambda: arrivals(k=np.full(PATHS, 3.0)),
        lambda: last(PLAIN, parameters={"k": np.full(PATHS, 3.0)}),
    ),
    (
        r"For its total, write sum\(G\[a\]\)",
        lambda: grouped("G"),
        lambda: last(grouped("sum(G[a])")),
    ),
    (
        "Put it in draws=, a delay, an event's assignment or an initial value",
        lambda: arrivals(rate="poisson(6)"),
        lambda: last(burst("poisson(6)")),
    ),
    (
        "Pass use_values_from_trigger_time=True",
        lambda: late(use_values_from_trigger_time=False),
        lambda: last(late(use_values_from_trigger_time=True)),
    ),
    (
        r"Wrap its law in max\(..., 0\)",
        lambda: last(arrivals(("0 -> X", "-X"))),
        lambda: last(arrivals(("0 -> X", "max(-X, 0)"))),
    ),
]


@pytest.mark.slow
@pytest.mark.parametrize(("advice", "refused", "advised"), CASES, ids=range(len(CASES)))
def test_the_advised_call_gives_the_right_law(advice, refused, advised):
    with pytest.raises(jt.JaxtauError, match=advice):
        refused()
    assert_law(np.asarray(advised()), stats.poisson(6))
