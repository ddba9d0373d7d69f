"""Random bits, and the variates made from them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxtau.kernels import xla
from jaxtau.random import variates
from jaxtau.random.bits import Stream, philox, seed_word
from jaxtau.random.poisson import SWITCH, poisson
from tests.checks import assert_continuous_law, assert_mean


@pytest.fixture(autouse=True)
def x64():
    with jax.enable_x64(True):
        yield


@functools.partial(jax.jit, static_argnums=0, compiler_options=xla.compiler_options("cpu"))
def quantile(target, u, rate):
    with xla.targeting(target):
        return xla.fuse(poisson, u, rate)


def test_philox_matches_the_known_answers_of_random123():
    def words(key, first, second):
        word = int(philox(np.uint64(key), np.uint64(second << 32 | first)))
        return word & 0xFFFFFFFF, word >> 32

    assert words(0, 0, 0) == (0xFF1DAE59, 0x6CD10DF2)
    assert words(0x13198A2E, 0x243F6A88, 0x85A308D3) == (0xDD7CE038, 0xF62A4C12)


def test_neighbouring_seeds_paths_and_draws_are_uncorrelated():
    def uniforms(seed):
        stream = Stream.of(seed_word(seed), jnp.arange(512))
        return np.asarray(variates.uniform(stream.block(jnp.zeros(512, int), 512))) - 0.5

    u = uniforms(0)
    assert_continuous_law(u.ravel(), stats.uniform(-0.5).cdf)
    for product in (
        u[1:] * u[:-1],
        u[:, 1:] * u[:, :-1],
        u * uniforms(1),
        u * u.T * np.tri(512, k=-1),
    ):
        assert_mean(product.ravel(), 0)


def test_a_key_and_its_integer_are_one_seed():
    assert seed_word(jax.random.key(7)) == seed_word(jax.random.PRNGKey(7)) == seed_word(7)


def test_exponentials_and_normals_are_precise_in_both_tails():
    tail = np.geomspace(2.0**-50, 0.5, 5000)
    bits = np.concatenate([(tail * 2.0**64).astype(np.uint64), ~(tail * 2.0**64).astype(np.uint64)])
    u = np.asarray(variates.uniform(jnp.asarray(bits)))
    np.testing.assert_allclose(variates.exponential(jnp.asarray(bits)), -np.log1p(-u), rtol=4e-7)
    np.testing.assert_allclose(variates.normal(jnp.asarray(u)), stats.norm.ppf(u), 1e-6, 2e-7)


def test_the_two_draws_from_one_word_are_independent():
    bits = Stream.of(seed_word(3), jnp.arange(2**18)).bits(jnp.zeros(2**18, int))
    wait, u = map(np.asarray, variates.exponential_and_uniform(bits))
    assert_continuous_law(wait, stats.expon.cdf)
    assert_continuous_law(u, stats.uniform.cdf)
    assert_mean((wait - 1) * (u - 0.5), 0)


@pytest.mark.parametrize("target", [xla.Target.PLAIN, xla.Target.FUSED])
def test_the_poisson_cdf_is_within_a_millionth_at_every_rate(target):
    near_switches = np.outer([0.1, 1.1, 4.8, SWITCH], [1 - 1e-7, 1 - 1e-9, 1, 1 + 1e-7]).ravel()
    rates = np.concatenate(
        [np.geomspace(1e-9, 1e9, 600), np.linspace(0.01, 40, 3000), near_switches]
    )
    rate = np.repeat(rates[:, None], 64, axis=1)
    k = np.maximum(np.floor(rate + np.linspace(-6, 6, 64) * np.sqrt(rate + 1)), 0)
    # SciPy's own tail is off by 1e-6 near 1e9. Past 1e6, Edgeworth's first term is good to 1e-7.
    z = (k + 0.5 - rate) / np.sqrt(rate)
    edgeworth = stats.norm.cdf(z) - stats.norm.pdf(z) * (z**2 - 1) / (6 * np.sqrt(rate))
    cdf = np.where(rate > 1e6, edgeworth, stats.poisson.cdf(k, rate))
    # The sampler is monotone in u, so its CDF at k is bracketed by these two quantiles.
    below, above = cdf - 1e-6, cdf + 1e-6
    assert np.all((quantile(target, below.clip(1e-16), rate) <= k) | (below <= 0))
    assert np.all((quantile(target, above.clip(None, 1 - 1e-16), rate) > k) | (above >= 1))


def test_poisson_far_tails_are_sane_and_tiny_rates_keep_their_probability():
    rate = np.repeat(np.geomspace(1e-3, 1e9, 500)[:, None], 64, axis=1)
    tail = np.geomspace(1e-10, 1e-5, 32)
    u = np.broadcast_to(np.concatenate([tail, 1 - tail[::-1]]), rate.shape)
    drawn = np.asarray(quantile(xla.Target.FUSED, u, rate))
    assert np.all(np.diff(drawn) >= 0)
    # The skew adds up to 1/3 + w^2/6 = 7.1 to the normal quantile, and rounding up to 1.
    normal = np.maximum(rate + stats.norm.ppf(u) * rate**0.5, 0)
    assert np.all(abs(drawn - normal) < 9 + 1e-5 * rate**0.5)
    u, rate = 1 - np.array([0.999e-12, 1.001e-12, 2.0**-53]), np.array([1e-12, 1e-12, 0])
    assert quantile(xla.Target.PLAIN, u, rate).tolist() == [1, 0, 0]


def test_a_poisson_variate_does_not_depend_on_its_neighbours():
    generator = np.random.default_rng(0)
    rate, u = 10 ** generator.uniform(-3, 2, 64 * 500), generator.random(64 * 500)
    u[::2] = 1 - u[::2] ** 8 / 2 - 1e-16
    order = np.argsort(rate)
    shuffled = quantile(xla.Target.FUSED, u.reshape(-1, 64), rate.reshape(-1, 64)).ravel()
    alike = quantile(xla.Target.FUSED, u[order].reshape(-1, 64), rate[order].reshape(-1, 64))
    np.testing.assert_array_equal(shuffled[order], alike.ravel())
