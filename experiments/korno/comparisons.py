"""Kornö's two comparisons of exact, adaptive and fixed leaps."""

import numpy as np
from scipy import stats

import jaxtau as jt
from experiments.common import clamping_allowed, interval, main, table

PREDATORS = jt.Network(
    {"prey": 1000, "predator": 1000},
    reactions=[
        jt.Reaction("prey -> 2 prey", 10),
        jt.Reaction("prey + predator -> 2 predator", 0.01),
        jt.Reaction("predator -> 0", 10),
    ],
    name="Lotka–Volterra",
)
SIR = jt.example("sir").replace(
    parameters={"beta": 0.1 / 1010, "gamma": 0.02}, initial={"S": 1000, "I": 10}
)
# The model, species, final time and fixed step, and the paper's steps and standard deviations.
CASES = [
    (PREDATORS, "prey", 3.0, 0.002, ["261,486; 229.1", "4,503; 322.8", "", "1,383; 465.1"]),
    (SIR, "I", 150.0, 2.0, [""] * 4),  # Its step counts exceed the possible number of events.
]
# The paper's figures cannot be right, so the mean and standard deviation have other references:
# `moments` for the prey, whose law is narrow, and `master_equation` for the epidemic.
REFERENCES = {"prey": (999.96, 246.9), "I": (181.254, 21.886)}


def run(settings):
    """The mean and spread at the final time, and the steps taken."""
    paths, scores = settings.size(10_000, 4000), []
    for model, name, end, step, theirs in CASES:
        methods = {
            "exact": jt.Direct(),
            "adaptive, as published": jt.Adaptive(rule="propensity", order=1),
            "adaptive, default": jt.Adaptive(),
            "fixed step": jt.Euler(step),
        }
        rows, samples = [], []
        with settings.figure(f"korno_{name}") as ax, clamping_allowed():
            for (label, method), published in zip(methods.items(), theirs, strict=True):
                run = jt.simulate(model, end, paths, method=method, seed=len(rows))
                samples.append(x := run[name][:, 0])
                steps = f"{run.steps.mean():,.0f}; {x.std():.1f}"
                rows.append([label, interval(x.mean(), stats.sem(x)), steps, published])
                ax.hist(x, np.linspace(0, 1.5 * samples[0].max(), 50), histtype="step", label=label)
            ax.set(xlabel=f"{name} at time {end:g}", ylabel="paths")
            ax.legend()
        table(f"{model.name}, {paths:,} paths", ["method", "mean", "steps; std", "paper"], rows)
        mean, std = REFERENCES[name]
        print(f"The reference is {mean:.1f}, with a standard deviation of {std:.1f}.")
        for x in (samples[0], samples[2]):
            squares = (x - mean) ** 2
            scores += [
                (x.mean() - mean) / stats.sem(x),
                (squares.mean() - std**2) / stats.sem(squares),
            ]
    return scores


if __name__ == "__main__":
    main(run)
