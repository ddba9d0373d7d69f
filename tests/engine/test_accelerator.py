"""An accelerator's layout, run on the CPU, against the CPU's own."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtau as jt
from experiments.gpu import as_on_an_accelerator
from jaxtau.cli import check, main
from jaxtau.cluster import tasks
from jaxtau.engine import batches, chunks, partition
from jaxtau.engine.loops import gears
from jaxtau.simulation import totals
from tests.checks import counting_compilations, network

# A path may run out of steps, overflow, find a negative rate, stop, or do none of these.
FRAGILE = network(
    {"X": 20, "Y": 0, "Z": 0},
    ("0 -> X + Z", "k"),
    jt.Reaction("X -> Y", propensity="X * (cap - Y) / cap"),
    parameters={"k": 30.0, "cap": 1e12},
    observables={"ratio": "X / Y", "scaled": "k * X * t / 7"},
)
SWEEP = {
    "parameters": {
        "k": np.resize([30, 0, 3000, 300, 30, 30, 1], 61),
        "cap": np.resize([1e12] * 4 + [9.5], 61),
    },
    "initial": {"Z": np.resize([0] * 10 + [2**31 - 2], 61)},
}
SIR = network(
    {"S": 99, "I": 5, "R": 0},
    ("S + I -> 2 I", "beta"),
    ("I -> R", "gamma"),
    parameters={"beta": 0.01, "gamma": 0.2},
)


def assert_same(run):
    expected = run()
    with as_on_an_accelerator():
        found = run()
    for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(ours, theirs, 1e-9, 1e-9, strict=True)
    return expected


@pytest.fixture
def few_lanes(monkeypatch):
    """Each lane takes several paths, and the host looks in after every turn."""
    monkeypatch.setattr(partition, "_MOST_LANES", 16)
    monkeypatch.setattr(batches, "_FIRST_WORK", 1)
    monkeypatch.setattr(tasks, "_MOST_GROWTH", 1)


@pytest.fixture
def short_rounds(monkeypatch):
    """For tests of what lies around the steps. They compile sooner."""
    monkeypatch.setattr(gears, "_MOST_UNROLLED", 1)


@pytest.fixture
def copied(monkeypatch):
    """The paths in each batch that has been copied from the accelerator."""
    sizes, copy = [], chunks.Held.chunk.func
    noted = property(lambda held: (sizes.extend([held.paths] * held.accelerated), copy(held))[1])
    monkeypatch.setattr(chunks.Held, "chunk", noted)
    return sizes


@pytest.mark.slow
@pytest.mark.portable
def test_paths_stop_and_fail_alike_on_any_grid(few_lanes):
    def run(times):
        found = jt.simulate(
            FRAGILE, times, seed=0, stop="Y >= 500", max_steps=1500, throw=False, threads=1, **SWEEP
        )
        return found.status, found.stop_time, found.states, found.exact_steps, found["scaled"]

    for times in ([0, 3], np.linspace(0, 3, 60)):
        status, stop_time, *_ = assert_same(functools.partial(run, times))
    kinds = {jt.Status(code).name for code in status}
    assert (
        kinds == {"OK", "STEP_LIMIT", "OVERFLOW", "NEGATIVE_PROPENSITY"}
        and np.isfinite(stop_time).any()
    )


@pytest.mark.long
def test_blocks_are_long_where_outputs_are_far_apart(few_lanes, monkeypatch):
    """The host looks in once a turn, which is 128 steps in the short gear and 256 in the long."""
    turns, resume = [], batches._Worker._resume
    monkeypatch.setattr(batches._Worker, "_resume", lambda *a: (turns.append(1), resume(*a))[1])

    def turns_for(times):
        turns.clear()
        same = {"parameters": {"k": np.full(61, 100.0)}, "initial": {"X": np.full(61, 100)}}
        run = jt.simulate(FRAGILE, times, seed=0, stop="Y >= 500", threads=1, **same)
        return len(turns), run.exact_steps.max()

    with as_on_an_accelerator():
        (sparse, steps), (dense, _) = turns_for([0, 4]), turns_for(np.linspace(0, 4, 400))
    assert sparse <= 4 * (steps / 256 + 1) + 2 < 4 * steps / 128
    assert dense <= 4 * (400 / 8 + 2)


@pytest.mark.portable
def test_a_summary_is_added_up_on_the_device(few_lanes, copied):
    def run(paths=61, seed=0, **more):
        values = {
            "parameters": {"k": np.linspace(0, 90, paths)},
            "initial": {"X": np.full(paths, 20)},
        }
        s = jt.summarize(
            FRAGILE, [0, 0.1, 3], seed=seed, stop="Y >= 500", bins=16, threads=1, **values, **more
        )
        tables = s.mean, s.variance, s.minimum, s.maximum, s.bin_counts, s.bin_edges
        return list(map(dict, tables)), s.stopped, s.steps

    assert np.isinf(assert_same(run)[0][0]["ratio"][0])
    with counting_compilations() as compiled, as_on_an_accelerator():
        (mean, variance, *_), *_ = run(49, seed=1)
    assert (mean["X"][0], variance["X"][0]) == (20, 0)
    assert_same(lambda: run(batch_size=25))
    assert not compiled and not copied
    with as_on_an_accelerator(), pytest.raises(jt.SimulationError, match=r"Path \d+ .* max_steps"):
        run(max_steps=200)


@pytest.mark.slow
def test_a_function_is_read_as_it_is_now(short_rounds):
    scale = [1.0]
    model = SIR.replace(observables={"ill": lambda x: scale[0] * jax.nn.relu(x["I"])})

    def mean():
        return jt.summarize(model, 0.0, 10, seed=0).mean["ill"][0]

    with as_on_an_accelerator():
        assert mean() == 5
        with counting_compilations() as compiled:
            assert mean() == 5
        scale[0] = 2.0
        assert mean() == 10 and not compiled


def _estimate(**more):
    found = jt.estimate(SIR, ["R", "gamma * I"], [2, 5], rtol=0.01, seed=0, threads=1, **more)
    return dict(found.value), dict(found.error), found.work


def _sensitivity(**more):
    found = jt.sensitivity(SIR, "R + gamma * I", [2, 5], paths=3000, seed=0, threads=1, **more)
    return dict(found.value), dict(found.error), found.work


@pytest.mark.long
@pytest.mark.parametrize(
    ("verb", "method"),
    [
        (_estimate, jt.MonteCarlo(control="adjoint")),
        (_estimate, jt.MonteCarlo(control="time-change")),
        (_sensitivity, jt.LikelihoodRatio()),
        (_sensitivity, jt.FiniteDifferences(coupling="independent")),
    ],
    ids=["adjoint", "time change", "likelihood ratio", "differences"],
)
def test_only_pilots_are_copied_to_the_host(verb, method, copied, short_rounds):
    assert_same(functools.partial(verb, method=method))
    assert 0 < max(copied) <= 256


@pytest.mark.long
def test_a_fault_after_the_pilot_is_raised_as_on_a_cpu(short_rounds):
    def messages(quantity, **more):
        with pytest.raises(jt.SimulationError) as caught:
            jt.estimate(
                SIR,
                quantity,
                5.0,
                rtol=1e-3,
                method=jt.MonteCarlo(control=None),
                seed=0,
                threads=1,
                **more,
            )
        return str(caught.value)

    for asked in (lambda: messages("1 / (I != 0)"), lambda: messages("I", max_steps=150)):
        with as_on_an_accelerator():
            found = asked()
        assert found == asked() and re.search(r"Path \d{3,} failed|infinite on some path", found)


@pytest.mark.slow
@pytest.mark.portable
def test_the_members_of_a_vmap_share_the_lanes(few_lanes, short_rounds):
    def states(seed, beta):
        run = jt.simulate(SIR, [2, 9], 5, seed=seed, parameters={"beta": beta})
        return run.states, run.status

    def swept():
        mapped = jax.vmap(jax.vmap(states, (None, 0)), (0, None))
        return jax.jit(lambda: mapped(jnp.arange(2), jnp.array([0.0, 0.01, 0.02, jnp.nan])))

    _, status = assert_same(lambda: swept()())
    assert (status[:, -1] == jt.Status.BAD_INPUT).all() and not status[:, :-1].any()
    with as_on_an_accelerator():
        loops = re.findall(r"stablehlo\.while.*", swept().lower().as_text())
    assert all("tensor<2x4x2xf64>" in loop for loop in loops) and loops  # 16 lanes in all.


@pytest.mark.long
def test_gradients_under_vmap_are_the_same(short_rounds):
    def mean(beta):
        return jt.expectation(SIR, "R", 5.0, paths=50, seed=0, parameters={"beta": beta})

    with jax.enable_x64(True):
        assert_same(lambda: jax.vmap(jax.value_and_grad(mean))(jnp.array([0.01, 0.02])))


@pytest.mark.slow
@pytest.mark.long
def test_the_check_covers_an_accelerator_and_its_sums(capsys, monkeypatch, short_rounds):
    monkeypatch.setattr(check, "_QUICK", ("rejection",))
    with as_on_an_accelerator():
        assert main(["check"]) == 0
        assert re.search(r"rejection +ok in 3 layouts\nsums +ok", capsys.readouterr().out)
        monkeypatch.setattr(check, "_QUICK", ())
        monkeypatch.setattr(
            totals, "_second_pass", lambda bins, samples, *_: np.zeros((len(samples), bins))
        )
        assert main(["check"]) == 1 and "disagree on sums" in capsys.readouterr().err
