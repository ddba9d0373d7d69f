"""Each law's sampler, over the whole range of its arguments."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxtau.random.bits import philox
from jaxtau.random.samplers import SAMPLERS
from jaxtau.random.variates import log1p_of, log_of
from jaxtau.settings import wide
from tests.checks import LEVEL, assert_law, assert_mean

WORDS = philox(np.uint64(7), np.arange(2**19, dtype=np.uint64))


@functools.cache
def compiled(law):
    return jax.jit(lambda word, *own: SAMPLERS[law](word, *(jnp.full(word.shape, v) for v in own)))


def sample(law, *arguments, words=WORDS):
    if law == "geometric":
        with np.errstate(divide="ignore"):
            arguments = (1 / np.log1p(1 / np.float64(arguments[0])),)
    with wide():
        return np.asarray(compiled(law)(words, *map(np.float64, arguments)))


def assert_tails(samples, law):
    """The cells of a chi-square test are too wide to see the last thousandth at either end."""
    for edge in (law.ppf(1e-3), law.isf(1e-3), law.isf(1e-4)):
        chance = min(max(law.sf(edge), 0), 1)
        assert stats.binomtest(int((samples > edge).sum()), len(samples), chance).pvalue > LEVEL


def negative_binomial(mean, size):
    return stats.nbinom(size, size / (size + mean))


TRIALS = (1, 2, 7, 19, 20, 21, 40, 100, 1000, 10**5, 10**7, 2**31 - 1)
WHOLE = [
    *(
        ("binomial", (n, p), stats.binom(n, p))
        for n in TRIALS
        for p in dict.fromkeys([0.5, 0.03, 0.97, *(m / n for m in (0.05, 9.9, 10.1, 30) if m < n)])
    ),
    *(("poisson", (m,), stats.poisson(m)) for m in (0.05, 3, 15.9, 16.1, 1e4, 1e9)),
    *(("geometric", (m,), negative_binomial(m, 1)) for m in (0.05, 0.5, 1, 20, 1e4, 1e8)),
    *(
        ("negative_binomial", (m, size), negative_binomial(m, size))
        for m in (0.3, 10, 1e6)
        for size in (0.02, 0.5, 1, 30, 1e7)
    ),
]
SHAPES = (0.02, 0.3, 0.999, 1, 1.5, 4, 100, 1e6, 1e12)
REAL = [
    ("uniform", (-2, 5), stats.uniform(-2, 7)),
    *(("normal", own, stats.norm(*own)) for own in ((0, 1), (1e9, 1e-3))),
    *(("lognormal", (1, s), stats.lognorm(s, scale=np.e)) for s in (0.01, 1, 10)),
    *(("exponential", (m,), stats.expon(scale=m)) for m in (1e-9, 2, 1e9)),
    *(("gamma", (a, 2.5), stats.gamma(a, scale=2.5)) for a in SHAPES[:-1]),
    ("gamma", (SHAPES[-1], 1), stats.norm(SHAPES[-1], 1e6)),
    *(("beta", (a, b), stats.beta(a, b)) for a in (0.02, 1, 3, 1e5) for b in (0.5, 1, 40, 1e5)),
]


@pytest.mark.long
@pytest.mark.parametrize("name", sorted({own[0] for own in WHOLE}))
def test_laws_of_whole_numbers(name):
    for _, arguments, law in (own for own in WHOLE if own[0] == name):
        samples = sample(name, *arguments)
        assert np.array_equal(samples, np.round(samples)) and samples.min() >= 0, arguments
        assert_mean(samples, law.mean())
        assert_tails(samples, law)
        if law.sf(law.ppf(1 / 30)) > 1e-12:
            assert_law(samples, law)


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted({own[0] for own in REAL}))
def test_continuous_laws(name):
    for _, arguments, law in (own for own in REAL if own[0] == name):
        samples = sample(name, *arguments)
        observed = np.bincount(np.searchsorted(law.ppf(np.arange(1, 50) / 50), samples))
        assert stats.chisquare(observed).pvalue > LEVEL, arguments
        assert_tails(samples, law)


@pytest.mark.parametrize(
    ("law", "arguments", "value"),
    [
        *((law, (0, 0), 0) for law in ("binomial", "negative_binomial", "gamma")),
        *((law, (0,), 0) for law in ("poisson", "geometric", "exponential")),
        ("binomial", (2**31 - 1, 0), 0),
        ("binomial", (2**31 - 1, 1), 2**31 - 1),
        ("negative_binomial", (0, 3), 0),
        ("normal", (3, 0), 3),
        ("uniform", (3, 3), 3),
    ],
)
def test_a_law_with_no_spread_gives_its_one_value(law, arguments, value):
    assert np.all(sample(law, *arguments) == value)


@pytest.mark.parametrize(
    ("law", "arguments"), [("binomial", (10**6, 1e-15)), ("geometric", (1e-9,))]
)
def test_a_success_of_one_in_a_billion_gets_its_share_of_the_bits(law, arguments):
    top = np.uint64(2**64 - 1) - np.arange(len(WORDS), dtype=np.uint64) * np.uint64(2**16)
    share = sample(law, *arguments, words=top).sum() * 2.0**-48
    assert share == pytest.approx(1e-9, rel=1e-4)


def test_a_variate_does_not_depend_on_its_neighbours():
    for law, arguments in (("binomial", (50, 0.3)), ("gamma", (1.0, 1.0))):
        mixed = np.concatenate([WORDS[:9], WORDS[:8:-1]])
        assert np.array_equal(sample(law, *arguments, words=mixed)[:9], sample(law, *arguments)[:9])


def test_the_logarithm_is_as_precise_as_numpys():
    x = np.append(np.geomspace(1e-300, 1e300, 5001), np.linspace(0.5, 2, 5001))
    small = np.append(np.geomspace(1e-18, 0.9, 500), -np.geomspace(1e-18, 0.9, 500))
    with wide():
        np.testing.assert_allclose(jax.jit(log_of)(x), np.log(x), rtol=1e-15)
        np.testing.assert_allclose(jax.jit(log1p_of)(small), np.log1p(small), rtol=1e-15)
