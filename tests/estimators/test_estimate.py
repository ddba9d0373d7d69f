"""Estimates: right values, honest error bars, and clear endings."""

import numpy as np
import pytest
from scipy import stats

import jaxtau as jt
from experiments.models import holding_company, reduced_virus
from experiments.validation.coverage import DECAY, SIR
from tests.checks import BOUND, LEVEL, counting_compilations, network

SURE = 1 - LEVEL
MEAN = 2000 / np.e
GENE = jt.example("gene")


@pytest.mark.portable
def test_the_default_finds_the_adjoint_control_on_the_gene_model():
    found = jt.estimate(GENE, "D", 1.0, atol=1.0, seed=0)
    assert found.converged and abs(found.value - 3714.2) < 2.3 * np.hypot(found.error, 1)
    assert found.method == jt.MonteCarlo(control="adjoint") and "Pilots" in found.reason
    assert found.work < 8.27e10 / 500 and found.discretisation_error == 0
    with counting_compilations() as compiled:
        other = jt.estimate(GENE, "D", 1.0, atol=3.0, seed=1, parameters={"transcription": 20})
    assert not compiled and other.value < 3000


@pytest.mark.long
@pytest.mark.parametrize(
    "method",
    [
        jt.MonteCarlo(control="time-change"),
        jt.MonteCarlo(control=DECAY.replace(initial={"A": 1990})),
        jt.Multilevel(jt.Euler(0.25), refinement=2, unbiased=False),
        jt.Multilevel(jt.Hybrid, unbiased=False),
        jt.MonteCarlo(jt.Euler(1e-4)),
        jt.MonteCarlo(jt.Midpoint(0.02)),
    ],
    ids=repr,
)
def test_each_estimator_is_within_its_error(method):
    found = jt.estimate(DECAY, "A", 1.0, atol=2.0, confidence=SURE, method=method, seed=0)
    assert found.converged and abs(found.value - MEAN) <= found.error <= 2
    parts = found.statistical_error + found.discretisation_error + found.exit_error
    assert found.error == pytest.approx(parts)
    if method.control:
        assert found.levels[-1].variance < 0.5 * stats.binom(2000, 1 / np.e).var()


@pytest.mark.slow
def test_calibration_leaps_at_a_loose_tolerance_and_goes_exact_at_a_tight_one():
    options = {"method": jt.MonteCarlo(jt.Hybrid), "confidence": SURE, "seed": 0}
    loose, tight = (jt.estimate(DECAY, "A", 1.0, atol=atol, **options) for atol in (30, 1))
    assert isinstance(loose.method.stepper, jt.Hybrid) and 0 < loose.exit_error < 0.3
    assert MEAN - loose.value == pytest.approx(
        loose.discretisation_error, abs=loose.statistical_error
    )
    assert tight.method.stepper == jt.Direct() and abs(tight.value - MEAN) < 1


def test_a_step_too_long_for_the_tolerance_does_not_converge():
    with pytest.warns(jt.JaxtauWarning, match="bias.*smaller step"):
        found = jt.estimate(DECAY, "A", 1.0, atol=1.0, method=jt.Euler(0.05), seed=0)
    assert not found.converged and 15 < MEAN - found.value < 1.1 * found.error


@pytest.mark.slow
def test_huge_counts_get_a_biased_estimate():
    found = jt.estimate(DECAY, "A", 1.0, rtol=1e-3, initial={"A": 2e9}, seed=0)
    assert not found.method.unbiased and abs(found.value - 2e9 / np.e) <= 1.02 * found.error


@pytest.mark.slow
@pytest.mark.portable
def test_several_quantities_and_times_are_shaped_as_asked():
    times = np.array([0.0, 0.3, 1.0])
    asked = {"mean": "A", "square": lambda x: x["A"] ** 2}
    method = jt.Multilevel(jt.Euler(0.25), control="adjoint")
    found = jt.estimate(DECAY, asked, times, rtol=1e-3, confidence=SURE, method=method, seed=0)
    law = stats.binom(2000, np.exp(-times))
    for name, truth in {"mean": law.mean(), "square": law.var() + law.mean() ** 2}.items():
        assert np.all(abs(found.value[name] - truth) <= found.error[name] + 1e-6)
        assert np.all(found.error[name] <= 1e-3 * truth)
    assert found.levels[0].mean["mean"].shape == (3,)


def test_an_unseen_event_is_not_a_zero_error():
    for method in (None, jt.Multilevel(jt.Euler(0.25), levels=2)):
        found = jt.estimate(DECAY, "1000 * (A > 1500)", 1.0, atol=5, method=method, seed=0)
        assert found.value == 0 and all(3000 / level.paths < found.error for level in found.levels)


@pytest.mark.slow
def test_an_event_that_coarse_leaps_never_see_is_not_missed():
    big, threshold = {"A": 10**7}, 10**7 / np.e + 2000
    truth = stats.binom.sf(threshold, 10**7, 1 / np.e)
    method = jt.Multilevel(jt.Euler(0.25), unbiased=False)
    found = jt.estimate(
        DECAY, f"A > {threshold}", 1.0, atol=0.03, initial=big, method=method, seed=0
    )
    assert found.levels[1].mean == 0 and abs(found.value - truth) < found.error < truth


def test_a_relative_tolerance_on_a_zero_mean_ends():
    model = network({"A": 0, "B": 0}, ("0 -> A", 1.0), ("0 -> B", 1.0))
    with pytest.warns(jt.JaxtauWarning, match="cannot be told from zero.*atol="):
        found = jt.estimate(model, "A - B", 1.0, rtol=0.01, seed=0)
    assert not found.converged and abs(found.value) < 2.3 * found.error


def test_a_budget_ends_with_the_true_error():
    options = {"atol": 1e-4, "confidence": SURE, "method": "monte-carlo", "seed": 0}
    with pytest.warns(jt.JaxtauWarning, match="budget ran out"):
        found = jt.estimate(DECAY, "A", 1.0, max_work=1e7, **options)
    assert not found.converged and 0.9e7 < found.work < 1.01e7
    assert abs(found.value - MEAN) <= found.error < 1.2
    with pytest.warns(jt.JaxtauWarning, match="budget ran out"):
        assert not jt.estimate(DECAY, "A", 1.0, max_time=0.5, **options).converged


@pytest.mark.slow
def test_events_on_counts_fall_back_to_exact_paths():
    model = SIR.replace(events=[jt.Event("I >= 20", {"beta": 0})])
    found = jt.estimate(model, "cases", 25.0, atol=0.5, seed=0)
    assert found.method.stepper.exact and found.value < 40
    with pytest.raises(jt.InputError, match="depends on counts"):
        jt.estimate(model, "cases", 25.0, atol=0.5, method="multilevel")


@pytest.mark.parametrize(
    ("quantity", "options", "message"),
    [
        ("A", {}, "Give a tolerance"),
        ("AA", {"atol": 1}, "Did you mean 'A'"),
        ("A", {"atol": -1}, "atol must be"),
        ("A", {"atol": 1, "confidence": 95}, "confidence must be"),
        ("A", {"atol": 1e-9, "method": "monte-carlo"}, "needs about .* paths"),
        ("A", {"atol": 1, "method": {"name": "multilevel", "stepper": "direct"}}, "takes Euler"),
        ("log(A - 735)", {"atol": 1}, "NaN or infinite"),
        ("A", {"atol": 1, "max_steps": 10}, "STEP_LIMIT"),
    ],
)
def test_bad_requests_are_refused(quantity, options, message):
    with pytest.raises(jt.JaxtauError, match=message):
        jt.estimate(DECAY, quantity, 1.0, **options)


@pytest.mark.long
@pytest.mark.parametrize(
    ("problem", "atol", "method", "truth", "its_error"),
    [
        ((GENE, "D >= 6000", 1.0), 0.004, None, 0.02843, 0.00015),
        (
            (jt.example("virus"), "V", 20.0),
            0.3,
            jt.MonteCarlo(control=reduced_virus()),
            13.88,
            0.05,
        ),
        ((holding_company(), "Y", 3.0), 1000, jt.Multilevel(unbiased=False), 97_635.64, 0),
    ],
    ids=["tail", "virus", "holding"],
)
def test_estimates_match_published_values(problem, atol, method, truth, its_error):
    found = jt.estimate(*problem, atol=atol, method=method, seed=0)
    assert found.converged and abs(found.value - truth) < 2.3 * np.hypot(found.error, its_error)


@pytest.mark.slow
def test_large_levels_share_out_sobol_points_and_keep_their_means():
    """An Euler mesh of n steps has the mean 20,000 (1 − 1 / n)ⁿ."""
    method, big = jt.Multilevel(jt.Euler(0.25)), {"A": 20_000}
    found = jt.estimate(
        DECAY, "A", 1.0, atol=0.25, initial=big, method=method, confidence=SURE, seed=0
    )
    first, second, *_ = found.levels
    assert first.label == "Euler, Sobol" and first.variance < 0.05 * 10 * MEAN
    coarse, fine = 20_000 * 0.75**4, 20_000 * (11 / 12) ** 12
    for level, mean in (first, coarse), (second, fine - coarse):
        assert abs(level.mean - mean) < BOUND * np.sqrt(level.variance / level.paths)
    assert found.converged and abs(found.value - 10 * MEAN) <= found.error


@pytest.mark.long
def test_the_default_takes_the_time_change_where_the_adjoint_misleads():
    """The mean field does not know that the event ends the decay."""
    halt = jt.Event("t >= 0.001", {"k": 0})
    model = network(
        {"X": 0}, ("0 -> X", 1e4), ("X -> 0", "k"), parameters={"k": 100}, events=[halt]
    )
    found = jt.estimate(model, "X", 1.0, atol=0.3, confidence=SURE, seed=0)
    assert found.method.control == "time-change"
    assert abs(found.value - 9990 + 100 * np.expm1(-0.1)) <= found.error


@pytest.mark.long
def test_the_default_takes_hybrid_levels_for_an_epidemic_from_a_few_cases():
    model = network({"S": 10**6, "I": 3, "R": 0}, ("S + I -> 2 I", 2e-6), ("I -> R", 1))
    found = jt.estimate(model, "R", 40.0, atol=4000, confidence=SURE, seed=0)
    assert isinstance(found.method.stepper, jt.Hybrid) and found.method.unbiased
    assert (
        abs(found.value - 7 / 8 * 796_812) <= found.error + 100
    )  # Branching, then the final size.
