"""One seed gives the same paths however the code is compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxtau as jt
from experiments.models import chain, seir_groups
from jaxtau.cli import check, main
from jaxtau.kernels.terms import Terms
from jaxtau.kernels.xla import Target
from jaxtau.model.pairs import side_by_side
from jaxtau.simulation import layouts
from jaxtau.simulation.layouts import (
    STEP,
    differing,
    paths_of,
    trial_network,
    trial_steppers,
    variants,
)
from jaxtau.steppers.coupled.coupled import Coupled
from jaxtau.steppers.tracked import Tracked
from tests.checks import assert_law, case, network
from tests.kernels.chance.test_delays import MIXED
from tests.model.indexed.models import queues

pytestmark = pytest.mark.portable

ACCELERATOR = layouts.Variant(Target.UNROLLED, 16)
TRIAL = trial_network()
SEASONAL = network({"X": 50}, ("0 -> X", "300 * (1 + cos(3 * t) / 3)"), ("X -> 0", 0.5))
TABLED = network(
    {"X": 50, "Y": 0},
    ("0 -> X", "300 * even"),
    jt.Reaction("X -> Y", propensity="X^2 / (40 * uneven + X) * (X > 45)"),
    parameters={
        "even": jt.Table(np.arange(9) / 4, np.arange(9) % 3, "linear"),
        "uneven": jt.Table([0, 1e-6, 2e-6, 0.9, 2], [1, 2, 3, 0.5, 1]),
    },
)
HUB = network(
    {"E": 2} | {f"{kind}{i}": 3 * (kind == "S") for i in range(40) for kind in "SC"},
    *((f"E + S{i} -> C{i}", 2.0) for i in range(40)),
    *((f"C{i} -> E + S{(i + 1) % 40}", 30.0) for i in range(40)),
)
GROUPS = seir_groups(12, 300)
COUNTED = queues(
    parameters={"k": [300, 800]}, events=[jt.Event.every(0.3, {"X": "floor(X[a] / 2)"})]
)
DRAWN = network(
    {"A": "poisson(3000)", "B": 0},
    jt.Reaction("0 -> n A", 40, draws={"n": "geometric(20)"}),
    jt.Reaction("k A -> k B", 5, draws={"k": "binomial(A, 0.01)"}),
    events=[jt.Event.every(0.7, {"B": "floor(B * uniform(0, 1))"})],
)
OTHER_KERNELS = {
    "thinning": (SEASONAL, jt.Direct()),
    "timed rejection": (SEASONAL, jt.Rejection()),
    "a table": (TABLED, jt.Direct()),
    "a table by rejection": (TABLED, jt.Rejection()),
    "a hub": (HUB, jt.Rejection()),
    "tables": (chain(40), jt.Direct()),
    "leaps by tables": (chain(40), jt.Euler(STEP)),
    "tracked": (TRIAL, Tracked(jt.Direct(), Terms(TRIAL.kernel))),
    "coupled": (side_by_side(TRIAL).network, Coupled((jt.Direct(), jt.Euler(STEP)), TRIAL.kernel)),
    "coupled leaps": (
        side_by_side(TRIAL).network,
        Coupled((jt.Euler(STEP / 2), jt.Euler(STEP)), TRIAL.kernel, "firings"),
    ),
    "long sums": (GROUPS, jt.Euler(STEP)),
    "long sums by rejection": (GROUPS, jt.Rejection()),
    "schedules and incidences": (COUNTED, jt.Direct()),
    "delays": (MIXED, jt.Direct()),
    "draws": (DRAWN, jt.Direct()),
    "delays by rejection": (MIXED, jt.Rejection()),
    "leaps with draws": (DRAWN, jt.Euler(STEP)),
}


def assert_one_answer(model, stepper, among):
    first, *others = (paths_of(model, stepper, variant) for variant in among)
    assert len(np.unique(first, axis=0)) == len(first) and not first[:, -5].any()
    assert {
        str(v): n for v, o in zip(among[1:], others, strict=True) if (n := differing(o, first))
    } == {}


@pytest.mark.slow
@pytest.mark.parametrize(
    "stepper",
    [
        case(stepper, long=name not in ("direct", "euler"), id=name)
        for name, stepper in trial_steppers().items()
    ],
)
def test_every_stepper_gives_the_same_paths_in_every_layout(stepper):
    assert_one_answer(trial_network(eventful=False), stepper, [*variants(stepper), ACCELERATOR])


@pytest.mark.long
@pytest.mark.parametrize(("model", "stepper"), OTHER_KERNELS.values(), ids=OTHER_KERNELS)
def test_the_other_kernels_give_the_same_paths(model, stepper):
    usual, *others = variants(stepper)
    some = others[:2] if stepper.sparse else [*others[:3:2], others[-1]]
    assert_one_answer(model, stepper, [usual, *some, ACCELERATOR])


def test_every_variate_is_the_same_to_the_bit_and_is_the_true_quantile():
    first, *others = map(layouts.variates_of, variants())
    assert differing(first, layouts.true_variates()) <= 5  # Poisson counts at a boundary.
    for other in others:
        np.testing.assert_array_equal(other, first)


@pytest.mark.parametrize("mean", [6.5, 10, 15.9])
def test_a_leap_on_one_lane_is_poisson(mean):
    model = network({"A": 0}, ("0 -> A", "k"), parameters={"k": mean})
    run = jt.simulate(model, 1.0, 2000, method=jt.Euler(1.0), seed=0, batch_size=8)
    assert_law(run["A"][:, 0], stats.poisson(mean))


@pytest.mark.filterwarnings("ignore:.*below zero")
def test_one_path_is_the_first_of_a_thousand(tmp_path):
    command = [
        "simulate",
        "sir",
        "--until",
        "250",
        "--method",
        "euler",
        "--step",
        "2",
        "--seed",
        "0",
    ]
    for paths in ("1", "1000"):
        assert main([*command, "-n", paths, "-o", str(tmp_path / f"{paths}.nc")]) == 0
    one, many = (jt.load_result(tmp_path / f"{paths}.nc").states for paths in (1, 1000))
    np.testing.assert_array_equal(one[0], many[0])
    assert one[0, -1, 2] > 100


@pytest.mark.long
@pytest.mark.parametrize(("paths", "method"), [(1, "direct"), (100, "direct"), (3, "rejection")])
def test_a_step_function_reads_a_quotient_that_is_rounded_as_written(paths, method):
    ones = [
        *("floor(X / 49)", "floor(X / n)", "X / n >= 1", "X / 7 / 7 == 1", "X >= n * (n / 49)"),
        "factorial(18) % 10 == 0 and factorial(X / n + 21) == 1124000727777607680000",
        lambda x, p: jnp.floor(x["X"] / p["n"]),
        lambda x: (x["X"] / 49).astype(int),
    ]
    species = {"X": 49, "Z": 0} | {f"Y{i}": 0 for i in range(len(ones))}
    model = network(
        species,
        *(jt.Reaction(f"0 -> Y{i}", propensity=law) for i, law in enumerate(ones)),
        parameters={"n": 49},
        observables={"whole": "floor(X / n)"},
        events=[jt.Event("49 * t == 3 * n", {"Z": "floor(X / n)"})],
    )

    def run(n):
        found = jt.simulate(model, 40.0, paths, seed=0, method=method, parameters={"n": n})
        return found.states, found["whole"]

    for states, whole in (run(49.0), jax.jit(run)(49.0)):
        assert np.all(states[:, 0, 1] == 1) and np.all(states[:, 0, 2:] > 10) and np.all(whole == 1)


@pytest.mark.long
def test_the_check_passes_here_and_names_a_layout_that_is_wrong(capsys, monkeypatch):
    monkeypatch.setattr(check, "_QUICK", ("euler",))
    assert main(["check"]) == 0 and "All layouts agree" in capsys.readouterr().out
    right = layouts.poisson

    def wrong_on_one_lane(u, rate):
        return jnp.where((rate.size == 1) & (rate > 6.4) & (rate < 16), 0, right(u, rate))

    monkeypatch.setattr(layouts, "poisson", wrong_on_one_lane)
    monkeypatch.setattr(check, "_QUICK", ())
    assert main(["check"]) == 1
    printed = capsys.readouterr()
    assert "1 lane)" in printed.out and "64 lanes" not in printed.out and "trusted" in printed.err
