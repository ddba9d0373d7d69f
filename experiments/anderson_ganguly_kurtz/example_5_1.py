"""Anderson, Ganguly and Kurtz, Example 5.1 and Figure 1: decay by exact steps and by leaps."""

import numpy as np

import jaxtau as jt
from experiments.common import interval, main, table

H = 1 / 20
# The method, the paper's sample mean, and the method's true mean.
METHODS = {
    "exact": (jt.Direct(), "not given", 1e4 * np.exp(-1)),
    "Euler": (jt.Euler(H), "3585.4", 1e4 * (1 - H) ** 20),
    "midpoint": (jt.Midpoint(H), "3681.4", 1e4 * (1 - H + H**2 / 2) ** 20),
}


def run(settings):
    """The law of A(1) from 10,000 molecules."""
    paths, rows, scores = settings.size(200_000, 4000), [], []
    with settings.figure("agk_figure_1") as ax:
        for name, (method, theirs, true) in METHODS.items():
            summary = jt.summarize(jt.example("decay"), 1.0, paths, method=method, seed=1, bins=80)
            mean, error = summary.mean["A"][0], summary.standard_error["A"][0]
            rows.append([name, interval(mean, error, 2), theirs, f"{true:.2f}"])
            scores.append((mean - true) / error)
            counts, edges = summary.histogram("A")
            ax.stairs(counts / paths / np.diff(edges), edges, label=name)
        ax.set(xlabel="A(1)", ylabel="probability", title="Decay, with steps of 1/20")
        ax.legend()
    table(f"E A(1), {paths:,} paths", ["method", "jaxtau", "paper", "closed form"], rows)
    return scores


if __name__ == "__main__":
    main(run)
