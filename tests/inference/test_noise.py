"""What a noise can read, in every likelihood, and the reports that are drawn from it."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import binom, norm, poisson
from scipy import stats

import jaxtau as jt
from tests.checks import BOUND, assert_law, counting_compilations, network

ARRIVALS = network(
    {"X": 0},
    jt.Reaction("0 -> X", "k", name="in"),
    parameters={"k": 5.0},
    incidence={"cases": "in"},
)
REPORTS = pd.DataFrame({"time": [1, 2, 3], "cases": [1, 3, 4]})
# The share that is reported is table × halved × computed × t / 4, and each of them matters.
REPORTING = ARRIVALS.replace(
    parameters={
        "table": jt.Table([0, 2, 3, 9], [0.2, 0.5, 0.9, 0.9]),
        "halved": 1.0,
        "computed": "5 / k",
    },
    events=[jt.Event("t >= 2.5", {"halved": "halved / 2"})],
    observables={"share": "table * halved * computed * t / 4"},
)
SHARES = np.array([0.2, 0.5, 0.9 / 2]) * [1, 2, 3] / 4


def share(p):
    return p["table"] * p["halved"] * p["computed"] * p["t"] / 4


def thinned(observed, true, p):
    return binom.logpmf(observed, true, share(p))


def reports_of(means):
    return stats.poisson(means).logpmf(REPORTS.cases).sum()


@dataclasses.dataclass
class Scaled:
    scale: float

    def __call__(self, observed, true, p):
        return poisson.logpmf(observed, self.scale * true)


def mean_field(noise, model=ARRIVALS, data=REPORTS, **more):
    return jt.log_likelihood(model, data, noise=noise, method="mean-field", **more).value


def test_a_noise_function_sees_what_has_changed_since_the_last_call():
    noise = Scaled(0.2)
    for noise.scale in (0.2, 0.6):
        assert mean_field(noise) == pytest.approx(reports_of(5 * noise.scale))
    with counting_compilations() as seen:
        assert mean_field(noise, parameters={"k": 2}) == pytest.approx(reports_of(1.2))
    assert not seen


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", "particle-filter"])
def test_a_noise_function_sees_an_array_that_is_changed_in_place(method):
    shares = np.zeros(4)

    def noise(observed, true, p):
        return binom.logpmf(observed, true, jnp.asarray(shares)[p["t"].astype(int)])

    for shares[1:] in ([0.2, 0.5, 0.9], [0.6, 0.3, 0.4]):
        found = jt.log_likelihood(ARRIVALS, REPORTS, noise=noise, method=method, seed=0)
        assert abs(found.value - reports_of(5 * shares[1:])) < BOUND / 2 * found.error + 1e-4 < 0.1


def test_a_noise_function_reads_a_table_at_the_time_of_its_row():
    def noise(observed, true, p):
        return poisson.logpmf(observed, p["table"] * true)

    assert mean_field(noise, REPORTING) == pytest.approx(-4.2046, abs=1e-4)
    other = {"table": jt.Table([0, 4], [0, 1], "linear")}
    assert mean_field(noise, REPORTING, parameters=other) == pytest.approx(
        reports_of([1.25, 2.5, 3.75])
    )


@pytest.mark.long
@pytest.mark.parametrize("noise", [thinned, jt.BinomialNoise("share")])
@pytest.mark.parametrize("method", ["exact", "particle-filter"])
def test_a_noise_reads_tables_events_and_the_time_as_they_are_at_its_row(noise, method):
    found = jt.log_likelihood(REPORTING, REPORTS, noise=noise, method=method, seed=0)
    assert abs(found.value - reports_of(5 * SHARES)) < BOUND / 2 * found.error + 1e-4 < 0.1


@pytest.mark.slow
def test_the_gradient_and_the_moments_read_them_too():
    def value(halved):
        given = {"noise": thinned, "method": "exact", "parameters": {"halved": halved}}
        return jt.log_likelihood(REPORTING, REPORTS, **given).value

    found, slope = jax.value_and_grad(value)(1.0)
    assert found == pytest.approx(reports_of(5 * SHARES), abs=1e-4)
    assert slope == pytest.approx(REPORTS.cases.sum() - 5 * SHARES.sum(), abs=1e-3)
    normal = stats.norm(5 * SHARES, np.sqrt(5 * SHARES + 1 / 12)).logpdf(REPORTS.cases).sum()
    found = jt.log_likelihood(REPORTING, REPORTS, noise=jt.BinomialNoise("share"), method="moments")
    assert found.value == pytest.approx(normal, abs=1e-5)


@pytest.mark.slow
def test_a_noise_function_reads_drawn_indexed_and_per_series_values():
    model = network(
        {"X": 0},
        jt.Reaction("0 -> X", 5, name="in"),
        parameters={"good": "binomial(1, 0.25)", "rho[kind]": [0.2, 0.8], "effort": 1.0},
        dimensions={"kind": ["poor", "rich"]},
        incidence={"cases": "in"},
    )

    def noise(observed, true, p):
        return binom.logpmf(observed, true, p["rho"][p["good"].astype(int)] * p["effort"])

    data = pd.concat([REPORTS.assign(path="a", effort=1), REPORTS.assign(path="b", effort=0.5)])
    expected = sum(
        np.log(0.75 * np.exp(reports_of(effort)) + 0.25 * np.exp(reports_of(4 * effort)))
        for effort in (1, 0.5)
    )
    found = jt.log_likelihood(model, data, noise=noise, seed=0)
    assert abs(found.value - expected) < BOUND / 2 * found.error < 0.15


@pytest.mark.slow
def test_a_noise_function_is_of_one_state_and_may_read_other_counts():
    model = network({"X": 0, "Y": 0}, ("0 -> X", 2), ("0 -> Y", 3))

    def mixture(observed, true, p):
        both = jnp.array([norm.logpdf(observed, true), norm.logpdf(observed, true + p["Y"])])
        return jax.nn.logsumexp(both) - jnp.log(2)

    def of_a_vector(observed, true, p):
        both = norm.logpdf(observed, true[:, None] + jnp.arange(2) * p["Y"])
        return jax.nn.logsumexp(both, 1) - jnp.log(2)

    counts = np.arange(40)
    expected = sum(stats.poisson(m).pmf(counts) @ stats.norm(counts).pdf(4.5) for m in (2, 5)) / 2
    for noise in (mixture, of_a_vector):
        found = jt.log_likelihood(
            model, pd.DataFrame({"t": [1], "X": [4.5]}), noise=noise, method="exact"
        )
        assert found.value == pytest.approx(np.log(expected), abs=1e-4)


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        (lambda observed, true, p: p["kk"], "'kk' in noise=. Did you mean 'k'"),
        (lambda observed, true, p: 0 if observed > true else -1, "noise= cannot be traced"),
        (lambda observed, true: 0, r"gets \(observed, true, p\)"),
        (lambda observed, true, p: np.random.normal(), "draws a random number"),
        (lambda observed, true, p: true * jnp.ones(2), "one number"),
    ],
)
def test_a_faulty_noise_function_is_refused(noise, message):
    with pytest.raises(jt.InputError, match=message):
        mean_field(noise)


@pytest.mark.slow
def test_a_noise_function_gives_hidden_counts_and_no_reports(tmp_path):
    data = REPORTS.assign(X=[None, None, 15])
    noise = {"cases": thinned, "X": jt.GaussianNoise(1e3)}
    run = jt.hidden_states(REPORTING, data, [1, 2, 3, 4], 4000, noise=noise, seed=0)
    assert_law(run["cases"][:1000, 2], stats.poisson(5 * (1 - SHARES[2]), 4))
    run.save(tmp_path / "run.nc")
    for own in (run, jt.load_result(tmp_path / "run.nc"), jax.tree.map(lambda v: v, run)):
        with pytest.raises(jt.InputError, match=r"no new reports of 'cases'.*run\['cases'\]"):
            own.reported["cases"]
        assert np.isnan(dict(own.reported)["cases"]).all()
        assert own.reported["X"].std() > 900
    assert "true cases" in run.plot("cases").get_title()

    run = jt.hidden_states(
        REPORTING, REPORTS, [3, 4], 4000, noise=jt.BinomialNoise("share"), seed=0
    )
    assert_law(run.reported["cases"][:, 1], stats.poisson(5 * 0.9 / 2))
