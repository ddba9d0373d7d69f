"""Simulation-based calibration of `posterior`, and the noise of the filter's score.

Rates are drawn from the prior, and data from them. If the posterior is right, the rank of the true
value among its draws is uniform (Talts, Betancourt, Simpson, Vehtari and Gelman 2018).
"""

import warnings

import jax
import numpy as np
import pandas as pd
from scipy import stats

import jaxtau as jt
from experiments.common import main, table
from experiments.models import noisy_predators, public_file

MODEL = jt.Network(
    {"X": 4}, {"k": 4.0, "g": 0.5}, [jt.Reaction("0 -> X", "k"), jt.Reaction("X -> 0", "g")]
)
PRIORS = {"k": stats.lognorm(0.5, scale=4), "g": stats.uniform(0.2, 0.8)}
TIMES, NOISE = np.arange(1.0, 7), jt.PoissonNoise()
DRAWS, BINS = 79, 10  # Thinned, so as to be nearly independent.
# The ratio is what the data tell most about, so it shows a posterior that is just the prior.
QUANTITIES = {"k": lambda k, g: k, "g": lambda k, g: g, "k / g": lambda k, g: k / g}


def ranks(method, seed):
    generator = np.random.default_rng(seed)
    true = {name: law.rvs(random_state=generator) for name, law in PRIORS.items()}
    counts = jt.simulate(MODEL, TIMES, 1, parameters=true, seed=seed)["X"][0]
    data = pd.DataFrame({"time": TIMES, "X": generator.poisson(counts)})
    with warnings.catch_warnings(action="ignore", category=jt.JaxtauWarning):
        post = jt.posterior(MODEL, data, priors=PRIORS, noise=NOISE, method=method, seed=seed + 1)
    kept = np.linspace(0, post.log_likelihood.size - 1, DRAWS).astype(int)
    draws = {name: own.ravel()[kept] for name, own in post.samples.items()}
    return [(f(**draws) < f(**true)).sum() for f in QUANTITIES.values()], post.converged


def score_noise(settings):
    if settings.quick or not (path := public_file("textbook/lv_noise_10.csv")):
        return
    (model, noise), rows = noisy_predators(), []
    for particles in (128, 1024, 8192):

        def value(logs, key, particles=particles):
            given = {"noise": noise, "parameters": jax.tree.map(jax.numpy.exp, logs), "seed": key}
            method = jt.ParticleFilter(particles=particles)
            return jt.log_likelihood(model, path, method=method, **given).value

        both = jax.jit(jax.vmap(jax.value_and_grad(value), (None, 0)))
        logs = {name: np.log(rate) for name, rate in model.parameters.items()}
        values, slopes = both(logs, jax.random.split(jax.random.key(0), 100))
        cells = [f"{own.mean():.0f} ± {own.std():.0f}" for own in slopes.values()]
        rows.append([particles, f"{values.mean():.1f} ± {values.std():.2f}", *cells])
    header = ["particles", "log-likelihood", *(f"slope in log {name}" for name in slopes)]
    table("Mean and standard deviation of 100 passes over lv_noise_10.csv", header, rows)


def run(settings):
    """Gives each test of uniformity as a normal score."""
    count, rows, scores = settings.size(200, 10), [], []
    methods = settings.size(["exact", "particle-filter"], ["particle-filter"])
    with settings.figure("calibration", len(methods), len(QUANTITIES)) as axes:
        for method, panels in zip(methods, np.atleast_2d(axes), strict=True):
            found, converged = zip(*(ranks(method, 2 * i) for i in range(count)), strict=True)
            for name, own, ax in zip(QUANTITIES, np.transpose(found), panels, strict=True):
                heights = ax.hist(own, BINS, range=(0, DRAWS + 1))[0]
                ax.axhspan(*stats.binom.interval(0.99, count, 1 / BINS), color="k", alpha=0.1)
                ax.set(xlabel=f"rank of the true {name}", title=method)
                chance = stats.chisquare(heights).pvalue
                covered = np.mean((own >= 4) & (own < DRAWS + 1 - 4))
                rows.append([method, name, count, sum(converged), chance, covered])
                scores.append(stats.norm.isf(chance / 2))
    header = ["method", "quantity", "data sets", "converged", "p of χ²", "in the 90% interval"]
    table("Simulation-based calibration", header, rows)
    score_noise(settings)
    return scores


if __name__ == "__main__":
    main(run)
