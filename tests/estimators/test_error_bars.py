"""An error bar holds where meshes agree by accident, and where a sample lacks a rare path."""

import warnings

import numpy as np
import pytest
from scipy import integrate, stats

import jaxtau as jt
from experiments.models import chain, small_sir
from experiments.validation.coverage import scores
from tests.checks import LEVEL, network

SURE = 1 - LEVEL


@pytest.mark.slow
def test_pooled_coverage_would_fail_error_bars_a_fifth_too_narrow():
    cases = [
        ("SIR final size", "default"),
        ("tail", "exact"),
        ("decay", "exact, adjoint"),
        ("decay", "multilevel"),
        ("tail", "multilevel, biased"),
        ("decay", "multilevel, adjoint"),
    ]
    # Each case has seeds of its own, so that the runs are independent.
    found = np.array([scores(*case, range(200 * k, 200 * k + 200)) for k, case in enumerate(cases)])
    least = stats.binom.ppf(1e-3, found.size, 0.95)
    assert np.sum(found <= 1) >= least > np.sum(found <= 0.8)
    assert np.all(np.sum(found <= 1, axis=1) >= stats.binom.ppf(1e-3, 200, 0.95))


SEASONS = network(
    {"X": 0},
    ("0 -> X", "k * (1 + a * cos(2 * pi * t)) + pulse * (abs(t - 7.7) < 0.005)"),
    ("X -> 0", 0.02),
    parameters={"k": 100, "a": 1, "pulse": 0},
)


def seasons_mean(end, k=100, a=1):
    return k * -np.expm1(-0.02 * end) * (50 + a * 0.02 / (0.02**2 + 4 * np.pi**2))


def assert_holds(found, truth):
    assert found.converged and np.all(abs(found.value - truth) <= found.error), (found, truth)


@pytest.mark.long
@pytest.mark.parametrize(
    ("method", "end", "parameters"),
    [
        (None, 54, {"k": 1e5}),
        (jt.Multilevel(unbiased=False), 18, {}),
        (jt.Multilevel(unbiased=False), 54, {"k": 1e4, "a": 0.03}),
        (jt.Multilevel(jt.Hybrid, unbiased=False, refinement=2), 64, {"k": 1e4}),
        (jt.MonteCarlo(jt.Hybrid), 64, {"k": 1e4}),
    ],
    ids=str,
)
def test_meshes_that_are_multiples_of_a_period_are_not_trusted(method, end, parameters):
    options = {"method": method, "parameters": parameters, "confidence": SURE, "seed": 0}
    found = jt.estimate(SEASONS, "X", end, rtol=0.01, **options)
    assert_holds(found, seasons_mean(end, **parameters))


@pytest.mark.slow
def test_a_pulse_between_mesh_points_is_not_missed():
    model = SEASONS.replace(parameters={"k": 1000, "a": 0, "pulse": 1e6})
    truth = 5e4 * -np.expm1(-0.36) + 1e4 * np.exp(-0.02 * 10.3)
    method = jt.Multilevel(unbiased=False)
    assert_holds(
        jt.estimate(model, "X", 18, rtol=0.01, method=method, confidence=SURE, seed=0), truth
    )


@pytest.mark.slow
def test_fixed_meshes_that_alias_a_rate_do_not_converge():
    options = {"rtol": 0.01, "confidence": SURE, "seed": 0}
    with pytest.warns(jt.JaxtauWarning, match="bias"):
        found = jt.estimate(SEASONS, "X", 18, method=jt.Euler(2.0), **options)
    assert not found.converged and abs(found.value - seasons_mean(18)) < found.error
    method = jt.Multilevel(jt.Euler(9.0), unbiased=False, levels=3)
    with pytest.warns(jt.JaxtauWarning, match="do not follow how a rate changes"):
        found = jt.estimate(SEASONS, "X", 18, method=method, **options)
    assert not found.converged and found.error == np.inf


DECAY = jt.example("decay").replace(initial={"A": 10**6})


@pytest.mark.slow
def test_meshes_that_the_outputs_cut_alike_are_not_trusted():
    times = np.linspace(0.05, 1, 20)
    with pytest.warns(jt.JaxtauWarning, match="bias"):
        found = jt.estimate(DECAY, "A", times, rtol=0.003, method=jt.Euler(0.5), seed=0)
    assert not found.converged and np.all(
        abs(found.value - 1e6 * np.exp(-times)) < 1.1 * found.error
    )
    halved = DECAY.replace(events=[jt.Event("t >= 2", {"A": 0})])  # It rules out dual weights.
    method = jt.Multilevel(jt.Euler(0.45), unbiased=False)
    found = jt.estimate(halved, "A", times, rtol=0.003, method=method, confidence=SURE, seed=0)
    assert_holds(found, 1e6 * np.exp(-times))


@pytest.mark.slow
def test_meshes_that_all_empty_a_species_are_not_trusted():
    method = jt.Multilevel(jt.Euler(8.0), unbiased=False)
    found = jt.estimate(DECAY, "A", 8.0, atol=10, method=method, confidence=SURE, seed=0)
    assert_holds(found, 1e6 * np.exp(-8))


@pytest.mark.long
def test_dual_weights_that_blow_up_on_an_extinct_epidemic_are_set_aside():
    model, method = small_sir(300), jt.Multilevel(jt.Euler(0.5))
    found = jt.estimate(model, "R", 25.0, atol=8, method=method, confidence=SURE, seed=0)
    assert_holds(found, jt.master_equation(model, 25.0)["R"][0])


def switch(on=1e-5, burst=1e4):
    reactions = ("Off -> On", "on"), ("On -> Off", 1), ("On -> On + M", "burst"), ("M -> 0", 1)
    return network({"Off": 1, "On": 0, "M": 0}, *reactions, parameters={"on": on, "burst": burst})


SWITCH = switch()
BURSTS = 0.1 * (1 - 6 * np.exp(-5))


@pytest.mark.slow
def test_a_rare_burst_is_sampled_until_it_is_known():
    assert_holds(jt.estimate(SWITCH, "M", 5.0, atol=0.02, confidence=0.999, seed=0), BURSTS)


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, "multilevel", jt.MonteCarlo(control="adjoint")], ids=str)
def test_a_burst_that_no_path_fired_counts_in_the_error(method):
    for seed in range(4):
        with pytest.warns(jt.JaxtauWarning, match="budget"):
            found = jt.estimate(SWITCH, "M", 5.0, atol=0.01, max_work=1e6, method=method, seed=seed)
        assert not found.converged and abs(found.value - BURSTS) < found.error


def test_a_rare_reaction_that_cannot_matter_costs_little():
    found = jt.estimate(SWITCH, "M", 5.0, atol=0.01, parameters={"on": 1e-12}, seed=0)
    assert found.converged and found.levels[0].paths < 20_000


RARE = {
    "a chain of rare steps": (
        network(
            {"A": 1, "B": 0, "C": 0, "M": 0},
            *(("A -> B", 1e-4), ("B -> A", 1), ("B -> C", 1e-4), ("C -> A", 1)),
            ("C -> C + 10000 M", 1e3),
        ),
        lambda model: jt.moments(model, 5.0)["M"][0],
    ),
    "an import that starts an outbreak": (
        network(
            {"I": 0, "M": 0},
            ("0 -> I", 1e-7),
            jt.Reaction("I -> I + M", propensity="1e5 * (I >= 1)"),
        ),
        lambda _: 1e-7 * 1e5 * 12.5,
    ),
    "a law that waits for a high count": (
        network(
            {"X": 0, "M": 0}, ("0 -> X", 1), jt.Reaction("0 -> M", propensity="1e5 * (X >= 19)")
        ),
        lambda _: 1e5 * integrate.quad(lambda t: stats.poisson.sf(18, t), 0, 5)[0],
    ),
    "an event that waits for a high count": (
        network({"X": 0, "M": 0}, ("0 -> X", 1), events=[jt.Event("X >= 19", {"M": 1e5})]),
        lambda _: 1e5 * stats.poisson.sf(18, 5),
    ),
    "a rare reaction in a brief pulse": (
        network({"M": 0}, ("0 -> 100000 M", "1e-3 * (abs(t - 2.2) < 1e-3)")),
        lambda _: 0.2,
    ),
}


@pytest.mark.long
@pytest.mark.parametrize("name", RARE)
def test_other_rare_paths_count_in_the_error(name):
    model, truth = RARE[name]
    with warnings.catch_warnings(record=True, action="always"):
        found = jt.estimate(model, "M", 5.0, atol=truth(model) / 5, max_work=3e5, seed=0)
    assert abs(found.value - truth(model)) < found.error < np.inf


MUTANTS = network(
    {"X": 100, "Y": 0}, ("X -> X + Y", "mu"), ("Y -> 2 Y", 1), parameters={"mu": 1e-8}
)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "mu"),
    [
        (None, 1e-8),
        (jt.LikelihoodRatio(None), 1e-8),
        (jt.FiniteDifferences(), 1e-8),
        (jt.FiniteDifferences(step=1e-8, centred=False), 0.0),
    ],
    ids=str,
)
def test_a_mutation_that_no_path_had_counts_in_a_sensitivity(method, mu):
    options = {"method": method, "parameters": {"mu": mu}, "seed": 0}
    with pytest.warns(jt.JaxtauWarning, match="'X -> X \\+ Y' fires on too few"):
        found = jt.sensitivity(MUTANTS, "Y", 8.0, paths=10_000, **options)
    assert not found.converged and abs(found.value["mu"] - 297_996) < found.error["mu"] < 1e7


def test_a_mutation_that_many_paths_had_gives_its_sensitivity():
    found = jt.sensitivity(
        MUTANTS, "Y", 8.0, paths=40_000, parameters={"mu": 1e-4}, confidence=SURE, seed=0
    )
    assert found.converged and abs(found.value["mu"] - 297_996) < found.error["mu"] < 150_000


def test_differences_too_small_for_any_pair_to_part_have_a_wide_error():
    method = jt.FiniteDifferences(relative_step=1e-9)
    (rate,) = DECAY.parameters
    found = jt.sensitivity(DECAY, "A", 1.0, paths=500, initial={"A": 100}, method=method, seed=0)
    assert abs(found.value[rate] + 100 / np.e) < found.error[rate]


def test_a_rare_reaction_that_cannot_act_on_the_quantity_has_no_sensitivity():
    model = network(
        {"X": 100, "Y": 0}, ("X -> X + Y", "mu"), ("X -> 0", "k"), parameters={"mu": 1e-8, "k": 1}
    )
    found = jt.sensitivity(model, "X", 1.0, paths=2000, confidence=SURE, seed=0)
    assert found.converged and found.value["mu"] == found.error["mu"] == 0
    assert abs(found.value["k"] + 100 / np.e) < found.error["k"]


@pytest.mark.long
def test_hybrid_meshes_past_the_stability_limit_are_refined():
    model = network({"A": 10**5, "B": 10**5}, ("A -> B", 100), ("B -> A", 100))
    method = jt.Multilevel(jt.Hybrid(0.1), unbiased=False)
    found = jt.estimate(
        model, "(A - 1e5)^2", 0.2, rtol=0.15, method=method, confidence=SURE, seed=0
    )
    assert_holds(found, 5e4)


@pytest.mark.slow
def test_a_rare_burst_counts_in_a_large_network_too():
    big = chain(300)
    model = jt.Network(
        big.species | SWITCH.species,
        big.parameters | SWITCH.parameters,
        big.reactions + SWITCH.reactions,
    )
    with pytest.warns(jt.JaxtauWarning, match="budget"):
        found = jt.estimate(
            model, "M", 5.0, atol=0.05, max_work=1e6, initial={"X0": 20_000}, seed=0
        )
    assert abs(found.value - BURSTS) < found.error < 1
