"""Every cell of the manual's table of features and verbs.

A verb runs once, on a model with all the features that it takes. It returns a check of what it
found, which must pass for that model, and fail for the model that lacks any one feature.
"""

import dataclasses
import functools
import re
import tempfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxtau as jt
from tests.checks import BOUND, ROOT, assert_law, assert_mean
from tests.featured import COUNTS, END, FEATURES, Featured, K

SIGMA = 3.0
NOISE = jt.GaussianNoise(SIGMA)


@dataclasses.dataclass(frozen=True)
class OwnEuler(jt.FixedStep):
    def leap(self, context, state, propensities, h):
        return context.fire(state.x, context.poisson(state, propensities * h, 0))


def assert_near(value, expected, bound):
    assert abs(value - expected) <= bound, (value, expected, bound)


def assert_within(value, error, expected):
    """`error` is a 95% half-width."""
    assert_near(value, expected, BOUND / 1.96 * error)


def assert_drawn_from(samples, chances):
    assert_law(samples, stats.rv_discrete(values=(COUNTS, chances / chances.sum())))


def simulate(given, method=None, model=None):
    run = jt.simulate(model or given.model, [END], 10_000, seed=0, method=method)
    return lambda truth: assert_drawn_from(run["Y"][:, 0], truth.law())


def summarize(given):
    mean = jt.summarize(given.model, [END], 10_000, seed=0).mean["Y"][0]
    return lambda truth: assert_near(mean, truth.mean(), BOUND * np.sqrt(truth.variance / 10_000))


def trajectory(given):
    last = [jt.trajectory(given.model, END, seed=0, path=i)["Y"][-1] for i in range(600)]
    return lambda truth: assert_mean(last, truth.mean())


def estimate(given, method=None):
    found = jt.estimate(given.model, "Y", END, rtol=0.01, seed=0, method=method)
    assert found.converged
    return lambda truth: assert_within(found.value, found.error, truth.mean())


def rare_event(given, method):
    """Draws are not tilted, and a far tail would take minutes. This one holds about a tenth."""
    least = np.flatnonzero(np.cumsum(given.law()[::-1])[::-1] > 0.1)[-1]
    options = {"rtol": 0.05, "seed": 0, "method": method, "max_work": 3e7}
    found = jt.estimate(given.model, f"Y >= {least}", END, **options)
    assert found.converged and found.method == method
    return lambda truth: assert_within(found.value, found.error, truth.law()[least:].sum())


def sensitivity(given, method):
    found = jt.sensitivity(given.model, "Y", END, wrt="k", paths=60_000, seed=0, method=method)
    return lambda truth: assert_within(found.value["k"], found.error["k"], truth.slope)


def expectation(given):
    def mean(k, seed):
        return jt.expectation(given.model, "Y", END, parameters={"k": k}, paths=2000, seed=seed)

    both = jax.jit(jax.value_and_grad(mean))
    found = [both(K, seed) for seed in range(30)]
    return lambda truth: assert_mean(found, [truth.mean(), truth.slope])


def mean_field(given):
    found = jt.mean_field(given.model, [END])["Y"][0]
    return lambda truth: np.testing.assert_allclose(found, truth.mean(), 1e-6)


def moments(given):
    found = jt.moments(given.model, [END])
    both = found["Y"][0], found.std["Y"][0] ** 2
    return lambda truth: np.testing.assert_allclose(both, [truth.mean(), truth.variance], 1e-6)


def leap_bias(given):
    """Z follows X, and so lags under Euler's leaps. The bias is measured on many of them."""
    follower = [jt.Reaction("0 -> Z", propensity="100 * X"), jt.Reaction("Z -> 0", 1)]
    model = given.model.replace(species={"Z": 0}, reactions=[*given.model.reactions, *follower])
    predicted = jt.leap_bias(model, [END], jt.Euler(0.125))["Z"][0]
    leapt = jt.summarize(model, [END], 10**6, method=jt.Euler(0.125), seed=0)
    bias = leapt.mean["Z"][0] - jt.mean_field(model, [END])["Z"][0]
    # The prediction is of first order in the step.
    assert_near(predicted, bias, BOUND * leapt.std["Z"][0] / 1000 + 0.05 * abs(bias))


def master_equation(given):
    values, chances = jt.master_equation(given.model, [END]).marginal("Y")
    found = np.bincount(values.astype(int), chances, len(COUNTS))[: len(COUNTS)]
    return lambda truth: np.testing.assert_allclose(found, truth.law(), atol=1e-7)


def noisy_row(given):
    """One measurement, some way above the mean, and its density at each true value."""
    seen = round(given.mean() + 1.5 * given.variance**0.5) + 0.5
    column = "Y" if "incidence" in given.names else "X"
    return pd.DataFrame({"time": [END], column: [seen]}), stats.norm.pdf(seen, COUNTS, SIGMA)


def likelihood(given, method):
    data, density = noisy_row(given)
    found = jt.log_likelihood(given.model, data, noise=NOISE, method=method, seed=0)

    def check(truth):
        expected = np.log(truth.law() @ density)
        if isinstance(method, jt.MomentLikelihood | jt.MeanFieldLikelihood):
            variance = SIGMA**2 + truth.variance * isinstance(method, jt.MomentLikelihood)
            expected = stats.norm.logpdf(data.iloc[0, 1], truth.mean(), np.sqrt(variance))
        assert_near(found.value, expected, BOUND / 2.13 * found.error + 1e-5)

    return check


def traced_likelihood(given, method):
    data, density = noisy_row(given)

    def value(k, seed):
        options = {"noise": NOISE, "method": method, "parameters": {"k": k}, "seed": seed}
        return jt.log_likelihood(given.model, data, **options).value

    both = jax.jit(jax.value_and_grad(value))
    seeds = 30 if isinstance(method, jt.ParticleFilter) else 2
    found = np.array([both(K, seed) for seed in range(seeds)])

    def check(truth):
        at, above, below = np.log([truth.law(K + step) @ density for step in (0, 1e-4, -1e-4)])
        assert_mean(found, [at, (above - below) / 2e-4], 1e-5)

    return check


def posterior(given):
    data, density = noisy_row(given)
    post = jt.posterior(given.model, data, priors={"k": "uniform(0.5, 4.5)"}, noise=NOISE, seed=0)
    assert post.converged
    grid = np.linspace(0.5, 4.5, 81)[1::2]

    def check(truth):
        expected = np.average(grid, weights=[truth.law(k) @ density for k in grid])
        error = post.std["k"] / post.effective_samples["k"] ** 0.5
        assert_near(post.mean["k"], expected, BOUND * error)

    return check


def hidden_states(given):
    data, density = noisy_row(given)
    run = jt.hidden_states(given.model, data, [END], 40_000, noise=NOISE, seed=0)
    return lambda truth: assert_drawn_from(run["Y"][:8000, 0], truth.law() * density)


def counts_with(given, **changed):
    return dict(given.model.species) | dict.fromkeys(given.model.incidence, 0) | changed


def frem(given):
    """A first row at the start stands in for counts that are drawn."""
    data = pd.DataFrame([counts_with(given, time=0, X=3), counts_with(given, time=END, X=16)])
    found = jt.log_likelihood(given.model, data, method=jt.FREM(), seed=0)

    def check(truth):
        law = truth.without("random start").law()
        assert_near(found.value, np.log(law[13]), BOUND / 2 * found.error)

    return check


def bridge(given):
    found = jt.bridge(given.model, END, counts_with(given, X=14), seed=0)
    return lambda truth: assert_within(found.probability, found.probability_error, truth.law()[14])


def saved(given, suffix):
    with tempfile.TemporaryDirectory() as folder:
        given.model.save(path := Path(folder) / f"model.{suffix}")
        return simulate(given, model=jt.load(path))


VERBS = {
    "simulate": simulate,
    "summarize": summarize,
    "trajectory": trajectory,
    "leaps": functools.partial(simulate, method=jt.Euler(2**-9)),
    "your own stepper": functools.partial(simulate, method=OwnEuler(2**-9)),
    "estimate": estimate,
    "Multilevel": functools.partial(estimate, method=jt.Multilevel()),
    "LikelihoodRatio": functools.partial(sensitivity, method=jt.LikelihoodRatio()),
    "FiniteDifferences": functools.partial(
        sensitivity, method=jt.FiniteDifferences(relative_step=0.1)
    ),
    "expectation": expectation,
    "mean_field": mean_field,
    "moments": moments,
    "leap_bias": leap_bias,
    "master_equation": master_equation,
    "ParticleFilter": functools.partial(likelihood, method=jt.ParticleFilter()),
    "ExactLikelihood": functools.partial(likelihood, method=jt.ExactLikelihood()),
    "MomentLikelihood": functools.partial(likelihood, method=jt.MomentLikelihood()),
    "MeanFieldLikelihood": functools.partial(likelihood, method=jt.MeanFieldLikelihood()),
    "FREM": frem,
    "the filter, traced": functools.partial(traced_likelihood, method=jt.ParticleFilter()),
    "the exact one, traced": functools.partial(traced_likelihood, method=jt.ExactLikelihood()),
    "posterior": posterior,
    "hidden_states": hidden_states,
    "bridge": bridge,
    "TOML": functools.partial(saved, suffix="toml"),
    "SBML": functools.partial(saved, suffix="xml"),
    "ImportanceSampling": functools.partial(rare_event, method=jt.ImportanceSampling()),
    "Splitting": functools.partial(rare_event, method=jt.Splitting()),
}


def read_table():
    text = (ROOT / "docs" / "features.md").read_text(encoding="utf-8")
    lines = next(part for part in text.split("\n\n") if part.startswith("| verb")).splitlines()
    (_, *features), _, *rows = ([c.strip(" `*") for c in line.split("|")[1:-1]] for line in lines)
    assert features == list(FEATURES) and [row[0] for row in rows] == list(VERBS)
    return {verb: dict(zip(features, answers, strict=True)) for verb, *answers in rows}


TABLE = read_table()
# With an incidence beside draws or rates in time, its gradient takes minutes.
IN_PARTS = {
    "the exact one, traced": [
        ("incidence",),
        ("burst", "drawn event", "random start", "time", "table"),
    ]
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("verb", "left_out"),
    [
        pytest.param(verb, left_out, id=" without ".join([verb, *left_out[:1]]))
        for verb in VERBS
        for left_out in IN_PARTS.get(verb, [()])
    ],
)
def test_a_verb_is_right_with_all_the_features_that_it_takes(verb, left_out):
    taken = frozenset(name for name in FEATURES if TABLE[verb][name] == "yes")
    given = Featured(taken.difference(left_out))
    check = VERBS[verb](given)
    if verb == "leap_bias":  # It has no closed form, and has been checked against leaps.
        return
    check(given)
    for name in given.names - ({"random start"} if verb == "FREM" else set()):
        with pytest.raises(AssertionError):
            check(given.without(name))
            pytest.fail(f"The feature {name!r} does not move the answer.")


@pytest.mark.parametrize(
    ("verb", "feature"),
    [(verb, name) for verb, row in TABLE.items() for name in row if row[name] != "yes"],
)
def test_a_verb_names_a_feature_that_it_lacks_and_advises_verbs_that_take_it(verb, feature):
    given = Featured(frozenset([feature]))
    if TABLE[verb][feature] == "warns":
        with pytest.warns(jt.JaxtauWarning, match="cases"):
            given.model.to_sbml()
        return
    with pytest.raises(jt.InputError, match=FEATURES[feature].refusal) as refusal:
        VERBS[verb](given)
    advice = str(refusal.value).partition(". ")[2]
    named = {name for name in VERBS if re.search(rf"\b{name}\b", advice)}
    # The test above calls each of those, on a model with this feature.
    assert advice and all(TABLE[name][feature] == "yes" for name in named)
    if "Likelihood" in verb or verb == "FREM":
        assert named <= {"ParticleFilter"}
