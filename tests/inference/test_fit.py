"""ForwardReverse, likelihoods and fits, against the master equation and closed forms."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxtau as jt
from experiments.models import birth_death, eyam, observed
from jaxtau.inference.frem.joining import lattice_basis
from tests.checks import network

SLACK = 2.3  # From a 95% half-width to 4.5 standard errors.
EYAM = eyam()
BIRTHS = birth_death()


@pytest.mark.long
@pytest.mark.parametrize(
    ("beta", "gamma", "form"), [(10, 10, "joint"), (0.1, 0.1, "joint"), (10, 0.1, "intervals")]
)
def test_eyam_is_fitted_from_far_away(beta, gamma, form):
    guess = {"beta": 0.0196 * beta, "gamma": 3.2 * gamma}
    fit = jt.fit(*EYAM, parameters=guess, method=jt.FREM(ode_start=form), seed=0)
    assert fit.converged and not fit.unidentified and max(fit.r_hat.values()) < 1.2
    assert_allclose(list(fit.parameters.values()), [0.019602, 3.20383], rtol=0.02)
    assert_allclose(list(fit.standard_errors.values()), [0.00179, 0.289], rtol=0.15)
    assert abs(fit.log_likelihood + 40.518) < min(0.2, SLACK * fit.log_likelihood_error)


def test_the_exact_likelihood_of_eyam_needs_no_column_that_no_law_reads():
    model, data = EYAM
    frame = pd.DataFrame({"time": data.times + 1666, "S": data["S"], "I": data["I"]})
    assert jt.log_likelihood(model, frame, method="exact").value == pytest.approx(-40.518, abs=1e-3)


@pytest.mark.slow
@pytest.mark.portable
def test_bridge_expectations_match_the_master_equation():
    def log_probability(c1):
        law = jt.master_equation(BIRTHS, 5.0, parameters={"c1": c1}, tolerance=1e-12)
        return np.log(law.expectation("X == 24")[0])

    found = jt.bridge(BIRTHS, 5.0, {"X": 24}, seed=0)
    assert abs(found.probability - np.exp(log_probability(1))) < SLACK * found.probability_error
    # Fisher's identity: ∂ log p / ∂ log c = E[firings − exposure].
    births = 5 + (log_probability(1.001) - log_probability(0.999)) / 0.002
    assert np.all(abs(found.firings - [births, births - 7]) < SLACK * found.firings_error)
    assert found.exposures[0] == pytest.approx(5) and found.firings_error[0] < 0.05


@pytest.mark.long
def test_a_nonlinear_law_a_shared_rate_and_a_rate_in_time():
    model = network(
        {"X": 5, "Y": 0},
        jt.Reaction("0 -> X", propensity="8 * (1 + t / 4) / (1 + X / K)"),
        ("X -> Y", "k"),
        ("Y -> 0", "2 * k"),
        parameters={"K": 6.0, "k": 0.5},
    )
    data = observed(model, [0, 0.4, 1.5, 2, 3.2], 0, paths=3)
    fit = jt.fit(model, data, parameters={"K": 20, "k": 0.2}, seed=0)

    def exact(*logs):
        moved = {n: v * np.exp(u) for (n, v), u in zip(fit.parameters.items(), logs, strict=True)}
        return jt.log_likelihood(model, data, parameters=moved, method="exact").value

    peak, up, down = exact(0, 0), exact(0.1, 0), exact(-0.1, 0)
    assert abs(fit.log_likelihood - peak) < SLACK * fit.log_likelihood_error
    scale = np.array(list(fit.parameters.values()))
    curvature = np.linalg.inv(fit.covariance / np.outer(scale, scale))[0, 0]
    assert curvature == pytest.approx((2 * peak - up - down) / 0.01, rel=0.15)
    assert abs(up - down) / 0.2 < 0.15 * curvature**0.5


@pytest.mark.long
def test_rates_that_only_appear_as_a_sum_are_not_identified():
    model = network(
        {"X": 17}, ("0 -> X", "c1"), ("X -> 0", "a + b"), parameters={"c1": 1, "a": 0.02, "b": 0.04}
    )
    with pytest.warns(jt.JaxtauWarning, match="do not identify a, b"):
        fit = jt.fit(model, observed(BIRTHS, np.arange(0, 101, 5), 0), seed=0)
    assert fit.unidentified == ("a", "b") and fit.standard_errors["a"] == np.inf
    assert 0.1 < fit.standard_errors["c1"] < 1


@pytest.mark.slow
def test_near_misses_stand_in_when_too_few_paths_meet():
    model, data = EYAM
    with pytest.warns(jt.JaxtauWarning, match="Too few paths met.*rows"):
        rough = jt.log_likelihood(
            model, data, method=jt.FREM(max_paths=128), parameters={"gamma": 4.5}, seed=0
        )
    exact = jt.log_likelihood(model, data, method="exact", parameters={"gamma": 4.5})
    assert rough.value == pytest.approx(exact.value, abs=1.5)
    assert_allclose(np.abs(lattice_basis(np.array([[-4, 2], [6, -3]]))), [[2, 1]])


@pytest.mark.parametrize(
    "rows",
    [
        {"S": [254, 255], "I": [7, 6], "R": [0, 0]},  # No reaction makes S.
        {"S": [254, 250], "I": [7, 7], "R": [0, 3]},  # The total is not conserved.
        {"S": [254, 250], "I": [0, 4], "R": [0, 0]},  # No one is infectious.
    ],
)
@pytest.mark.parametrize("method", ["frem", "exact", "particle-filter"])
def test_an_impossible_transition_names_its_rows(rows, method):
    with pytest.raises(jt.InputError, match=r"No sequence of reactions.*rows 1 and 2"):
        jt.fit(EYAM[0], pd.DataFrame({"time": [0, 1], **rows}), method=method)


# An unseen precursor, a dose and a change of rate, and a missing value.
HIDDEN = network(
    {"A": 12, "B": 0},
    ("A -> B", "k"),
    ("B -> 0", 0.3),
    parameters={"k": 0.8, "p": 0.7},
    events=[jt.Event("t >= 1.5", {"A": "A + 5", "k": "k / 2"})],
)
SEEN = pd.DataFrame({"time": [0.5, 1, 2, 2.5, 4], "B": [3, 4, None, 6, 3]})


@pytest.mark.long
@pytest.mark.parametrize(
    "noise",
    [
        None,
        jt.PoissonNoise("p"),
        jt.BinomialNoise("p"),
        jt.NegativeBinomialNoise(3),
        {"B": jt.GaussianNoise(1.5)},
        lambda observed, true, p: -jnp.abs(observed - true) * p["p"],
    ],
)
def test_the_particle_filter_matches_the_master_equation(noise):
    found = jt.log_likelihood(HIDDEN, SEEN, noise=noise, seed=0)
    exact = jt.log_likelihood(HIDDEN, SEEN, noise=noise, method="exact").value
    assert abs(found.value - exact) < SLACK * found.error < 0.15


@pytest.mark.parametrize(
    ("noise", "law"),
    [
        (jt.PoissonNoise(0.5), stats.poisson(6)),
        (jt.BinomialNoise(0.5), stats.binom(12, 0.5)),
        (jt.NegativeBinomialNoise(3, 0.5), stats.nbinom(3, 1 / 3)),
    ],
)
def test_noise_models_have_their_laws(noise, law):
    data = pd.DataFrame({"time": [0], "A": [4]})
    assert jt.log_likelihood(HIDDEN, data, noise=noise, method="exact").value == pytest.approx(
        law.logpmf(4)
    )
    scale, added = noise.spread(12, 0, *vars(noise).values())
    assert (12 * scale, added) == pytest.approx(law.stats())


@pytest.mark.slow
def test_iterated_filtering_finds_the_exact_estimates():
    data = pd.DataFrame({"time": [1, 2, 3, 4, 6, 8], "X": [19, 33, 35, 48, 44, 55]})
    options = {"noise": "poisson", "wrt": "c1", "parameters": {"c1": 2.0, "c2": 0.3}, "seed": 0}
    fit, exact = (jt.fit(BIRTHS, data, method=m, **options) for m in (None, "exact"))
    error = exact.standard_errors["c1"]
    assert isinstance(fit.method, jt.ParticleFilter) and "noisy" in fit.reason and fit.converged
    assert fit.parameters["c1"] == pytest.approx(exact.parameters["c1"], abs=0.2 * error)
    assert fit.standard_errors["c1"] == pytest.approx(error, rel=0.15)


def test_the_indirect_likelihoods_of_decay():
    model = network({"X": 4000}, ("X -> 0", "k"), parameters={"k": 1.0, "sigma": 5.0})
    times, x = np.array([0.5, 1.0, 2.0]), np.array([2440.5, 1490.0, 530.0])
    data, noise = pd.DataFrame({"time": times, "X": x}), jt.GaussianNoise("sigma")
    law = stats.binom(4000, np.exp(-times))

    def value(method):
        return jt.log_likelihood(model, data, noise=noise, method=method).value

    expected = stats.norm.logpdf(x, law.mean(), np.hypot(law.std(), 5)).sum()
    assert value(jt.MomentLikelihood(independent=True)) == pytest.approx(expected)
    assert value("moments") == pytest.approx(value("exact"), abs=0.05)
    fit = jt.fit(model, data, noise=noise, method="mean-field")
    residuals = x - 4000 * np.exp(-fit.parameters["k"] * times)
    assert fit.parameters["sigma"] == pytest.approx(np.sqrt(np.mean(residuals**2)), rel=1e-3)
    assert fit.standard_errors["sigma"] == pytest.approx(fit.parameters["sigma"] / 6**0.5, rel=1e-2)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ({"time": [1], "B": [2.5]}, {}, "row 1 is 2.5.*GaussianNoise"),
        ({"time": [-1], "B": [2]}, {}, "before the start"),
        ({"time": [1], "B": [2]}, {"method": "frem"}, "every species"),
        ({"time": [1], "B": [2]}, {"method": "mean-field"}, "needs noise="),
        ({"time": [1], "B": [2]}, {"noise": {"b": "poisson"}}, "Did you mean 'B'"),
        ({"time": [1], "B": [2]}, {"parameters": {"k": 0}}, "starts at zero"),
        ({"time": [1], "B": [99]}, {"method": jt.ParticleFilter(iterations=1)}, "row 1"),
    ],
)
def test_bad_requests_are_refused(data, options, message):
    with pytest.raises(jt.JaxtauError, match=message):
        jt.fit(HIDDEN, pd.DataFrame(data), **options)


@pytest.mark.slow
def test_a_filter_too_noisy_for_the_curvature_blames_itself(data):
    model = network(
        {"prey": 50, "predator": 100},
        *(("prey -> 2 prey", "a"), ("prey + predator -> 2 predator", "b"), ("predator -> 0", "c")),
        parameters={"a": 1, "b": 0.005, "c": 0.6},
    )
    table = pd.read_csv(data / "textbook" / "lv_noise_10.csv")
    method = jt.ParticleFilter(particles=64)
    with pytest.warns(jt.JaxtauWarning) as caught:
        fit = jt.fit(model, table, noise=jt.GaussianNoise(10), method=method, seed=1)
    said = " ".join(str(warning.message) for warning in caught)
    assert not fit.converged and not fit.unidentified and np.inf in fit.standard_errors.values()
    assert "ParticleFilter, not the data" in said and "do not identify" not in said


@pytest.mark.parametrize("method", ["moments", "exact"])
def test_a_likelihood_with_steps_blames_the_method_and_an_idle_parameter_the_data(method):
    model = network({"X": "floor(X0)"}, ("X -> 0", 1), parameters={"X0": 60.5, "idle": 1})
    table = pd.DataFrame({"time": [0.5, 1, 2], "X": [49, 28, 12]})
    with pytest.warns(jt.JaxtauWarning, match="not the data.* of X0 is .*do not identify idle"):
        fit = jt.fit(model, table, noise="poisson", method=method)
    assert (
        not fit.converged and fit.unidentified == ("idle",) and fit.standard_errors["X0"] == np.inf
    )


@pytest.mark.slow
def test_a_filter_blames_the_data_for_a_parameter_that_nothing_reads():
    model = BIRTHS.replace(parameters={"c1": 12.0, "c2": 0.3})
    model = jt.Network(model.species, model.parameters | {"idle": 1}, model.reactions)
    table = pd.DataFrame({"time": [1, 2, 3, 4], "X": [19, 33, 35, 48]})
    with pytest.warns(jt.JaxtauWarning, match="^The data do not identify idle"):
        fit = jt.fit(model, table, wrt=["c1", "idle"], noise="poisson", seed=0)
    assert fit.converged and fit.unidentified == ("idle",)


def test_a_bridge_refuses_an_end_that_is_no_mapping():
    with pytest.raises(jt.InputError, match="must map"):
        jt.bridge(jt.example("decay"), 1.0, 3700)
