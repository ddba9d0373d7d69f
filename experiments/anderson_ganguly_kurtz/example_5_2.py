"""Anderson, Ganguly and Kurtz, Example 5.2 and Figures 2 and 3: predators and prey."""

import numpy as np
from scipy import stats

import jaxtau as jt
from experiments.common import clamping_allowed, interval, main, table

# The paper draws the three laws and gives no figures, so its column holds what the drawing shows.
METHODS = {
    "exact": (jt.Direct(), ""),
    "Euler": (jt.Euler(1 / 20), "far from exact"),
    "midpoint": (jt.Midpoint(1 / 20), "clearly closer"),
}


def run(settings):
    """One path, and the law of the predators at time 10."""
    model, paths = jt.example("lotka_volterra"), settings.size(30_000, 2000)
    with settings.figure("agk_figure_2", columns=2) as (phase, series):
        path = jt.trajectory(model, 10.0, seed=1)
        phase.plot(path["prey"], path["predator"], lw=0.5)
        phase.set(xlabel="prey", ylabel="predators")
        path.plot(ax=series)
    samples, distances, rows = {}, {}, []
    with settings.figure("agk_figure_3") as ax, clamping_allowed():
        for name, (method, theirs) in METHODS.items():
            x = samples[name] = jt.simulate(model, 10.0, paths, method=method, seed=2)["predator"][
                :, 0
            ]
            distances[name] = float(stats.ks_2samp(x, samples["exact"]).statistic)
            rows.append([name, interval(x.mean(), stats.sem(x)), x.std(), distances[name], theirs])
            ax.hist(x, np.arange(0, 2501, 50), density=True, histtype="step", label=name)
        ax.set(xlabel="predators at time 10", ylabel="probability", title="Steps of 1/20")
        ax.legend()
    header = ["method", "mean", "std", "largest gap to the exact CDF", "paper"]
    table(f"Predators at time 10, {paths:,} paths", header, rows)
    return distances


if __name__ == "__main__":
    main(run)
