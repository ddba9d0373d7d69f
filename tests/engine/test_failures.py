"""Paths that fail, and requests that are too large."""

import numpy as np
import pytest
from scipy import stats

import jaxtau as jt
from tests.checks import assert_mean, network

pytestmark = pytest.mark.usefixtures("every_core")
SIR, DECAY = jt.example("sir"), jt.example("decay")
TIMES = [0.0, 50.0, 50.0, 250.0]


@pytest.fixture(scope="module")
def run():
    return jt.simulate(SIR, TIMES, 500, seed=0)


class TestFailures:
    MODEL = network(
        {"X": 0},
        jt.Reaction("0 -> X", propensity="sqrt(a - X) * (b - X)", name="growth"),
        parameters={"a": 9.0, "b": 3.0},
    )

    @pytest.mark.parametrize(
        ("name", "status", "cause"),
        [("b", jt.Status.NEGATIVE_PROPENSITY, "negative"), ("a", jt.Status.NAN_PROPENSITY, "NaN")],
    )
    def test_one_bad_path_in_ten_thousand_is_found(self, name, status, cause):
        values = np.full(10_000, 3.0)
        values[7321] = 1.5
        arguments = {"parameters": {name: values}, "seed": 0}
        with pytest.raises(jt.SimulationError, match=f"Path 7321 .*growth .*{cause}.*throw=False"):
            jt.simulate(self.MODEL, [0, 50], **arguments)
        with pytest.raises(jt.SimulationError, match="Path 7321"):
            jt.summarize(self.MODEL, [0, 50], **arguments)
        run = jt.simulate(self.MODEL, [0, 50], throw=False, **arguments)
        assert np.flatnonzero(run.status).tolist() == [7321] and run.status[7321] == status
        assert run["X"][7321].tolist() == [0, -1] and np.all(np.delete(run["X"][:, 1], 7321) == 3)

    def test_growth_overflows_quickly_under_leaps(self):
        with pytest.raises(jt.SimulationError, match=r"OVERFLOW.*'A'.*A -> 2 A"):
            jt.simulate(network({"A": 10}, ("A -> 2 A", 1)), 100.0, 100, method=jt.Euler(0.1))

    def test_the_largest_count_is_exact_and_one_more_is_flagged(self):
        model = network({"A": 2**31 - 2}, ("0 -> A", 1))
        run = jt.simulate(model, 1.0, 3000, seed=0, throw=False)
        assert set(run["A"][:, 0]) == {-1, 2**31 - 2, 2**31 - 1}
        assert_mean(run.status == jt.Status.OVERFLOW, stats.poisson.sf(1, 1))

    def test_the_step_limit_fails_a_path(self):
        with pytest.raises(jt.SimulationError, match=r"STEP_LIMIT.*A -> 0.*Raise max_steps"):
            jt.simulate(DECAY, 1.0, 100, max_steps=1000)
        assert np.all(jt.simulate(DECAY, 99.0, 100, initial={"A": 50}, max_steps=50).steps == 50)

    def test_too_large_a_request_is_refused_at_once(self):
        with pytest.raises(jt.TooLargeError, match=r"GB.*summarize"):
            jt.simulate(SIR, np.arange(10_000), 10**9)
