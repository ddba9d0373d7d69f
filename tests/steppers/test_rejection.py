"""What is particular to `Rejection`, and the choice of it by default."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxtau as jt
from experiments.models import chain
from jaxtau.steppers.exact.choice import exact_stepper
from jaxtau.steppers.exact.tree import SumTree
from tests.checks import BOUND, assert_law, assert_mean, assert_variance, network

REJECTION = jt.Rejection()
LARGE = chain(300, 50)


@pytest.mark.parametrize("lanes", [1, 3])
@pytest.mark.parametrize("leaves", [1, 7, 8, 64, 700])
def test_a_tree_is_a_function_of_its_leaves_alone(leaves, lanes):
    """Weights over 24 orders of magnitude would leave a trace in sums kept by differences."""
    generator = np.random.default_rng(leaves)
    places = generator.integers(leaves, size=(500, lanes), dtype=np.int32)
    weights, last = 10 ** generator.uniform(-12, 12, places.shape), np.ones((leaves, lanes))
    for place, weight in zip(places, weights, strict=True):
        last[place, np.arange(lanes)] = weight
    with jax.enable_x64(True):
        first = SumTree.of(jnp.ones((leaves, lanes)))
        tree, _ = jax.lax.scan(lambda on, x: (on.updated(*x, None), None), first, (places, weights))
        jax.tree.map(np.testing.assert_array_equal, tree, SumTree.of(jnp.asarray(last)))


@pytest.mark.parametrize("rare", [0, 333, 699])
def test_a_leaf_a_billion_times_rarer_than_the_rest_gets_its_share(rare):
    weights = np.random.default_rng(0).random(700)
    weights[rare] = 1e-9 * (weights.sum() - weights[rare])
    begins, steps = weights[:rare].sum() / weights.sum(), np.arange(-2000, 3000) + 0.5
    u = begins + 1e-12 * steps
    u = u[(u > 0) & (u < 1)]
    with jax.enable_x64(True):
        tree = SumTree.of(jnp.broadcast_to(weights[:, None], (700, len(u))))
        assert abs(np.sum(tree.find(jnp.asarray(u)) == rare) - 1000) <= 1


def test_a_rare_reaction_fires_at_its_rate_once_a_fast_one_has_passed():
    """Bounds of 10¹⁵ come and go. Any trace of them in a sum would swamp a rate of 10⁻³."""
    model = network({"A": 1000, "B": 0}, ("A -> 0", 1e12), ("0 -> B", 1e-3))
    assert_law(jt.simulate(model, 3e3, 4000, method=REJECTION, seed=0)["B"][:, 0], stats.poisson(3))


HARD_LAWS = {
    "hill": jt.Reaction("X -> X + Y", propensity="30 * X^8 / (20^8 + X^8)"),
    "falling": jt.Reaction("Y -> 0", propensity="Y * 40 / (1 + X)"),
    "threshold": jt.Reaction("Y -> 0", propensity="1e9 * (X > 27)"),
    "room": jt.Reaction("0 -> Y", propensity="max(24 - X, 0) * sqrt(X) / 4"),
    "fifth order": jt.Reaction("5 X -> 4 X + Y", rate=2e-6),
    "by index": jt.Reaction("0 -> Y", propensity=lambda x, p: p["k"][(x["X"] % 3).astype(int)]),
    "mixed with time": jt.Reaction("0 -> Y", propensity="5 + 5 * sin(X * t / 10)"),
}


@pytest.mark.long
@pytest.mark.parametrize("law", HARD_LAWS)
def test_any_law_has_the_distribution_of_the_master_equation(law):
    reactions = ("0 -> X", 20.0), ("X -> 0", 1.0), ("0 -> Y", 3.0), ("Y -> 0", 0.5), HARD_LAWS[law]
    model = network({"X": 20, "Y": 5}, *reactions, parameters={"k": np.array([0.0, 1, 20])})
    run = jt.simulate(model, 2.0, 40_000, method=REJECTION, seed=0, max_steps=10**4)
    if law == "threshold":  # Too stiff for the master equation.
        other = jt.simulate(model, 2.0, 40_000, method=jt.Direct(), seed=1)["Y"]
        assert_mean(run["Y"], other.mean(), stats.sem(other))
        return
    exact = jt.master_equation(model, 2.0)
    for name in "XY":
        assert_mean(run[name], exact.mean[name])
        assert_variance(run[name], exact.variance[name])


@pytest.mark.portable
@pytest.mark.parametrize("binding", [0.05, 1e9], ids=["often free", "hardly ever free"])
def test_a_scarce_enzyme_that_many_laws_read(binding):
    """Its interval holds zero. At the higher rate, that would fail 10⁹ trials for each jump."""
    n, species = 40, {"E": 2, "C": 0, "P": 0} | {f"S{i}": 1 for i in range(40)}
    binds = [(f"E + S{i} -> C + S{i}", binding) for i in range(n)]
    model = network(species, *binds, ("C -> E + P", 3.0))
    lumped = network({"E": 2, "C": 0, "P": 0}, ("E -> C", n * binding), ("C -> E + P", 3.0))
    ours = jt.simulate(model, 4.0, 10_000, method=REJECTION, seed=0, max_steps=500)["P"]
    theirs = jt.simulate(lumped, 4.0, 200_000, seed=1)["P"]
    assert_mean(ours, theirs.mean(), stats.sem(theirs))
    assert_variance(ours, theirs.var())


def test_a_reaction_that_changes_many_species_and_one_that_needs_many_molecules():
    species = dict.fromkeys("ABCDEF", 0) | {"P": 25}
    model = network(
        species, ("0 -> A + B + 2 C + D + E", 30.0), ("E -> F", 1.0), ("10 P -> 0", 1.0)
    )
    run = jt.simulate(model, 1.0, 4000, method=REJECTION, seed=0, max_steps=1000)
    assert np.all(run["P"] == 5) and np.all(run["C"] == 2 * (run["E"] + run["F"]))
    assert_law(run["E"][:, 0], stats.poisson(30 * (1 - np.exp(-1))))


@pytest.mark.parametrize(
    ("law", "status"),
    [
        ("1e-9 * (60 - X)", jt.Status.NEGATIVE_PROPENSITY),
        ("1e-9 * (9 + sqrt(60 - X))", jt.Status.NAN_PROPENSITY),
        ("1e-9 * (9 + (1 / (61 - X) > 0) + 0 / (61 - X))", jt.Status.NAN_PROPENSITY),
        ("1e-9 * (2 + sin(t)) * (60 - X)", jt.Status.NEGATIVE_PROPENSITY),
    ],
)
def test_a_bad_law_fails_the_path_at_once_though_it_is_never_drawn(law, status):
    model = network({"X": 0, "Y": 0}, ("0 -> X", 100.0), jt.Reaction("0 -> Y", propensity=law))
    options = {"method": REJECTION, "seed": 0, "throw": False}
    run = jt.simulate(model, np.linspace(0, 2, 3), 200, stop="X == 62", **options)
    assert np.all(run.status == status)


def test_max_steps_counts_jumps_and_not_trials():
    model = chain(5, 1000)
    assert jt.simulate(model, 99.0, method=REJECTION, seed=0, max_steps=4000).steps[0] == 4000
    with pytest.raises(jt.SimulationError, match="max_steps after 3,999 steps"):
        jt.simulate(model, 99.0, method=REJECTION, seed=0, max_steps=3999)


def test_a_trajectory_is_the_path_of_simulate():
    model = LARGE.replace(events=[jt.Event("X3 > 5", {"X0": "X0 + 7", "k": "1.01 * k"})])
    path, run = jt.trajectory(model, 9.0, seed=0, path=2), jt.simulate(model, 9.0, 3, seed=0)
    assert path.method == REJECTION and np.all(path.states[-1] == run.states[2, 0])
    jumps = path.reactions[1:] >= 0
    assert jumps.sum() == run.steps[2] and not jumps.all() and path["k"][-1] == run["k"][2, 0]
    changes = model.stoichiometry[path.reactions[1:][jumps]]
    np.testing.assert_array_equal(np.diff(path.states, axis=0)[jumps], changes)


def test_each_path_may_have_its_own_parameters():
    rates = np.repeat([0.0, 0.5, 2.0], 500)
    left = jt.simulate(LARGE, 1.0, parameters={"k": rates}, seed=0)["X0"].reshape(3, -1)
    assert np.all(left[0] == 50)
    assert_law(left[1], stats.binom(50, np.exp(-0.5)))
    assert_law(left[2], stats.binom(50, np.exp(-2)))


def test_the_default_depends_on_the_network_alone():
    assert exact_stepper(chain(201)) == jt.Direct() and exact_stepper(chain(202)) == REJECTION
    one, many = (jt.simulate(LARGE, 5.0, paths, seed=0) for paths in (1, 100))
    assert one.method == many.method == jt.summarize(LARGE, 5.0, 9, keep="X1").method == REJECTION
    np.testing.assert_array_equal(one.states[0], many.states[0])
    assert jt.simulate(jt.example("sir"), 1.0).method == jt.Direct()
    assert jt.MonteCarlo().stepper == jt.ParticleFilter().stepper == jt.Direct()  # As released.


@pytest.mark.long
def test_the_other_verbs_choose_it_and_their_saved_results_say_so(tmp_path):
    found = jt.estimate(LARGE, "X2", 2.0, atol=0.1, method=jt.MonteCarlo(), seed=0)
    found.save(tmp_path / "estimate.nc")
    assert jt.load_result(tmp_path / "estimate.nc").method == jt.MonteCarlo(REJECTION)
    assert abs(found.value - 50 * stats.poisson.pmf(2, 2)) < BOUND / 1.96 * found.error
    asked = jt.estimate(LARGE, "X2", 2.0, atol=1, method=jt.Direct(), seed=0)
    assert asked.method.stepper == jt.Direct()
    data = jt.simulate(LARGE, [1.0], keep="X1", seed=0).to_xarray()
    method = jt.ParticleFilter(particles=2000)
    likelihood = jt.log_likelihood(LARGE, data, method=method, seed=0)
    exact = stats.binom.logpmf(data["X1"].item(), 50, np.exp(-1))
    assert abs(likelihood.value - exact) < BOUND * likelihood.error
    slope = jt.sensitivity(LARGE, "X0", 1.0, paths=4000, method=jt.FiniteDifferences(), seed=0)
    assert abs(slope.value["k"] + 50 / np.e) < BOUND / 1.96 * slope.error["k"]


@pytest.mark.long
def test_gradients_and_controls_can_follow_it():
    decay = jt.example("decay").replace(initial={"A": 50})
    (name,) = decay.parameters

    def mean(k):
        return jt.expectation(
            decay, "A^2", 1.0, paths=4000, seed=0, method=REJECTION, parameters={name: k}
        )

    p = np.exp(-1)
    expected = -p * (50 + 2 * 50 * 49 * p)
    assert jax.grad(mean)(1.0) == pytest.approx(expected, rel=0.02)
    method = jt.MonteCarlo(REJECTION, control="adjoint")
    found = jt.estimate(decay, "A^2", 1.0, atol=1, method=method, seed=0)
    assert abs(found.value - 50 * p * (1 + 49 * p)) < BOUND / 1.96 * found.error
