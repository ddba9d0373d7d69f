"""Moraes, chapter 2: outbreak probability, final size and time to extinction."""

import numpy as np
from scipy import optimize, stats

import jaxtau as jt
from experiments.common import interval, main, table
from experiments.models import small_sir


def run(settings):
    """SIR among 100 people with R0 = 3, by simulation and by the master equation."""
    model, paths, times = small_sir(), settings.size(200_000, 4000), np.linspace(0, 30, 301)
    law = jt.master_equation(model, times, stop="I == 0")
    sizes, probabilities = law.marginal("R")
    major = sizes > 30
    exact = [
        probabilities[major].sum(),
        np.average(sizes[major], weights=probabilities[major]),
        np.trapezoid(1 - law.stopped, times),
    ]
    limit = 100 * optimize.brentq(lambda z: 1 - z - np.exp(-3 * z), 0.1, 1)
    rows, scores = [["master equation", *exact], ["large-population limit", 2 / 3, limit, ""]], []
    with settings.figure("moraes_epidemics", columns=2) as (left, right):
        for method in settings.size([jt.Direct(), jt.Hybrid(0.05), jt.Mixed(0.05)], [jt.Direct()]):
            ended = jt.simulate(model, 100.0, paths, method=method, stop="I == 0", seed=0)
            size = ended["R"][:, 0]
            samples = [size > 30, size[size > 30], ended.stop_time]
            cells = [interval(s.mean(), stats.sem(s), 3) for s in samples]
            rows.append([type(method).__name__, *cells])
            scores += [(s.mean() - e) / stats.sem(s) for s, e in zip(samples, exact, strict=True)]
        left.hist(size, np.arange(102) - 0.5, density=True, alpha=0.5, label="simulated")
        left.plot(sizes, probabilities, "k", lw=1, label="master equation")
        right.ecdf(ended.stop_time, lw=4, alpha=0.5)
        right.plot(times, law.stopped, "k", lw=1)
        left.set(xlabel="final size", ylabel="probability")
        right.set(xlabel="time", ylabel="probability of extinction")
        left.legend()
    header = ["method", "P(major outbreak)", "its mean size", "mean time to extinction"]
    table(f"SIR from one case in 100, {paths:,} paths", header, rows)
    return scores


if __name__ == "__main__":
    main(run)
