"""Poisson variates as a leap draws them, random bits included, against NumPy's."""

import jax
import jax.numpy as jnp
import numpy as np

from experiments.common import race, table
from jaxtau.kernels import xla
from jaxtau.random.bits import Stream
from jaxtau.steppers.leaps.fixed_step import firings

LANES, REACTIONS = 64, 8
# One for each method of the sampler, then those that need two methods at once.
RANGES = [(1e-3, 0.1), (0.1, 1), (1, 5), (5, 16), (16, 100), (100, 1e9), (0.01, 20), (0.01, 1e4)]


def _draw(seed, rates):
    stream = Stream.of(seed, jnp.arange(LANES))
    steps = jnp.arange(len(rates))
    return jax.lax.map(
        lambda step: firings(stream, jnp.full(LANES, step[0]), step[1]), (steps, rates)
    )


def _sample(seed, rates):
    with xla.targeting(xla.Target.FUSED):
        return xla.fuse(_draw, seed, rates)


def run(settings):
    generator, rows = np.random.default_rng(0), []
    sample = jax.jit(_sample, compiler_options=xla.compiler_options("cpu"))
    for low, high in RANGES:
        shape = settings.size(1024, 8), REACTIONS, LANES
        rates = np.exp(generator.uniform(np.log(low), np.log(high), shape))
        with jax.enable_x64(True):
            on_device = jnp.asarray(rates)
            contenders = {
                "ours": lambda r=on_device: sample(np.uint64(1), r).block_until_ready(),
                "numpy": lambda r=rates: generator.poisson(r),
            }
            _, seconds = race(contenders, settings.size(30, 1))
        ours, theirs = (seconds[key] * 1e9 / rates.size for key in contenders)
        rows.append([f"{low:g} to {high:g}", ours, theirs, theirs / ours])
    header = ["rates, log-uniform and shuffled", "jaxtau", "NumPy", "× NumPy"]
    table("Poisson variates on one core, in nanoseconds each", header, rows)
