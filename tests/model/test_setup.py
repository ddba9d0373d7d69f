"""Every verb checks the arguments that it shares with the others, and in the same words."""

import inspect

import pandas as pd
import pytest

import jaxtau as jt

SIR, DATA = jt.example("sir"), pd.DataFrame({"time": [1.0], "I": [1]})
CALLS = {
    jt.simulate: ([1.0], {}),
    jt.summarize: ([1.0], {}),
    jt.trajectory: ([1.0], {}),
    jt.mean_field: ([1.0], {}),
    jt.moments: ([1.0], {}),
    jt.master_equation: ([1.0], {}),
    jt.leap_bias: ([1.0, jt.Euler(0.1)], {}),
    jt.estimate: (["I", 1.0], {"atol": 1}),
    jt.sensitivity: (["I", 1.0], {"atol": 1}),
    jt.expectation: (["I", 1.0], {"paths": 9, "seed": 0}),
    jt.log_likelihood: ([DATA], {}),
    jt.fit: ([DATA], {}),
    jt.bridge: ([1.0, {"S": 999, "I": 1}], {}),
}


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("seed", -1, "seed must be an integer"),
        ("parameters", {"gama": 1}, "Did you mean 'gamma'"),
        ("parameters", [1], "parameters= must map names"),
        ("initial", {"beta": 1}, "belongs in parameters="),
        ("start", float("nan"), "start must be one finite number"),
        ("threads", 0, "threads must be a whole number"),
        ("network", "sir", "Expected a jaxtau.Network"),
    ],
)
def test_a_bad_shared_argument_is_named_by_every_verb(name, value, message):
    verbs = [verb for verb in CALLS if name in inspect.signature(verb).parameters]
    assert len(verbs) >= 7
    for verb in verbs:
        arguments, options = CALLS[verb]
        call = inspect.signature(verb).bind(SIR, *arguments, **options).arguments
        with pytest.raises(jt.InputError, match=message):
            verb(**call | {name: value})
