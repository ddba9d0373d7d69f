"""Moraes, Tables 5.2, 5.3, 6.1 and 6.2 and Figures 7.1 and 7.6: work against tolerance.

The thesis gives the work of sampling after calibration, as a share of exact sampling's. Its nearest
match here is "steps": those of the best sample sizes on the levels that were chosen. "Wall time"
also counts pilots and least sample sizes, against at least 128 exact paths, and so is far higher
where a few exact paths would do.
"""

import numpy as np

import jaxtau as jt
from experiments.common import main, race, table
from experiments.models import stiff

DECAY = (jt.example("decay").replace(initial={"A": 100_000}), "A", 0.5)
GENE, VIRUS = (jt.example("gene"), "D", 1.0), (jt.example("virus"), "V", 20.0)
STIFF = (stiff(), "C", 1.0)
SINGLE = jt.MonteCarlo(jt.Hybrid)
HYBRID, MIXED = (jt.Multilevel(k, unbiased=False, refinement=2) for k in (jt.Hybrid, jt.Mixed))
CONTROLLED = jt.Multilevel(jt.Mixed, unbiased=False, refinement=2, control="time-change")

# The problem, the method, the first relative tolerance, halved at each row, and the thesis's work.
CASES = {
    "Table 5.2, decay": (DECAY, SINGLE, 3.125e-3, [0.20, 0.37, 0.57, 0.97, 1.0, 1.0]),
    "Table 5.3, gene": (GENE, SINGLE, 0.1, [0.39, 0.54, 0.88, 0.99, 1.0, 1.0]),
    "Table 6.1, decay": (DECAY, HYBRID, 3.125e-3, [0.03, 0.04, 0.03, 0.02, 0.02, 0.03]),
    "Table 6.2, gene": (GENE, HYBRID, 0.1, [0.06, 0.05, 0.05, 0.05, 0.05, 0.05]),
    "Figure 7.1, virus": (VIRUS, MIXED, 0.1, [0.02, 0.02, 0.02, 0.03, 0.04, 0.04]),
    "Figure 7.6, stiff (our rates)": (STIFF, MIXED, 3.125e-3, [0.03, 0.04, 0.04, 0.06]),
    "Figure 7.6, with the time change": (STIFF, CONTROLLED, 3.125e-3, [0.002, 0.003, 0.003, 0.004]),
}


def best_steps(found):
    """The steps that the statistical error would take with ideal, fractional sample sizes."""
    levels = (v for v in found.levels if "bias" not in v.label)
    effort = sum(np.sqrt(v.variance * v.work / v.paths) for v in levels)
    return (1.96 * effort / (found.tolerance - found.error + found.statistical_error)) ** 2


def compare(title, problem, method, tolerances, theirs):
    model, name, end = problem
    runs, seconds = race({0: lambda: jt.simulate(model, end, 1024, keep=name, seed=0)}, 1)
    mean, std, rows, scores = runs[0][name].mean(), runs[0][name].std(), [], []
    for rtol, share in zip(tolerances, theirs, strict=False):
        ours = {0: lambda r=rtol: jt.estimate(*problem, rtol=r, method=method, seed=1)}
        found, took = (part[0] for part in race(ours, 1))
        paths = (1.96 * std / (rtol * mean)) ** 2
        chosen = "exact" if found.method.stepper.exact else f"{found.levels[-1].step:.2g}"
        steps = best_steps(found) / (paths * runs[0].steps.mean())
        wall = took / (seconds[0] / 1024 * max(paths, 128))
        rows.append([rtol, found.value, chosen, len(found.levels), wall, steps, share, took])
        scores.append(1.96 * (found.value - mean) / (found.error + 1.96 * std / 32))
    header = [
        "tolerance",
        "value",
        "finest step",
        "levels",
        "wall time",
        "steps",
        "thesis",
        "seconds",
    ]
    table(title, header, rows)
    return [row[-1] for row in rows], scores


def run(settings):
    """Hybrid and mixed estimators as the tolerance is halved."""
    scores, cases = [], list(CASES.items())[: settings.size(None, 1)]
    with settings.figure("moraes_work") as ax:
        for title, (problem, method, loosest, theirs) in cases:
            tolerances = loosest / 2.0 ** np.arange(settings.size(len(theirs), 1))
            seconds, own = compare(title, problem, method, tolerances, theirs)
            ax.loglog(tolerances, seconds, "o-", label=title)
            scores += own
        ax.set(xlabel="relative tolerance", ylabel="seconds")
        ax.legend(fontsize=7)
    return scores


if __name__ == "__main__":
    main(run)
