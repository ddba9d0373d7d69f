"""Moraes, Tables 5.2, 5.3, 6.1 and 6.2 and Figures 7.1 and 7.6: work against tolerance.

Work is warm wall time, as a share of what exact sampling would take. That is projected from a timed
sample, with at least as many paths as a pilot, which loose tolerances would not need.
"""

import jaxtau as jt
from experiments.common import main, race, table, timed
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


def run(settings):
    """Hybrid and mixed estimators as the tolerance is halved."""
    scores = []
    with settings.figure("moraes_work") as ax:
        for title, (problem, method, loosest, theirs) in list(CASES.items())[
            : settings.size(None, 1)
        ]:
            model, name, end = problem
            exact = {0: lambda m=model, t=end, k=name: jt.simulate(m, t, 1024, keep=k, seed=0)[k]}
            samples, seconds = race(exact, 1)
            mean, std = samples[0].mean(), samples[0].std()
            jt.estimate(*problem, rtol=loosest, method=method, seed=0)  # To compile.
            rows, points = [], []
            for k, share in enumerate(settings.size(theirs, theirs[:1])):
                rtol = loosest / 2**k
                found, took = timed(
                    lambda p=problem, r=rtol, m=method: jt.estimate(*p, rtol=r, method=m, seed=1)
                )
                crude = seconds[0] / 1024 * max((1.96 * std / (rtol * mean)) ** 2, 128)
                chosen = "exact" if found.method.stepper.exact else f"{found.levels[-1].step:.2g}"
                rows.append([rtol, found.value, chosen, len(found.levels), took / crude, share])
                points.append((rtol, took))
                scores.append(1.96 * (found.value - mean) / (found.error + 1.96 * std / 32))
            header = ["tolerance", "value", "finest step", "levels", "work / exact", "thesis"]
            table(title, header, rows)
            ax.loglog(*zip(*points, strict=True), "o-", label=title)
        ax.set(xlabel="relative tolerance", ylabel="seconds")
        ax.legend(fontsize=7)
    return scores


if __name__ == "__main__":
    main(run)
