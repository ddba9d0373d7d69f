"""An estimator's state is in the open: asking changes nothing, and only sampling uses seeds."""

import copy
import dataclasses

import numpy as np
import pytest

import jaxtau as jt
from jaxtau.estimators.goal import Budget, Goal
from jaxtau.estimators.levels.hierarchy import mesh_hierarchy
from jaxtau.estimators.levels.level import draw
from jaxtau.estimators.levels.pricing import exact_cost
from jaxtau.estimators.problem import EstimationProblem
from jaxtau.estimators.schemes.planning import pilot_multilevel
from jaxtau.estimators.state import EstimatorState
from jaxtau.model.setup import Setup
from jaxtau.random.bits import Seeds
from tests.checks import network

DECAY = jt.example("decay")


@pytest.fixture
def problem():
    setup, goal = Setup.checked(DECAY, seed=0), Goal(20.0, None, 0.95)
    return EstimationProblem.checked("estimate", setup, "A", 1.0, goal, 10**9)


def test_pricing_uses_no_seed(problem):
    state = EstimatorState(Budget(), Seeds(0))
    assert 0 < mesh_hierarchy(problem, jt.Euler, 3).least_cost(1) < exact_cost(problem, state) / 50
    assert state.seeds.spawned == 0


def test_queries_and_further_samples_leave_a_scheme_as_it_was(problem):
    state = EstimatorState(Budget(max_time=1e6), Seeds(0))
    scheme = pilot_multilevel(problem, state, jt.Multilevel(unbiased=False))

    def contents():
        levels = [vars(level) | {"source": None} for level in scheme.levels]
        return copy.deepcopy([levels, dict(scheme.duals), dataclasses.asdict(state)])

    before, first = contents(), scheme.verdict()
    scheme.remaining_cost(), scheme.doubt(), state.affordable(0, 1e6, 1e6)
    more, again = (draw(scheme.levels[0], 128) for _ in range(2))
    assert more.paths == 256 and more.mean == again.mean != scheme.levels[0].mean
    np.testing.assert_equal(contents(), before)
    np.testing.assert_equal(scheme.verdict(), first)


@pytest.mark.parametrize(
    ("call", "status"),
    [
        (lambda: jt.estimate(DECAY, "A", 1.0, atol=1, max_steps=9), jt.Status.STEP_LIMIT),
        (lambda: jt.summarize(DECAY, 1.0, max_steps=9), jt.Status.STEP_LIMIT),
        (lambda: jt.trajectory(DECAY, 1.0, max_steps=9), jt.Status.STEP_LIMIT),
        (
            lambda: jt.master_equation(network({"A": 0}, ("0 -> A", "2.5 - A")), 9.0),
            jt.Status.NEGATIVE_PROPENSITY,
        ),
        (lambda: jt.estimate(DECAY, "log(-A)", 1.0, atol=1), None),
    ],
)
def test_an_error_carries_its_status(call, status):
    with pytest.raises(jt.SimulationError) as caught:
        call()
    assert caught.value.status is status
