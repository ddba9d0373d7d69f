"""`log_likelihood` under jit, vmap and grad."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxtau as jt
from experiments.gpu import as_on_an_accelerator
from tests.checks import assert_mean, case, counting_compilations, network
from tests.inference import dense
from tests.inference.dense import MODEL, NOISE, ROWS

POINT = jnp.array([6.0, 0.5])
DECAY = network({"X": 9}, ("X -> 0", "g"), ("0 -> X", "k"), parameters={"k": 0.0, "g": 0.5})


def traced(method, model=MODEL, rows=ROWS, noise=NOISE):
    def value(point, seed=0):
        given = {"parameters": {"k": point[0], "g": point[1]}, "seed": seed}
        return jt.log_likelihood(model, rows, noise=noise, method=method, **given).value

    return value


def keys(count):
    return jax.random.split(jax.random.key(0), count)


@pytest.mark.portable
def test_the_exact_likelihood_and_its_gradient_match_dense_matrices():
    points = jnp.array([[6.0, 0.5], [2.0, 0.1], [9.0, 1.5]])
    both = jax.jit(jax.vmap(jax.value_and_grad(traced("exact"))))
    values, slopes = both(points)
    assert values.dtype == slopes.dtype == jnp.float32
    assert_allclose(values, [dense.log_likelihood(*p) for p in points.tolist()], rtol=1e-5)
    assert_allclose(slopes, [dense.slopes(*p) for p in points.tolist()], rtol=1e-3)
    moved = points + 0.1
    with counting_compilations() as seen:
        both(moved)
    assert not seen


@pytest.mark.parametrize("method", [case("moments", long=True), "mean-field"])
@pytest.mark.slow
def test_the_equations_have_the_gradients_of_their_eager_values(method):
    function, point = traced(method), np.array([6.0, 0.5])
    value, slopes = jax.jit(jax.value_and_grad(function))(POINT)
    differences = [(function(point + e) - function(point - e)) / 2e-3 for e in 1e-3 * np.eye(2)]
    assert value == pytest.approx(function(point), rel=1e-5)
    assert_allclose(slopes, differences, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.portable
def test_the_filter_is_unbiased_and_its_score_is_right():
    function = traced(jt.ParticleFilter(particles=256))
    both = jax.jit(jax.vmap(jax.value_and_grad(function), (None, 0)))
    values, slopes = map(np.asarray, both(POINT, keys(400)))
    ratios = np.exp(values - dense.log_likelihood())
    assert_mean(ratios, 1)
    # Weighted by the likelihood's own estimate, the score has no bias for any number of particles.
    assert_mean(ratios[:, None] * slopes, dense.slopes())
    assert np.all(stats.sem(slopes) < 0.05 * np.abs(dense.slopes()))


@pytest.mark.slow
@pytest.mark.long
def test_a_seed_gives_one_pass_in_every_layout():
    function, seeds = traced(jt.ParticleFilter(particles=64)), keys(3)
    mapped = jax.vmap(function, (None, 0))(POINT, seeds)
    assert len(set(mapped.tolist())) == 3
    assert_allclose([jax.jit(function)(POINT, seed) for seed in seeds], mapped, rtol=1e-6)
    assert_allclose(jax.lax.map(lambda seed: function(POINT, seed), seeds), mapped, rtol=1e-6)
    assert_allclose(jax.value_and_grad(function)(POINT, seeds[0])[0], mapped[0], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", ["exact", jt.ParticleFilter(particles=512)], ids=["exact", "filter"]
)
def test_impossible_data_give_minus_infinity_and_bad_rates_nan(method):
    rows = pd.DataFrame({"time": [1, 2, 3], "X": [5, 6, 3]})
    both = jax.jit(jax.vmap(jax.value_and_grad(traced(method, DECAY, rows, None))))
    values, slopes = both(jnp.array([[0, 0.5], [2, 0.5], [2, -0.5], [jnp.nan, 0.5], [0, 0]]))
    assert values[0] == values[4] == -np.inf and not slopes[0].any()
    assert np.isfinite(values[1]) and np.isnan(values[2:4]).all()


@pytest.mark.slow
@pytest.mark.long
def test_far_from_its_box_the_exact_likelihood_is_right_or_nan():
    rows = ROWS.assign(X=[np.nan] * 5 + [15.0])
    function = jax.jit(traced("exact", rows=rows))
    for k, g in [(0.01, 0.01), (40, 2), (25, 0.5), (3000, 200)]:
        mean, left = k / g * -np.expm1(-5 * g), np.exp(-5 * g)
        law = np.convolve(stats.poisson.pmf(dense.COUNTS, mean), stats.binom.pmf(range(5), 4, left))
        expected = np.log(law[:70] @ stats.norm.pdf(15, dense.COUNTS, 1.5))
        assert function(jnp.array([k, g], float)) == pytest.approx(expected, abs=2e-3)
    assert not np.isfinite(function(jnp.array([1e4, 1.0])))


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize("method", ["exact", "moments", "mean-field", "particle-filter"])
def test_a_count_a_setting_of_the_noise_and_one_series_may_be_traced(method):
    model = jt.Network(MODEL.species, {**MODEL.parameters, "s": 1.0}, MODEL.reactions)
    rows = pd.concat([ROWS.assign(path="a"), ROWS.assign(path="b")])

    def value(first, k, s):
        given = {"initial": {"X": first}, "parameters": {"k": {"a": k, "b": 6.0}, "s": s}}
        noise = jt.GaussianNoise("s")
        return jt.log_likelihood(model, rows, noise=noise, method=method, seed=0, **given).value

    eager, bound = value(7, 5.0, 1.5), 0.4 if method == "particle-filter" else 1e-3
    assert abs(jax.jit(value)(7, 5.0, 1.5) - eager) < bound
    if method == "exact":
        assert eager == pytest.approx(sum(dense.log_likelihood(k, 0.5, 7) for k in (5.0, 6.0)))
    slope = jax.grad(value, 2)(7, 5.0, 1.5)
    assert abs(slope - (value(7, 5.0, 1.51) - value(7, 5.0, 1.49)) / 0.02) < 3 * bound


def test_what_cannot_be_traced_is_refused():
    with pytest.raises(jt.InputError, match="needs seed="):
        jax.jit(lambda p: traced("particle-filter")(p, None))(POINT)
    with pytest.raises(jt.InputError, match="FREM"):
        jax.jit(traced("frem"))(POINT)
    with pytest.raises(jt.InputError, match="start="):
        jax.jit(lambda t: jt.log_likelihood(MODEL, ROWS, noise=NOISE, start=t).value)(0.0)
    with pytest.raises(jt.InputError, match="whole count"):
        jax.grad(lambda x: jt.log_likelihood(MODEL, ROWS, noise=NOISE, initial={"X": x}).value)(4.0)
    with pytest.raises(jt.InputError, match="first derivatives only"):
        jax.hessian(traced("exact"))(POINT)
    with pytest.raises(jt.InputError, match="outside jit"):
        jax.jit(lambda k: jt.fit(MODEL, ROWS, noise=NOISE, parameters={"k": k}))(1.0)


@pytest.mark.slow
@pytest.mark.long
def test_an_accelerators_layout_gives_the_same_passes():
    def passes():
        function = traced(jt.ParticleFilter(particles=64))
        eager = function(np.array([6.0, 0.5]))
        return eager, *jax.jit(jax.vmap(function, (None, 0)))(POINT, keys(3))

    expected = passes()
    with as_on_an_accelerator():
        assert_allclose(passes(), expected, rtol=1e-5)
