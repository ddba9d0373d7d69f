"""One pass of the particle filter, beside Numba's and jsmfsb's, and how its cost grows."""

import functools

import jax
import jax.numpy as jnp
import numba
import numpy as np
import pandas as pd

import jaxtau as jt
from experiments.common import race, table
from experiments.models import birth_death, noisy_predators, public_file

MODEL, NOISE = noisy_predators()
RATES = np.array(list(MODEL.parameters.values()))
STEADY = birth_death().replace(parameters={"c1": 150.0, "c2": 1.0}, initial={"X": 150})
PASSES = 8  # In each timing, since a pass's events vary with its seed.


@numba.njit(fastmath=True)
def _any_network(states, span, generator, rates, reactants, change):
    """The direct method for mass action, from tables, as in the benchmark `exact`."""
    a = np.empty(len(rates))
    for x in states:
        t = 0.0
        while True:
            total = 0.0
            for j in range(len(rates)):
                first, second = reactants[j, 0], reactants[j, 1]
                a[j] = rates[j] * (x[first] if first >= 0 else 1)
                if second >= 0:
                    a[j] *= x[second] - (first == second)
                total += a[j]
            t += generator.standard_exponential() / total if total > 0 else 1e300
            if t > span:
                break
            target, j = generator.random() * total - a[0], 0
            while target >= 0 and j < len(a) - 1:
                j += 1
                target -= a[j]
            for i in range(len(x)):
                x[i] += change[j, i]


@numba.njit(fastmath=True)
def _this_network(states, span, generator, rates, reactants, change):
    """Written out for this one model, with its counts in registers and no branch in a jump."""
    for state in states:
        x, y, t = state[0] * 1.0, state[1] * 1.0, 0.0
        while True:
            birth, eating, death = rates[0] * x, rates[1] * x * y, rates[2] * y
            total = birth + eating + death
            t += generator.standard_exponential() / total if total > 0 else 1e300
            if t > span:
                break
            target = generator.random() * total
            is_birth, is_death = target < birth, target >= birth + eating
            x += 2 * is_birth + is_death - 1
            y += 1 - is_birth - 2 * is_death
        state[0], state[1] = x, y


def numba_pass(move, rows, particles):
    tables = RATES, np.array([[0, -1], [0, 1], [1, -1]]), np.array(MODEL.stoichiometry)

    @numba.njit(fastmath=True)
    def run(rows, generator, tables):
        states, before, total = np.empty((particles, 2), np.int64), 0.0, 0.0
        for x in states:
            x[0], x[1] = generator.poisson(50), generator.poisson(100)
        for row in rows:
            move(states, row[0] - before, generator, *tables)
            logs = -((states - row[1:]) ** 2).sum(1) / 200 - np.log(200 * np.pi)
            sums = np.cumsum(np.exp(logs - logs.max()))
            total += logs.max() + np.log(sums[-1] / particles)
            places = (np.arange(particles) + generator.random()) * sums[-1] / particles
            states, before = states[np.searchsorted(sums[:-1], places)], row[0]
        return total

    values = np.ascontiguousarray(rows, float)
    return lambda seed: run(values, np.random.default_rng(seed), tables)


def jsmfsb_pass(rows, particles):
    import jsmfsb

    def first(key, t, rates):
        return jax.random.poisson(key, jnp.array([50, 100])).astype(float)

    def step(key, x, t, span, rates):
        return jsmfsb.models.lv(rates).step_gillespie()(key, x, t, span)

    def weight(x, t, y, rates):
        return jax.scipy.stats.norm.logpdf(y, x, 10).sum()

    run = jsmfsb.pf_marginal_ll(particles, first, 0, step, weight, jnp.array(rows.to_numpy(float)))
    return lambda seed: run(jax.random.key(seed), RATES)


def our_pass(rows, particles, model=MODEL):
    """As a sampler calls it: under the caller's `jit`, with the rates and the seed traced."""

    @jax.jit
    def run(rates, seed):
        given = {"parameters": dict(zip(model.parameters, rates, strict=True)), "seed": seed}
        method = jt.ParticleFilter(particles=particles)
        return jt.log_likelihood(model, rows, noise=NOISE, method=method, **given).value

    rates = np.array(list(model.parameters.values()))
    return lambda seed: run(rates, seed)


def steady_rows(count):
    times = 2.0 * np.arange(1, count + 1)
    counts = jt.simulate(STEADY, times, 1, seed=0)["X"][0]
    return pd.DataFrame({"time": times, "X": np.random.default_rng(0).normal(counts, 10)})


def milliseconds(passes, repeats):
    """Each one's mean log-likelihood, and its time for a pass."""
    runs = {
        name: lambda own=own: np.mean([float(own(seed)) for seed in range(PASSES)])
        for name, own in passes.items()
    }
    values, seconds = race(runs, repeats)
    return values, {name: 1e3 * took / PASSES for name, took in seconds.items()}


def run(settings):
    if not (path := public_file("textbook/lv_noise_10.csv")):
        return print("The filter's benchmark needs JAXTAU_TEST_DATA.")
    rows, repeats, lines = pd.read_csv(path), settings.size(5, 1), []
    makers = {"jaxtau": our_pass, "Numba, any network": functools.partial(numba_pass, _any_network)}
    if not settings.quick:
        makers["Numba, this network"] = functools.partial(numba_pass, _this_network)
        makers["jsmfsb"] = jsmfsb_pass
    for particles in settings.size([128, 1024], [128]):
        values, took = milliseconds({n: f(rows, particles) for n, f in makers.items()}, repeats)
        ratios = [f"{own:.1f} ({own / took['jaxtau']:.1f}×)" for own in took.values()]
        lines.append([particles, *ratios, ", ".join(f"{value:.1f}" for value in values.values())])
    table("Milliseconds for a pass", ["particles", *makers, "mean log-likelihoods"], lines)
    if settings.quick:
        return None
    longer = pd.concat([rows.assign(path=i) for i in range(10)])
    sizes = [(rows, 128), (rows, 1280), (rows, 1024), (rows, 10_240), (rows, 1024), (longer, 1024)]
    # One long series too. Predators die out over so many cycles, so this is immigration and death.
    sizes += [(steady_rows(count), 1024, STEADY) for count in (16, 160)]
    took = milliseconds({i: our_pass(*size) for i, size in enumerate(sizes)}, 3)[1]
    lines = [
        [(*more, MODEL)[0].name, len(own), particles, took[i], took[i] / took[i - i % 2]]
        for i, (own, particles, *more) in enumerate(sizes)
    ]
    header = ["model", "rows", "particles", "ms", "ratio in its pair"]
    return table("Ten times the size", header, lines)
